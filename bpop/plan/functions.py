"""The functions that a plan may apply. Each takes and gives JSON values.

One raises `ValueError` where it has no answer, and the run then hands back. The learner builds its
candidates from this same table, so a new ability starts with a new entry here.
"""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal
from functools import lru_cache, reduce
from itertools import starmap
from typing import Any

from bpop.plan import dates
from bpop.plan.quoting import quoted
from bpop.plan.values import decoded, magnitude, name_of, parts_of

_COMPARATIVES = {
    operator.gt: "more|greater|higher|larger|bigger|longer|above|over|after|later|exceeds",
    operator.lt: "less|fewer|lower|smaller|shorter|below|under|before|earlier",
    operator.ge: "at least",
    operator.le: "at most",
}
COMPARATIVES = {word: test for test, words in _COMPARATIVES.items() for word in words.split("|")}
_MORE = re.compile(
    r"(has_?)?more|has_?next(_?page)?|(is_?)?truncated|(@odata\.)?next(_?(page|link|url))?"
    r"|(next|continuation)_?(page_?)?(cursor|token|marker|offset)|last_?evaluated_?key",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"total(_?(count|size|items|results|records|pages))?|(num_?)?pages|page_?count", re.IGNORECASE
)
_TYPES = {
    bool: "boolean",
    int: "number",
    float: "number",
    str: "text",
    list: "list",
    dict: "object",
}


class NoElement(ValueError):
    """An empty list has no least, most or mean, and an object may have no such entry."""


def number(value: Any) -> int | float:
    """A number, also from text such as "$1,200.50". A whole one is an integer."""
    size = magnitude(value)
    if size is None or isinstance(size, str) or not math.isfinite(size):
        raise ValueError("it is no number")
    return int(size) if size % 1 == 0 else round(size, 9)  # so that 0.1 + 0.2 is 0.3


def series(value: Any) -> list[Any]:
    """A list's elements, or an object's values."""
    value = decoded(value)
    if not isinstance(value, list | dict):
        raise ValueError("it is no list")
    return list(value.values() if isinstance(value, dict) else value)


def type_of(value: Any) -> str:
    return _TYPES.get(type(value), "null")


def has_word(text: Any, phrase: Any) -> bool:
    """Whether the words of `phrase` stand in `text`, however they are joined.

    >>> has_word("yuki.tanaka@example.com", "Yuki"), has_word("Sonia", "nia")
    (True, False)
    """
    if not isinstance(text, str) or not isinstance(phrase, str):
        raise ValueError("it is no text")
    wanted, words = words_in(phrase), words_in(text)
    return bool(wanted) and wanted in words and f" {wanted} " in f" {words} "


def is_whole(reply: Any) -> bool:
    """Whether a reply shows no sign of a further page.

    >>> is_whole({"items": [1], "next_cursor": None}), is_whole({"items": [1], "total_count": 9})
    (True, False)
    """
    fields = [(name_of(path), part) for path, part in parts_of(reply, lists="whole") if path]
    longest = max((len(part) for _, part in fields if isinstance(part, list)), default=None)

    def tells_of_more(name: str, part: Any) -> bool:
        if type(part) is int and _TOTAL.fullmatch(name):
            return bool(part > (1 if "page" in name.lower() else longest or 0))
        linked = name.lower() == "link" and re.search(r"rel=\"?next", str(part))
        return bool(linked or (part and _MORE.fullmatch(name)))

    return longest is None or not any(starmap(tells_of_more, fields))


@lru_cache(maxsize=2**14)
def words_in(text: str) -> str:
    """Its words in lower case, with single spaces."""
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def _days(phrase: Any, now: str, conventions: Sequence[str]) -> dates.Days:
    return dates.agreed(dates.days_meant(phrase, dates.moment(now).date()), conventions)


def _date(phrase: Any, now: str, conventions: Sequence[str]) -> str:
    first, last = _days(phrase, now, conventions)
    if first != last:
        raise ValueError("it is more than one day")
    return str(first)


def _compare(left: Any, word: Any, right: Any) -> bool:
    if (test := COMPARATIVES.get(str(word).casefold())) is None:
        raise ValueError("it is no word of comparison")
    if dates.is_moment(left):
        return bool(test(0, dates.days_between(left, right)))
    return bool(test(number(left), number(right)))


def _list(value: Any, empty: Sequence[Any]) -> list[Any]:
    """Some tools give a sentence, such as "No events found.", in the place of an empty list."""
    if not isinstance(decoded(value), list) and value not in empty:
        raise ValueError("it is no list")
    return [] if value in empty else series(value)


def _lookup(key: Any, table: Mapping[str, Any]) -> Any:
    if (own := str(key).casefold()) not in table:
        raise ValueError("no logged run had this value")
    return table[own]


def _entry(record: Any, first: Any, *deeper: Any) -> Any:
    for key in (first, *deeper):
        if not isinstance(record := decoded(record), dict):
            raise ValueError("it is no object")
        if str(key) not in record:
            raise NoElement("has no such entry")
        record = record[str(key)]
    return record


