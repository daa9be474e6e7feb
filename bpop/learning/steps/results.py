"""What results show beyond their fields: where lists are cut, and what stands in for what."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from bpop.learning.cases import Case
from bpop.learning.search import grammar
from bpop.learning.search.columns import (
    ABSENT,
    Column,
    Listing,
    fields_of,
    is_seen,
)
from bpop.learning.search.score import MANY, UNLIKELY
from bpop.learning.steps.step import Step
from bpop.plan import terms as t
from bpop.plan.failures import exit_code_of
from bpop.plan.values import elements_of, is_keyed, loose, name_of, parts_of

LEAST_PAGE = 5  # a list that is cut is cut at a multiple of this
PAGE_SIZE = re.compile(
    r"limit|max.?(results|items|count)|page.?size|per.?page|^(top|first|count)$", re.I
)


def prefer_exit_code(step: Step, columns: Sequence[Column]) -> None:
    """Where a command may fail, whatever else it says follows from that."""
    for column in columns if step.ways.exit_codes else ():
        column.bits += UNLIKELY * (exit_code_of({column.name: 0}) is None)


def found_or_made(found: Sequence[Column], made: Sequence[Column]) -> list[Column]:
    """For each field that a lookup gave in some rows and a write in the others, either."""

    def are_apart(one: Column, other: Column) -> bool:
        pairs = list(zip(one.values, other.values, strict=True))
        stands_in = any(a is ABSENT and is_seen(b) for a, b in pairs)
        return stands_in and not any(is_seen(a) and is_seen(b) for a, b in pairs)

    return [
        grammar.first_of(pair)
        for pair in product(found, made)
        if pair[0].steps and pair[0].seen and pair[0].name and pair[1].name.endswith(pair[0].name)
        if are_apart(*pair)
    ]


def repeats(part: Column, elements: Sequence[Any]) -> bool:
    return all(
        own == element for own, element in zip(part.values, elements, strict=True) if is_seen(own)
    )


def are_collections(values: Sequence[Any]) -> bool:
    """Whether they are objects that hold members under ids, or under names that seldom recur."""
    filled = [value for value in values if value]
    if not filled or not all(isinstance(value, dict) for value in values):
        return False
    keys = Counter(key for value in filled for key in value)
    alike = len({shape_of([member]) for value in filled for member in value.values()}) == 1
    named = alike and len(keys) >= MANY and 2 * max(keys.values()) < len(filled)
    return named or 2 * sum(map(is_keyed, filled)) > len(filled)


def members_of(collection: t.Source, values: Sequence[dict[str, Any]]) -> t.Source:
    """As a list. Members that do not state their own keys are paired with them."""
    pairs = (pair for value in values for pair in value.items())
    if all(isinstance(own, dict) and key in map(str, own.values()) for key, own in pairs):
        return t.Gather(of=collection, path=(None,))
    return t.applying("entries", collection)


def was_walked(lists: Column, listing: Listing, cases: Sequence[Case]) -> bool:
    """Whether calls took values from several of the elements within `lists`, in one case."""
    taken = Counter(
        owner
        for owner, own in zip(listing.owners, lists.values, strict=True)
        for inner in (is_seen(own) and elements_of(own)) or ()
        if any(v and loose(v) in cases[owner].passed for _, v in parts_of(inner))
    )
    return max(taken.values(), default=0) > 1


def cap_of(lengths: Counter[int]) -> int | None:
    """The length at which lists pile up, and which none exceeds."""
    most = max(lengths, default=0)
    piled = lengths[most] > max(lengths[most - 1] + lengths[most - 2], lengths.total() / 10, 1)
    return most if piled and most % LEAST_PAGE == 0 else None


def limit_of(step: Step | None, longest: int) -> int | None:
    """The length at which a step itself asks for its list to be cut, if none was that long."""
    for name, source in step.inputs.items() if step else ():
        size = source.value if isinstance(source, t.Constant) else None
        if PAGE_SIZE.search(name) and type(size) is int and size > longest:
            return size
    return None


def alternatives(group: Sequence[Column]) -> Iterator[Column]:
    fields = [fields_of(column.values) for column in group]
    for path in (path for path in fields[0] if all(path in own for own in fields)):
        parts = (
            replace(
                column,
                term=t.Output(action=column.steps[0], path=path),
                values=own[path],
                name=name_of(path),
            )
            for column, own in zip(group, fields, strict=True)
        )
        yield grammar.first_of(list(parts))


def shape_of(values: Sequence[Any]) -> Any:
    value = next((value for value in values if value), None)
    return frozenset(value) if isinstance(value, dict) and not is_keyed(value) else type(value)
