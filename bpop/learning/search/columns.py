"""An expression with its value in every case, and the table of all that are at hand."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Self

import numpy as np

from bpop.learning.cases import Case
from bpop.learning.search.score import FIELD, MARGIN, OPERATION, mask_of
from bpop.plan import terms as t
from bpop.plan.dates import days_between, is_moment
from bpop.plan.evaluate import (
    NOWHERE,
    UNRECORDED,
    Focus,
    Known,
    Missing,
    Unbound,
    Unrecorded,
    holds,
    value_of,
)
from bpop.plan.functions import FUNCTIONS, NO_ANSWER, NoElement, number
from bpop.plan.values import is_code, loose, magnitude, name_of, parts_of
from bpop.plan.wordings import KINDS
from bpop.privacy.redact import Redactor
from bpop.privacy.sensitive import is_identifier

MAX_PATHS = 120  # of one result
MAX_CATEGORIES = 8  # a field with more values is no closed set
MAX_WORDS = 200  # of one column


class NoValue:
    """Why a column has no value in a case."""


UNKNOWN = NoValue()  # the run did not look, so the case is no evidence
ABSENT = NoValue()  # it looked, and there is no such thing
UNCLEAR = NoValue()  # a plan would hand back


def is_seen(value: Any) -> bool:
    return not isinstance(value, NoValue)


def read(term: Any, known: Known, focus: Focus = NOWHERE) -> Any:
    """The value of a source or a condition, by the evaluator that runs plans."""
    try:
        return holds(term, known, focus) if t.is_condition(term) else value_of(term, known, focus)
    except Unrecorded:
        return UNKNOWN
    except Missing:
        return UNCLEAR if t.is_condition(term) else ABSENT
    except Unbound:
        return UNCLEAR


@dataclass(eq=False)
class Column:
    term: Any
    values: list[Any]
    bits: float = FIELD
    name: str = ""  # of the field or the hole, for its words
    holes: frozenset[str] = frozenset()  # those of the request that it is made from
    steps: tuple[str, ...] = ()  # those that it reads
    opaque: bool = False  # a name, a phrase or a secret, which no rule tests against constants

    @cached_property
    def seen(self) -> list[Any]:
        return [value for value in self.values if is_seen(value) and value is not None]

    @cached_property
    def kind(self) -> str:
        """What its values are, leaving aside the empty ones."""
        if isinstance(self.term, t.Slot) and any(KINDS["duration"](str(v)) for v in self.seen[:1]):
            return "text"  # "6 minutes" is no 6
        kinds = {_kind(value, self.name) for value in self.seen[:60] if value not in (None, "")}
        return kinds.pop() if len(kinds) == 1 else "mixed"

    @property
    def is_label(self) -> bool:
        """Whether it holds texts or ids. A random id may look like either."""
        return self.kind in ("text", "id", "mixed")

    @cached_property
    def words(self) -> str:
        """Its name, and that of the step whose result it is."""
        return "" if isinstance(self.term, t.Ran) else " ".join([self.name, *self.steps[-1:]])

    @cached_property
    def unit(self) -> str:
        """What it counts, if it is a count or an age and no field."""
        term = self.term
        while isinstance(term, t.Apply) and term.function in ("least", "most"):
            term = getattr(term.of[0], "make", None)
        return {"count": "count", "days_between": "days"}.get(getattr(term, "function", ""), "")

    @cached_property
    def aggregate(self) -> str:
        """What it takes of a list, if it is of one."""
        function = getattr(self.term, "function", "")
        return function if function in ("count", "sum", "least", "most", "mean") else ""

    @cached_property
    def is_steady(self) -> bool:
        return bool(self.seen) and all(value == self.seen[0] for value in self.seen)

    @cached_property
    def absent(self) -> int:
        return mask_of(value is ABSENT or value is None for value in self.values)

    @cached_property
    def sizes(self) -> np.ndarray:
        """As numbers, with dates in days. A limit that never varied holds where nobody read it."""
        sizes = np.array(
            [_size(v) if type(v) in (str, int, float) else math.nan for v in self.values]
        )
        if len(self.seen) > 1 and self.is_steady:
            sizes[[value is UNKNOWN for value in self.values]] = _size(str(self.seen[0]))
        return sizes

    def at(self, rows: Sequence[int]) -> Self:
        return replace(self, values=[self.values[row] for row in rows])


def constant(value: Any, size: int, bits: float = 0.0) -> Column:
    return Column(t.Constant(value=value), [value] * size, bits)


def applied(function: str, *columns: Column, bits: float = OPERATION) -> Column:
    """The column of a function of columns. Its values come from theirs, as the evaluator's do."""
    call = FUNCTIONS[function]

    known: dict[tuple[int, ...], Any] = {}  # a case's value is repeated for each of its elements

    def value(*arguments: Any) -> Any:
        if (key := tuple(map(id, arguments))) not in known:
            known[key] = answer(arguments)
        return known[key]

    def answer(arguments: Sequence[Any]) -> Any:
        for argument in arguments:
            if isinstance(argument, NoValue):
                return argument
        try:
            return call(*arguments)
        except NoElement:
            return ABSENT
        except NO_ANSWER:
            return UNCLEAR

    term = t.applying(function, *(column.term for column in columns))
    return made_of(term, list(map(value, *(c.values for c in columns))), columns, bits)


