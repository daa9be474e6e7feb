"""What must hold at the end? A fact that was false while work remained, and true after."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bpop.learning.cases import Look
from bpop.learning.search.atoms import Atom, Atoms
from bpop.learning.search.columns import Column, Scope
from bpop.learning.search.rules import joined
from bpop.learning.search.score import mask_of, members, stems
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.freshness import Course, Freshness
from bpop.learning.steps.step import Tally
from bpop.plan import terms as t

LEAST_CASES = 3  # that show a check; one fewer if the request names what it looks at

State = tuple[int, int]  # a case, after so many writes


class Goal(NamedTuple):
    parts: list[t.Condition]
    tallies: list[Tally]
    covered: set[str]  # the writes that it would miss, if one were wrongly skipped


class _Check(NamedTuple):
    atom: Atom
    course: Course
    fails: set[State]
    holds: set[State]
    cases: set[int]  # those that ended with it
    stated: bool  # whether requests speak of it, and agents themselves ended with it


def goal_of(facts: Facts, freshness: Freshness) -> Goal:
    """Adds to `facts.steps` the reads that the goal needs. Each kind of request may have its own."""
    steps, cases = facts.steps, facts.cases
    ended = {row for step in steps.values() if step.ends for row in step.calls}
    rows = [row for row, case in enumerate(cases) if case.solved and row not in ended]
    writes = [name for name, step in steps.items() if not step.reads]
    goal, scopes, checks = Goal([], [], set()), [], []
    for scope, own in [(None, rows), *_kinds_of_request(facts, rows)]:
        for check in _best(list(_checks(facts, freshness, own))):
            if (
                scope
                or 5 * len(check.cases) >= 4 * len(own)
                or not any(_kinds_of_request(facts, rows))
            ):
                probe = check.course.probe
                test = freshness.again(check.atom.condition(), probe, writes, "at the end")
                freshness.adopt(test)
                skipped = [t.Not(of=t.Ran(action=t.steps_read(test)[-1]))] if probe.possible else []
                goal.parts.append(
                    joined(t.Or, [*([t.Not(of=scope)] if scope else []), *skipped, test])
                )
                goal.tallies.append(Tally(len(check.cases)))
                checks += [check] * check.stated
                scopes += [scope] * check.stated
        if goal.parts and not scope:
            break
    if checks:
        for name in writes:
            states = {
                (row, n)
                for row, own in enumerate(freshness.writes)
                for n, (_, write) in enumerate(own)
                if write == name
            }
            met = [
                state
                for state in states
                if all(state in c.holds for c in checks if state[0] in c.cases)
                and any(state[0] in c.cases for c in checks)
            ]
            goal.covered.update([name] * (2 * len(met) <= len(states)))
        if None not in scopes:  # any other request is one whose outcome nothing checks
            goal.parts.append(joined(t.Or, scopes))
            goal.tallies.append(Tally(len(rows)))
    return goal


def _kinds_of_request(facts: Facts, rows: Sequence[int]) -> Iterator[tuple[t.Condition, list[int]]]:
    """Each template that a word tells from all others, with its cases."""
    templates = [] if facts.stated.free_form else facts.stated.templates
    for template in templates if len(templates) > 1 else ():
        others = {word for other in templates if other is not template for word in other.words}
        telling = sorted(word for word in template.words - others if word.isalpha())
        reads = frozenset().union(
            *(stems(step.tool) for step in facts.steps.values() if step.reads)
        )
        own = [row for row in rows if facts.cases[row] in template.cases]
        if telling and own:
            word = max(telling, key=lambda word: (bool(stems(word) & reads), len(word)))
            yield t.Contains(whole=t.Request(), part=t.Constant(value=word)), own


def _best(checks: list[_Check]) -> Iterator[_Check]:
    """The few checks that between them catch most unfinished states."""
    caught: set[State] = set()
    while checks:
        best = max(checks, key=lambda c: (c.stated, len(c.fails - caught), -c.atom.bits))
        checks.remove(best)
        if len({row for row, _ in best.fails - caught}) >= LEAST_CASES - 2 * (
            best.stated and not caught
        ):
            caught |= best.fails
            yield best


def _checks(facts: Facts, freshness: Freshness, rows: Sequence[int]) -> Iterator[_Check]:
    cases = facts.cases
    about = " ".join(dict.fromkeys(cases[row].request or "" for row in rows[:20]))
    for column in list(facts.scope.columns):
        if not (course := freshness.course(column)):
            continue
        looks = [(row, at, value) for row in rows for at, value in course.seen.get(row, ())]
        states = [
            (row, sum(write < at for write, _ in freshness.writes[row])) for row, at, _ in looks
        ]
        final = mask_of(done == len(freshness.writes[row]) for row, done in states)
        own = mask_of(
            at >= 0 and not isinstance(cases[row].calls[at], Look) for row, at, _ in looks
        )
        early = ~final & (1 << len(looks)) - 1
        scope = Scope([cases[row] for row, *_ in looks], facts.corpus.redact)
        values = Column(column.term, [value for *_, value in looks], column.bits, column.name)
        for atom in Atoms(scope, final, early, about, mend=True).tests(values):
            # It holds at the end of every case or, failing that, wherever the agent itself looked.
            ends = next((mask for mask in (final, final & own) if not mask & ~atom.true), 0)
            shown = {states[at][0] for at in members(ends)}
            named = bool(stems(course.probe.tool) & stems(about)) and bool(ends & own)
            if atom.cut is None and len(shown) >= LEAST_CASES - named:
                fails, holds = (
                    {states[at] for at in members(m)} for m in (atom.false & early, atom.true)
                )
                yield _Check(atom, course, fails, holds, shown, named)
