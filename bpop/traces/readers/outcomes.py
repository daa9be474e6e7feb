"""Whether a run succeeded, and which field of its record says so."""

import operator
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.traces.readers.common import FAILURE, SUCCESS, field_of, plain, shows_failure, word

_VERDICTS = {"success", "succeeded", "successful", "issuccess", "pass", "passed", "solved"}
_VERDICTS |= {"resolved", "isresolved", "correct", "iscorrect"}
_REWARDS = {"reward", "finalreward", "totalreward"}
_HOLDERS = re.compile(
    r"reward|eval|result|outcome|verif|grad|metric|report|^(info|metadata|extra)$"
)
_JUDGING = {*_VERDICTS, *_REWARDS, "rewardinfo", "verifierresult", "score", "scores"}
_GRADES = {"c": True, "correct": True, "i": False, "p": False, "n": False, "incorrect": False}
_COMPARISON = re.compile(r"(.+?)\s*(>=|<=|!=|==?|>|<)\s*(.+)")
_OPERATORS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_DEPTH = 3


class Outcome(NamedTuple):
    status: str  # "success", or else why not
    deciders: tuple[str, ...] = ()


def outcome_of(record: Mapping[str, Any]) -> Outcome:
    """By whatever fields the record has. Any of them can fail a run, and so does an unknown word.

    >>> outcome_of({"status": "completed", "reward_info": {"reward": 0.5}})
    Outcome(status='failed', deciders=('status', 'reward_info.reward>=1'))
    """
    names = {plain(str(name)): name for name in record}
    fields = {key: record[name] for key, name in names.items()}
    status = word(fields.get("status") or "success")
    if status not in SUCCESS and not status.isdecimal():
        return Outcome(status, (names["status"],))
    marks = [key for key in ("status", "ok", "error", "iserror") if fields.get(key) is not None]
    judged = dict(_judgements(record, "", _DEPTH))
    failed = shows_failure(fields) or not all(judged.values())
    return Outcome("failed" if failed else "success", (*(names[key] for key in marks), *judged))


def outcome_by(rule: str, record: Mapping[str, Any]) -> Outcome:
    """By the user's `rule`: a field, alone or compared with a value. Nothing else counts.

    >>> [outcome_by("eval.score>=7", {"eval": {"score": n}}).status for n in (9, 6, None)]
    ['success', 'failed', 'no eval.score']
    """
    name, sign, wanted = (
        found.groups() if (found := _COMPARISON.fullmatch(rule)) else (rule, "", "")
    )
    value = field_of(record, name)
    value = value.get("value") if isinstance(value, dict) and "value" in value else value
    if value is None or value == "":
        return Outcome(f"no {name}")
    number, bound = _number(value), _number(wanted)
    if sign in _OPERATORS:
        if number is None or bound is None:
            raise InputError(f"--success {rule!r} compares numbers, and {name} is {value!r:.60}")
        passed = _OPERATORS[sign](number, bound)
    elif sign:
        equal = word(value) == word(wanted) or (number is not None and number == bound)
        passed = equal != (sign == "!=")
    elif (passed := _passes(value)) is None:
        raise InputError(
            f"--success {name}: {value!r:.60} is neither a yes nor a no; compare it, as in "
            f"'{name}=good' or '{name}>=7'"
        )
    return Outcome("success" if passed else "failed", (rule,))


def blank_verdict(record: Mapping[str, Any]) -> str | None:
    """The field that would say how the run ended, if it is there and empty."""
    blank = (str(name) for name, value in record.items() if value is None)
    return next((name for name in blank if plain(name) in _JUDGING), None)


def _judgements(record: Mapping[str, Any], path: str, depth: int) -> Iterator[tuple[str, bool]]:
    """Verdicts and rewards; failing those, scores; failing those, the same one level further in."""
    firm, scores, holders = [], [], []
    for name, value in record.items():
        key, place = plain(str(name)), f"{path}{name}"
        if isinstance(value, dict):
            if key == "scores":
                scores += [(f"{place}.{own}", score) for own, score in value.items()]
            elif depth and _HOLDERS.search(key):
                holders.append((place, value))
        elif key in _VERDICTS or (key in ("outcome", "verdict") and isinstance(value, str)):
            firm.append((place, _passes(value)))
        elif key in _REWARDS and (number := _number(value)) is not None:
            firm.append((f"{place}>=1", number >= 1))
        elif key == "score":
            scores.append((place, value))
    for found in (firm, [_scored(place, score) for place, score in scores]):
        if known := [(place, passed) for place, passed in found if passed is not None]:
            yield from known
            return
    for place, inner in holders:
        yield from _judgements(inner, f"{place}.", depth - 1)


def _scored(place: str, score: Any) -> tuple[str, bool | None]:
    value = score.get("value") if isinstance(score, dict) else score
    return place if _number(value) is None else f"{place}>=1", _passes(value)


def _passes(value: Any) -> bool | None:
    """None for an unknown word, and for a number above 1, whose scale nobody knows."""
    if (number := _number(value)) is not None:
        return None if number > 1 else number == 1
    said = word(value)
    return True if said in SUCCESS else False if said in FAILURE else _GRADES.get(said)


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None
