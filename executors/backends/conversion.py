"""Python values as JSON, and back.

`to_json` gives what a log would show: a date is its ISO text, a decimal a number, a set a list. So
paths and conditions need to know nothing of Python. Each such part is a subclass of its JSON type
that remembers what it was, and `from_json` hands the next tool a date, a decimal or a set again.
Text loses that memory, so the journal keeps `kinds_in(value)` beside it for `with_kinds`.

>>> result = to_json({"due": date(2030, 1, 2), "tags": {"a"}})
>>> result
{'due': '2030-01-02', 'tags': ['a']}
>>> from_json(result["due"])
datetime.date(2030, 1, 2)
"""

import base64
import contextlib
import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Set
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from io import IOBase
from itertools import islice
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID

import numpy as np
from pydantic import BaseModel, RootModel

MAX_YIELDED = 100_000  # by one generator

Kinds = list[list[Any]]  # of [positions down to a part, its kind, a decimal's digits]


class Endless(ValueError):
    def __str__(self) -> str:
        return f"it yielded more than {MAX_YIELDED:,} values, which is the limit"


class _Remembers:
    kind: str
    original: Any = None  # a decimal's digits, or an object that JSON cannot describe


class _Text(_Remembers, str):
    pass


class _Number(_Remembers, float):
    def __str__(self) -> str:
        return self.original or float.__repr__(self)


class _List(_Remembers, list[Any]):
    pass


class _Row(_Remembers, dict[str, Any]):
    """A named tuple, whose fields a path may name or number."""

    def __missing__(self, key: Any) -> Any:
        return list(self.values())[key]


class _Measured(dict[str, Any]):
    """An object with booleans that NumPy `computed`."""

    computed: list[str]


_CARRIERS: dict[type, type] = {str: _Text, float: _Number, list: _List, dict: _Row}
_TEXTS: dict[type, str] = {
    datetime: "datetime",
    date: "date",
    time: "time",
    UUID: "uuid",
    PurePath: "path",
}
_RESTORE: dict[str, Callable[[Any], Any]] = {
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "seconds": lambda seconds: timedelta(seconds=seconds),
    "uuid": UUID,
    "path": Path,
    "utf-8": str.encode,
    "base64": base64.b64decode,
    "set": lambda elements: {_hashable(element) for element in elements},
    "row": dict,
}


def to_json(value: Any) -> Any:
    """Raises `Endless` for a generator without end, `RecursionError` for a circle."""
    if value is None or type(value) in (str, int, bool) or isinstance(value, _Remembers):
        return value
    match value:
        case Enum():
            return to_json(value.value)
        case np.ndarray() | np.generic():
            return to_json(_from_numpy(value))
        case float():
            return float(value) if math.isfinite(value) else None
        case str():
            return str.__str__(value)
        case int():
            return int(value)
        case Mapping():
            return _from_mapping(value)
        case tuple() if hasattr(value, "_asdict"):
            return _marked(to_json(value._asdict()), "row")
        case list() | tuple():
            return [to_json(part) for part in value]
        case Set():
            return _marked(_sorted([to_json(part) for part in value]), "set")
        case Decimal():
            return _marked(float(value), "decimal", str(value)) if value.is_finite() else None
        case timedelta():
            return _marked(value.total_seconds(), "seconds")
        case bytes() | bytearray() | memoryview():
            return _from_bytes(bytes(value))
    return _from_object(value)


def from_json(value: Any) -> Any:
    """A copy of `value`, with each part that `to_json` changed as it was before.

    Raises `ValueError` for an object that lived in a process which has ended.
    """
    if isinstance(value, dict):
        copy: Any = {name: from_json(part) for name, part in value.items()}
    else:
        copy = [from_json(part) for part in value] if isinstance(value, list) else value
    if not isinstance(value, _Remembers):
        return copy
    if value.kind == "decimal":
        return Decimal(value.original)
    if value.kind != "object":
        return _RESTORE[value.kind](plain(copy) if isinstance(copy, str | float) else copy)
    if value.original is None:
        raise ValueError(f"{value} was a Python object, which the journal does not keep")
    return value.original


def plain(value: Any) -> Any:
    """A copy of the JSON `value` that remembers nothing."""
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list):
        return [plain(part) for part in value]
    if isinstance(value, str):
        return str.__str__(value)
    return float(value) if isinstance(value, float) else value


