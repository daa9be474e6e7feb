"""How a plan sees JSON values: their parts, their size, and when two are the same."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice, repeat
from typing import Any, Literal

from bpop.files.text import embedded_json

MAX_PARTS = 2_000  # read from one value
LONGEST_CODE = 200  # characters
MAX_DEPTH = 12
LARGEST = 1e300  # a number from here on, or NaN, measures nothing

Path = tuple[Any, ...]

_CODE = re.compile(r"\S*(?:\d{3}|\d[a-f]+\d|(?=[a-f]*\d)[\da-f]{6})\S*")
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
        return _magnitude(value) if len(value) <= LONGEST_CODE else None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number and abs(value) < LARGEST else None


def same(one: Any, other: Any) -> bool:
    """Equality in JSON's terms: 2 is 2.0, but true is not 1."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    return bool(one == other) and isinstance(one, bool) == isinstance(other, bool)


def identity(value: Any) -> Any:
    """A hashable stand-in, equal for values that are the `same`."""
    if type(value) is str:
        return value
    if isinstance(value, dict):
        return frozenset((key, identity(part)) for key, part in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(identity, value))
    if isinstance(value, bool):
        return bool, value
    return value if value == value else (float, "NaN")


def loose(value: Any) -> Any:
    """Like `identity`, but the same in any letter case."""
    if isinstance(value, str):
        return value.casefold()
    if isinstance(value, dict):
        return frozenset((key, loose(part)) for key, part in value.items())
    return tuple(map(loose, value)) if isinstance(value, list | tuple) else identity(value)


def parts_of(
    value: Any, lists: Literal["whole", "indexed", "any"] = "any"
) -> Iterator[tuple[Path, Any]]:
    """`value` and what is inside it, from the outside in, each with its path.

    A list is left `whole`, or its elements are `indexed`, or None stands for `any` of them.
    """
    queue: list[tuple[Path, Any]] = [((), value)]
    for path, part in queue:
        yield path, part
        children: Iterable[tuple[Any, Any]] = ()
        if isinstance(inner := decoded(part), str):
            children = (
                pairs_in(inner).items() if ":" in inner and (not path or "\n" in inner) else ()
            )
        elif isinstance(inner, dict):
            children = inner.items()
            if lists != "indexed" and is_keyed(inner):
                children = zip(repeat(None), inner.values()) if lists == "any" else ()
        elif isinstance(inner, list) and lists != "whole":
            children = enumerate(inner) if lists == "indexed" else zip(repeat(None), inner)
        if children and len(path) < MAX_DEPTH:
            queue += [((*path, k), v) for k, v in islice(children, MAX_PARTS - len(queue))]


def is_keyed(record: dict[Any, Any]) -> bool:
    """Whether an object is a collection under its members' ids, and not a record of fields."""
    return bool(record) and all(
        (isinstance(child, dict) and key in child.values())
        or sum(map(str.isdigit, str(key))) >= 3
        or "@" in str(key)[1:]
        for key, child in record.items()
    )


@lru_cache(maxsize=2**16)
def _magnitude(text: str) -> float | str | None:
    if quantity := _QUANTITY.fullmatch(text):
        return float(quantity[1].replace(",", ""))
    return text.replace(" ", "T") if _DATE.fullmatch(text) else None


def is_code(value: Any) -> bool:
    """Whether a value names one thing, as an id or a postcode does, and measures nothing."""
    return isinstance(value, str) and len(value) <= LONGEST_CODE and _is_code(value)


@lru_cache(maxsize=2**16)
def _is_code(text: str) -> bool:
    padded = text.startswith("0") and text.isdecimal()
    return bool(_CODE.fullmatch(text)) and (magnitude(text) is None or padded)


def name_of(path: Iterable[Any]) -> str:
    return next((key for key in reversed(tuple(path)) if isinstance(key, str)), "")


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
