"""The simple tests that conditions are made of, each with the cases where it is true and false."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, pairwise, product, starmap
from statistics import fmean
from typing import Any

import numpy as np

from bpop.learning.search import grammar
from bpop.learning.search.columns import MAX_CATEGORIES, MAX_WORDS, Column, Scope, applied, is_seen
from bpop.learning.search.pairs import are_related, may_compare, meeting
from bpop.learning.search.score import (
    FIELD,
    HINT,
    MARGIN,
    MEND,
    OPERATION,
    UNLIKELY,
    hint,
    mask_of,
    stems,
)
from bpop.plan import terms as t
from bpop.plan.functions import COMPARATIVES, TESTS, has_word
from bpop.plan.values import decoded, identity, is_code, loose, magnitude, same
from bpop.privacy.sensitive import is_person, is_status, personal_kind

MAX_CUTS = 24  # of one column, beside those that part the two outcomes cleanly

_WORD = re.compile(r"(?<![\w@.-])[^\W\d]{2,30}(?!\w|[-.@]\w)")


@dataclass(frozen=True, slots=True, eq=False)
class Atom:
    true: int
    false: int
    bits: float
    columns: tuple[Column, ...]
    make: Callable[[], t.Condition]  # few of the thousands are ever needed
    negated: bool = False
    cut: Any = None  # of a threshold: it is true above this value
    asked_by: str = ""  # the hole of the request that calls for such a test
    related: bool = False  # whether it shares a word with what it would explain
    presumed: bool = False  # whether it counts although no case shows it to be false

    def condition(self, test: t.Condition | None = None) -> t.Condition:
        """A test of something that may be absent is false where it is."""
        test = test or self.make()
        absent = () if isinstance(test, t.Exists) else self.columns
        exists = (_presence(column.term) for column in absent if column.absent)
        return t.all_of(*exists, t.negated(test) if self.negated else test) or test


class Atoms:
    """Makes the atoms for telling `yes` from `no`. Sharing words with `about` makes one likelier.

    The reason for a `mend`, a write that puts something right, is nearly always named like it or
    like its `reply`. And there, a value that was never seen is simply not the one tested for.
    """

    def __init__(
        self, scope: Scope, yes: int, no: int, about: str, mend: bool = False, reply: str = ""
    ) -> None:
        self._scope, self._yes, self._no = scope, yes, no
        self._topic, self._reply, self._mend = stems(about), stems(reply) - stems(about), mend
        self._limits: list[Column] = []  # the fields that never varied

    def of(self, columns: Sequence[Column], beside: Sequence[Column] = ()) -> list[Atom]:
        """`beside` are the columns of a list's case, which are only compared with an element."""
        columns = [c for c in columns if c.seen and not is_private(c)]
        derived = [*grammar.aggregates(columns), *grammar.ages([*columns, *beside])]
        derived = [c for c in derived if c.seen and (not beside or _reads_element(c))]
        self._limits = [c for c in (*columns, *beside) if c.steps and c.is_steady]
        atoms = [*self.simple(columns), *(atom for own in derived for atom in self.tests(own))]
        own = [c for c in (*columns, *derived, *grammar.domains(columns)) if c.steps]
        others = [c for c in beside if c.seen] if beside else [c for c in columns if not c.steps]
        others = [c for c in others if not is_private(c)]
        atoms += self.comparisons(
            [*own, *grammar.differences(columns)],
            [c for c in others if not c.opaque and not (c.holes and c.is_steady)],
        )
        pairs = [*product(own, others), *(() if beside else meeting(own))]
        return atoms + [atom for pair in pairs for atom in self._links(*pair)]

    def simple(self, columns: Sequence[Column]) -> list[Atom]:
        """Those that test one field, or one value of the request."""
        stated = {c for c in columns if isinstance(c.term, t.Slot) or t.is_condition(c.term)}
        plain = (c for c in columns if c.steps or (c in stated and not c.opaque))
        return [atom for c in plain if c.seen and not is_private(c) for atom in self.tests(c)]

    def tests(self, column: Column) -> Iterator[Atom]:
        """Of one column against constants."""
        groups: dict[Any, int] = defaultdict(int)
        values: dict[Any, Any] = {}
        for row, value in enumerate(column.values):
            if is_seen(value) and value is not None:
                groups[key := identity(value)] |= 1 << row
                values.setdefault(key, value)
        seen, term = sum(groups.values()), column.term

        def test(true: int, bits: float, make: Any, **more: Any) -> Iterator[Atom]:
            return self._senses(true, seen & ~true, bits, (column,), make, **more)

        if (absent := column.absent) and column.steps:
            there, whole = partial(_exists, column), (Column(term, [], steps=column.steps),)
            saving, related = self._hints([column])
            atom = Atom(seen, absent, column.bits - saving, whole, there, related=related)
            yield from (atom, replace(atom, true=absent, false=seen, negated=True))
        if len(groups) < 2 or (column.steps and is_person(column.name)):
            return
        if column.kind == "flag":
            flag = (
                term if t.is_condition(term) else t.Equal(left=term, right=t.Constant(value=True))
            )
            yield from test(groups.get(identity(True), 0), 0, lambda: flag)
            return
        empty = sum(
            rows for key, rows in groups.items() if decoded(values[key]) in (None, "", [], {})
        )
        yield from test(empty, 0, partial(t.Empty, of=term))
        if column.kind in ("number", "moment"):
            yield from self._thresholds(column, {magnitude(values[k]): groups[k] for k in groups})
            return
        plain = {key: value for key, value in values.items() if self._is_plain(column, value)}
        closed = len(plain) == len(values) <= min(MAX_CATEGORIES, max(len(column.seen) / 2, 3))
        common = [k for k in plain if closed or groups[k].bit_count() > 2][:MAX_WORDS]
        for key in common if closed or not column.holes else ():
            others = tuple(value for other, value in values.items() if other != key)
            make: Any = partial(t.Among, of=term, values=(values[key],), others=others)
            if self._mend or not closed:
                make = partial(t.Equal, left=term, right=t.Constant(value=values[key]))
            bits = math.log2(len(values) - 1) + (not closed) + len(str(values[key]).split()) / 4
            bits -= hint(self._scope.words - self._topic, text := str(values[key]))
            # Of an open set, nothing is known beyond the values that called for the step.
            yield from (
                a
                for a in test(groups[key], bits, make, text=text)
                if not (self._mend and a.negated)
            )
        for keys in self._subsets(groups) if closed and not (self._mend or column.holes) else ():
            others = tuple(value for key, value in values.items() if key not in keys)
            make = partial(t.Among, of=term, values=tuple(map(values.get, keys)), others=others)
            yield from test(sum(groups[key] for key in keys), len(values), make)
        parts: dict[Any, int] = defaultdict(int)
        names = len(values) > MAX_CATEGORIES and all(str(own).istitle() for own in values.values())
        for key, value in values.items() if not (column.holes or names) else ():
            for part in self._parts(value):
                parts[part] |= groups[key]
        telling = [p for p in parts if parts[p] != seen and self._is_plain(column, p)][:MAX_WORDS]
        for part in telling:
            make = partial(t.Contains, whole=term, part=t.Constant(value=part))
            yield from test(parts[part], math.log2(len(telling)) + OPERATION, make, text=str(part))

    def _subsets(self, groups: dict[Any, int]) -> list[list[Any]]:
        """The categories in which each outcome was seen, if a test of one cannot say that."""
        sides = ([key for key in groups if groups[key] & own] for own in (self._yes, self._no))
        return [own for own in sides if 1 < len(own) < len(groups) - 1]

    def _thresholds(self, column: Column, sizes: dict[Any, int]) -> Iterator[Atom]:
        sizes = {size: rows for size, rows in sizes.items() if size is not None and size == size}
        if len({isinstance(size, str) for size in sizes}) != 1 or personal_kind(column.name, "000"):
            return
        cuts, everything = sorted(sizes), sum(sizes.values())
        bits = math.log2(len(cuts)) + UNLIKELY * (column.kind == "moment" or bool(column.holes))
        related = (
            c
            for c in self._limits
            if c.kind == column.kind and column.steps and are_related(c, column)
        )
        limits: list[Any] = [
            size
            for c in related
            if (size := magnitude(c.seen[0])) is not None
            and isinstance(size, str) == isinstance(cuts[0], str)
        ]
        below, turns, zero = 0, [], None
        following = dict(pairwise(size for size in cuts if sizes[size] & (self._yes | self._no)))
        for low, high in pairwise(cuts):
            below |= sizes[low]
            if any(low <= limit <= high for limit in limits):
                continue  # a limit that a result states is not frozen
            around = sizes[low] | sizes[following[low]] if low in following else 0
            if len(cuts) <= MAX_CUTS or (around & self._yes and around & self._no):
                turns.append((low, below))
            if not isinstance(low, str) and low <= 0 < high:
                zero = low  # by far the likeliest threshold
        for cut, rows in dict(
            [*turns[:: 1 + len(turns) // MAX_CUTS], *turns[:3], *turns[-3:]]
        ).items():
            make = partial(t.Less, left=t.Constant(value=cut), right=column.term)
            own = min(bits, 1) if cut == zero else bits
            yield from self._senses(everything & ~rows, rows, own, (column,), make, cut=cut)

    def comparisons(self, columns: Sequence[Column], others: Sequence[Column]) -> Iterator[Atom]:
        """One number or date against another, such as what was used against the limit."""
        for kind in ("number", "moment"):
            own = grammar.cheapest(columns, kind, 2 * grammar.MAX_OPERANDS)
            theirs = grammar.cheapest(others, kind)
            pairs = (*combinations(own, 2), *product(own, theirs))
            for one, other in (pair for pair in pairs if may_compare(*pair)):
                a, b = one.sizes, other.sizes
                if kind == "moment" and any(len(c.seen[0] or "") == 10 for c in (one, other)):
                    a, b = np.floor(a), np.floor(b)
                strangers = one.steps and other.steps and not are_related(one, other)
                for left, right, x, y in ((one, other, a, b), (other, one, b, a)):
                    make: Any = partial(t.applying, "before", left.term, right.term)
                    if kind == "number":
                        make = partial(t.Less, left=left.term, right=right.term)
                    said = next((h for h in other.holes if self._says(h, less=left is one)), "")
                    bits = (UNLIKELY if strangers else OPERATION) - MARGIN * bool(said)
                    masks = _mask(x < y), _mask(x >= y)
                    yield from self._senses(*masks, bits, (left, right), make, asked_by=said)
                # Values that vary are seldom equal by chance, so strangers cost no more.
                if len({*a[a == b]}) > 2:
                    masks = _mask(a == b), _mask((a < b) | (a > b))
                    said = min(self._scope.unread([one, other]), default="")
                    make = partial(_equality, one, other)
                    yield from self._senses(*masks, 0, (one, other), make, asked_by=said)

    def _links(self, column: Column, other: Column) -> Iterator[Atom]:
        """A value that the request or another result names, or a limit that the request states."""
        stated = isinstance(other.term, t.Slot) and bool(other.holes & self._scope.naming)
        if stated and other.kind == "number":
            yield from self._stated_limits(column, other)
        if column.kind == "list" and other.is_label and _reads_element(column):
            column, other = other, column
        if not (column.is_label and (other.is_label or other.kind == "list")):
            return
        listed = other.kind == "list"
        if not (other.steps or (isinstance(column.term, t.Item) if listed else stated)):
            return
        pairs = [
            (a, b) if isinstance(a, str | int) and isinstance(b, str | int | list) else None
            for a, b in zip(column.values, other.values, strict=True)
        ]
        known = list(filter(None, pairs))
        test: Callable[[Any, Any], bool]
        make: Callable[[], t.Condition]
        if listed:
            test, make = _is_in, partial(t.Contains, whole=other.term, part=column.term)
        elif stated:
            whole = any(loose(a) == loose(b) for a, b in known)
            name = "same_text" if whole else "has_word"
            test, make = TESTS[name], partial(t.applying, name, column.term, other.term)
            known *= whole or all(isinstance(a, str) and isinstance(b, str) for a, b in known)
            if not any(starmap(test, known)):  # as a host's name holds that of its zone
                test, make = _is_word_of, partial(t.applying, name, other.term, column.term)
        else:
            test, make = same, partial(t.Equal, left=column.term, right=other.term)
        if any(starmap(test, known)):
            flags = [pair and test(*pair) for pair in pairs]
            true, false = (mask_of(own is flag for own in flags) for flag in (True, False))
            # A long text mentions many things that it is not about.
            bits = -HINT + MARGIN * (len(str(column.seen[0]).split()) > MAX_CATEGORIES)
            bits -= hint(stems(column.name), other.name)
            # A search for a name may also bring what only mentions it.
            holes = other.holes if stated and false else self._scope.unread([column, other])
            asked_by = min(holes, default="")
            yield from self._senses(true, false, bits, (column, other), make, asked_by=asked_by)

    def _stated_limits(self, column: Column, limit: Column) -> Iterator[Atom]:
        """Where a word of the request says which way to compare: "more than 5", "less than 3"."""
        words = (c for c in self._scope.columns if isinstance(c.term, t.Slot) and c.kind == "text")
        for word in (c for c in words if all(str(v).casefold() in COMPARATIVES for v in c.seen)):
            functions = ("any", "all") if grammar.is_series(column) else ()
            for function in ("compare",) if column.kind == "number" else functions:
                if len(word.values) == len(column.values):
                    test = applied(function, column, word, limit)
                    true, false = (
                        mask_of(v is flag for v in test.values) for flag in (True, False)
                    )
                    made = partial(t.applying, function, column.term, word.term, limit.term)
                    said = min(limit.holes)
                    yield from self._senses(
                        true, false, -MARGIN, (column, limit), made, asked_by=said
                    )

    def _senses(
        self,
        true: int,
        false: int,
        bits: float,
        columns: tuple[Column, ...],
        make: Any,
        text: str = "",
        **more: Any,
    ) -> Iterator[Atom]:
        """The test and its opposite. One that the request calls for may hold in every case."""
        absent = columns[0].absent | columns[-1].absent
        if not (absent or (true and (false or more.get("asked_by")))):
            return
        saving, related = self._hints(columns, text)
        costs = [column.bits - is_status(column.name) for column in columns]
        results = all(column.steps for column in columns)
        bits += sum(costs) - FIELD * (len(costs) - 1) if results else fmean(costs)
        bits += bool(absent) - saving
        bits -= MARGIN * bool(self._scope.unread(columns))
        if true and (false or absent or more.get("asked_by")):
            yield Atom(true, false | absent, bits, columns, make, related=related, **more)
        if false and (true or absent):
            bits += bool(more.get("asked_by"))
            yield Atom(
                false, true | absent, bits, columns, make, True, more.get("cut"), "", related
            )

    def hint(self, column: Column, text: str) -> float:
        return self._hints([column], text)[0]

    def _hints(self, columns: Sequence[Column], text: str = "") -> tuple[float, bool]:
        """The saving for the words that a test of `columns` for `text` shares with the topic or the
        reply, and whether it shares any with the topic."""
        named = hint(self._topic, f"{columns[0].words} {columns[-1].words} {text}")
        saving = named + hint(self._reply, columns[0].name)
        return saving * (MEND if self._mend else 1), named > 0

    def _says(self, hole: str, *, less: bool) -> bool:
        """Whether the word before `hole` says that something is to be strictly less, or more."""
        test = COMPARATIVES.get(self._scope.bounds.get(hole, ""))
        return bool(test and not test(0, 0) and test(0, 1) == less)

    def _is_plain(self, column: Column, value: Any) -> bool:
        """Whether a plan may hold `value`, and could meet it again."""
        if not isinstance(value, str | int | None) or len(str(value)) > MAX_WORDS:
            return False
        named, text = {column.name: value}, str(value)
        particular = (
            column.kind == "id" or is_code(value) or (" " in text and re.search(r"\d\d", text))
        )
        return not (
            particular or personal_kind(column.name, value) or self._scope.redact(named) != named
        )

    def _parts(self, value: Any) -> list[Any]:
        """What `Contains` could find in `value`."""
        value = decoded(value)
        if isinstance(value, str):
            text = self._scope.redact(value[:5000]).casefold() if " " in value else ""
            return list(dict.fromkeys(_WORD.findall(text)))
        return [p for p in value if isinstance(p, str)] if isinstance(value, list | dict) else []


def _equality(one: Column, other: Column) -> t.Condition:
    if one.kind == "moment":
        apart = t.applying("days_between", one.term, other.term)
        return t.Equal(left=apart, right=t.Constant(value=0))
    return t.Equal(left=one.term, right=other.term)


def _is_word_of(phrase: Any, text: Any) -> bool:
    return has_word(text, phrase)


def _is_in(value: Any, values: Any) -> bool:
    return isinstance(values, list) and value in values


def _exists(column: Column) -> t.Condition:
    """In a list that may have been cut, not to find an element is not to know."""
    there, listing = t.Exists(of=column.term), getattr(column, "listing", None)
    cut = map(t.negated, listing.uncut if listing else ())
    return next((t.Agree(of=(there, t.Or(of=(there, own)))) for own in cut), there)


def _presence(source: t.Source) -> t.Condition:
    return t.Given(of=source) if isinstance(source, t.Slot) else t.Exists(of=source)


def is_private(column: Column) -> bool:
    """No rule reads a secret, nor a text or a choice that a model gives later."""
    slots = (node for node in t.walk(column.term) if isinstance(node, t.Slot))
    plain = isinstance(column.term, t.Output | t.Item)
    return not plain and any(own.secret or (own.ask and not own.contexts) for own in slots)


def _reads_element(column: Column) -> bool:
    return any(isinstance(node, t.Item | t.Paired) for node in t.walk(column.term))


def _mask(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")
