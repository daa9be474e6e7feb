"""The elements of a list that stand out by themselves, so that any rule may read their parts."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

from bpop.learning.search.atoms import Atoms
from bpop.learning.search.columns import (
    ABSENT,
    MAX_CATEGORIES,
    UNCLEAR,
    Column,
    Listing,
    Scope,
    applied,
    constant,
    fields_of,
    is_seen,
)
from bpop.learning.search.picks import Picked
from bpop.learning.search.score import FIELD, MANY, OPERATION, mask_of, members
from bpop.plan import terms as t
from bpop.plan.values import is_keyed, loose, name_of
from bpop.privacy.sensitive import is_full_name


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
    for part, hole in product((part for part in parts if part.is_label), holes):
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
    if listing.lookup or listing.cap:
        return
    labels = [part for part in listing.parts if part.kind in ("text", "flag")]
    labels = [p for p in labels if not all(_may_name_somebody(str(value)) for value in p.seen)]
    atoms = sorted(Atoms(scope, 0, 0, "").simple(labels), key=lambda atom: atom.bits)
    # Of an open set, such as names, one value turns up in some lists by chance.
    closed = {part for part in labels if len({*map(loose, part.seen)}) <= MAX_CATEGORIES}
    usual = (
        a for a in atoms if {*a.columns} & closed or 2 * a.true.bit_count() > len(listing.rows)
    )
    tests = [(atom.true, atom.bits, atom.condition) for atom in usual]
    for part in (own for own in listing.parts if own.kind == "number"):
        ranks = range(MAX_CATEGORIES)
        for rank in ranks if all(own in ranks for own in part.seen) else ():
            is_rank = partial(t.Equal, left=part.term, right=t.Constant(value=rank))
            tests.append((mask_of(own == rank for own in part.values), FIELD + OPERATION, is_rank))
    found: dict[int, Picked | None] = {}
    for true, bits, condition in tests:
        owners = [listing.owners[row] for row in members(true)]
        alone = MANY <= len(owners) == len({*owners}) <= len(listing.elements) / 2
        if alone and true not in found and len(found) < MAX_CATEGORIES:
            pick = found[true] = only_element(listing, condition(), {*members(true)}, 0.2)
            yield from [replace(pick, bits=pick.bits + max(bits - FIELD, 0))] if pick else []


def inner_parts(listing: Listing, lists: Column, scope: Scope) -> Iterator[Column]:
    """Of each element's own list, the parts of the one that a label or the request singles out.

    Such are a machine's tag named Owner, and the reply of one guest of a meeting. Then, for each
    label, how many have it.
    """
    inner = Listing(replace(lists, values=[UNCLEAR if v is None else v for v in lists.values]))
    inside = Scope([scope.cases[owner] for owner in listing.owners], scope.redact)
    inside.naming = scope.naming
    inside.add(*(c.at(listing.owners) for c in scope.columns if isinstance(c.term, t.Slot)))
    for pick in (*named_elements(inner, inner.parts, inside), *keyed_elements(inner, inside)):
        for own in (pick.part(part) for part in inner.parts if part.kind != "record"):
            yield Column(own.term, own.values, pick.bits + 1, own.name, steps=lists.steps)
    labels = [part for part in inner.parts if part.kind in ("text", "flag")]
    atoms = sorted(Atoms(inside, 0, 0, "").simple(labels), key=lambda atom: atom.bits)
    for atom in atoms[:MAX_CATEGORIES]:
        each = t.Each(over=lists.term, where=atom.condition(), make=t.Item())
        counts = Counter(inner.owners[row] for row in members(atom.true))
        values = [counts[row] if is_seen(v) else v for row, v in enumerate(inner.whole.values)]
        name, bits = atom.columns[0].name, atom.bits + OPERATION
        yield Column(t.applying("count", each), values, bits, name, steps=lists.steps)


def joined_elements(scope: Scope, step: str) -> Iterator[Picked]:
    """Those that a field of another result names, once `step` has brought the field or the list."""
    fields = [c for c in scope.columns if isinstance(c.term, t.Output) and c.is_label]
    for listing, field in product(scope.listings, fields):
        is_new = step in (*listing.whole.steps, *field.steps)
        if listing.lookup or listing.cap or field.is_steady or not is_new:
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
                gaps = [UNCLEAR if value is ABSENT else value for value in field.values]
                values = [
                    v if is_seen(gap) else gap for gap, v in zip(gaps, pick.values, strict=True)
                ]
                yield replace(pick, values=values, bits=pick.bits + 1)


def entries(scope: Scope, step: str) -> Iterator[Column]:
    """The parts of a table under the key that another value gives, such as a category's limit."""
    fields = [c for c in scope.columns if isinstance(c.term, t.Output | t.Slot)]
    tables = [c for c in fields if c.kind == "record"]
    for table, key in product(tables, (c for c in fields if c.is_label)):
        rows = zip(table.values, key.values, strict=True)
        named = [k for own, k in rows if isinstance(own, dict) and isinstance(k, str) and k in own]
        is_key = len({*named}) > 1 and 2 * len(named) > len(key.seen)
        if is_key and step in (*table.steps, *key.steps):
            paths = fields_of(applied("entry", table, key).values)
            for path in (own for own in paths if not any(is_keyed({name: 0}) for name in own)):
                deeper = (constant(own, scope.size) for own in path)
                own = applied("entry", table, key, *deeper, bits=-1)
                yield replace(own, name=name_of(path) or table.name)


def _may_name_somebody(text: str) -> bool:
    """By their name, or by a place such as "12 Oak St"."""
    return is_full_name(text) or (" " in text and text.istitle())