def kinds_in(value: Any, place: tuple[int, ...] = ()) -> Kinds:
    """What `value` remembers, innermost first. Places are positions, as a key may be a secret."""
    found: Kinds = []
    if isinstance(value, dict | list):
        for at, part in enumerate(value.values() if isinstance(value, dict) else value):
            if isinstance(part, dict | list | _Remembers):
                found += kinds_in(part, (*place, at))
    if isinstance(value, _Remembers):
        found.append([list(place), value.kind, value.original if value.kind == "decimal" else None])
    return found


def with_kinds(value: Any, kinds: Kinds) -> Any:
    """`value`, changed in place to remember `kinds`. A part that was masked stays as it is."""
    root, keys = [value], dict[int, list[str]]()
    for place, kind, original in kinds:
        holder: Any = root
        key: Any = 0
        with contextlib.suppress(LookupError, TypeError):
            for at in place:
                holder = holder[key]
                if isinstance(holder, dict) and id(holder) not in keys:
                    keys[id(holder)] = list(holder)
                key = keys[id(holder)][at] if isinstance(holder, dict) else at
            keys.pop(id(holder[key]), None)
            holder[key] = _marked(holder[key], kind, original)
    return root[0]


def stated(result: Any) -> Any:
    """`result` without NumPy's booleans: an "ok" that was computed is a finding, not a status."""
    if not isinstance(result, _Measured):
        return result
    return {name: part for name, part in result.items() if name not in result.computed}


def drained(elements: Iterable[Any]) -> list[Any]:
    """All that a generator yields."""
    taken = list(islice(elements, MAX_YIELDED + 1))
    if len(taken) > MAX_YIELDED:
        raise Endless
    return taken


def _marked(value: Any, kind: str, original: Any = None) -> Any:
    marked = _CARRIERS[type(value)](value)
    marked.kind, marked.original = kind, original
    return marked


def _from_mapping(value: Mapping[Any, Any]) -> dict[str, Any]:
    fields = {_key(name): to_json(part) for name, part in value.items()}
    computed = [_key(name) for name, part in value.items() if type(part) is np.bool_]
    if 0 < len(computed) < len(fields):
        fields = _Measured(fields)
        fields.computed = computed
    return fields


def _from_object(value: Any) -> Any:
    for kind, name in _TEXTS.items():
        if isinstance(value, kind):
            return _marked(getattr(value, "isoformat", value.__str__)(), name)
    if isinstance(value, RootModel):
        return to_json(value.root)
    if isinstance(value, BaseModel):
        return to_json(value.model_dump())
    if not isinstance(value, type | IOBase):
        if dataclasses.is_dataclass(value):
            return to_json({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
        if fields := getattr(value, "__attrs_attrs__", None):
            return to_json({field.name: getattr(value, field.name) for field in fields})
        # A data frame is a collection of its column names, which is not what it holds.
        if isinstance(value, Iterator | Collection) and not hasattr(value, "shape"):
            return to_json(drained(value))
    has_text = type(value).__str__ is not object.__str__
    return _marked(str(value) if has_text else f"<{type(value).__name__}>", "object", value)


def _from_numpy(value: Any) -> Any:
    if value.dtype.kind in "mM" and np.datetime_data(value.dtype)[0] == "ns":
        value = value.astype(f"{value.dtype.kind}8[us]")  # or they would come out as integers
    return value.astype(float).tolist() if value.dtype == np.longdouble else value.tolist()


def _from_bytes(data: bytes) -> Any:
    try:
        return _marked(data.decode(), "utf-8")
    except UnicodeDecodeError:
        return _marked(base64.b64encode(data).decode(), "base64")


def _key(name: Any) -> str:
    if type(name) is str:
        return name
    key = to_json(name)
    if key is None or isinstance(key, bool):
        return {None: "null", True: "true", False: "false"}[key]
    if isinstance(key, list | dict):
        raise ValueError(f"a {type(name).__name__} cannot be the key of a JSON object")
    return str(key)


def _sorted(elements: list[Any]) -> list[Any]:
    try:
        return sorted(elements)
    except TypeError:
        return sorted(elements, key=repr)


def _hashable(element: Any) -> Any:
    if isinstance(element, list | dict):
        return tuple(map(_hashable, element.values() if isinstance(element, dict) else element))
    return frozenset(element) if isinstance(element, set) else element