def _entries(record: Any) -> list[dict[str, Any]]:
    if not isinstance(record := decoded(record), dict):
        raise ValueError("it is no object")
    return [{"key": key, "value": value} for key, value in record.items()]


def _nested(outers: Any, *path: str) -> list[dict[str, Any]]:
    """The elements of each element's own list, each with the one that holds it."""
    return [
        {"outer": outer, "inner": inner}
        for outer in series(outers)
        for inner in series(reduce(lambda own, key: decoded(own)[key], path, outer))
    ]


def _joined(values: Any, between: str) -> str:
    if not series(values):
        raise NoElement("is empty")  # "Failed: " is no way to say that nothing did
    return str.join(between, map(str, series(values)))


def _arithmetic(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: number(operation(number(left), number(right)))


def _aggregate(operation: Callable[[list[Any]], Any]) -> Callable[[Any], Any]:
    def aggregate(values: Any) -> Any:
        if not (numbers := [number(value) for value in series(values)]) and operation is not sum:
            raise NoElement("is empty")
        return number(operation(numbers))

    return aggregate


def _round_half_up(value: Any, digits: int) -> Any:
    """As people do: 1.125 gives 1.13, where `round` gives 1.12."""
    unit = Decimal(1).scaleb(-digits)
    return number(float(Decimal(str(number(value))).quantize(unit, ROUND_HALF_UP)))


def _format(value: Any, pattern: str) -> str:
    """
    >>> _format("2026-03-05T09:30", "%d.%m."), _format(1200.5, ",.2f")
    ('05.03.', '1,200.50')
    """
    if re.fullmatch(r",?(\.\df)?", pattern):
        return format(number(value), pattern)
    return dates.moment(value).strftime(pattern)


VALUES: dict[str, Callable[..., Any]] = {
    # Phrases of a request
    "date": _date,
    "first_day": lambda phrase, now, conventions: str(_days(phrase, now, conventions)[0]),
    "last_day": lambda phrase, now, conventions: str(_days(phrase, now, conventions)[1]),
    "time": lambda phrase, conventions: dates.agreed(dates.times_meant(phrase), conventions),
    "duration": lambda phrase, unit: number(dates.length_in(phrase, unit)),
    # ISO dates and times
    "day": lambda value: str(dates.moment(value).date()),
    "later": lambda value, by: dates.moved(value, dates.length_of(by)),
    "earlier": lambda value, by: dates.moved(value, -dates.length_of(by)),
    "days_between": lambda earlier, later: number(dates.days_between(earlier, later)),
    "unix_time": lambda seconds: (
        f"{datetime.fromtimestamp(number(seconds), UTC):%Y-%m-%dT%H:%M:%SZ}"
    ),
    # Numbers
    "number": number,
    "add": _arithmetic(operator.add),
    "subtract": _arithmetic(operator.sub),
    "multiply": _arithmetic(operator.mul),
    "divide": _arithmetic(operator.truediv),
    "round": lambda value, digits: number(round(number(value), digits)),
    "round_half_up": _round_half_up,
    "round_up": lambda value: math.ceil(number(value)),
    "round_down": lambda value: math.floor(number(value)),
    # Lists and series
    "list": _list,
    "entry": _entry,
    "entries": _entries,
    "nested": _nested,
    "first": lambda values: series(values)[0],
    "last": lambda values: series(values)[-1],
    "count": lambda values: len(series(values)),
    "sum": _aggregate(sum),
    "least": _aggregate(min),
    "most": _aggregate(max),
    "mean": _aggregate(lambda values: sum(values) / len(values)),
    # Text
    "format": _format,
    "lower": str.lower,
    "upper": str.upper,
    "title": str.title,
    "capitalize": str.capitalize,
    "joined": _joined,
    "lines": lambda text: [line for line in map(str.strip, str.splitlines(text)) if line],
    "text_before": lambda text, mark: text[: str.index(text, mark)],
    "text_after": lambda text, mark: text[str.index(text, mark) + len(mark) :],
    "last_part": lambda text, mark: str.rpartition(text, mark)[2],
    "lookup": _lookup,
    "quoted": quoted,
}
TESTS: dict[str, Callable[..., bool]] = {
    "before": lambda left, right: dates.days_between(left, right) > 0,
    "compare": _compare,
    "any": lambda values, word, limit: any(_compare(v, word, limit) for v in series(values)),
    "all": lambda values, word, limit: all(_compare(v, word, limit) for v in series(values)),
    "is_whole": is_whole,
    "has_word": has_word,
    "same_text": lambda one, other: str(one).casefold() == str(other).casefold(),
}
FUNCTIONS = VALUES | TESTS
NO_ANSWER = (
    ValueError,
    TypeError,
    ArithmeticError,
    LookupError,
    OSError,
)  # what a function may raise
