"""One run as a JSON value: our own format, Cloud-IaC-6's, or a record around a conversation."""

from typing import Any

from bpop.errors import InputError
from bpop.traces.model import Call, Trace
from bpop.traces.readers import chat
from bpop.traces.readers.common import (
    SUCCESS,
    Options,
    action_name,
    as_params,
    by_plain_key,
    field_of,
    first_of,
    is_error,
    shows_failure,
    word,
)
from bpop.traces.readers.times import epoch_unit, read_times

_CALL_LISTS = ("calls", "actions", "actionsequence")
_REQUESTS = ("request", "ticket", "query", "prompt")
_NAMES = ("action", "actionname", "tool", "toolname")


def is_call(item: Any) -> bool:
    return isinstance(item, str | Call) or (
        isinstance(item, dict) and any(key in _NAMES for key in by_plain_key(item))
    )


def read_run(record: Any, place: str, options: Options) -> tuple[Trace, str] | None:
    """The run that `record` holds and the name of its format, or None if it holds no run."""
    outer = record if isinstance(record, dict) else {}
    fields = by_plain_key(outer) if outer else {"calls": record}
    if messages := _conversation(fields):
        calls, kind = chat.read_messages(messages, place), "chat messages"
    else:
        lists = {
            key: fields[key] for key in _CALL_LISTS if isinstance(fields.get(key), list | tuple)
        }
        if not lists or ("edges" in fields and "calls" not in lists):  # a plan is no run
            return None
        key = next((key for key in lists if lists[key]), next(iter(lists)))
        calls = _read_calls(lists[key], place, options)
        kind = "BPOP traces" if key == "calls" else "Cloud-IaC-6 traces"
    name = first_of(fields, "id", "traceid", "runid", "sessionid")
    rest = {k: v for k, v in outer.items() if v is not (messages or lists[key])}
    names = [options.request_field] if options.request_field else _REQUESTS
    asked = (field_of(rest, name) for name in names)
    said = (m.get("content") for m in messages if isinstance(m, dict) and m.get("role") == "user")
    request = next((text for text in asked if text and isinstance(text, str)), None)
    request = request or "\n".join(text for text in said if isinstance(text, str)) or None
    return Trace(calls, place if name is None else str(name), _status(fields), rest, request), kind


def _conversation(fields: dict[str, Any]) -> list[Any]:
    """The record's longest list of messages, then the reply if it is logged beside its request."""
    values = [fields["calls"]] if "calls" in fields else list(fields.values())
    for _ in range(2 * ("calls" not in fields)):
        values += [inner for value in values if isinstance(value, dict) for inner in value.values()]
    lists = (v for v in values if isinstance(v, list) and any(map(chat.is_message, v[:3])))
    messages = max(lists, key=len, default=[])
    reply = fields.get("response")
    return [*messages, reply] if messages and chat.is_message(reply) else messages


def _read_calls(items: Any, place: str, options: Options) -> list[Call]:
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
            given = first_of(fields, "params", "parameters", "arguments", "args", "input")
            result = first_of(fields, "result", "output", "response")
            calls.append(Call(action_name(name), as_params(given), result, _worked(fields, result)))
            calls[-1].read_only = fields.get("readonly")
            start = first_of(fields, "start", "starttime", "timestamp", "time")
            times.append((calls[-1], start, first_of(fields, "end", "endtime")))
    _set_times(times, place, options)
    return calls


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


def _worked(fields: dict[str, Any], result: Any) -> bool:
    vouched_for = fields.get("ok") is True  # then an error in the result is the tool's data
    return not shows_failure(fields) and (vouched_for or not is_error(result))


def _status(fields: dict[str, Any]) -> str:
    """The word "success", or else why not. An unknown word is no evidence of success."""
    status, reward = word(fields.get("status") or "success"), fields.get("reward")
    if status not in SUCCESS and not status.isdecimal():
        return status
    unrewarded = isinstance(reward, int | float) and reward < 1
    return "failed" if shows_failure(fields) or unrewarded else "success"
