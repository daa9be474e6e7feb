"""The count, sum, least and most over a list: of all elements, or of those that pass some tests."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bpop.learning.search import grammar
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
    made_of,
)
from bpop.learning.search.grammar import MAX_OPERANDS, cheapest
from bpop.learning.search.pool import Pool, merged, pool_of
from bpop.learning.search.rules import joined, twins_of
from bpop.learning.search.score import OPERATION, members
from bpop.plan import terms as t

MAX_TESTS = 3  # in one filter
MAX_CELLS = 500_000  # the filters of one list, times its elements

_REDUCTIONS = {"sum": (np.add, 0.0), "least": (np.minimum, np.inf), "most": (np.maximum, -np.inf)}


class Sieve(NamedTuple):
    """A filter. Each of its tests comes with the others that agree with it on every element."""

    tests: tuple[list[Atom], ...] = ()
    true: int = -1
    false: int = 0
    bits: float = 0.0

    @property
    def where(self) -> t.Condition | None:
        alike = (twins_of(twins[0], twins) for twins in self.tests)
        return t.all_of(*(joined(t.Agree, [atom.condition() for atom in own]) for own in alike))


def series_of(listing: Listing) -> Iterator[Column]:
    """For each number that the elements have, the list of them."""
    for part in cheapest(listing.parts, "number", MAX_OPERANDS // 2):
        if part.term != t.Item():
            yield _each(listing, part, Sieve())


def totals(scope: Scope, listings: Sequence[Listing]) -> Pool:
    """Such as the sum of the damaged lines, or the age of the oldest unpaid bill.

    A list that may have been cut has none.
    """
    whole = (own for own in listings if own.elements and not (own.cap or own.lookup))
    return merged([pool_of([], scope.size), *(p for own in whole for p in _totals(scope, own))])


def _totals(scope: Scope, listing: Listing) -> Iterator[Pool]:
    beside = [column.at(listing.owners) for column in scope.columns if not column.steps]
    sieves, size = _sieves(scope, listing, beside), len(listing.elements)
    passing = np.zeros((len(sieves), size), dtype=bool)
    for row, sieve in zip(passing, sieves, strict=True):
        row[list(members(sieve.true & (1 << size) - 1))] = True
    dates = [column for column in beside if column.kind == "moment"][:1]
    ages = grammar.ages([*cheapest(listing.parts, "moment", 2), *dates])
    parts = [*cheapest(listing.parts, "number", MAX_OPERANDS // 2), *ages]
    filled, starts = list(listing.rows), [rows[0] for rows in listing.rows.values()]
    unseen = [not is_seen(value) for value in listing.whole.values]

    def column(function: str, part: Column, at: int) -> Column:
        return applied(function, _each(listing, part, sieves[at]), bits=1)

    measures = [(function, part, part.sizes) for function in _REDUCTIONS for part in parts]
    for function, part, sizes in [("count", listing.parts[0], np.ones(size)), *measures]:
        reduction, empty = _REDUCTIONS.get(function, _REDUCTIONS["sum"])
        found = np.full((len(sieves), scope.size), empty)
        found[:, filled] = reduction.reduceat(np.where(passing, sizes, empty), starts, axis=1)
        found[:, unseen] = np.nan
        bits = np.array([sieve.bits for sieve in sieves]) + listing.whole.bits + 2 * OPERATION
        yield Pool(found, bits, partial(column, function, part))


def _sieves(scope: Scope, listing: Listing, beside: Sequence[Column]) -> list[Sieve]:
    """The cheapest filter for each set of elements that some filter lets through."""
    parts = [p for p in listing.parts if p.kind in ("flag", "text", "moment", "number") or p.absent]
    alike: dict[int, list[Atom]] = defaultdict(list)
    maker = Atoms(scope, 0, 0, "")
    known = (atom for own in listing.filters for atom in maker.tests(own) if not atom.negated)
    for atom in sorted([*known, *maker.of(parts, beside)], key=lambda atom: atom.bits):
        if atom.cut is None:
            alike[atom.true].append(atom)
    tests, found = list(alike.values())[: 2 * MAX_OPERANDS], {-1: Sieve()}
    for length in range(MAX_TESTS):
        longer = (
            Sieve(
                (*sieve.tests, twins),
                sieve.true & twins[0].true,
                sieve.false | twins[0].false,
                sieve.bits + twins[0].bits,
            )
            for sieve in found.values()
            for twins in tests
            if len(sieve.tests) == length and sieve.true & twins[0].true
        )
        for sieve in sorted(longer, key=lambda sieve: sieve.bits):
            if len(found) * len(listing.elements) < MAX_CELLS:
                found.setdefault(sieve.true, sieve)
    return list(found.values())


def _each(listing: Listing, part: Column, sieve: Sieve) -> Column:
    values = []
    for case, whole in enumerate(listing.whole.values):
        rows = (row for row in listing.rows.get(case, ()) if not sieve.false >> row & 1)
        own = [part.values[row] if sieve.true >> row & 1 else UNKNOWN for row in rows]
        gaps = (UNCLEAR if value is ABSENT else value for value in own if not is_seen(value))
        values.append(next(gaps, own) if is_seen(whole) else whole)
    term = t.Each(over=listing.whole.term, where=sieve.where, make=part.term)
    tested = [twins[0].columns[0] for twins in sieve.tests]
    each = made_of(term, values, [listing.whole, part], sieve.bits or OPERATION)
    each.name = " ".join([each.name, *(column.name for column in tested)])
    each.steps = tuple(t.steps_read(term))
    return each
