"""What must hold at the end? A fact that was false while work remained, and true after."""

from collections.abc import Iterator
from typing import NamedTuple

from bpop.plan import terms as t
from bpop.structure.atoms import Atom, atoms_of
from bpop.structure.columns import Column, is_seen
from bpop.structure.facts import Facts
from bpop.structure.freshness import Course, Freshness, renamed
from bpop.structure.history import History, Look, Step, Tally
from bpop.structure.search import best_fit, mask_of, members

LEAST_RUNS = 3
USUALLY = 0.8  # of the runs end with the look, for it to be made after every request

State = tuple[History, int]  # a run, after so many writes


class _Check(NamedTuple):
    atom: Atom
    course: Course
    fails: set[State]
    finals: dict[History, int]  # where the look stood in each run that ended with it

    @property
    def catches(self) -> set[State]:
        return {(history, done) for history, done in self.fails if history in self.finals}


def goal_of(facts: Facts, freshness: Freshness) -> tuple[t.Condition | None, dict[str, Tally]]:
    """Adds to `facts.steps` the reads that the goal needs. Each part has a tally, by number."""
    steps = facts.steps
    writes = [s for s in steps.values() if not s.reads and s.name not in facts.discarded]
    runs = [h for h in facts.histories if not any(steps[name].ends for name in h.at)]
    checks = [
        check
        for source, bits in facts.of_run(name for name in steps if not steps[name].first)
        if (course := freshness.course(source))
        for check in _checks(source, bits, course, runs, facts, freshness)
    ]
    parts: list[t.Condition] = []
    support: list[int] = []
    caught: set[State] = set()
    shown: set[History] = set()
    while checks:
        best = max(checks, key=lambda check: (len(check.catches - caught), -check.atom.bits))
        checks.remove(best)
        new = best.catches - caught
        runs_caught = {history for history, _ in new}
        if len(runs_caught) < LEAST_RUNS and (not parts or len(runs_caught - shown) < 2):
            continue
        caught |= new
        shown |= best.finals.keys()
        scope = _scope(best, runs, facts)
        check = _final_read(best, scope, [step.name for step in writes], freshness)
        given_up = [t.Ran(action=step.name) for step in _last_resorts(best, writes, runs)]
        parts.append(t.Or(of=(*given_up, check)) if given_up else check)
        support.append(len(best.finals))

    # Where every run wrote something, a run that finds nothing to do has not understood its case.
    optional = writes and all(step.when and not step.loop for step in writes)
    if optional and all(any(s.name in history.at for s in writes) for history in facts.histories):
        parts.append(t.Or(of=tuple(t.Ran(action=step.name) for step in writes)))
        support.append(len(facts.histories))
    goal = t.And(of=tuple(parts)) if parts else None
    return goal, {str(number): Tally(runs) for number, runs in enumerate(support)}


def _checks(
    source: t.Term, bits: float, course: Course, runs: list[History], facts: Facts, fresh: Freshness
) -> Iterator[_Check]:
    looks = [
        (history, seen, sum(at < seen.position for at, _ in fresh.writes[history]))
        for history in runs
        for seen in course.sightings[history]
    ]
    final = mask_of(done == len(fresh.writes[history]) for history, _, done in looks)
    own = mask_of(not isinstance(h.calls[seen.position], Look) for h, seen, _ in looks)
    column = Column(source, [seen.result for _, seen, _ in looks], bits)
    requests = " ".join({history.request or "": 0 for history in runs[:20]})
    absent = mask_of(not is_seen(value) for value in column.values)
    for atom in atoms_of([column], facts.redact, requests):
        # It holds at the end of every run or, failing that, wherever the agent itself looked.
        ends = next((m for m in (final, final & own) if not m & ~atom.true), 0)
        finals = {looks[at][0]: looks[at][1].position for at in members(ends)}
        if atom.cut is None and len(finals) >= LEAST_RUNS:
            early = (looks[at] for at in members((atom.false | absent) & ~final))
            yield _Check(atom, course, {(history, done) for history, _, done in early}, finals)


def _last_resorts(check: _Check, writes: list[Step], runs: list[History]) -> list[Step]:
    """The writes that close the runs in which the check was last seen to fail, and no others."""
    failed = {history for history, _ in check.fails} - check.finals.keys()

    def closes(step: Step) -> bool:
        own = [history for history in runs if step.name in history.at]
        last = (h.at[step.name][-1] == max(at[-1] for at in h.at.values()) for h in own)
        return len(own) > 1 and {*own} <= failed and all(last)

    return list(filter(closes, writes))


def _scope(check: _Check, runs: list[History], facts: Facts) -> t.Condition | None:
    """The requests that the check is for, if not all."""
    yes = mask_of(history in check.finals for history in runs)
    if yes.bit_count() >= USUALLY * len(runs):
        return None
    requests = Column(t.Request(), [history.request or "" for history in runs])
    no = mask_of(True for _ in runs) & ~yes
    atoms = atoms_of([requests], facts.redact, check.course.probe.tool)
    fit = best_fit(atoms, yes, no, most_atoms=1, rivals=False, necessary=True)
    return fit.condition if fit and fit.saved > 0 else None


def _final_read(
    check: _Check, scope: t.Condition | None, writes: list[str], freshness: Freshness
) -> t.Condition:
    probe = check.course.probe
    reader = freshness.reread(probe, writes, "at the end", check.finals)
    condition = renamed(check.atom.condition(), probe.name, reader.name)
    excuses: list[t.Condition] = [t.Not(of=t.Ran(action=reader.name))] if probe.when else []
    excuses += [t.negated(scope)] if scope else []
    return t.Or(of=(*excuses, condition)) if excuses else condition
