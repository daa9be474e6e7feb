"""Timestamps as people write them, read a column at a time.

One value cannot say whether 01/02/2024 is in January; its column usually can. Where it cannot, the
reader stops and asks, because a wrong guess would reorder events without a trace.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache
from typing import Literal

from bpop.errors import InputError
from bpop.traces.model import Trace

DateOrder = Literal["dmy", "mdy", "ymd"]
DATE_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")
_CLOCK = re.compile(
    r"(?:^|[t\s,_:]+(?:at\s+)?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap](?=\.?m))?(?:\.?m\.?)?\s*(?P<zone>[a-z]{1,4})?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?(?:\s*\([^)]*\))?"
    r"(?:\s+(?P<year>\d{4}))?$"
)
_DOTTED_CLOCK = re.compile(r"(?<=\d{4}[ :t])\d\d?\.\d\d(\.\d\d)?$")  # after a date: 14.05
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_PART = re.compile(r"(\d+)(?:st|nd|rd|th)?|([a-z]+)")
_SPREADSHEET_DAYS = (25_569, 73_051)  # 1970 to 2100


def read_times(
    texts: Sequence[str], place: Callable[[int], str], order: DateOrder | None = None
) -> list[float | None]:
    """Seconds for each of `texts`, or None for an empty one. `place(index)` locates a bad one."""
    if all(not text or _NUMBER.fullmatch(text) for text in texts):
        return _from_numbers(texts)
    readings: dict[DateOrder, list[float | None]] = {}
    failures: list[int] = []
    for candidate in (order,) if order else _candidates(texts):
        seconds: list[float | None] = []
        zoned: dict[bool, int] = {}
        try:
            for text in texts:
                moment = _moment(text, candidate) if text else None
                if moment:
                    zoned.setdefault(moment.tzinfo is not None, len(seconds))
                    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
                seconds.append(moment.timestamp() if moment else None)
        except (ValueError, OverflowError):
            failures.append(len(seconds))
            continue
        if len(zoned) == 2:
            raise InputError(
                f"{place(zoned[False])}: the time {texts[zoned[False]]!r} has no UTC offset, while "
                f"{texts[zoned[True]]!r} has one, so they cannot be compared; give all or none one"
            )
        readings[candidate] = seconds
    if not readings:
        bad = max(failures)
        raise InputError(
            f"{place(bad)}: cannot read {texts[bad][:60]!r} as a time like the others; "
            "write it as in 2024-03-31T14:05:00"
        )
    first, *others = readings.values()
    for other in others:
        if other != first:
            at = next(index for index, value in enumerate(first) if value != other[index])
            choices = " or ".join(f"--date-order {name}" for name in readings)
            raise InputError(f"{place(at)}: the date {texts[at]!r} is ambiguous; pass {choices}")
    return first


def time_of(run: Trace) -> str | None:
    """When a run was made, as ISO text: its record's `now`, or else its first call's time."""
    given = run.fields.get("now")
    if isinstance(given, str) and given.strip():
        with suppress(ValueError):
            return datetime.fromisoformat(given).isoformat(timespec="seconds")
    if given is not None and str(given).strip():
        (seconds,) = read_times([str(given).strip()], lambda _: f"{run.id}: now")
    else:
        seconds = next((call.start for call in run.calls if call.start is not None), None)
    if seconds is None or not 1e8 < seconds < 1e10:  # a stopwatch's seconds tell no date
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def epoch_unit(moment: float) -> float:
    """Ticks per second, for a count since 1970 that may be in milli-, micro- or nanoseconds."""
    return next((unit for unit in (1e9, 1e6, 1e3) if moment > 1e8 * unit), 1)


def _candidates(texts: Sequence[str]) -> tuple[DateOrder, ...]:
    year_first = all(not text or text[:4].isdigit() for text in texts)
    return ("ymd",) if year_first else ("dmy", "mdy")


def _from_numbers(texts: Sequence[str]) -> list[float | None]:
    """Numbers keep their order whatever they mean; their size suggests the unit of durations."""
    numbers = [float(text.replace(",", ".")) if text else None for text in texts]
    known = [number for number in numbers if number is not None]
    least, most = min(known, default=0), max(known, default=0)
    scale = 1 / epoch_unit(least)
    if _SPREADSHEET_DAYS[0] <= least and most <= _SPREADSHEET_DAYS[1]:
        scale = 86_400
    return [None if number is None else number * scale for number in numbers]


def _moment(text: str, order: DateOrder) -> datetime:
    if text[4:5] == "-":
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    text = _DOTTED_CLOCK.sub(lambda found: found[0].replace(".", ":"), text.lower())
    clock = _CLOCK.search(text) if len(text) < 80 else None
    if not clock:
        if text[:8].isdigit():
            return datetime.fromisoformat(text.upper())  # as in 20240331T140500
        return datetime.combine(_day(text, order), time())
    written = f"{text[: clock.start()]} {clock['year'] or ''}".strip()
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    day = _day(written, order) if written else date(1970, 1, 1)
    start = datetime.combine(day, time(hour, int(clock["minute"])), _zone(clock))
    return start + timedelta(seconds=float((clock["second"] or "0").replace(",", ".")))


def _zone(clock: re.Match[str]) -> timezone | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return timezone(offset if clock["sign"] == "+" else -offset)
    if clock["zone"] and clock["zone"] not in _ZONES:
        raise ValueError("unknown zone")
    return timezone(timedelta(hours=_ZONES[clock["zone"]])) if clock["zone"] else None


@lru_cache(maxsize=2**16)
def _day(text: str, order: DateOrder) -> date:
    parts = _PART.findall(_WEEKDAY.sub("", text))
    numbers = [digits for digits, _ in parts if digits]
    words = [word for _, word in parts if word]
    if len(parts) != 3 or len(words) > 1:
        raise ValueError("not a date")
    if words:
        (month,) = (n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(words[0]))
        year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)
        year, day = numbers if year_first else numbers[::-1]
    else:
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
        year, month, day = fields["y"], int(fields["m"]), fields["d"]
    century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000
    return date(century + int(year), month, int(day))
