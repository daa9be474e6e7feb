"""What could a rule read? A column is one source's value in each of some examples."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

from bpop.plan import terms as t
from bpop.plan.evaluate import NOWHERE, Focus, Known, Unbound, Unrecorded, holds, value_of
from bpop.structure.history import History, parts_of

MAX_PATHS = 120  # of one result
MAX_EXAMINED = 60  # results, for their paths

UNKNOWN: Any = object()  # the run did not look
ABSENT: Any = object()  # it looked, and there was no such thing

_CONDITIONS = get_args(get_args(t.Condition)[0])


class Row(NamedTuple):
    history: History
    focus: Focus = NOWHERE


@dataclass(eq=False)
class Column:
    source: Any  # a source, or a condition
    values: list[Any]
    bits: float = 0.0  # how much less likely than others it is to matter
    exists: t.Condition | None = None  # false wherever the value is `ABSENT`
    fact: object = (
        None  # shared by the columns that tell one thing, at other times or in other words
    )

    def __post_init__(self) -> None:
        self.fact = self.fact or object()


def column_of(
    source: Any, rows: Sequence[Row], bits: float = 0.0, given: Sequence[t.Condition] = ()
) -> Column:
    """`given` are conditions without which the source has no value."""
    values = [read(source, row.history.known, row.focus) for row in rows]
    gaps = [row for row, value in zip(rows, values, strict=True) if value is ABSENT]
    needed = []
    for condition in (*given, *existence_of(source)) if gaps else ():
        rest = [row for row in gaps if read(condition, row.history.known, row.focus) is not False]
        needed += [condition] * (len(rest) < len(gaps))
        gaps = rest
    return Column(source, values, bits, t.all_of(*needed))


def read(term: Any, known: Known, focus: Focus = NOWHERE) -> Any:
    try:
        return (holds if is_condition(term) else value_of)(term, known, focus)
    except Unrecorded:
        return UNKNOWN
    except Unbound:
        return UNKNOWN if isinstance(term, t.Slot | t.Request) else ABSENT


def is_seen(value: Any) -> bool:
    return value is not UNKNOWN and value is not ABSENT


def is_condition(term: t.Term) -> bool:
    return isinstance(term, _CONDITIONS)


def existence_of(source: t.Term) -> list[t.Condition]:
    """Conditions that can be evaluated where `source` cannot, and are false there."""
    if isinstance(source, t.Pick):
        return [has_match(source)]
    if isinstance(source, t.Output | t.Item | t.Paired | t.Reply) and source.path:
        whole = source.model_copy(update={"path": source.path[:-1]})
        field = t.Contains(whole=whole, part=t.Constant(value=source.path[-1]))
        return [*existence_of(whole), t.Not(of=t.Empty(of=whole)), field]
    return []


def has_match(pick: t.Pick) -> t.Condition:
    return t.Not(of=t.Empty(of=t.Each(over=pick.over, where=pick.where, make=t.Item())))


def paths_in(values: Iterable[Any]) -> list[tuple[str, ...]]:
    """The commonest fixed places in `values`: those with no list on the way."""
    return [tuple(filter(None, path)) for path in all_paths_in(values) if None not in path]


def all_paths_in(values: Iterable[Any]) -> list[tuple[str | None, ...]]:
    seen: Counter[tuple[str | None, ...]] = Counter()
    distinct = list({repr(value)[:2000]: value for value in values}.values())
    for value in distinct[:: 1 + len(distinct) // MAX_EXAMINED]:
        seen.update(dict.fromkeys(path for path, _ in parts_of(value)).keys())
    return [path for path, _ in seen.most_common(MAX_PATHS) if "" not in path]