def listed(columns: Sequence[Column]) -> Column:
    rows = zip(*(column.values for column in columns), strict=True)
    values = [next((v for v in row if not is_seen(v)), list(row)) for row in rows]
    return made_of(t.Array(items=tuple(column.term for column in columns)), values, columns, 0)


def as_moment(column: Column) -> list[Column]:
    """A time in seconds since 1970, as ISO text."""
    timed = re.search("date|time|created|updated|due|expir|_at$|[a-z]At$", column.name)
    unix = column.seen and all(type(v) in (int, float) and 1e9 < v < 4e9 for v in column.seen)
    return [applied("unix_time", column, bits=0)] if timed and unix else []


def made_of(term: Any, values: list[Any], parts: Sequence[Column], bits: float) -> Column:
    """A column that costs `bits` more than its dearest part, and half as much for each other."""
    costs = sorted(part.bits for part in parts)
    name = " ".join(part.name for part in parts if part.name)
    holes = frozenset[str]().union(*(part.holes for part in parts))
    steps = tuple(dict.fromkeys(step for part in parts for step in part.steps))
    return Column(term, values, bits + costs[-1] + sum(costs[:-1]) / 2, name, holes, steps)


def fields_of(values: Sequence[Any], *, indexed: bool = False) -> dict[tuple[Any, ...], list[Any]]:
    """The value at each common path, in each of `values`. Only `indexed` paths go into lists."""
    flat = [
        dict(parts_of(v, lists="indexed" if indexed else "whole")) if is_seen(v) else None
        for v in values
    ]
    paths = Counter(path for own in flat for path in own or ())
    common = [path for path, _ in paths.most_common(MAX_PATHS) if not any(map(_is_address, path))]
    return {
        path: [
            v if own is None else own.get(path, ABSENT) for v, own in zip(values, flat, strict=True)
        ]
        for path in common
    }


@dataclass(eq=False)
class Listing:
    """A list in each case. Its elements are rows of their own, and `parts` their columns."""

    whole: Column  # its values are lists
    parts: list[Column] = field(default_factory=list)
    cap: int | None = None  # the length at which its tool seems to cut it
    lookup: bool = False  # whether its tool has never given more than one element
    filters: list[Column] = field(default_factory=list)  # those that writes have, by element

    def __post_init__(self) -> None:
        lists = [value if is_seen(value) else () for value in self.whole.values]
        self.owners = [row for row, own in enumerate(lists) for _ in own]
        self.elements = [element for own in lists for element in own]
        self.rows: dict[int, list[int]] = defaultdict(list)  # by case
        for row, owner in enumerate(self.owners):
            self.rows[owner].append(row)
        self.add_parts(t.Item(), self.elements, self.whole.steps)

    @property
    def steps(self) -> set[str]:
        return {step for part in (*self.parts, *self.filters) for step in part.steps}

    @property
    def uncut(self) -> list[t.Condition]:
        """What shows that the list is whole."""
        count = t.applying("count", self.whole.term)
        return [t.Not(of=t.Equal(left=count, right=t.Constant(value=self.cap)))] if self.cap else []

    def holding(self, case: int, value: Any) -> Iterable[Column]:
        """The parts that have `value` in some element of this case's list."""
        if case not in self._index:
            index = self._index[case] = defaultdict[Any, dict[Column, None]](dict)
            for part, row in product(self.parts, self.rows.get(case, ())):
                if type(own := part.values[row]) in (str, int, float):
                    index[loose(own)][part] = None
        return self._index[case].get(loose(value), ())

    def add_parts(
        self, root: Any, values: Sequence[Any], steps: tuple[str, ...], bits: float = FIELD
    ) -> None:
        self._index: dict[int, dict[Any, dict[Column, None]]] = {}
        values = [UNKNOWN if value is UNRECORDED else value for value in values]
        widths = {len(own) if isinstance(own, list) else 0 for own in values if is_seen(own)}
        rows = len(widths) == 1 and 0 not in widths and isinstance(root, t.Item)  # of a table
        for path, own in fields_of(values, indexed=rows).items():
            part = Column(
                root.model_copy(update={"path": path}), own, bits, name_of(path), steps=steps
            )
            self.parts += [part, *as_moment(part)]


