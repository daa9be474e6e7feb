"""The productions that build larger expressions from smaller, from the bottom up.

Each takes columns and gives columns. One that is given the `wanted` values also works its constants
out from them, in place of trying every number or every text.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, permutations, product
from typing import Any

from bpop.learning.search.columns import (
    ABSENT,
    UNCLEAR,
    Column,
    Scope,
    applied,
    constant,
    is_seen,
    listed,
    made_of,
)
from bpop.learning.search.score import OPERATION, PARTICULAR, literal_bits, stems
from bpop.plan import dates
from bpop.plan import terms as t
from bpop.plan.evaluate import word_after
from bpop.plan.functions import VALUES, series
from bpop.plan.quoting import places_in
from bpop.plan.values import identity, is_code
from bpop.plan.wordings import KINDS
from bpop.privacy.sensitive import is_full_name

MAX_OPERANDS = 12  # the cheapest columns of a kind, which are combined in pairs
WITNESSES = 12  # the cases from which constants are worked out
DATE_FORMATS = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%Y/%m/%d", "%B %d, %Y", "%d %B %Y")
NUMBER_FORMATS = ("", ",", ".2f", ",.2f")

LIMIT = re.compile("max|limit|quota|total|capacity|budget|allow", re.IGNORECASE)

Template = tuple[str | Column, ...]


def cheapest(columns: Iterable[Column], kind: str, most: int = MAX_OPERANDS) -> list[Column]:
    return sorted((c for c in columns if c.kind == kind), key=lambda column: column.bits)[:most]


def readings(hole: Column, kind: str, now: Column, today: Column) -> Iterator[Column]:
    """What a phrase of the request may mean."""
    size = len(hole.values)
    if kind == "date":
        ways = list(product(*dates.DATE_CONVENTIONS))
        days = _by_convention("date", [hole, now], ways)
        yield from days
        if any(UNCLEAR in day.values for day in days) or not days:
            yield from _by_convention("first_day", [hole, now], ways)
            yield from _by_convention("last_day", [hole, now], ways)
    elif kind in ("time", "number"):
        yield from _by_convention("time", [hole], [(way,) for way in dates.TIME_CONVENTIONS])
    elif kind == "duration":
        for unit in ("minutes", "hours", "days", "seconds"):
            length = applied("duration", hole, constant(unit, size), bits=1)
            yield replace(length, opaque=unit != "days")
        yield from (applied(way, today, hole, bits=1) for way in ("earlier", "later"))


def _by_convention(function: str, parts: list[Column], ways: list[Any]) -> list[Column]:
    """Conventions that agree on every case share a column, and must agree at run time too."""
    size, alike = len(parts[0].values), defaultdict[Any, list[str]](list)
    for way in ways:
        alike[tuple(applied(function, *parts, constant(way, size)).values)] += way
    merged = (constant(sorted(set(own)), size) for own in alike.values())
    columns = (applied(function, *parts, conventions, bits=0) for conventions in merged)
    return [column for column in columns if column.seen]


def aggregates(columns: Sequence[Column]) -> Iterator[Column]:
    """Over each list or series of numbers, over numbers that are named alike, such as scores, and
    over the flags of one object."""
    groups: dict[Any, list[Column]] = defaultdict(list)
    for column in (own for own in columns if isinstance(own.term, t.Output)):
        for stem in stems(column.name) if column.kind == "number" else ():
            groups[stem].append(column)
        if column.kind == "flag" and not column.is_steady:
            groups[column.steps, column.term.path[:-1]].append(column)
    for group in {tuple(own): 0 for own in groups.values() if len(own) > 2}:
        whole = replace(listed(group), bits=OPERATION + max(c.bits for c in group))
        columns = [*columns, whole]
        yield from tally(whole, True if group[0].kind == "flag" else 0)
    for column in columns:
        if column.kind == "list" and not isinstance(column.term, t.Array | t.Each):
            yield applied("count", column, bits=1)
        if is_series(column):
            yield from (applied(own, column, bits=1) for own in ("sum", "least", "most", "mean"))


def tally(values: Column, wanted: Any) -> Iterator[Column]:
    """How many of some fields have one value: scores that are 0, or flags that are set."""
    where = t.Equal(left=t.Item(), right=t.Constant(value=wanted))
    found = [[v for v in own if v == wanted] if is_seen(own) else own for own in values.values]
    if all(type(v) is type(wanted) for own in values.seen for v in own) and any(
        filter(is_seen, found)
    ):
        each = t.Each(over=values.term, where=where, make=t.Item())
        yield applied("count", made_of(each, found, [values], 0), bits=1)


def is_series(column: Column) -> bool:
    """Whether it holds numbers in a list, or under dates."""
    if column.kind not in ("list", "record") or not any(column.seen):
        return False
    dated = column.kind == "list" or all(dates.is_moment(k) for v in column.seen for k in v or ())
    parts = (
        part for value in column.seen if isinstance(value, list | dict) for part in series(value)
    )
    return dated and all(type(part) in (int, float) for part in parts)


def ages(columns: Sequence[Column]) -> Iterator[Column]:
    """The days from one date to another."""
    moments = cheapest(columns, "moment", 4 * MAX_OPERANDS)
    moments = [c for c in moments if not c.holes or getattr(c.term, "function", "") == "date"]
    varying = [c for c in moments if not (c.is_steady and c.steps)][: MAX_OPERANDS // 2]
    for one, other in combinations(varying, 2):
        if one.steps or other.steps or one.holes != other.holes:
            days = applied("days_between", one, other, bits=0)
            late = sum(value < 0 for value in days.seen) > len(days.seen) / 2
            yield applied("days_between", other, one, bits=0) if late else days


def shifts(scope: Scope, wanted: Sequence[Any]) -> Iterator[Column]:
    """Dates and times that lie a stated or a fixed while from another."""
    lengths = [c for c in scope.columns if isinstance(c.term, t.Slot) and _are_lengths(c.seen)]
    for column in cheapest(scope.columns, "moment", 2 * MAX_OPERANDS):
        for start in [column, applied("day", column, bits=1)][
            : 1 + (len(str(column.seen[0])) > 10)
        ]:
            yield start
            for way, length in product(("later", "earlier"), lengths):
                yield applied(way, start, length, bits=1)
            pairs = zip(start.values, wanted, strict=True)
            known = [(a, b) for a, b in pairs if dates.is_moment(a) and dates.is_moment(b)]
            gaps = Counter(round(1_440 * dates.days_between(*pair)) for pair in known)
            for minutes, _ in gaps.most_common(1):
                days, rest = divmod(abs(minutes), 1_440)
                text = f"{abs(minutes)} minutes" if rest else f"{days} day{'s' * (days != 1)}"
                # From one starting day, any date is some days off, so that explains nothing.
                shown = days <= 1 or len({a[:10] for a, _ in known}) > 1
                by = constant(text, scope.size, 2 * (literal_bits(days) if shown else PARTICULAR))
                if minutes:
                    yield applied("later" if minutes > 0 else "earlier", start, by, bits=0)


def _are_lengths(values: Sequence[Any]) -> bool:
    try:
        return bool([dates.length_of(str(value)) for value in values])
    except ValueError:
        return False


def pieces(scope: Scope) -> list[Column]:
    """The columns whose values could be pasted into a text."""
    done, known = scope.pieces
    plain = [
        c for c in scope.columns[done:] if c.kind in ("text", "id", "number", "moment", "mixed")
    ]
    plain = [c for c in plain if not (isinstance(c.term, t.Slot) and c.term.secret)]
    numbers = cheapest(plain, "number")
    counts = (c for c in numbers if c.steps and all(type(value) is int for value in c.seen))
    cents = [applied("divide", column, constant(100, scope.size)) for column in counts]
    patterns = [
        *product(cheapest((c for c in plain if not c.steps), "moment", 4), DATE_FORMATS),
        *product(cheapest((c for c in plain if c.steps), "moment"), ("%Y-%m-%d", "%H:%M")),
        *product(numbers, NUMBER_FORMATS),
        *product(cents, NUMBER_FORMATS[2:]),
    ]
    spelled = ((c, applied("format", c, constant(own, scope.size))) for c, own in patterns)
    formats = [
        own for c, own in spelled if c in cents or (own.seen and [*map(str, c.seen)] != own.seen)
    ]
    people = (c for c in plain if c.seen and all(is_full_name(str(v)) for v in c.seen))
    names = [
        applied("text_before", c, constant(" ", scope.size)) for c in people if not c.is_steady
    ]
    every = sorted([*known, *plain, *formats, *names], key=lambda c: c.bits)
    scope.pieces = len(scope.columns), every
    return every


def template_of(text: str, row: int, columns: Sequence[Column], *, short: bool = False) -> Template:
    """`text` with each column in the place of its value in `row`, the longest first.

    Only with `short` does a short number or code count.
    """
    folded, found = text.casefold(), []
    for column in columns if len(folded) == len(text) else ():
        value = column.values[row]
        piece = str(value).casefold() if type(value) in (str, int, float) else ""
        # A short word of a result turns up in other texts by chance.
        counts = short and any(map(str.isdigit, piece))
        telling = len(piece) > 3 or column.holes or piece == folded or counts
        if piece and piece in folded and telling:
            edged = rf"(?<![^\W_])(?<!\d[:.]){re.escape(piece)}(?![^\W_])"
            edged = re.escape(piece) if len(piece) > 7 or ":" in piece else edged
            found += [(match.span(), column) for match in re.finditer(edged, folded)]
    taken: list[tuple[tuple[int, int], Column]] = []
    for (start, end), column in sorted(found, key=lambda own: own[0][0] - own[0][1]):
        if all(end <= other[0] or other[1] <= start for other, _ in taken):
            taken.append(((start, end), column))
    parts: list[str | Column] = []
    at = 0
    for (start, end), column in sorted(taken, key=lambda own: own[0]):
        parts += [text[at:start], column]
        at = end
    return tuple(part for part in (*parts, text[at:]) if part != "")


def templates(
    scope: Scope, wanted: Sequence[Any], language: str, more: Sequence[Column]
) -> Iterator[Column]:
    """Texts that are built around other values, each quoted for its place in a `language`."""
    rows = [row for row, value in enumerate(wanted) if isinstance(value, str)]
    every = [*more, *pieces(scope)]
    if language == "url":
        named = [c for c in every if c.kind in ("text", "id")][: 2 * MAX_OPERANDS]
        ways = ("url", "url strict", "url form")
        spelled = (
            (c, applied("quoted", c, constant(w, scope.size), bits=0)) for c in named for w in ways
        )
        every = [*every, *(own for plain, own in spelled if own.values != plain.values)]
    # Of the columns that have a value in one text, the likeliest has its value in most texts.
    texts = [(row, wanted[row].casefold()) for row in rows[: 4 * WITNESSES]]
    every.sort(key=lambda c: sum(str(c.values[row]).casefold() not in own for row, own in texts))
    telling = [c for c in every if c.holes or c.kind == "id" or not c.is_steady]
    stated = [c for c in every if not c.steps]
    found = Counter(
        template_of(wanted[row], row, columns, short=short)
        for row in rows[:: 1 + len(rows) // WITNESSES]
        for columns, short in ((telling, True), (telling, False), (stated, False), (every, False))
    )
    for template, _ in found.most_common(2 * WITNESSES):
        columns = [part for part in template if isinstance(part, Column)]
        if columns and not (len(template) == 1 and isinstance(columns[0].seen[0], str)):
            yield joined(_quoted(template, language), scope.size)
            # The logs may not tell two readings of a phrase apart, as of "3:30" in a day's work.
            for own, other in product(columns, (c for c in every if isinstance(c.term, t.Apply))):
                alike = other.holes == own.holes and other is not own and not other.steps
                if alike and all(other.values[row] == own.values[row] for row in rows):
                    variant = tuple(other if part is own else part for part in template)
                    yield joined(_quoted(variant, language), scope.size)


def _quoted(template: Template, language: str) -> Template:
    places = places_in(language, [part if isinstance(part, str) else None for part in template])

    def spelled(column: Column) -> Column:
        place = constant(next(places), len(column.values))
        done = isinstance(column.term, t.Apply) and column.term.function == "quoted"
        return column if done else applied("quoted", column, place, bits=0)

    return tuple(p if isinstance(p, str) or not language else spelled(p) for p in template)


def joined(template: Template, size: int) -> Column:
    parts = [p if isinstance(p, Column) else constant(p, size) for p in template]
    rows = zip(*(part.values for part in parts), strict=True)
    values = [next((v for v in row if not is_seen(v)), "".join(map(str, row))) for row in rows]
    fixed = " ".join(part for part in template if isinstance(part, str))
    words, codes = re.findall(r"[^\W\d]+", fixed), sum(map(is_code, fixed.split()))
    return made_of(
        t.Join(parts=tuple(p.term for p in parts)),
        values,
        parts,
        1 + OPERATION * len(words) + PARTICULAR * codes,
    )


def excerpts(scope: Scope, wanted: Sequence[Any]) -> Iterator[Column]:
    """A word that follows the same words in a text, as in "Created ticket 8f3a09c1"."""
    varied = len({str(value) for value in wanted if is_seen(value)}) > 1
    for column in (c for c in scope.columns if isinstance(c.term, t.Output) and c.kind == "text"):
        leads = [
            text[: text.index(word)][::-1][:20]
            for text, word in zip(column.values, wanted, strict=True)
            if isinstance(text, str) and isinstance(word, str) and len(word) > 3 and word in text
            if varied or is_code(word)
        ]
        if lead := os.path.commonprefix(leads)[::-1]:  # noqa: RUF071 (these are not paths)
            words = [word_after(lead, str(v)) or ABSENT if is_seen(v) else v for v in column.values]
            yield made_of(t.Excerpt(of=column.term, after=lead), words, [column], OPERATION)


def cuts(scope: Scope, wanted: Sequence[Any]) -> Iterator[Column]:
    """The part of a value on one side of a mark, such as the domain of an address."""
    rows = [row for row, value in enumerate(wanted) if isinstance(value, str) and len(value) > 1]
    found = {
        (column, function, mark): None
        for row in rows[:: 1 + len(rows) // WITNESSES]
        for column in pieces(scope)
        if isinstance(text := column.values[row], str) and wanted[row] in text != wanted[row]
        for mark, function in product("@/.:-_ #", ("text_before", "last_part", "text_after"))
        if mark in text and VALUES[function](text, mark) == wanted[row]
    }
    for column, function, mark in found:
        yield applied(function, column, constant(mark, scope.size))


def domains(columns: Sequence[Column]) -> Iterator[Column]:
    """Of the e-mail addresses that results give."""
    for column in columns:
        if (
            column.steps
            and column.seen
            and all(KINDS["email"](str(value)) for value in column.seen[:WITNESSES])
        ):
            mark = constant("@", len(column.values))
            yield replace(applied("last_part", column, mark, bits=1), name="domain")


def differences(columns: Sequence[Column]) -> Iterator[Column]:
    """What is left of a limit: one number of a result less another that is named like it."""
    numbers = [
        c for c in cheapest(columns, "number", 2 * MAX_OPERANDS) if isinstance(c.term, t.Output)
    ]
    for one, other in permutations(numbers, 2):
        alike = stems(one.name) & stems(other.name) or LIMIT.search(one.name)
        if one.steps == other.steps and alike and not (one.sizes < other.sizes).any():
            # It is named as the limit is, or a telling name alone would get a field subtracted.
            yield replace(applied("subtract", one, other, bits=0), name=one.name)


def tables(scope: Scope, wanted: Sequence[Any]) -> Iterator[Column]:
    """A phrase of the request that stands for a constant, as "engaged users" for `user_engaged`."""
    for column in (
        c for c in scope.columns if isinstance(c.term, t.Slot) and c.holes and not c.opaque
    ):
        pairs = zip(column.values, wanted, strict=True)
        table = {str(k).casefold(): v for k, v in pairs if is_seen(k) and is_seen(v)}
        values = {identity(value): value for value in table.values()}.values()
        stated = sum(map(literal_bits, values))
        if (
            column.kind == "text"
            and 1 < len(values) <= len(table) <= min(MAX_OPERANDS, sum(map(is_seen, wanted)) - 1)
            and max(map(literal_bits, values)) < PARTICULAR
        ):
            own = applied("lookup", column, constant(table, scope.size), bits=0)
            yield replace(own, bits=own.bits + stated + (len(table) - len(values)) * len(values))


def first_of(columns: Sequence[Column]) -> Column:
    rows = zip(*(column.values for column in columns), strict=True)
    values = [next((v for v in row if v is not ABSENT and v is not None), ABSENT) for row in rows]
    merged = made_of(t.First(of=tuple(column.term for column in columns)), values, columns, 0)
    return replace(merged, bits=min(column.bits for column in columns), name=columns[0].name)
