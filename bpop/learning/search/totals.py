"""Sums and counts over the elements of a list: all of them, or those that pass a test."""

from collections.abc import Container, Iterator, Sequence
from typing import Any

from bpop.learning.search.atoms import Atoms
from bpop.learning.search.columns import Column, Listing, Scope, applied, is_seen, made_of
from bpop.learning.search.grammar import MAX_OPERANDS, cheapest
from bpop.learning.search.score import OPERATION, members
from bpop.plan import terms as t


def series_of(listing: Listing) -> Iterator[Column]:
    """For each number that the elements have, the list of them."""
    for part in cheapest(listing.parts, "number", MAX_OPERANDS // 2):
        if part.term != t.Item():
            yield _each(listing, part, None, range(len(listing.elements)), OPERATION)


def totals(scope: Scope, wanted: Sequence[Any]) -> Iterator[Column]:
    """Over the elements that pass one plain test, such as the lines that are damaged."""
    for listing in (
        own for own in scope.listings if len(own.whole.values) == len(wanted) and not own.cap
    ):
        written = [
            part for part in listing.parts if part.absent and not getattr(part.term, "path", 1)
        ]
        plain = [*written, *(part for part in listing.parts if part.kind in ("flag", "text"))]
        atoms = sorted(Atoms(scope, 0, 0, "").simple(plain), key=lambda atom: atom.bits)
        for atom in atoms[: 2 * MAX_OPERANDS]:
            passing = atom.condition(), {*members(atom.true)}, atom.bits
            yield applied("count", _each(listing, listing.parts[0], *passing), bits=1)
            for part in cheapest(listing.parts, "number", MAX_OPERANDS // 2):
                yield applied("sum", _each(listing, part, *passing), bits=1)


def _each(
    listing: Listing, part: Column, where: t.Condition | None, passing: Container[int], bits: float
) -> Column:
    values = []
    for case, whole in enumerate(listing.whole.values):
        own = [part.values[row] for row in listing.rows.get(case, ()) if row in passing]
        values.append(next((value for value in (whole, *own) if not is_seen(value)), own))
    term = t.Each(over=listing.whole.term, where=where, make=part.term)
    return made_of(term, values, [listing.whole, part], bits)
