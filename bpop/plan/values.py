"""How a plan sees JSON values: their parts, their size, and when two are the same."""

import re
from functools import lru_cache
from typing import Any

from bpop.files.text import embedded_json

_PAIR = re.compile(r"^[ \t*•-]*([^\W\d][^:\n]{0,60}?)[ \t]*:[ \t]+(\S[^\n]*)$", re.MULTILINE)
_QUANTITY = re.compile(
    r"\s*[$€£¥]?([-+]?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?)( ?%| [A-Za-z/]+)?\s*"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?")


def decoded(value: Any) -> Any:
    """`value`, or the object or list that it holds as a JSON string."""
    inner = embedded_json(value) if isinstance(value, str) else None
    return value if inner is None else inner


@lru_cache(maxsize=1024)
def pairs_in(text: str) -> dict[str, str]:
    """The `key: value` lines of a text. A key that stands twice says nothing certain.

    >>> pairs_in("Report\\n- Mode: off\\nSee http://example.org")
    {'Mode': 'off'}
    """
    found: dict[str, set[str]] = {}
    for key, value in _PAIR.findall(text):
        found.setdefault(key, set()).add(value.strip())
    return {key: values.pop() for key, values in found.items() if len(values) == 1}


def elements_of(value: Any) -> list[Any] | None:
    """A list's elements, an object's values, or a text's lines."""
    value = decoded(value)
    if isinstance(value, str):
        return [line.strip() for line in value.splitlines() if line.strip()]
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else None


def magnitude(value: Any) -> float | str | None:
    """A number, also from text such as "$1,200.50" or "15 GB"; or an ISO date, which sorts."""
    if isinstance(value, str):
        if quantity := _QUANTITY.fullmatch(value):
            return float(quantity[1].replace(",", ""))
        return value.replace(" ", "T") if _DATE.fullmatch(value) else None
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def same(one: Any, other: Any) -> bool:
    """Equality in JSON's terms: 2 is 2.0, but true is not 1."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    return bool(one == other) and isinstance(one, bool) == isinstance(other, bool)


def identity(value: Any) -> Any:
    """A hashable stand-in, equal for values that are the `same`."""
    if isinstance(value, dict):
        return frozenset((key, identity(part)) for key, part in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(identity, value))
    return (bool, value) if isinstance(value, bool) else value


def mentions(text: str, phrase: str) -> bool:
    """Whether `phrase` stands in `text` as whole words, in any letter case.

    >>> [mentions("Cancel BK-12, not BK-1.5.", code) for code in ("bk-12", "BK-1", "12")]
    [True, False, False]
    """
    text, phrase = text.casefold(), phrase.casefold()
    at = text.find(phrase) if phrase else -1
    while at >= 0:
        end = at + len(phrase)
        if not _goes_on(text[max(at - 2, 0) : at][::-1]) and not _goes_on(text[end : end + 2]):
            return True
        at = text.find(phrase, at + 1)
    return False


def _goes_on(rest: str) -> bool:
    """Whether a word continues into `rest`. Scripts without spaces have no such edges."""
    head = rest[1:] if rest[:1] in ("-", ".", "@") else rest[:1]
    return head == "_" or (head.isalnum() and head < "\u2e80")
