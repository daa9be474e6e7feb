"""One run as a JSON value: our own format, Cloud-IaC-6's, or a record around a conversation."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

from bpop.errors import InputError
from bpop.traces.failure import failure_in
from bpop.traces.model import Call, Trace
from bpop.traces.readers.chat import SKIPPED, Conversation, assume_answered, is_message, skipped_in
from bpop.traces.readers.common import (
    Options,
    action_name,
    by_plain_key,
    first_of,
    plain,
    shows_failure,
)
from bpop.traces.readers.intake import Intake
from bpop.traces.readers.times import epoch_unit, read_times

Keys = tuple[str, ...]

_CALL_LISTS = {
    "calls": "BPOP traces",
    "actions": "Cloud-IaC-6 traces",
    "actionsequence": "Cloud-IaC-6 traces",
    "toolcalls": "lists of calls",
    "steps": "lists of calls",
}
_CONVERSATIONS = ("messages", "intermediateSteps")
_NAMES = ("action", "actionname", "tool", "toolname")
_ARGUMENTS = ("params", "parameters", "arguments", "args", "input", "toolinput")
_RESULTS = ("result", "output", "response", "observation", "tooloutput")
_STARTS = ("start", "starttime", "timestamp", "time")
_IDS = ("id", "traceid", "runid", "sessionid")
_REPLIES = ("response", "output", "outputs")
_DEPTH = 3


def is_call(item: Any) -> bool:
    return isinstance(item, str | Call) or (
        isinstance(item, dict) and any(key in _NAMES for key in by_plain_key(item))
    )


def is_run(record: Any) -> bool:
    return isinstance(record, dict) and bool(_call_list(record) or conversations_in(record))


def is_doubtful(record: Any) -> bool:
    """Whether `record` is a run only by a list that settings and task files have too."""
    key = _call_list(record) if isinstance(record, dict) else None
    if not key or plain(key) not in ("actions", "steps") or conversations_in(record):
        return False
    return are_only_names(record[key]) and by_plain_key(record).keys().isdisjoint(_IDS[1:])


def are_only_names(calls: Any) -> bool:
    """Whether nothing shows that these calls were made: no arguments, result, status or time."""
    signs = {*_ARGUMENTS, *_RESULTS, *_STARTS, "status", "ok"} - {"parameters"}
    return not any(isinstance(call, dict) and signs & by_plain_key(call).keys() for call in calls)


def read_run(record: Any, place: str, options: Options) -> tuple[Trace, str] | None:
    """The run that `record` holds and the name of its format, or None if it holds no run."""
    intake, conversations = Intake(options), list[tuple[Trace, Conversation]]()
    if not add_run(record, place, intake, conversations):
        return None
    if conversations and not conversations[0][1].has_results:
        assume_answered(intake.runs[0].calls)
    return intake.runs[0], " and ".join(sorted(intake.dialects))


def add_run(
    record: Any, place: str, intake: Intake, conversations: list[tuple[Trace, Conversation]]
) -> bool:
    """Give `intake` the run that `record` holds, if any. A conversation's is listed as well."""
    record = {"calls": record} if isinstance(record, list | tuple) else record
    if not isinstance(record, dict):
        return False
    found, key = conversations_in(record), _call_list(record)
    conversation, used = _converse(record, found, place, intake) if found else (None, [])
    said = conversation.said if conversation else ()
    rest = reduce(_without, used, record)
    if key and key in rest and not (conversation and conversation.calls):
        rest = _without(rest, (key,))
        intake.add_run(_read_calls(record[key], place, intake), _name(rest, place), rest, said)
        intake.dialects.update([_CALL_LISTS[plain(key)]] if key not in _CONVERSATIONS else ())
    elif conversation:
        run = intake.add_run(conversation.calls, _name(rest, place), rest, said)
        conversations.append((run, conversation))
        for skipped in () if conversation.calls else skipped_in(rest):
            intake.remark(SKIPPED, skipped.why)
    return bool(found or key)


def conversations_in(record: dict[str, Any]) -> dict[Keys, list[Any]]:
    """The lists of messages in a record, by the keys that lead to them."""
    if "calls" in record:
        record = {"calls": record["calls"]}
    return {keys: items for keys, items in _lists(record, ()) if any(map(is_message, items[:5]))}


def _lists(node: dict[str, Any], above: Keys) -> Iterator[tuple[Keys, list[Any]]]:
    for key, value in node.items():
        if isinstance(value, list):
            # A reply's choices are alternatives, not a conversation.
            if value and key not in ("choices", "candidates") and not isinstance(value[0], str):
                yield (*above, key), value
        elif isinstance(value, dict) and len(above) + 1 < _DEPTH:
            yield from _lists(value, (*above, key))


