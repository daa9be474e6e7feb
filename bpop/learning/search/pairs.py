"""Which two columns are worth comparing?"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

from bpop.learning.search import grammar
from bpop.learning.search.columns import MAX_CATEGORIES, MAX_WORDS, Column
from bpop.learning.search.score import stems


def meeting(columns: Sequence[Column]) -> Iterator[tuple[Column, Column]]:
    """Texts or ids of results, each with a field or a list that has its value in several cases."""
    named = [c for c in columns if c.is_label or c.kind == "list"]
    holders: dict[Any, list[Column]] = defaultdict(list)
    for column in named:
        for row, value in enumerate(column.values[:MAX_WORDS]):
            for part in value[:MAX_WORDS] if isinstance(value, list) else [value]:
                if type(part) in (str, int) and part:
                    holders[row, part].append(column)
    met: dict[tuple[Column, Column], set[str]] = defaultdict(set)
    for (_, part), own in holders.items():
        for pair in combinations(sorted(own[:MAX_CATEGORIES], key=lambda c: c.kind == "list"), 2):
            met[pair].add(part)
    return (pair for pair, values in met.items() if len(values) > 2)


def are_related(one: Column, other: Column) -> bool:
    """Whether their names or reads share a word. Any two dates that vary may be compared, and a
    count or an age with a field that is named for one."""
    if one.unit != other.unit:
        counted, plain = (one, other) if one.unit else (other, one)
        named = stems(plain.name) & stems(f"{counted.name} {counted.unit}")
        return not plain.unit and bool(named or grammar.LIMIT.search(plain.name))
    ours, theirs = (stems(f"{column.name} {column.steps[-1]}") for column in (one, other))
    dated = one.kind == "moment" and not (one.is_steady or other.is_steady)
    return dated or bool(ours & theirs - {"date"})


def may_compare(one: Column, other: Column) -> bool:
    """Not a count with an age, nor one age by the day with the same by the hour."""
    units = {one.unit, other.unit}
    return units != {"count", "days"} and not (units == {"days"} and one.name == other.name)
