"""Which writes change which facts, and what did a fact say at the moment that matters?

A write can make an earlier read stale. Where the logs show that, a guard reads the fact again,
after the writes that change it and before its own.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from bpop.learning.search.columns import ABSENT, UNKNOWN, Column, is_seen, read
from bpop.learning.search.score import MARGIN, UNLIKELY
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, wait_for
from bpop.plan import terms as t
from bpop.plan.values import same


class Course(NamedTuple):
    """One fact over time."""

    probe: Step  # the read that shows it
    seen: dict[int, list[tuple[int, Any]]]  # by case: when it was read, and its value
    changers: list[str]  # the writes that it is seen to change with


class Freshness:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        writes = [step for step in facts.steps.values() if not step.reads]
        self.writes = [
            sorted((at, step.name) for step in writes for at in step.calls.get(row, ()))
            for row in range(len(facts.cases))
        ]
        self._unsteady = {s.name for s in facts.steps.values() if s.reads and not s.is_steady}
        self._courses: dict[Column, Course | None] = {}
        self._again: dict[str, tuple[Step, list[str]]] = {}  # the reads that a guard may call for
        self.origins: dict[Column, Course] = {}  # of the columns that `before` has given

    def course(self, column: Column) -> Course | None:
        """None for a fact that no write is seen to change."""
        if column not in self._courses:
            self._courses[column] = None
            if probes := [name for name in column.steps if name in self._unsteady]:
                probe = self._facts.steps[probes[-1]]
                seen = {row: list(self._followed(column, probe, row)) for row in probe.seen}
                changers = self._changers(seen)
                self._courses[column] = Course(probe, seen, changers) if changers else None
        return self._courses[column]

    def before(self, step: Step, column: Column, earlier: Collection[str]) -> Column:
        """`column` as it stood when `step` was made, or would have been, after `earlier` ones."""
        moments, steps = {row: own[0] for row, own in step.calls.items()}, self._facts.steps
        if not (course := self.course(column)):
            late = [
                row
                for row, moment in moments.items()
                if any(
                    steps[name].seen.get(row, [(-1, None)])[0][0] > moment for name in column.steps
                )
            ]
            values = [
                UNKNOWN if row in late and is_seen(v) else v for row, v in enumerate(column.values)
            ]
            return replace(column, values=values) if late else column
        after = [name for name in course.changers if name in earlier]
        values = [
            self._at(course, row, moments.get(row), after) if row in course.seen else value
            for row, value in enumerate(column.values)
        ]
        # A fact that many writes change is a symptom. One that this write mends is a likely reason.
        bits = column.bits + MARGIN * math.log2(len(course.changers))
        bits -= UNLIKELY * (step.name in course.changers)
        timed = replace(column, values=values, bits=bits)
        if after:
            timed.term = self.again(column.term, course.probe, after, f"before {step.name}")
        self.origins[timed] = course
        return timed

    def again(self, term: t.AnyTerm, probe: Step, after: list[str], label: str) -> t.AnyTerm:
        """`term`, from a read that is made again `after` some writes."""
        name = next(
            (
                n
                for n, own in self._again.items()
                if own == (probe, after) and n in self._facts.steps
            ),
            f"{probe.name} ({label})",
        )
        self._again[name] = probe, after
        return renamed(term, {probe.name: name})

    def adopt(self, term: t.Term, columns: Collection[Column] = ()) -> None:
        """Add the reads that `term` calls for, and let no write change a fact before it is read."""
        steps = self._facts.steps
        for name in (name for name in t.steps_read(term) if name not in steps):
            probe, after = self._again[name]
            steps[name] = replace(
                probe,
                name=name,
                when=probe.possible,
                strictly=None,
                calls={},
                seen={},
                share=0.0,
                bits=0.0,
                expect=None,
                tallies={},
                after=list(after),
            )
        for column in (column for column in columns if column in self.origins):
            reader = steps[t.steps_read(column.term)[-1]]
            for name in self.origins[column].changers:
                if name not in reader.after:
                    wait_for(steps[name], reader.name, steps)

    def _at(self, course: Course, row: int, moment: int | None, after: Collection[str]) -> Any:
        """With no `moment`, once just those of its changers that are in `after` had been made."""
        changes = [(at, name) for at, name in self.writes[row] if name in course.changers]
        for position, value in course.seen[row]:
            if (moment is None or position < moment) and all(
                (at < position) == (name in after if moment is None else at < moment)
                for at, name in changes
            ):
                return value
        return UNKNOWN

    def _followed(self, column: Column, probe: Step, row: int) -> Iterator[tuple[int, Any]]:
        known = self._facts.known[row]
        for position, result in probe.seen[row]:
            value = read(column.term, replace(known, results={**known.results, probe.name: result}))
            if is_seen(value) or value is ABSENT:
                yield position, value

    def _changers(self, seen: dict[int, list[tuple[int, Any]]]) -> list[str]:
        """The fewest writes that account for every change, preferring those seldom idle."""
        changes, idle = [], Counter[str]()
        for row, own in seen.items():
            for (start, one), (end, other) in pairwise(own):
                between = sorted({name for at, name in self.writes[row] if start < at < end})
                if same(one, other):
                    idle.update(between)
                elif between:
                    changes.append(between)
        found = {between[0] for between in changes if len(between) == 1}
        while changes := [between for between in changes if found.isdisjoint(between)]:
            counts = Counter(name for between in changes for name in between)
            found.add(max(counts, key=lambda name: counts[name] ** 2 / (counts[name] + idle[name])))
        return sorted(found)


def renamed(term: t.AnyTerm, names: dict[str, str]) -> t.AnyTerm:
    return t.transform(term, lambda node: rename(node, names))


def rename(node: Any, names: dict[str, str]) -> Any:
    """One node, with the steps that it names under their new `names`."""
    if isinstance(node, t.Output | t.Paired | t.Ran) and node.action in names:
        return node.model_copy(update={"action": names[node.action]})
    if isinstance(node, t.Loop) and node.body in names:
        return node.model_copy(update={"body": names[node.body]})
    if isinstance(node, t.Slot) and node.chosen_from in names:
        return node.model_copy(update={"chosen_from": names[node.chosen_from]})
    if isinstance(node, t.Rule):
        return node.model_copy(update={"after": tuple(names.get(n, n) for n in node.after)})
    return node
