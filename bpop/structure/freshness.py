"""Which writes change which facts, and what did a fact say at the moment that matters?

A write can make an earlier read stale. Where the logs show that, a guard reads the fact again,
after the writes that change it and before its own.
"""

from collections import Counter
from collections.abc import Collection, Container, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.values import identity, same
from bpop.structure.columns import UNKNOWN, read
from bpop.structure.facts import Facts
from bpop.structure.history import History, Sighting, Step, ancestors, wait_for

NOT_SEEN = Sighting(-1, UNKNOWN)


class Course(NamedTuple):
    """One fact over time."""

    probe: Step  # the read that shows it
    sightings: dict[History, list[Sighting]]
    changers: frozenset[str]  # the writes that it is seen to change with


class Freshness:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self.writes = {history: _writes_of(history, facts.steps) for history in facts.histories}
        self._unsteady = {
            name
            for name, step in facts.steps.items()
            for history in facts.histories
            if step.reads and len({identity(s.result) for s in history.sightings[name]}) > 1
        }
        self._courses: dict[str, Course | None] = {}
        self._rereads: dict[tuple[str, frozenset[str]], Step] = {}

    def course(self, source: t.Term) -> Course | None:
        """None for a fact that no write is seen to change."""
        probes = [name for name in t.steps_read(source) if name in self._unsteady]
        if not probes or isinstance(source, t.Ran):
            return None
        if (key := source.model_dump_json()) not in self._courses:
            probe = self._facts.steps[max(probes, key=list(self._facts.steps).index)]
            sightings = {h: _followed(source, probe.name, h) for h in self._facts.histories}
            changers = self._changers(sightings)
            self._courses[key] = Course(probe, sightings, changers) if changers else None
        return self._courses[key]

    def after(self, course: Course, history: History, done: Container[str]) -> Sighting:
        """The fact once just those of its changers that are in `done` had been made."""
        writes = [
            (at, name in done) for at, name in self.writes[history] if name in course.changers
        ]
        fitting = (
            seen
            for seen in course.sightings[history]
            if all((at < seen.position) == wanted for at, wanted in writes)
        )
        return next(fitting, NOT_SEEN)

    def at(self, course: Course, history: History, moment: int) -> Sighting:
        """The fact as it stood at the call at `moment`, if the run had looked."""
        changes = (at for at, name in self.writes[history] if name in course.changers)
        since = max((at for at in changes if at < moment), default=-1)
        fitting = (s for s in reversed(course.sightings[history]) if since < s.position < moment)
        return next(fitting, NOT_SEEN)

    def reread(
        self, probe: Step, after: Collection[str], label: str, positions: dict[History, int]
    ) -> Step:
        """The step that makes `probe`'s call again `after` some writes: a logged one, if any."""
        steps = self._facts.steps
        if (key := (probe.name, frozenset(after))) not in self._rereads:
            logged = (
                step
                for step in steps.values()
                if step.first is probe
                and all(history.at.get(step.name) == [at] for history, at in positions.items())
                and not any(step.name in ancestors(name, steps) for name in after)
            )
            if not (step := next(logged, None)):
                step = replace(probe, name=f"{probe.name} ({label})", first=probe, share=0.0)
                step.after, step.tallies, step.expect = list(probe.after), {}, None
                steps[step.name] = step
                for history in self._facts.histories:
                    history.sightings[step.name] = []
                    if history in positions:
                        history.at[step.name] = [positions[history]]
            step.when, step.inputs = probe.when, probe.inputs
            for name in after:
                wait_for(step, name, steps)
            self._rereads[key] = step
        return self._rereads[key]

    def _changers(self, sightings: dict[History, list[Sighting]]) -> frozenset[str]:
        """The fewest writes that account for every change, preferring those seldom idle."""
        changes, idle = [], Counter[str]()
        for history, seen in sightings.items():
            for one, other in pairwise(seen):
                between = {
                    n for at, n in self.writes[history] if one.position < at < other.position
                }
                if same(one.result, other.result):
                    idle.update(between)
                elif between:
                    changes.append(between)
        found = {name for between in changes if len(between) == 1 for name in between}
        while changes := [between for between in changes if not between & found]:
            counts = Counter(name for between in changes for name in sorted(between))
            found.add(max(counts, key=lambda name: counts[name] ** 2 / (counts[name] + idle[name])))
        return frozenset(found)


def renamed(term: t.AnyTerm, old: str, new: str) -> t.AnyTerm:
    """`term`, reading the step `new` where it read `old`."""

    def change(node: Any) -> Any:
        reads = isinstance(node, t.Output | t.Paired) and node.action == old
        return node.model_copy(update={"action": new}) if reads else node

    return t.transform(term, change)


def _followed(source: t.Term, probe: str, history: History) -> list[Sighting]:
    found = []
    for position, result in history.sightings[probe]:
        known = replace(history.known, results=history.results | {probe: result})
        if (value := read(source, known)) is not UNKNOWN:
            found.append(Sighting(position, value))
    return found


def _writes_of(history: History, steps: dict[str, Step]) -> Sequence[tuple[int, str]]:
    writes = (steps[name] for name in history.at if not steps[name].reads)
    return sorted((at, s.name) for s in writes for at in history.at[s.name])