def _converse(
    record: dict[str, Any], found: dict[Keys, list[Any]], place: str, intake: Intake
) -> tuple[Conversation, list[Keys]]:
    """Read the longest list of messages, then the reply if it is logged beside its request."""
    asking = [keys for keys in found if keys[0] not in _REPLIES]
    replying = [keys for keys in found if keys[0] in _REPLIES][:1]
    used = (
        [max(asking, key=lambda keys: (keys == ("messages",), len(found[keys])))] if asking else []
    )
    if used and replying and found[replying[0]][:1] == found[used[0]][:1]:
        used = []  # the reply repeats the whole conversation
    used += replying
    conversation = Conversation(intake, place)
    for keys in used:
        conversation.extend(found[keys])
    if not replying:
        replies = (*(record.get(key) for key in _REPLIES), {"choices": record.get("choices")})
        conversation.extend([reply for reply in replies if is_message(reply)][:1])
    for keys in found.keys() - used:
        other = Conversation(Intake(intake.options), place)
        other.extend(found[keys])
        if missed := len(set(other.ids) - set(conversation.ids)):
            intake.remark(SKIPPED, f"in {'.'.join(map(str, keys))}", missed)
    return conversation, used


def _call_list(record: dict[str, Any]) -> str | None:
    keys = {
        plain(str(key)): key for key, value in record.items() if isinstance(value, list | tuple)
    }
    if "edges" in record and "calls" not in keys:  # a plan is no run
        return None
    for name in keys.keys() & {"toolcalls", "steps"}:  # much else goes by these names
        if not all(map(_names_a_tool, record[keys[name]][:5])):
            del keys[name]
    own = [keys[name] for name in _CALL_LISTS if name in keys]
    own += [key for key in _CONVERSATIONS if record.get(key) == []]  # a run that never began
    return next((key for key in own if record[key]), own[0] if own else None)


def _names_a_tool(item: Any) -> bool:
    keys = by_plain_key(item).keys() if isinstance(item, dict) else set()
    return bool(keys & {"tool", "toolname"} or (keys & {"name", "action"} and keys & {*_ARGUMENTS}))


def _without(record: dict[str, Any], keys: Keys) -> dict[str, Any]:
    rest = {key: value for key, value in record.items() if key != keys[0]}
    return rest | {keys[0]: _without(record[keys[0]], keys[1:])} if keys[1:] else rest


def _name(record: dict[str, Any], place: str) -> str:
    name = first_of(by_plain_key(record), *_IDS) if record else None
    return place if name is None else str(name)


def _read_calls(items: Any, place: str, intake: Intake) -> list[Call]:
    calls, times = [], []
    for number, item in enumerate(items, 1):
        fields = by_plain_key(item) if isinstance(item, dict) else {}
        name = item if isinstance(item, str) else first_of(fields, *_NAMES, "name")
        if isinstance(item, Call):
            calls.append(item)
        elif not isinstance(name, str) or not name.strip():
            raise InputError(
                f'{place}: call {number} needs a name, as "Name" or {{"action": "Name"}}'
            )
        elif not fields:
            calls.append(Call(action_name(name)))
        else:
            calls.append(_call(action_name(name), fields, intake))
            start = first_of(fields, *_STARTS)
            times.append((calls[-1], start, first_of(fields, "end", "endtime")))
    if times:
        _set_times(times, place, intake.options)
    return [intake.kept(call) for call in calls] if times else calls


def _call(name: str, fields: dict[str, Any], intake: Intake) -> Call:
    """Here a result is just what the tool returned, so nothing is taken off it."""
    given = first_of(fields, *_ARGUMENTS)
    result = first_of(fields, *_RESULTS)
    vouched_for = fields.get("ok") is True  # then an error in the result is the tool's data
    ok = not shows_failure(fields) and (vouched_for or failure_in(result) is None)
    params = None if given is None else intake.arguments(name, given)
    read_only = fields.get("readonly")
    return Call(
        name, params, result, ok, read_only=read_only if isinstance(read_only, bool) else None
    )


def _set_times(times: list[tuple[Call, Any, Any]], place: str, options: Options) -> None:
    values = [value for _, start, end in times for value in (start, end)]
    if all(isinstance(value, int | float | None) for value in values):
        unit = epoch_unit(min((value for value in values if value is not None), default=0))
        values = [None if value is None else value / unit for value in values]
    else:
        texts = ["" if value is None else str(value).strip() for value in values]
        values = read_times(texts, lambda _: place, options.date_order)
    for (call, *_), start, end in zip(times, values[::2], values[1::2], strict=True):
        call.start, call.end = start, end
