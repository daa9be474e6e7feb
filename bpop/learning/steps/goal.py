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
from bpop.learning.steps.step import Step, Tally
from bpop.plan import terms as t

LEAST_CASES = 3  # that show a check; one fewer if the request names what it looks at
USUALLY = 0.8  # of the cases, in which a check must show if it is to hold for every request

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
    """Adds to `facts.steps` the reads that it needs. Each kind of request may have its own."""
    rows = [row for row, case in enumerate(facts.cases) if case.solved]
    ended = {row for step in facts.steps.values() if step.ends for row in step.calls}
    writes = [step for step in facts.steps.values() if not step.reads]
    kinds = list(_kinds_of_request(facts, rows))
    goal, stated = Goal([], [], set()), list[tuple[t.Condition | None, _Check]]()
    for scope, own in [(None, rows), *kinds]:
        for check in _best(list(_checks(facts, freshness, own, ended))):
            usual = not kinds or len(check.cases) >= USUALLY * len({*own} - ended)
            if check.stated if scope else usual:
                goal.parts.append(_at_the_end(check, scope, freshness, [s.name for s in writes]))
                goal.tallies.append(Tally(len(check.cases)))
                stated += [(scope, check)] * check.stated
        if stated and not scope:
            break
    checks, scopes = [check for _, check in stated], [scope for scope, _ in stated]
    goal.covered.update(s.name for s in writes if checks and _is_covered(s, checks, freshness))
    if checks and None not in scopes:  # any other request is one whose outcome nothing checks
        goal.parts.append(joined(t.Or, scopes))
        goal.tallies.append(Tally(len(rows)))
    return goal


def _at_the_end(
    check: _Check, scope: t.Condition | None, freshness: Freshness, writes: list[str]
) -> t.Condition:
    probe = check.course.probe
    test = freshness.again(check.atom.condition(), probe, writes, "at the end")
    freshness.adopt(test)
    made = t.Ran(action=t.steps_read(test)[-1]) if probe.possible else None
    return joined(t.Or, [*(t.Not(of=given) for given in (scope, made) if given), test])


def _is_covered(write: Step, checks: Sequence[_Check], freshness: Freshness) -> bool:
    """Whether the goal was seldom met while `write` was still to come; for an ending, never."""
    states = [
        (row, done)
        for row, own in enumerate(freshness.writes)
        for done, (_, name) in enumerate(own)
        if name == write.name
    ]
    verdicts = [
        [state in c.holds for c in checks if state in c.holds | c.fails] for state in states
    ]
    met = sum(bool(own) and all(own) for own in verdicts)
    return not met if write.ends else 2 * met <= len(states)


def _kinds_of_request(facts: Facts, rows: Sequence[int]) -> Iterator[tuple[t.Condition, list[int]]]:
    """Each template that a word tells from all others, with its cases."""
    templates = [] if facts.stated.free_form else facts.stated.templates
    # Wordings whose runs all write with the same tools ask for one thing.
    for template in templates if len({frozenset(own.written) for own in templates}) > 1 else ():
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


def _checks(
    facts: Facts, freshness: Freshness, rows: Sequence[int], ended: set[int]
) -> Iterator[_Check]:
    """A case that a step `ended` was unfinished to the last."""
    cases = facts.cases
    about = " ".join(frozenset.intersection(*(stems(cases[row].request or "") for row in rows)))
    for column in list(facts.scope.columns):
        if not (course := freshness.course(column)):
            continue
        looks = [(row, at, value) for row in rows for at, value in course.seen.get(row, ())]
        states = [
            (row, sum(write < at for write, _ in freshness.writes[row])) for row, at, _ in looks
        ]
        final = mask_of(
            done == len(freshness.writes[row]) and row not in ended for row, done in states
        )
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
            named &= not atom.negated  # that one fault is gone does not say that all is well
            if atom.cut is None and len(shown) >= LEAST_CASES - named:
                fails, holds = (
                    {states[at] for at in members(m)} for m in (atom.false & early, atom.true)
                )
                # What held only where there was nothing to do is not what the work brings about.
                if named or any(freshness.writes[row] for row in shown):
                    yield _Check(atom, course, fails, holds, shown, named)
