"""JSON input: telling its formats apart by their shape."""

import json
import re
from typing import Any

from bpop.errors import InputError
from bpop.text import MAX_DEPTH, check_depth, json_error
from bpop.traces.model import Call, Trace, Traces
from bpop.traces.readers import chat, otel, records, table, wfformat
from bpop.traces.readers.common import Options, Unrecognised, by_plain_key, first_of, plain

Item = tuple[str, Any]  # a value, and where it stands

_BLANK = re.compile(r"[\s\ufeff]*")
_SESSION_KEYS = ("sessionid", "conversationid", "threadid", "runid", "traceid")
_COLLECTIONS = ("traces", "runs", "data", "results", "records", "events", "conversations")


def parse(text: str, source: str) -> list[Item]:
    """Each JSON value in `text`: one, one a line, or several end to end."""
    decoder, items, line, start = json.JSONDecoder(), [], 1, 0
    position = _skip_blank(text, 0)
    while position < len(text):
        line, start = line + text.count("\n", start, position), position
        try:
            value, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise json_error(error, source) from None
        items.append((f"{source}, line {line}", value))
        if text.count("[", start, position) + text.count("{", start, position) > MAX_DEPTH:
            check_depth(value, items[-1][0])
        position = _skip_blank(text, position)
    return items


def read_items(items: list[Item], source: str, options: Options) -> tuple[Traces, str]:
    """The runs in `items`, and the name of their format."""
    values = [value for _, value in items]
    if values and otel.is_telemetry(values[0]):
        return otel.read_spans(values, source), "OpenTelemetry spans"
    if values and wfformat.is_workflow(values[0]):
        return Traces(_workflow_run(value, source) for value in values), "WfFormat"
    if len(values) == 1 and (inner := _collection(values[0])) is not None:
        placed = [(f"{source}, item {number}", value) for number, value in enumerate(inner, 1)]
        return _read_sequence(placed, source, options)
    return _read_sequence(items, source, options)


def _read_sequence(items: list[Item], source: str, options: Options) -> tuple[Traces, str]:
    """Items that are each a run; or else each an event, a message or a call."""
    values = [value for _, value in items]
    if values and not records.read_run(values[0], items[0][0], options):
        if isinstance(values[0], dict) and table.has_event_columns(list(values[0]), options):
            return _read_events(items, source, options), "an event log"
        if not any(map(chat.is_message, values)) and not records.is_call(values[0]):
            raise Unrecognised(
                f'{items[0][0]}: no run here; expected "calls", chat messages or spans, as in '
                '{"calls": ["a", "b"]}'
            )
        if any(map(chat.is_message, values)):
            return _read_sessions(values, source, options), "chat messages"
        items = [(source, values)]

    traces, kinds = Traces(), set()
    for place, value in items:
        if not (found := records.read_run(value, place, options)):
            raise InputError(f'{place}: not a run like those before it; it needs "calls"')
        traces.append(found[0])
        kinds.add(found[1])
    return traces, " and ".join(sorted(kinds))


def _read_sessions(messages: list[Any], source: str, options: Options) -> Traces:
    """Loose messages are one run, unless they name their sessions."""
    keys = (plain(options.case),) if options.case else _SESSION_KEYS
    sessions: dict[str, list[Any]] = {}
    name = source
    for message in filter(chat.is_message, messages):
        name = str(first_of(by_plain_key(message), *keys) or name)
        sessions.setdefault(name, []).append(message)
    return Traces(Trace(chat.read_messages(own, source), name) for name, own in sessions.items())


def _collection(value: Any) -> list[Any] | None:
    if isinstance(value, dict) and "calls" not in value:
        value = next((value[key] for key in _COLLECTIONS if key in value), None)
    return value if isinstance(value, list) else None


def _read_events(items: list[Item], source: str, options: Options) -> Traces:
    for place, value in items:
        if not isinstance(value, dict):
            raise InputError(f"{place}: not an event like those before it")
    header = list({key: None for _, event in items for key in event})
    rows = ([cell_text(event.get(key)) for key in header] for _, event in items)
    return table.read_table(header, enumerate(rows, 1), source, options)


def cell_text(value: Any) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str)
    return "" if value is None else str(value)


def _workflow_run(document: Any, source: str) -> Trace:
    workflow = wfformat.read_workflow(document, source)
    if not workflow.starts:
        raise Unrecognised(
            f"{source}: this WfFormat file gives the graph of its {len(workflow.tasks)} tasks but "
            "no real start times, so it holds no order to learn from. To experiment on that graph, "
            f"run: bpop sweep wfcommons scenarios=[{source}]"
        )
    starts = workflow.starts.items()
    return Trace(
        [Call(t, start=at, end=at + workflow.seconds.get(t, 0)) for t, at in starts], source
    )


def _skip_blank(text: str, position: int) -> int:
    blank = _BLANK.match(text, position)
    return blank.end() if blank else position
