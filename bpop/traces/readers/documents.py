"""JSON input: telling runs, spans, messages and events apart by their shape."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from bpop.errors import InputError
from bpop.traces.model import Call, Traces
from bpop.traces.readers import records, table, wfformat
from bpop.traces.readers.chat import message_in
from bpop.traces.readers.common import Doubtful, Options, Unrecognised, dig, field_of
from bpop.traces.readers.dialects import cloudtrail, opencode, tau2
from bpop.traces.readers.intake import Remark
from bpop.traces.readers.pipeline import Pipeline
from bpop.traces.readers.spans import LEVELS, is_telemetry
from bpop.traces.readers.stream import Item, TornLine, values_in
from bpop.traces.readers.table import cell_text

__all__ = ["Item", "add_items", "cell_text", "divisible", "parse", "read_items"]

_COLLECTIONS = (
    *("traces", "runs", "data", "results", "records", "events", "conversations", "samples"),
    *("sessions", "trajectories", "episodes", "items", "Records", "Events"),
)
_OCEL = {"objectTypes", "ocel:events"}
_NO_COLLECTION = {"calls", "messages", *_OCEL}
_PARTS_OF_A_RUN = {"messages", "history", "input", "output", "request", "response", "trajectory"}
_NOT_SPANS = Remark("record", "Passed over {count} with no span: {names}.")
_TORN = Remark("torn last line", "Passed over {count}: {names}.")


def parse(text: str, source: str) -> list[Item]:
    """Each JSON value in `text`: one, one a line, or several end to end."""
    return list(values_in([text], source, lambda *_: False))


def read_items(items: list[Item], source: str, options: Options) -> tuple[Traces, str]:
    """The runs in `items`, and the name of their format."""
    pipeline = Pipeline(options)
    add_items(items, source, pipeline)
    return pipeline.finish(), pipeline.format()


def divisible(key: str | None, first: Any) -> bool:
    """Whether the elements of a list under `key`, or of a bare one, can be read one at a time."""
    listing = key in (None, "simulations", *_COLLECTIONS, *LEVELS)
    return listing and _stands_alone(first)


def add_items(items: Iterable[Item], source: str, pipeline: Pipeline, session: str = "") -> None:
    """Give `pipeline` the values of one file. Its loose messages continue `session`, if named."""
    sorter = _Sorter(source, session or source, pipeline)
    try:
        for place, value in _opened(iter(items), source):
            sorter.add(place, value)
    except TornLine:
        if sorter.kind not in ("messages", "spans"):
            raise
        pipeline.intake.remark(_TORN, source[-80:])
    sorter.finish()


class _Sorter:
    """The first value that is a run, a span or a message says what kind of file this is."""

    def __init__(self, source: str, session: str, pipeline: Pipeline) -> None:
        self.kind: str | None = None
        self._source, self._session, self._pipeline = source, session, pipeline
        self._options = pipeline.intake.options
        self._unsorted: list[Item] = []

    def add(self, place: str, value: Any) -> None:
        pipeline = self._pipeline
        if isinstance(saved := dig(value, "$set", "messages"), list):  # Gemini CLI's checkpoint
            for message in saved:
                self.add(place, message)
        elif self.kind in (None, "messages") and (lines := opencode.lines_in(value)):
            self.kind = "messages"
            for line in lines:
                self.add(place, line)
        elif self.kind == "messages":
            pipeline.transcripts.add(value, message_in(value), self._session)
        elif self.kind == "runs" and _is_plainly_a_run(value):
            pipeline.add_record(value, place)
        elif not self.kind and self._is_named_event(value):
            self._unsorted.append((place, value))
        elif pipeline.spans.add(value, self._source):
            self.kind = self.kind or "spans"
        elif record := cloudtrail.record_in(value):
            self.kind = self.kind or "events"
            pipeline.add_cloudtrail(record, self._source)
        elif not self.kind and message_in(value):
            self.kind = "messages"
            for earlier in [*self._take_unsorted(), (place, value)]:
                self.add(*earlier)
        elif wfformat.is_workflow(value):
            self.kind = "runs"
            _add_workflow(value, self._source, pipeline)
        elif (inner := _collection(value)) is not None:
            for name, item in inner:
                self.add(f"{place}, {name}" if len(inner) > 1 else place, item)
        elif not self.kind and pipeline.intake.wary and records.is_doubtful(value):
            raise Doubtful(self._source)
        elif self.kind != "spans" and pipeline.add_record(value, place):
            self.kind = "runs"
        elif self.kind == "runs":
            raise _not_a_run(place)
        else:
            self._unsorted.append((place, value))

    def finish(self) -> None:
        items = self._take_unsorted()
        if self.kind == "spans":
            for _, value in items:
                self._pipeline.intake.remark(
                    _NOT_SPANS, next(iter(value), "") if isinstance(value, dict) else value
                )
        elif self.kind and items:
            raise _not_a_run(items[0][0])
        elif items:
            self._add_flat(items)
        elif not self.kind:
            raise Unrecognised(f"{self._source}: it holds no runs")

    def _is_named_event(self, value: Any) -> bool:
        """`--activity` makes an event of what would else be a span or a message."""
        name = self._options.activity
        return bool(name and isinstance(value, dict) and field_of(value, name))

    def _take_unsorted(self) -> list[Item]:
        items, self._unsorted = self._unsorted, []
        return items

    def _add_flat(self, items: list[Item]) -> None:
        """Values that are each an event, or else each a call of one run."""
        place, first = items[0]
        options, wary = self._options, self._pipeline.intake.wary
        named = (options.case, options.activity, options.time, options.start)
        nested = [name for name in named if name and "." in name and field_of(first, name)]
        if isinstance(first, dict) and table.has_event_columns([*first, *nested], options):
            for place, value in items:
                if not isinstance(value, dict):
                    raise InputError(f"{place}: not an event like those before it")
            events = [
                value | {name: field_of(value, name) for name in nested} for _, value in items
            ]
            self._pipeline.add_events(
                table.read_records(events, self._source, options, wary), "an event log"
            )
        elif records.is_call(first):
            table.refuse_trace_export(list(first) if isinstance(first, dict) else [], self._source)
            calls = [value for _, value in items]
            if wary and records.are_only_names(calls):
                raise Doubtful(self._source)
            self._pipeline.add_record(calls, self._source)
        else:
            raise Unrecognised(f"{place}: no run here; {_guess(first)}")


def _opened(items: Iterator[Item], source: str) -> Iterator[Item]:
    """A list that is all that a file holds is the same as its elements, one a line."""
    first = next(items, None)
    if first and isinstance(first[1], list):
        if not (second := list(islice(items, 1))):
            yield from ((f"{source}, item {n}", value) for n, value in enumerate(first[1], 1))
            return
        items = chain(second, items)
    yield from chain([first] if first else [], items)


def _collection(value: Any) -> list[tuple[str, Any]] | None:
    """The named parts of a value that holds several runs or events, and is none itself."""
    if isinstance(value, list):
        found = value if value and _stands_alone(value[0]) else None
    elif not isinstance(value, dict) or not _NO_COLLECTION.isdisjoint(value):
        return None
    elif isinstance(value.get("simulations"), list):
        found = tau2.simulations(value)
    elif _is_runs_by_name(value):
        return [(name, _named(run, name)) for name, run in value.items()]
    else:
        lists = (value[key] for key in _COLLECTIONS if isinstance(value.get(key), list))
        found = next(lists, None)
        if found is not None and records.is_run(value):
            found = found if found and _stands_alone(found[0]) else None
    return None if found is None else [(f"item {n}", item) for n, item in enumerate(found, 1)]


def _is_runs_by_name(value: dict[str, Any]) -> bool:
    def is_run(part: Any) -> bool:
        return records.is_run({"messages": part} if isinstance(part, list) else part)

    return len(value) > 1 and _PARTS_OF_A_RUN.isdisjoint(value) and all(map(is_run, value.values()))


def _named(run: Any, name: str) -> dict[str, Any]:
    return {"id": name} | (run if isinstance(run, dict) else {"messages": run})


def _stands_alone(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return True
    return isinstance(item, dict) and (
        is_telemetry(item) or (not message_in(item) and records.is_run(item))
    )


def _is_plainly_a_run(value: Any) -> bool:
    """Spares most lines of a large file the search for every other shape."""
    if isinstance(value, dict):
        return isinstance(value.get("calls"), list)
    return isinstance(value, list) and bool(value) and isinstance(value[0], str)


def _not_a_run(place: str) -> InputError:
    return InputError(f'{place}: not a run like those before it; it needs "calls" or messages')


def _guess(value: Any) -> str:
    keys = set(value) if isinstance(value, dict) else set()
    if keys & _OCEL:
        return "this is OCEL, whose events belong to many objects; flatten it to XES or CSV by one"
    if {"actions", "edges"} <= keys:
        return "this is a plan"
    if keys & {"resourceLogs", "resourceMetrics", *LEVELS[:3]}:
        return "this is OpenTelemetry data without any span"
    if "trajectory" in keys:
        return "the actions of this trajectory are plain text, and only tool calls are read"
    seen = f" It has the fields {json.dumps(sorted(map(str, keys))[:12])}." if keys else ""
    return (
        'expected "calls", as in {"calls": ["a", "b"]}, or chat messages, spans or events in a '
        f"format that docs/logs.md lists.{seen} If these are events, pass --case and --activity"
    )


def _add_workflow(document: Any, source: str, pipeline: Pipeline) -> None:
    workflow = wfformat.read_workflow(document, source)
    if not workflow.starts:
        raise Unrecognised(
            f"{source}: this WfFormat file gives the graph of its {len(workflow.tasks)} tasks but "
            "no real start times, so it holds no order to learn from. To experiment on that graph, "
            f"run: bpop sweep wfcommons scenarios=[{source}]"
        )
    starts = workflow.starts.items()
    calls = [Call(task, start=at, end=at + workflow.seconds.get(task, 0)) for task, at in starts]
    pipeline.intake.add_run(calls, source, {})
    pipeline.intake.dialects.add("WfFormat")
