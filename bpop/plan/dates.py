"""Dates, times and durations as people write them.

Many phrases have several readings: "Friday" may be past or to come, and "3:30" may be in the night.
Each reading is listed under the convention that gives it, and a plan keeps the conventions that its
logs bear out. dateparser, parsedatetime and dateutil each return one reading and do not say that
there are others, which is why none of them is used. Only English is read.

Every function raises `ValueError` for a phrase that it cannot read.
"""

import re
from collections.abc import Collection
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any

from dateutil.relativedelta import relativedelta

Days = tuple[date, date]  # the first and the last

# One convention of each group is enough to give a phrase one reading.
DATE_CONVENTIONS = (("future", "past", "nearest"), ("coming", "next week"), ("dmy", "mdy"))
TIME_CONVENTIONS = ("24-hour", "daytime")

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NUMBERS = "zero one two three four five six seven eight nine ten eleven twelve".split()  # noqa: SIM905
_SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
_NEAR_DAYS = {"today": 0, "tomorrow": 1, "yesterday": -1}
_NEAR_DAYS |= {"the day after tomorrow": 2, "the day before yesterday": -2}

_MONTH = "(?P<month>" + "|".join(f"{m[:3]}(?:{m[3:]})?" for m in _MONTHS.split()) + r"|sept)\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?:,? (?P<year>\d{4}))?"
_WEEKDAY = f"(?P<weekday>{'|'.join(_WEEKDAYS)})"
_NAMED_DAYS = tuple(
    re.compile(rf"(?:{_WEEKDAY},? )?(?:the )?{form}{_YEAR}")
    for form in (f"{_MONTH} (?:the )?{_DAY}", f"{_DAY} (?:of )?{_MONTH}")
)
_ISO_DAY = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)")
_NUMBERED_DAY = re.compile(r"(\d\d?)[-./](\d\d?)[-./](\d{4})")
_RELATIVE = re.compile(rf"(?:(?P<which>this|next|last) )?(?:{_WEEKDAY}|(?P<unit>week|month|year))")
_CLOCK = re.compile(r"(\d\d?)(?::([0-5]\d)(?::00)?)? ?(?:([ap])\.?m\.?|o'clock)?")
_LENGTH = re.compile(
    rf"(?:(?P<half>(?:a )?half(?:[ -]an?)?)|(?P<count>\d+(?:\.\d+)?|an?|{'|'.join(_NUMBERS)}))?"
    r"[ -]?(?P<unit>sec(?:ond)?|min(?:ute)?|h(?:ou)?r|(?<![a-z])h"
    r"|day|week|fortnight|month|year)s?"
)
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d(:\d\d(?:\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?")


def days_meant(phrase: str, today: date) -> dict[str, Days]:
    """The readings of `phrase` by convention, where "" is one that needs none.

    >>> {way: str(days[0]) for way, days in days_meant("next Friday", date(2023, 11, 30)).items()}
    {'coming': '2023-12-01', 'next week': '2023-12-08'}
    """
    phrase = _plain(phrase)
    if phrase in _NEAR_DAYS:
        return _single({"": today + timedelta(_NEAR_DAYS[phrase])})
    if found := _ISO_DAY.fullmatch(phrase):
        return _single({"": date(*map(int, found.groups()))})
    if found := _NUMBERED_DAY.fullmatch(phrase):
        one, other, year = map(int, found.groups())
        return _single(_valid({"dmy": (year, other, one), "mdy": (year, one, other)}))
    if found := _NAMED_DAYS[0].fullmatch(phrase) or _NAMED_DAYS[1].fullmatch(phrase):
        return _single(_named_day(found, today))
    if (found := _RELATIVE.fullmatch(phrase)) and (found["which"] or found["weekday"]):
        if found["weekday"]:
            return _single(_weekday(found["which"], _WEEKDAYS.index(found["weekday"]), today))
        return {"": _period(found["which"], found["unit"], today)}
    if phrase.startswith("in ") or phrase.endswith(" ago"):
        length = length_of(phrase.removeprefix("in ").removesuffix(" ago"))
        if not (length.hours or length.minutes or length.seconds):
            return _single({"": today + length if phrase.startswith("in ") else today - length})
    raise ValueError("it is no date")


def times_meant(phrase: str) -> dict[str, str]:
    """The readings of `phrase` as HH:MM. By day, 1 to 6 are afternoon hours, and 7 is unclear.

    >>> times_meant("3:30"), times_meant("9 pm")
    ({'24-hour': '03:30', 'daytime': '15:30'}, {'': '21:00'})
    """
    phrase = {"noon": "12 pm", "midday": "12 pm"}.get(_plain(phrase), _plain(phrase))
    if not (found := _CLOCK.fullmatch(phrase)) or int(found[1]) > (12 if found[3] else 23):
        raise ValueError("it is no time of day")
    hour = int(found[1])
    hours = {"": hour % 12 + 12 * (found[3] == "p") if found[3] else hour}
    if not found[3] and hour <= 7 and not found[1].startswith("0"):
        hours = {"24-hour": hour} | ({"daytime": hour + 12} if hour < 7 else {})
    return {way: f"{own:02}:{found[2] or '00'}" for way, own in hours.items()}


def agreed(readings: dict[str, Any], conventions: Collection[str]) -> Any:
    """The one reading that `conventions` leave."""
    left = {reading for way, reading in readings.items() if not way or way in conventions}
    if len(left) != 1:
        raise ValueError("it is ambiguous")
    return left.pop()


@lru_cache(maxsize=2**12)
def length_of(phrase: str) -> relativedelta:
    """
    >>> length_of("half an hour"), length_of("1 hour and 15 mins")
    (relativedelta(minutes=+30), relativedelta(hours=+1, minutes=+15))
    """
    total = relativedelta()
    for part in re.split(r"(?<=[a-z]),? (?:and )?(?=\d)", _plain(phrase)):
        found = _LENGTH.fullmatch(part)
        if not found or not (found["half"] or found["count"] or found["unit"] == "fortnight"):
            raise ValueError("it is no duration")
        word, unit = found["count"] or "one", found["unit"]
        count = float(word) if word[0].isdigit() else _NUMBERS.index(word) if word[0] != "a" else 1
        count /= 2 if found["half"] else 1
        if unit in ("month", "year"):
            total += relativedelta(**{f"{unit}s": count})  # type: ignore[arg-type]
        else:
            seconds = (n for name, n in _SECONDS.items() if name[0] == unit[0])
            total += relativedelta(seconds=round(count * next(seconds, 2 * _SECONDS["week"])))
    return total


def length_in(phrase: str, unit: str) -> float:
    length = length_of(phrase)
    if length.months or length.years:
        raise ValueError("months and years vary in length")
    return (datetime.min + length - datetime.min).total_seconds() / _SECONDS[unit.removesuffix("s")]


def is_moment(value: Any) -> bool:
    """Whether `value` is an ISO date, with or without a time."""
    return isinstance(value, str) and value[4:5] == "-" and len(value) < 40 and _is_moment(value)


@lru_cache(maxsize=2**16)
def _is_moment(text: str) -> bool:
    try:
        return bool(_MOMENT.fullmatch(text) and datetime.fromisoformat(text))
    except ValueError:
        return False


def moment(value: Any) -> datetime:
    if not is_moment(value):
        raise ValueError("it is no ISO date")
    return datetime.fromisoformat(value)


def moved(value: str, by: relativedelta) -> str:
    """`value` moved `by` some time, and written as it was."""
    later, form = moment(value) + by, _MOMENT.fullmatch(value)
    if form and form[1]:
        clock = f"{later:%H:%M:%S}" if form[2] or later.second else f"{later:%H:%M}"
        return f"{later.date()}{form[1]}{clock}{form[3] or ''}"
    if later.time() != datetime.min.time():
        raise ValueError("a date moves by whole days")
    return str(later.date())


@lru_cache(maxsize=2**14)
def days_between(earlier: str, later: str) -> float:
    """In whole days if either has no time. A time with no zone is taken to be in the other's."""
    one, other = moment(earlier), moment(later)
    if min(len(earlier), len(later)) == len("2000-01-01"):
        return (other.date() - one.date()).days
    if not (one.tzinfo and other.tzinfo):
        one, other = one.replace(tzinfo=None), other.replace(tzinfo=None)
    return (other - one) / timedelta(1)


def _plain(phrase: str) -> str:
    return " ".join(str(phrase).lower().split())


def _single(readings: dict[str, date]) -> dict[str, Days]:
    if len(set(readings.values())) == 1 and len(readings) > 1:
        readings = {"": next(iter(readings.values()))}
    return {way: (day, day) for way, day in readings.items()}


def _valid(triples: dict[Any, tuple[int, int, int]]) -> dict[Any, date]:
    days = {}
    for way, triple in triples.items():
        try:
            days[way] = date(*triple)
        except ValueError:
            continue
    if not days:
        raise ValueError("there is no such day")
    return days if len(days) > 1 else {"": days.popitem()[1]}


def _named_day(found: re.Match[str], today: date) -> dict[str, date]:
    month = [name[:3] for name in _MONTHS.split()].index(found["month"][:3]) + 1
    years = [int(found["year"])] if found["year"] else range(today.year - 1, today.year + 2)
    days = list(_valid({year: (year, month, int(found["day"])) for year in years}).values())
    if found["weekday"]:
        days = [day for day in days if _WEEKDAYS[day.weekday()] == found["weekday"]]
    if found["year"]:
        return {"": days[0]} if days else {}
    readings = {
        "future": min((day for day in days if day >= today), default=None),
        "past": max((day for day in days if day <= today), default=None),
        "nearest": min(days, key=lambda day: abs(day - today), default=None),
    }
    return {way: day for way, day in readings.items() if day}


def _weekday(which: str | None, weekday: int, today: date) -> dict[str, date]:
    """Today's own weekday, named bare, may be today or a week away, and so has no reading."""
    this = today + timedelta(weekday - today.weekday())
    future = today + timedelta((weekday - today.weekday() - 1) % 7 + 1)
    past = today - timedelta((today.weekday() - weekday - 1) % 7 + 1)
    if which == "next":
        return {"coming": future, "next week": this + timedelta(7)}
    if which == "last":
        return {"coming": past, "next week": this - timedelta(7)}
    if which == "this":
        return {"future": max(this, future) if this < today else this, "past": this}
    return {} if this == today else {"future": future, "past": past}


def _period(which: str, unit: str, today: date) -> Days:
    """A week runs from Monday."""
    starts = {
        "week": today - timedelta(today.weekday()),
        "month": today.replace(day=1),
        "year": today.replace(month=1, day=1),
    }
    length = length_of(f"1 {unit}")
    first = starts[unit] + length * {"last": -1, "this": 0, "next": 1}[which]
    return first, first + length - timedelta(1)
