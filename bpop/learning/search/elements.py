"""The elements of a list that stand out by themselves, so that any rule may read their parts."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from itertools import product

from bpop.learning.search.atoms import MAX_CATEGORIES, Atoms
from bpop.learning.search.columns import ABSENT, UNCLEAR, Column, Listing, Scope, is_seen
from bpop.learning.search.picks import Picked
from bpop.learning.search.score import FIELD, MANY, members
from bpop.plan import terms as t
from bpop.plan.values import loose


def only_element(
    listing: Listing,
    where: t.Condition | None = None,
    passing: Container[int] | None = None,
    seldom: float = 0.5,
) -> Picked | None:
    """The one element of a lookup, or the one that passes a test, if few cases have several.

    It must be there in more than a share `seldom` of the lists.
    """
    whole = listing.whole
    rows = [
        [row for row in listing.rows.get(case, ()) if passing is None or row in passing]
        for case in range(len(whole.values))
    ]
    chosen = [own[0] if len(own) == 1 else None for own in rows]
    found = sum(map(bool, rows))
    if 2 * sum(len(own) == 1 for own in rows) <= found or found < seldom * len(listing.rows):
        return None
    values = [
        value if not is_seen(value) else UNCLEAR if own else ABSENT
        for value, own in zip(whole.values, rows, strict=True)
    ]
    term = t.Pick(over=whole.term, where=where)
    steps = tuple(t.steps_read(term))
    return Picked(
        term, values, whole.bits + bool(where), "", whole.holes, steps, False, listing, chosen, True
    )


def named_elements(listing: Listing, parts: Sequence[Column], scope: Scope) -> Iterator[Picked]:
    """The elements that the request names by one of `parts`."""
    holes = [c for c in scope.columns if isinstance(c.term, t.Slot) and c.holes & scope.naming]
    for part, hole in product((part for part in parts if part.kind in ("text", "id")), holes):
        pairs = enumerate(zip(part.values, listing.owners, strict=True))
        passing = {
            row
            for row, (own, case) in pairs
            if is_seen(own) and loose(own) == loose(hole.values[case])
        }
        where = t.applying("same_text", part.term, hole.term) if passing else None
        if (
            where
            and len(passing) < len(part.values)
            and (pick := only_element(listing, where, passing, 0.5 if scope.conversations else 0.2))
        ):
            yield pick


def keyed_elements(listing: Listing, scope: Scope) -> Iterator[Picked]:
    """Those that a label singles out in list after list: the default card, the vacation balance."""
    labels = [part for part in listing.parts if part.kind in ("text", "flag")]
    atoms = [] if listing.lookup else Atoms(scope, 0, 0, "").simple(labels)
    found = {}
    for atom in sorted(atoms, key=lambda atom: -atom.bits):
        owners = [listing.owners[row] for row in members(atom.true)]
        if MANY <= len(owners) == len({*owners}) < len(listing.elements) / 2 and not listing.cap:
            found[atom.true] = atom
    for atom in list(found.values())[-MAX_CATEGORIES:]:
        if pick := only_element(listing, atom.condition(), {*members(atom.true)}, 0.2):
            yield replace(pick, bits=pick.bits + max(atom.bits - FIELD, 0))


def joined_elements(scope: Scope, step: str) -> Iterator[Picked]:
    """Those that a field of another result names, once `step` has brought the field or the list."""
    fields = [c for c in scope.columns if isinstance(c.term, t.Output) and c.kind in ("text", "id")]
    for listing, field in product(scope.listings, fields):
        if listing.lookup or step not in (*listing.whole.steps, *field.steps) or field.is_steady:
            continue
        cases = [case for case in listing.rows if is_seen(field.values[case])]
        holding = Counter(
            part for case in cases for part in listing.holding(case, field.values[case])
        )
        for part in (own for own, count in holding.items() if count >= max(len(cases) / 2, 3)):
            wanted = field.at(listing.owners).values
            passing = {row for row, value in enumerate(part.values) if value == wanted[row]}
            where = t.Equal(left=part.term, right=field.term)
            if len(passing) < len(wanted) and (pick := only_element(listing, where, passing)):
                unseen = zip(field.values, pick.values, strict=True)
                values = [own if is_seen(value) else value for value, own in unseen]
                yield replace(pick, values=values, bits=pick.bits + 1)
