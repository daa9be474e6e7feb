"""Which elements of a list did the agent take, and by what rule?

The elements are cases of their own, so a filter is a condition like any other. A pick is a filter
with a way to choose among what passes: the only one, an extreme, or a position.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bpop.learning.search.atoms import Atom, Atoms
from bpop.learning.search.columns import (
    ABSENT,
    UNCLEAR,
    UNKNOWN,
    Column,
    Listing,
    Scope,
    applied,
    is_seen,
)
from bpop.learning.search.grammar import MAX_OPERANDS, WITNESSES, cheapest, domains
from bpop.learning.search.rules import Fit, amended, best_rule, is_exact, joined, twins_of
from bpop.learning.search.score import MANY, OPERATION, RISK, UNLIKELY, hint, members, stems
from bpop.plan import terms as t
from bpop.plan.values import loose, magnitude

MAX_ELEMENTS = 800  # that are evidence, over all cases


@dataclass(eq=False)
class Picked(Column):
    """A part of one element of a list."""

    listing: Listing | None = None
    chosen: Sequence[int | None] = ()  # the element's row, in each case
    in_front: bool = False  # whether the rest of a list that was cut could not have mattered
    unseen: bool = False  # whether it passed over elements that the agent never looked at

    def at(self, rows: Sequence[int]) -> "Picked":
        return replace(super().at(rows), chosen=[self.chosen[row] for row in rows])

    def part(self, part: Column) -> "Picked":
        """Another part of the same element."""
        rows = zip(self.chosen, self.values, strict=True)
        values = [value if row is None else part.values[row] for row, value in rows]
        steps = tuple(dict.fromkeys([*self.steps, *part.steps]))
        term = _with_part(self.term, part.term)
        return replace(self, term=term, values=values, name=part.name, steps=steps)


class Filter(NamedTuple):
    where: t.Condition | None
    bits: float
    wrong: int  # a set of elements


class Selection:
    """The elements of one list that were taken in each case, by the values of their `key`."""

    def __init__(
        self,
        scope: Scope,
        listing: Listing,
        key: Column,
        taken: Mapping[int, Sequence[Any]],
        about: str,
        *,
        every: bool = False,
    ) -> None:
        """If `every` element that qualifies was taken, one whose key was not read did not."""
        self.listing, self.key, self._scope, self._about = listing, key, scope, about
        self.rows: dict[int, list[int]] = {}  # by case, the element of each value taken
        self.strays: list[int] = []  # the cases that took what the list does not hold
        self.yes = self.no = 0
        self.blind_bits = 0.0  # of naming the elements one by one
        shown: set[Any] = set()
        for case, values in taken.items():
            if not is_seen(listing.whole.values[case]):
                continue
            rows = listing.rows.get(case, [])
            keys = {row: loose(key.values[row]) for row in rows if is_seen(key.values[row])}
            first, wanted = {own: row for row, own in reversed(keys.items())}, [*map(loose, values)]
            if not first.keys() >= {*wanted}:
                self.strays.append(case)
                continue
            self.rows[case] = [first[own] for own in wanted]
            # The same choice from the same list shows nothing new.
            parts = [
                str(p.values[row])
                for p in listing.parts
                if not getattr(p.term, "path", 0)
                for row in rows
            ]
            state = scope.cases[case].request, tuple(wanted), tuple(parts)
            if state not in shown and (self.yes | self.no).bit_count() < MAX_ELEMENTS:
                self.yes |= sum(1 << row for row in keys if keys[row] in wanted)
                self.no |= sum(1 << row for row in keys if keys[row] not in wanted)
                keyless = (ABSENT, UNKNOWN) if every else (ABSENT,)
                self.no |= sum(1 << row for row in rows if key.values[row] in keyless)
            if (choice := (tuple(first), tuple(wanted))) not in shown:
                self.blind_bits += len(wanted) * math.log2(len(first) or 1)
            shown |= {state, choice}

    @property
    def keys(self) -> t.Source:
        """All the values that could have been taken."""
        over, key = self.listing.whole.term, self.key.term
        if isinstance(over, t.Gather) and isinstance(key, t.Item):
            return t.Gather(of=over.of, path=(*over.path, *map(str, key.path)))
        return over if key == t.Item() else t.Each(over=over, make=key)

    def filter(self) -> Filter | None:
        """What holds of just the elements taken."""
        where, true = self._asked
        if not self.no & true:
            return Filter(where, 0.0, 0)
        fit = self._fit
        if (
            not fit
            or fit.saved < self._scope.bar
            or fit.wrong.bit_count() > RISK * self.yes.bit_count()
        ):
            return None
        unshown = (self.yes & ~fit.true & ~fit.false).bit_count()
        condition, bits = fit.condition, fit.bits + UNLIKELY * unshown
        # Elements that were neither read nor taken, where others were, have a reason of their own.
        seen, owners = fit.true | fit.false, self.listing.owners
        looked = {owners[row] for row in members(fit.true)}
        unread = sum(1 << row for row in members(self.no & true & ~seen) if owners[row] in looked)
        gate = best_rule(self._atoms, self.yes, unread, most=2)
        if gate and is_exact(gate, self._scope.bar):
            condition, bits = amended(condition, t.And, gate), bits + gate.length
        elif unread.bit_count() > max(2 * RISK * seen.bit_count(), MANY / 2):
            return None
        return Filter(t.all_of(where, condition), bits, fit.wrong)

    def picks(self) -> Iterator[Picked]:
        simple = list(self._simple_picks())
        taken = {case: rows[0] for case, rows in self.rows.items()}

        def is_exact(pick: Picked) -> bool:
            """It may meet a tie now and then."""
            right = sum(pick.chosen[case] == row for case, row in taken.items())
            return (
                2 * right > len(taken) == right + sum(pick.chosen[case] is None for case in taken)
            )

        if all(p.unseen or any(p.chosen[case] != taken[case] for case in taken) for p in simple):
            plain = [_where(pick) for pick in simple if pick.unseen]
            fuller = [own for own in self._best_of_the_fit(taken) if _where(own) not in plain]
            yield from fuller
            # That the agent stopped looking at the element it took is then no reason for it.
            simple = [p for p in simple if not (p.unseen and any(map(is_exact, fuller)))]
        yield from simple

    def _best_of_the_fit(self, taken: Mapping[int, int]) -> Iterator[Picked]:
        """The least, most or first that passes a rule, which rules out all that would beat it."""
        (where, true), listing = self._asked, self.listing
        for measure, end in (*product(self._measures, ("least", "most")), (None, "first")):
            sizes = measure.sizes if measure else np.arange(len(listing.elements))
            sizes = -sizes if end == "most" else sizes
            rivals = (
                row
                for case, own in taken.items()
                for row in listing.rows[case]
                if sizes[row] < sizes[own]
            )
            fit = best_rule(
                self._atoms, self.yes, self.no & true & sum(1 << row for row in rivals), most=3
            )
            if fit and fit.saved > self._scope.bar:
                rows = {*members(true & ~fit.excluded & ((1 << len(listing.elements)) - 1))}
                bits = fit.length + OPERATION
                bits += math.log2(len(self._measures)) if measure else UNLIKELY
                yield self._pick(t.all_of(where, fit.condition), rows, bits, end, measure)

    @cached_property
    def _measures(self) -> list[Column]:
        return [
            *cheapest(self.listing.parts, "moment", 4),
            *cheapest(self.listing.parts, "number", 4),
        ]

    def _simple_picks(self) -> Iterator[Picked]:
        where, true = self._asked
        filters = [(where, true, 0.0)]
        needed = [a for a in self._atoms if not self.yes & a.false and a.false & self.no & true]
        needed = [a for a in needed if 2 * (self.yes & a.true).bit_count() > self.yes.bit_count()]
        needed = sorted((a for a in needed if a.cut is None), key=lambda atom: atom.bits)
        if len({self._scope.cases[case].number for case in self.rows}) == 1:
            needed = [a for a in needed if a.columns != (self.key,)]  # that only names the element
        for atom in needed[:MAX_OPERANDS]:
            bits = atom.bits + math.log2(sum(2**-own.bits for own in needed)) + 1
            filters.append((t.all_of(where, atom.condition()), true & ~atom.false, bits))
        if (fit := self._fit) and (len(fit.atoms) > 1 or fit.wrong):
            filters.append((t.all_of(where, fit.condition), true & ~fit.false, fit.length))
        topic, measures = stems(self._about), self._measures
        for where, true, bits in filters:
            rows = {*members(true & ((1 << len(self.listing.elements)) - 1))}
            yield self._pick(where, rows, bits)
            if true & self.no:
                for end in ("first", "last"):
                    yield self._pick(where, rows, bits + UNLIKELY + OPERATION, end)
                for measure in measures:
                    cost = bits + OPERATION + math.log2(len(measures)) - hint(topic, measure.name)
                    for end in ("least", "most"):
                        yield self._pick(where, rows, cost, end, measure)

    @cached_property
    def _atoms(self) -> list[Atom]:
        """An element is compared with the request, the time, and results that name some element."""
        scope, listing = self._scope, self.listing
        rows = [*members(self.yes)][:WITNESSES] + [*members(self.no)][:WITNESSES]
        named = {
            loose(value)
            for part in (*listing.parts, *domains(listing.parts))
            for own in (part.values[row] for row in rows)
            for value in (own if isinstance(own, list) else [own])
            if is_seen(value)
        }
        others = [c for c in scope.columns if not c.steps]
        results = [c for c in scope.columns if c.steps and not isinstance(c, Picked)]
        others += [c for c in results if c.is_label and named & {*map(loose, c.seen[:20])}][
            :MAX_OPERANDS
        ]
        others += [*cheapest(results, "number", 4), *cheapest(results, "moment", 4)]
        lists = [c for c in scope.columns if c.steps and c.kind == "list"]
        lists = [c for c in lists if c.term != listing.whole.term]
        others += (applied("count", own, bits=1) for own in cheapest(lists, "list", 2))
        holding = (c for c in lists if any(named & {*map(loose, own)} for own in c.seen[:20]))
        others += cheapest(holding, "list", 4)
        beside = [column.at(listing.owners) for column in others]
        return Atoms(scope, self.yes, self.no, self._about).of(listing.parts, beside)

    @cached_property
    def _asked(self) -> tuple[t.Condition | None, int]:
        """The tests that the request calls for and all taken elements pass; and where they hold."""
        tests, true = [], -1
        passed = [
            a for a in self._atoms if a.asked_by and self.yes & a.true and not self.yes & a.false
        ]
        for hole in dict.fromkeys(atom.asked_by for atom in passed):
            own = sorted(
                (a for a in passed if a.asked_by == hole),
                key=lambda a: (-(a.false & self.no).bit_count(), a.bits),
            )
            alike = [atom for atom in own if atom.false & self.no == own[0].false & self.no]
            tests.append(joined(t.Agree, [atom.condition() for atom in twins_of(own[0], alike)]))
            true &= ~own[0].false
        return t.all_of(*tests), true

    @cached_property
    def _fit(self) -> Fit | None:
        return best_rule(self._atoms, self.yes, self.no & self._asked[1], most=4)

    def _pick(
        self,
        where: t.Condition | None,
        passing: set[int],
        bits: float,
        end: str = "",
        measure: Column | None = None,
    ) -> Picked:
        listing, whole = self.listing, self.listing.whole
        chosen: list[int | None] = []
        read = {*t.steps_read(where)} - {*whole.steps}
        parts = [part for part in listing.parts if read.intersection(part.steps)]
        values, in_front, unseen = [], True, False
        for case, value in enumerate(whole.values):
            rows = [row for row in listing.rows.get(case, ()) if row in passing]
            best = _chosen(rows, end, measure)
            doubt = UNCLEAR if rows else ABSENT
            looked = [row for row in best if all(p.values[row] is not UNKNOWN for p in parts)]
            if len(rows) > 1 and looked != best:  # an agent stops once it has found its element
                best, doubt, unseen = looked, doubt if looked else UNKNOWN, unseen or not measure
            chosen.append(best[0] if len(best) == 1 else None)
            found = self.key.values[best[0]] if len(best) == 1 else doubt
            values.append(found if is_seen(value) else value)
            in_front &= not end or best[:1] == rows[:1]
        term: Any = (
            t.applying(end, t.Each(over=whole.term, where=where, make=self.key.term))
            if end and not measure
            else None
        )
        rank = {end: measure.term} if measure else {}
        term = term or t.Pick(over=whole.term, where=where, make=self.key.term, **rank)
        steps = tuple(t.steps_read(term))
        return Picked(
            term,
            values,
            whole.bits + bits,
            self.key.name,
            whole.holes,
            steps,
            False,
            listing,
            chosen,
            in_front,
            unseen,
        )


def _where(pick: Picked) -> t.Condition | None:
    return getattr(pick.term, "where", None)


def _chosen(rows: list[int], end: str, measure: Column | None) -> list[int]:
    if not measure:
        return rows[:1] if end == "first" else rows[-1:] if end == "last" else rows
    sizes: list[Any] = [magnitude(measure.values[row]) for row in rows]
    if not sizes or None in sizes or len({isinstance(size, str) for size in sizes}) > 1:
        return []
    best = min(sizes) if end == "least" else max(sizes)
    return [row for row, size in zip(rows, sizes, strict=True) if size == best]


def _with_part(pick: Any, part: t.Source) -> Any:
    if isinstance(pick, t.Pick | t.Each):
        return pick.model_copy(update={"make": part})
    return pick.model_copy(update={"of": tuple(_with_part(own, part) for own in pick.of)})
