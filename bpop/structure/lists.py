"""Which elements of a list did the agent take, and by what rule?

A position is no rule unless different lists show it, so a predicate is tried first.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.evaluate import Focus
from bpop.plan.values import decoded, elements_of, identity, magnitude, same
from bpop.structure.atoms import Atom, atoms_of, field_name, is_status
from bpop.structure.columns import Column, Row, is_seen, read
from bpop.structure.facts import Facts, with_make
from bpop.structure.history import History, Path, Place
from bpop.structure.search import Fit, best_fit, mask_of, members

MAX_ELEMENTS = 800  # looked at, over all runs
FEW_LISTS, MANY_LISTS = 3, 10
SLIPS = 0.05  # of the elements taken
CHANCE_BITS = 6  # by which a position or an extreme must beat a blind choice


class Listing(NamedTuple):
    """A list, and the part of each element that calls are given."""

    over: t.Source
    key: t.Source
    where: t.Condition | None = None  # outside which there is no key

    @property
    def keys(self) -> t.Source:
        if isinstance(self.key, t.Item) and isinstance(self.over, t.Gather):
            return t.Gather(of=self.over.of, path=(*self.over.path, *map(str, self.key.path)))
        plain = self.key == t.Item() and not self.where
        return self.over if plain else t.Each(over=self.over, make=self.key, where=self.where)


def listings_at(place: Place, facts: Facts) -> Iterator[Listing]:
    """The ways to see `place` as a list: within a picked element first, and then as a whole."""
    step, path = facts.steps[place.step], place.path
    first, last = path.index(None), len(path) - 1 - path[::-1].index(None)
    key = t.Item(path=_fixed(path[last + 1 :]))
    if step.loop and last == 0:
        yield Listing(step.loop.over, t.Paired(action=step.name, path=key.path), step.loop.where)
        return
    if first < last:
        second = path.index(None, first + 1)
        *_, outer = listings_at(Place(step.name, path[:second]), facts)
        for pick in (pick for pick in facts.picks if pick.over == outer.over):
            yield Listing(
                t.Gather(of=with_make(pick, outer.key), path=path[second : last + 1]), key
            )
    whole = t.Output(action=step.name, path=_fixed(path[:first]))
    values = filter(is_seen, (read(whole, history.known) for history in facts.histories))
    if first == last and isinstance(decoded(next(values, None)), list):
        yield Listing(whole, key)
    else:
        yield Listing(t.Gather(of=whole, path=path[first : last + 1]), key)


class Takings:
    """The elements of one list in each run, and those that were taken."""

    def __init__(
        self, listing: Listing, taken: Mapping[History, Sequence[Any]], facts: Facts, about: str
    ) -> None:
        self.listing, self._facts, self._about = listing, facts, about
        self.rows: list[Row] = []
        self.strays = 0  # the runs that took what the list does not hold
        self.runs = 0  # those that saw the list, and took something
        self._lists: list[list[bool | None]] = []  # whether each element was taken
        self._distinct: dict[Any, int] = {}  # each list's length
        self._cases: set[Any] = set()  # each list, with what was taken from it
        states: set[Any] = set()
        again: list[bool] = []
        paired = [
            p for p in facts.of_elements(listing.over) if isinstance(p, t.Paired) and not p.path
        ]
        for history, values in taken.items():
            whole = read(listing.over, history.known)
            if not is_seen(whole) or (elements := elements_of(whole)) is None:
                continue
            rows = [Row(history, Focus(element)) for element in elements]
            keys = [read(listing.key, history.known, row.focus) for row in rows]
            wanted = set(map(identity, values))
            self.runs += bool(wanted)
            if not wanted <= set(map(identity, keys)):
                self.strays += 1
                continue
            if len(self.rows) < MAX_ELEMENTS:
                case = identity([keys, list(values)])
                results = [
                    [read(loop, history.known, row.focus) for row in rows] for loop in paired
                ]
                state = case, identity([elements, results])
                again += [state in states] * len(rows)
                states.add(state)
                self._cases.add(case)
                self._distinct[identity(keys)] = len(keys)
                self.rows += rows
                self._lists.append([identity(k) in wanted if is_seen(k) else None for k in keys])
        flags = [flag for own in self._lists for flag in own]
        if len(self._cases) >= FEW_LISTS:  # the same choice from the same list shows nothing new
            flags = [None if repeat else flag for flag, repeat in zip(flags, again, strict=True)]
        self.yes, self.no = mask_of(flags), mask_of(flag is False for flag in flags)

    @property
    def is_source(self) -> bool:
        return bool(self.yes) and self.strays <= 0.15 * self.runs

    def predicate(self, misses: float = SLIPS) -> Fit | None:
        """`misses` is the share of the elements taken that it may fail to name."""
        fit, taken = best_fit(self._atoms, self.yes, self.no, most_atoms=3), self.yes.bit_count()
        if not fit or fit.missed.bit_count() > misses * taken:
            return None
        if (fit.wrong & ~fit.missed).bit_count() > SLIPS * taken:
            return None
        # Being named in the request needs no more evidence than to hold.
        named = not fit.wrong and all(
            isinstance(atom.columns[-1].source, t.Request | t.Slot) for atom in fit.atoms[:1]
        )
        return fit if fit.convinces or (named and fit.saved > -2) else None

    def pick(self, where: t.Condition | None = None, **rank: t.Source) -> t.Pick:
        over, key, given = self.listing
        return t.Pick(over=over, make=key, where=t.all_of(given, where, self.usual()), **rank)

    def usual(self) -> t.Condition | None:
        """A status or a flag that no element ever differed in. An element that does is unknown."""
        steady = []
        for column in self._columns if len(self._cases) >= MANY_LISTS else ():
            first, *others = column.values
            status = (
                isinstance(first, str) and is_status(field_name(column.source)) and first.isalpha()
            )
            if (status or isinstance(first, bool)) and all(same(first, other) for other in others):
                steady.append(t.Among(of=column.source, values=(first,)))
        return t.all_of(*steady)

    def lesser_picks(self) -> Iterator[t.Source]:
        """Candidates for where no predicate holds: the only element, an extreme, a position."""
        if all(len(own) == 1 for own in self._lists):
            yield self.pick()
        evidence = sum(math.log2(length) for length in self._distinct.values() if length)
        if evidence < CHANCE_BITS or len(self._distinct) < FEW_LISTS:
            return
        sized = [
            c.source
            for c in self._columns
            if magnitude(c.values[next(members(self.yes))]) is not None
        ]
        filters = [a for a in self._atoms if not self.yes & ~a.true and a.cut is None]
        blind = evidence < 4 * CHANCE_BITS
        for atom in (None, *sorted(filters, key=lambda atom: atom.bits)[: 0 if blind else 3]):
            for source in sized:
                yield self.pick(atom.condition() if atom else None, least=source)
                yield self.pick(atom.condition() if atom else None, most=source)
        over, key, _ = self.listing
        if isinstance(over, t.Output) and isinstance(key, t.Item):
            for position in (self._lists[0].index(True), -1):
                yield t.Output(action=over.action, path=(*over.path, position, *key.path))

    @cached_property
    def _columns(self) -> list[Column]:
        parts = self._facts.of_elements(self.listing.over)
        return [self._facts.column(part, self.rows) for part in parts]

    @cached_property
    def _atoms(self) -> list[Atom]:
        if not self.no:
            return []
        facts, runs = self._facts, {row.history: Row(row.history) for row in self.rows}
        beside = []
        for source, bits in facts.of_run():
            if isinstance(source, t.Request | t.Slot | t.Output | t.Pick):
                column = facts.column(source, list(runs.values()), bits)
                values = dict(zip(runs, column.values, strict=True))
                column.values = [values[row.history] for row in self.rows]
                beside += [column] * (_root(source) != self.listing.over)
        requests = [row.history.request or "" for row in self.rows]
        about = " ".join([self._about, *set.intersection(*(set(own.split()) for own in requests))])
        atoms = atoms_of(self._columns, facts.redact, about, beside)
        if len(self._cases) >= FEW_LISTS:
            return atoms
        # In one list, any field may happen to single out an element.
        return [
            atom
            for atom in atoms
            if is_status(field_name(atom.columns[0].source))
            or isinstance(atom.columns[-1].source, t.Request | t.Slot)
        ]


def _root(source: t.Source) -> t.Source:
    return source.over if isinstance(source, t.Pick) else source


def _fixed(path: Path) -> tuple[str, ...]:
    return tuple(key for key in path if key is not None)