class Scope:
    """The columns and lists that an expression may be built from. A row is a case or element."""

    def __init__(self, cases: Sequence[Case], redact: Redactor) -> None:
        self.cases, self.redact, self.size = cases, redact, len(cases)
        self.columns: list[Column] = []
        self.listings: list[Listing] = []
        self.bar = MARGIN  # the bits that a rule must save over asking
        self.conversations = False  # whether a value may come from words that no rule reads
        self.words = frozenset[str]()  # the stems of the requests' wordings
        self.naming: set[str] = set()  # the holes that may say which thing is meant
        self.unused: set[str] = set()  # those that nothing reads yet
        self.fed: dict[str, set[str]] = {}  # by step, the holes that its result rests on
        self.bounds: dict[str, str] = {}  # by hole, a word of comparison that stands before it
        self.pieces: tuple[int, list[Column]] = 0, []  # see `grammar.pieces`
        self._index: list[dict[Any, list[Column]]] = [defaultdict(list) for _ in cases]

    def add(self, *columns: Column) -> None:
        self.columns += columns
        for column in (own for own in columns if not t.is_condition(own.term)):
            for case, index, value in zip(self.cases, self._index, column.values, strict=True):
                small = is_seen(value) and not (isinstance(value, dict | list) and len(value) > 100)
                if small and (key := loose(value)) in case.passed:
                    index[key].append(column)

    def remove(self, columns: Collection[Column]) -> None:
        if gone := set(columns):
            self.columns = [column for column in self.columns if column not in gone]
            for own in (own for index in self._index for own in index.values()):
                own[:] = [column for column in own if column not in gone]
            self.pieces = 0, []

    def unread(self, columns: Sequence[Column]) -> set[str]:
        """The holes of `columns` that nothing else uses, not even the reads behind them."""
        fed = (self.fed.get(step, ()) for column in columns for step in column.steps)
        return {hole for column in columns for hole in column.holes & self.unused}.difference(*fed)

    def holding(self, row: int, value: Any) -> list[Column]:
        """The columns that have an argument's `value` in `row`."""
        return self._index[row].get(loose(value), [])

    def lists_holding(self, row: int, value: Any) -> Iterator[tuple[Listing, Column]]:
        for listing in self.listings if value not in (None, "") and value is not True else ():
            yield from ((listing, part) for part in listing.holding(row, value))

    def within(self, owners: Sequence[int], parts: Sequence[Column]) -> "Scope":
        """The scope inside a loop, where each row is an element of the case `owners` names."""
        inner = Scope([self.cases[owner] for owner in owners], self.redact)
        inner.unused, inner.fed, inner.bounds = self.unused, self.fed, self.bounds
        inner.bar, inner.naming, inner.words = self.bar, self.naming, self.words
        inner.conversations = self.conversations
        inner.add(*parts, *(column.at(owners) for column in self.columns))
        return inner


@lru_cache(maxsize=2**16)
def _size(value: str | float) -> float:
    try:
        if isinstance(value, str) and is_moment(value):
            return days_between("1970-01-01T00:00", value if value[10:] else f"{value}T00:00")
        return float(number(value))
    except (ValueError, OverflowError):
        return math.nan


def _is_address(key: object) -> bool:
    """A plan must not hold one, even as the name of a field."""
    return isinstance(key, str) and KINDS["email"](key)


def _kind(value: Any, name: str) -> str:
    if isinstance(value, bool):
        return "flag"
    if isinstance(value, list | dict):
        return "list" if isinstance(value, list) else "record"
    if is_moment(value):
        return "moment"
    if re.fullmatch("(exit|return|status)_?code", name, re.IGNORECASE):
        return "text"  # it names an outcome, and measures nothing
    if is_code(value) or is_identifier(name):
        return "id"
    return "number" if isinstance(magnitude(value), int | float) else "text"
