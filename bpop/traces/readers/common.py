"""What the readers share: their options, and the words that logs use for things."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bpop.errors import InputError, unknown
from bpop.plan.values import decoded
from bpop.traces.failure import failure_in
from bpop.traces.readers.times import DATE_ORDERS, DateOrder

MAX_RUNS = 1_000_000

SUCCESS = {"success", "successful", "succeeded", "ok", "complete", "completed", "done", "finished"}
SUCCESS |= {"pass", "passed", "resolved", "true", "yes"}
FAILURE = {"fail", "failed", "failure", "error", "errored", "exception", "timeout", "timed_out"}
FAILURE |= {"aborted", "cancelled", "canceled", "interrupted", "skipped", "denied", "rejected"}
FAILURE |= {"false", "no"}


class Unrecognised(InputError):
    """Not a log in any known format. In a folder, such a file is passed over with a note."""


class Doubtful(Unrecognised):
    """A log only by a guess. In a folder that holds plain logs too, it is passed over."""

    def __init__(self, source: str) -> None:
        super().__init__(f"{source}: it does not look like a log; if it is one, name it")


def too_many_runs(source: str) -> InputError:
    return InputError(f"{source}: over {MAX_RUNS:,} runs, which is the limit; pass a sample")


@dataclass(frozen=True, kw_only=True)
class Options:
    """For what a file cannot say of itself. The first four name columns of a table."""

    case: str | None = None
    activity: str | None = None
    time: str | None = None
    start: str | None = None
    date_order: DateOrder | None = None
    encoding: str | None = None
    success: str | None = None  # a field of the run, alone or compared: `score>=0.8`
    request_field: str | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise unknown("date order", self.date_order, DATE_ORDERS)


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A key or heading without its letter case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def by_plain_key(record: Mapping[Any, Any]) -> dict[str, Any]:
    return {plain(str(key)): value for key, value in record.items()}


def first_of(fields: dict[str, Any], *keys: str) -> Any:
    for key in keys:
        if (value := fields.get(key)) is not None:
            return value
    return None


@lru_cache(maxsize=4096)
def action_name(text: str) -> str:
    # A lone surrogate is legal in JSON, but could not be written to any file.
    return (
        unicodedata.normalize("NFC", text.replace("\0", "").strip())
        .encode(errors="replace")
        .decode()
    )


def as_params(value: Any) -> dict[str, Any] | None:
    return params if isinstance(params := decoded(value), dict) else None


def word(value: Any) -> str:
    return str(value).strip().lower()


def shows_failure(fields: dict[str, Any]) -> bool:
    """Whether any field of a call's or a run's record says that it failed. Keys are `plain`."""
    status = word(fields.get("status"))
    if status in FAILURE or (len(status) == 3 and status.isdecimal() and status >= "400"):
        return True
    if any(
        word(fields[key]) in (*FAILURE, "0", "0.0") for key in ("ok", "success") if key in fields
    ):
        return True
    return any(
        fields.get(key) and word(fields[key]) not in ("false", "no", "0", "none", "null")
        for key in ("error", "iserror")
    )


def is_error(result: Any) -> bool:
    """Many logs have no mark for a failed call, so its result has to show it."""
    return failure_in(result) is not None


def field_of(record: Any, name: str) -> Any:
    """A field in any letter case or style. A dotted name reaches into nested ones.

    In a list, a part of the name is a position, or the `name` of an item that has a `value`.
    """
    if isinstance(record, list):
        head, dot, rest = name.partition(".")
        item = _item_of(record, head)
        return field_of(item, rest) if dot else item
    if not isinstance(record, Mapping):
        return None
    values = by_plain_key(record)
    for key in (plain(name), plain(f"case:{name}")):
        if key in values:
            return values[key]
    parts = name.split(".")
    for at in range(1, len(parts)):
        inner = decoded(values.get(plain(".".join(parts[:at]))))
        if (value := field_of(inner, ".".join(parts[at:]))) is not None:
            return value
    return None


def dig(value: Any, *path: str | int) -> Any:
    """What stands at `path`, or None if anything on the way is missing or of another shape."""
    for step in path:
        if isinstance(step, int):
            value = value[step] if isinstance(value, list) and len(value) > step else None
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return value


def dicts_in(value: Any) -> list[dict[str, Any]]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def _item_of(items: list[Any], name: str) -> Any:
    if name.isdecimal():
        return dig(items, int(name))
    return next((item.get("value") for item in dicts_in(items) if item.get("name") == name), None)
