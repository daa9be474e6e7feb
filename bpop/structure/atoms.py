"""The simple tests that rules are made of, each with the examples where it is true and false.

Sets of examples are integers, a bit each. A test's `bits` say how unlikely it is beforehand: a
whole `key: value` fact is likelier than a word, and a word or a threshold must be chosen from many.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, combinations, islice, product
from operator import lt, or_
from typing import Any

from bpop.dataflow.origins import is_identifier
from bpop.plan import terms as t
from bpop.plan.values import decoded, identity, magnitude, mentions, same
from bpop.privacy.redact import Redactor, words_of
from bpop.privacy.sensitive import personal_kind
from bpop.structure.columns import ABSENT, Column, is_condition, is_seen
from bpop.structure.history import is_code, is_keyed, name_of

MAX_CATEGORIES = 8
MAX_WORDS = 300  # of one column
MAX_COMPARED = 24  # columns, pair by pair
LONGEST_CATEGORY = 80
THRESHOLD_BITS = -1.5  # beside the choice of a cut, since neighbouring cuts say much the same
STRANGER_BITS = 3.0  # for comparing fields of two results that share no word

_STATUS = re.compile(r"(^| )(status|state|phase|outcome|verdict|conclusion|health|result)$")
_PERSON = re.compile(r"(first|last|full|given|family|sur|user) ?name$|street|^address$")
_WORD = re.compile(r"(?<![\w@.-])[^\W\d]{2,30}(?!\w|[-.@]\w)")

Groups = dict[Any, tuple[Any, int]]  # each value and its examples, by its identity


@dataclass(frozen=True, slots=True, eq=False)
class Atom:
    true: int
    false: int
    bits: float
    columns: tuple[Column, ...]
    make: Callable[[], t.Condition]  # few of the thousands are ever needed
    negated: bool = False
    cut: Any = None  # of a threshold: it is true above this value

    def condition(self, test: t.Condition | None = None) -> t.Condition:
        test = test or self.make()
        test = t.negated(test) if self.negated else test
        return t.all_of(*(column.exists for column in self.columns), test) or test


def is_status(name: str) -> bool:
    return bool(_STATUS.search(words_of(name)))


def field_name(source: Any) -> str:
    inner = source.make if isinstance(source, t.Pick) else source
    return inner.name if isinstance(inner, t.Slot) else name_of(getattr(inner, "path", ()))


def atoms_of(
    columns: Sequence[Column], redact: Redactor, about: str = "", beside: Sequence[Column] = ()
) -> list[Atom]:
    """Both senses of each test. One that shares words with what the rule is `about` is likelier.

    Where `columns` describe a list's elements, those `beside` describe the rest of their run, and
    count only as tied to an element: as when the request names it.
    """
    topic = _stems(about)
    atoms: list[Atom] = []
    for column in columns:
        atoms += _tests(column, redact, topic)
    atoms += _comparisons(columns, beside, topic)
    links = filter(None, (_link(column, other) for column in columns for other in beside))
    senses = [_senses(atom) for atom in atoms] + [_senses(link, denial=3) for link in links]
    return [sense for both in senses for sense in both]


def _link(column: Column, other: Column) -> Atom | None:
    own: Any = column.source
    theirs: Any = other.source
    make: Callable[[], t.Condition] = partial(t.Contains, whole=theirs, part=own)
    sample = next((v for v in other.values if is_seen(v)), None)
    if not _is_name(next(filter(is_seen, column.values), None)):
        return None
    if isinstance(theirs, t.Request):
        true, false = _judge(column, other, lambda v, text: _is_name(v) and mentions(text, str(v)))
    elif isinstance(sample, list):
        true, false = _judge(column, other, lambda v, whole: any(same(v, w) for w in whole or ()))
    elif _is_name(sample) and any(same(sample, value) for value in column.values):
        true, false = _judge(column, other, same)
        make = partial(t.Equal, left=own, right=theirs)
    else:
        return None
    bits = -5.0 if isinstance(theirs, t.Slot) else -4.0 if isinstance(theirs, t.Request) else -1.0
    linked = {str(value) for at, value in enumerate(column.values) if true >> at & 1}
    bits += 6 * (len(linked) == 1 and linked.pop().isalpha())  # one word is better named outright
    return Atom(true, false, bits, (column, other), make) if true and false else None


def _is_name(value: Any) -> bool:
    return isinstance(value, str | int) and not isinstance(value, bool) and len(str(value)) > 1


def _tests(column: Column, redact: Redactor, topic: set[str]) -> Iterator[Atom]:
    source: Any = column.source
    groups = _grouped(column.values)
    values, name = [value for value, _ in groups.values()], field_name(source)
    if len(values) < 2:
        return
    known = _union(groups, lambda _: True)
    readers = " ".join(t.steps_read(source)[-1:])
    bits = column.bits - _affinity(topic, name) - _affinity(topic, readers, 2) - is_status(name)

    def atom(holds: Callable[[Any], bool], cost: float, make: Callable[[], t.Condition]) -> Atom:
        true = _union(groups, holds)
        return Atom(true, known & ~true, bits + cost, (column,), make)

    if _PERSON.search(words_of(name)):
        return  # who a customer is decides nothing, and does not belong in a plan
    if is_condition(source):
        yield atom(bool, 0, lambda: source)
        return
    if all(isinstance(value, bool) for value in values):
        yield atom(bool, 0, partial(t.Equal, left=source, right=t.Constant(value=True)))
        return
    if any(map(_is_empty, values)):
        yield atom(_is_empty, 1, partial(t.Empty, of=source))

    def is_plain(value: Any) -> bool:
        """Whether a plan may hold this value, and could meet it again."""
        private = redact({name: value}) != {name: value} or personal_kind(name, value)
        return not (private or _has_particulars(value) or is_identifier(name, value))

    present = [value for value in values if not _is_empty(value)]
    if present and all(magnitude(value) is not None for value in present):
        digits = all(isinstance(value, str) and value.isdecimal() for value in present)
        if digits and len({len(value) for value in present}) == 1 and len(present[0]) > 3:
            return  # postcodes and the like
        if is_plain(present[0]):
            yield from _thresholds(column, groups, bits)
        if not all(isinstance(value, int) for value in present) or len(values) > 4:
            return
    short = [
        v for v in values if isinstance(v, str | int | None) and len(str(v)) <= LONGEST_CATEGORY
    ]
    closed = len(short) == len(values) <= MAX_CATEGORIES and all(map(is_plain, values))
    common = [
        v for v in short if closed or (groups[identity(v)][1].bit_count() > 2 and is_plain(v))
    ]
    for value in common[:1] if closed and len(values) == 2 else common[:MAX_WORDS]:
        others = tuple(other for other in values if other is not value)
        make: Callable[[], t.Condition] = (
            partial(t.Among, of=source, values=(value,), others=others)
            if closed
            else partial(t.Equal, left=source, right=t.Constant(value=value))
        )
        cost = math.log2(max(len(common) - 1, 1)) / 2 + (not closed) + len(str(value).split()) / 4
        yield atom(partial(same, value), cost - _affinity(topic, value), make)
    parts = {identity(value): _parts(value, redact) for value in values}
    counts: dict[Any, int] = defaultdict(int)
    for key, own in parts.items():
        for part in own:
            counts[part] |= groups[key][1]
    telling = [part for part, rows in counts.items() if rows != known]
    telling = sorted(telling, key=lambda part: -counts[part].bit_count())[:MAX_WORDS]
    for part in filter(is_plain, telling):
        cost = math.log2(len(telling)) + 1 + 2 / len(str(part)) - _affinity(topic, part, 3)
        make = partial(t.Contains, whole=source, part=t.Constant(value=part))
        yield Atom(counts[part], known & ~counts[part], bits + cost, (column,), make)


def _has_particulars(value: Any) -> bool:
    """Whether a value is an id, or a sentence with an id or a measurement in it."""
    return is_code(value) or (" " in str(value) and bool(re.search(r"\d\d|\d\.\d", str(value))))


def _parts(value: Any, redact: Redactor) -> list[Any]:
    """What `contains` could find in `value`."""
    value = decoded(value)
    if isinstance(value, str):
        return _WORD.findall(redact(value[:5000]).casefold()) if " " in value else []
    if isinstance(value, dict):
        return [] if is_keyed(value) else list(value)
    parts = value if isinstance(value, list) else []
    return [part for part in parts if isinstance(part, str | bool) and magnitude(part) is None]


def _thresholds(column: Column, groups: Groups, bits: float) -> Iterator[Atom]:
    sizes: dict[Any, int] = defaultdict(int)
    for value, rows in groups.values():
        if (size := magnitude(value)) is not None:
            sizes[size] |= rows
    if len({isinstance(size, str) for size in sizes}) > 1:
        return
    if len(sizes) < len(groups) and (empty := _union(groups, _is_empty)):
        filled = t.Not(of=t.Empty(of=column.source))
        values = [ABSENT if empty >> at & 1 else value for at, value in enumerate(column.values)]
        column = replace(column, values=values, exists=t.all_of(column.exists, filled))
    cuts = sorted(sizes)
    below = list(accumulate((sizes[cut] for cut in cuts), or_))
    cost = bits + THRESHOLD_BITS + math.log2(max(len(cuts) - 1, 1))
    for cut, rows in zip(cuts[:-1], below, strict=False):
        make = partial(_above, column.source, cut)
        yield Atom(below[-1] & ~rows, rows, cost, (column,), make, cut=cut)


def _above(source: t.Source, cut: Any) -> t.Condition:
    return t.Less(left=t.Constant(value=cut), right=source)


def _comparisons(
    columns: Sequence[Column], beside: Sequence[Column], topic: set[str]
) -> Iterator[Atom]:
    """One field against another, such as what was used against the limit."""

    def sized(group: Sequence[Column]) -> dict[Column, Column]:
        found = {}
        for column in sorted(group, key=lambda column: column.bits):
            seen, name = list(filter(is_seen, column.values)), field_name(column.source)
            if seen and not is_identifier(name, "") and all(magnitude(v) is not None for v in seen):
                sizes = [magnitude(value) if is_seen(value) else value for value in column.values]
                found[column] = replace(column, values=sizes)
        return dict(islice(found.items(), MAX_COMPARED))

    own, others = sized(columns), sized(beside)
    sizes = own | others
    for one, other in (*combinations(own, 2), *product(own, others)):
        if (
            len({isinstance(v, str) for c in (one, other) for v in sizes[c].values if is_seen(v)})
            > 1
        ):
            continue
        names = " ".join(map(field_name, (one.source, other.source)))
        bits = (one.bits + other.bits) / 2 + math.log2(len(sizes)) - _affinity(topic, names)
        bits += STRANGER_BITS * _are_strangers(one.source, other.source)
        for left, right in ((one, other), (other, one)):
            true, false = _judge(sizes[left], sizes[right], lt)
            make = partial(t.Less, left=left.source, right=right.source)
            yield Atom(true, false, bits, (left, right), make)


def _are_strangers(one: t.Source, other: t.Source) -> bool:
    """Whether two fields come from different steps, and their names have nothing in common."""
    ones, others = (t.steps_read(source) for source in (one, other))
    if not ones or not others or ones == others:
        return False

    def subject(source: t.Source, steps: list[str]) -> set[str]:
        return _stems(" ".join([*words_of(steps[-1]).split()[1:], field_name(source)]))

    return not subject(one, ones) & subject(other, others)


def _senses(atom: Atom, denial: float = 0) -> Iterator[Atom]:
    """The test and its opposite. Both are false where there is nothing to test."""
    if not (atom.true and atom.false):
        return
    absent = 0
    for column in atom.columns:
        if column.exists:
            absent |= sum(1 << at for at, value in enumerate(column.values) if value is ABSENT)
    for true, false, negated in ((atom.true, atom.false, False), (atom.false, atom.true, True)):
        if true:
            bits = atom.bits + negated * denial + bool(absent)
            yield Atom(true, false | absent, bits, atom.columns, atom.make, negated, atom.cut)


def _judge(one: Column, other: Column, test: Callable[[Any, Any], bool]) -> tuple[int, int]:
    verdicts = [0, 0]
    for at, (a, b) in enumerate(zip(one.values, other.values, strict=True)):
        if is_seen(a) and is_seen(b):
            verdicts[not test(a, b)] |= 1 << at
    return verdicts[0], verdicts[1]


def _grouped(values: Sequence[Any]) -> Groups:
    groups: Groups = {}
    for at, value in enumerate(values):
        if is_seen(value):
            first, rows = groups.get(key := identity(value), (value, 0))
            groups[key] = first, rows | 1 << at
    return groups


def _union(groups: Groups, holds: Callable[[Any], bool]) -> int:
    return sum(rows for value, rows in groups.values() if holds(value))


def _is_empty(value: Any) -> bool:
    return decoded(value) in (None, "", [], {})


def _stems(text: str) -> set[str]:
    return {word[:5].removesuffix("s") for word in words_of(text).split() if len(word) > 2}


def _affinity(topic: set[str], text: Any, worth: float = 1.5) -> float:
    return worth * min(len(topic & _stems(str(text))), 3) if topic else 0.0
