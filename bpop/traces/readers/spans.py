"""From spans in any dialect to runs: one for each trace, wherever its spans stand."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.traces.model import Call, Traces
from bpop.traces.readers.chat import said_in
from bpop.traces.readers.common import Options, action_name, dig, field_of, first_of
from bpop.traces.readers.dialects import TRACES
from bpop.traces.readers.intake import REQUESTS, Intake, Remark
from bpop.traces.readers.outcomes import Outcome, outcome_of
from bpop.traces.readers.payloads import parsed, unquoted
from bpop.traces.readers.store import loaded
from bpop.traces.readers.times import epoch_unit, read_times
from bpop.traces.readers.vocabulary import Node, Span

LEVELS = (
    *("resourceSpans", "resource_spans", "batches", "trace", "data", "result"),
    *("scopeSpans", "scope_spans", "instrumentationLibrarySpans", "spans"),
    *("observations", "child_runs", "post", "patch"),
)
_NO_SPAN = {"calls", "messages", "role"}  # a run or a message may well name its span
_PARTS = [part.name for part in fields(Span)]
_DISTINCTIVE = 16  # characters; a shorter trace id holds within its file only
_DECIDER = "errors on the root and agent spans"
_MAX_NESTING = 50
_NO_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+")

_UNTRACED = Remark("trace", "In {count}, a model asks for tools, but no span records them.")
_OTHERS = Remark("span", "Passed over {count}: not tool calls.")
_BARE = Remark("tool span", "The log has neither arguments nor a result for {count}: {names}.")


class _Trace(NamedTuple):
    calls: list[Call]
    record: Node
    said: list[str]
    outcome: Outcome


def spans_in(node: Any, source: str = "") -> Iterator[tuple[str, Span]]:
    """Each span within an export, with the name of its dialect."""
    if isinstance(node, list):
        for child in node:
            yield from spans_in(child, source)
    elif isinstance(node, dict) and _NO_SPAN.isdisjoint(node):
        found = _span(node, source)
        if found:
            yield found
        for level in ("child_runs",) if found else LEVELS:
            if level in node:
                yield from spans_in(node[level], source)


def is_telemetry(document: Any) -> bool:
    return next(spans_in(document), None) is not None


def read_spans(documents: Iterable[Any], source: str) -> Traces:
    intake = Intake(Options())
    spans = Spans(intake)
    for document in documents:
        spans.add(document, source)
    spans.finish()
    return Traces(intake.runs, intake.summary())


class Spans:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._traces: dict[tuple[str, str], dict[str, Span]] = defaultdict(dict)
        self._records: dict[tuple[str, str], Any] = {}  # what an export says around the spans
        self._sources: dict[tuple[str, str], str] = {}
        self._asking: set[tuple[str, str]] = set()  # traces in which a model asks for a tool
        # By tool, as models name them: a span may hold a tool's only argument without its name.
        self._parameters: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, document: Any, source: str) -> bool:
        """Take the spans in `document`, and say whether it had any."""
        keep, traces = self._intake.store.keep, set()
        for dialect, span in spans_in(document, source):
            self._intake.dialects.add(dialect)
            name = str(span.trace or source)
            traces.add(key := ("" if len(name) >= _DISTINCTIVE else source, name))
            self._sources.setdefault(key, source)
            for asked in span.asks or ():
                self._asking.add(key)
                if isinstance(arguments := parsed(asked.arguments), dict):
                    self._parameters[str(asked.name)].update(dict.fromkeys(arguments))
            span.asks = None
            span.input = keep(span.input)
            span.output = keep(span.output) if span.kind in ("tool", None) else None
            span.fields = None if span.kind == "tool" and span.parent else keep(span.fields)
            if (earlier := self._traces[key].setdefault(str(span.id), span)) is not span:
                _update(earlier, span)
        if len(traces) == 1 and isinstance(document, dict) and not _span(document, source):
            around = document | (
                document["trace"] if isinstance(document.get("trace"), dict) else {}
            )
            if record := {name: value for name, value in around.items() if name not in LEVELS}:
                self._records[next(iter(traces))] = keep(record)
        return bool(traces)

    def finish(self) -> None:
        """A run for each trace or, if `--case` names a field of theirs, for each of its values."""
        runs: dict[tuple[str, str], list[_Trace]] = defaultdict(list)
        for key in self._traces:
            trace, case = self._trace(key), self._intake.options.case
            value = field_of(trace.record, case) if case else None
            runs[key if value is None else ("", str(value))].append(trace)
        for (_, name), traces in runs.items():
            calls = [call for trace in traces for call in trace.calls]
            said = dict.fromkeys(text for trace in traces for text in trace.said)
            worst = min((trace.outcome for trace in traces), key=lambda o: o.status == "success")
            self._intake.add_run(calls, name, traces[0].record, said, worst)

    def _trace(self, key: tuple[str, str]) -> _Trace:
        spans = self._traces[key]
        roots = [span for span in spans.values() if str(span.parent) not in spans]
        calls, agents = self._walk(roots, spans, self._sources[key])
        if key in self._asking and not calls:
            self._intake.remark(_UNTRACED)
        leading = [span for span in (*roots, *agents) if span.kind != "tool"]
        said = next(filter(None, (_said(loaded(span.input)) for span in leading)), [])
        around = loaded(self._records.get(key, {}))
        status, deciders = outcome_of(around)
        status = "failed" if any(span.failed for span in leading) else status
        record = {**(loaded(leading[0].fields) or {}), **around} if leading else around
        return _Trace(calls, record, said, Outcome(status, (*deciders, _DECIDER)))

    def _walk(
        self, roots: list[Span], spans: dict[str, Span], source: str
    ) -> tuple[list[Call], list[Span]]:
        """The outermost calls, with those made within them inside, and the outermost agents."""
        children: dict[str, list[Span]] = defaultdict(list)
        for span in spans.values():
            children[str(span.parent)].append(span)
        place = {key: at for at, key in enumerate(spans)}
        times = _times([span for span in spans.values() if span.kind == "tool"], source)
        agents: list[Span] = []
        reached = 0

        def calls_under(tops: list[Span], depth: int) -> list[Call]:
            nonlocal reached
            if depth > _MAX_NESTING:
                raise InputError(f"{source}: tool spans nest over {_MAX_NESTING} deep, the limit")
            tools, pending = [], [(span, depth == 0) for span in tops]
            while pending:
                span, outermost = pending.pop()
                reached += 1
                if span.kind == "tool":
                    tools.append(span)
                    continue
                self._intake.remark(_OTHERS)
                agents.extend([span] if outermost and span.kind == "agent" else [])
                outermost = outermost and span.kind != "agent"
                pending += [(child, outermost) for child in children[str(span.id)]]
            calls = []
            for span in sorted(tools, key=lambda span: place[str(span.id)]):
                calls.append(self._call(span, *times[str(span.id)], source))
                calls[-1].inner = tuple(calls_under(children[str(span.id)], depth + 1))
            return calls

        calls = calls_under(roots, 0)
        if reached < len(spans):
            raise InputError(f"{source}: some spans are their own ancestors")
        return calls, agents

    def _call(self, span: Span, start: float | None, end: float | None, source: str) -> Call:
        if not isinstance(span.name, str) or not span.name.strip():
            raise InputError(f"{source}: the tool span {span.id} has no name")
        call = Call(action_name(span.name), start=start, end=end, ok=False, answered=False)
        logged, output = loaded(span.input), loaded(span.output)
        if logged is not None:
            names = span.parameters or list(self._parameters[span.name])
            call.params = self._intake.arguments(call.action, logged, names)
        elif output is None:
            self._intake.remark(_BARE, call.action)
        running = start is not None and end is None and output is None and not span.failed
        return call if running else self._intake.answered(call, output, bool(span.failed))


def _said(logged: Any) -> list[str]:
    """The request within the input of a root or an agent."""
    value = parsed(logged)
    if isinstance(dig(value, "kwargs"), dict):
        value = value["kwargs"] or dig(value, "args", 0)
    if isinstance(value, dict):
        value = first_of(value, *REQUESTS, "task", "question", "messages", "input") or [value]
    if isinstance(value, str):
        return [str(unquoted(value))]
    items = value if isinstance(value, list) else []
    pairs = (item for item in items if isinstance(item, list) and len(item) == 2)
    return said_in([*items, *({"role": role, "content": text} for role, text in pairs)])


def _span(node: Node, source: str) -> tuple[str, Span] | None:
    for dialect, read in TRACES.items():
        try:
            if span := read(node):
                return dialect, span
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{source}: one of these {dialect} is malformed: {error!r}") from None
    return None


def _update(span: Span, later: Span) -> None:
    """An export may repeat a span, or send its start and its end apart."""
    failed = span.failed or later.failed
    known = {**(loaded(span.fields) or {}), **(loaded(later.fields) or {})} if span.fields else None
    for part in _PARTS:
        if (value := getattr(later, part)) not in (None, {}):
            setattr(span, part, value)
    span.failed, span.fields = failed, known if not span.parent else span.fields


def _times(spans: list[Span], source: str) -> dict[str, tuple[float | None, float | None]]:
    moments = (moment for span in spans for moment in (span.start, span.end))
    # A spreadsheet or a data frame turns a count of nanoseconds into a float.
    texts = [f"{m:.0f}" if isinstance(m, float) and m > 1e11 else str(m or "") for m in moments]
    if all(not text or (text.isdecimal() and len(text) < 30) for text in texts):
        least = min((int(text) for text in texts if text), default=0)
        unit = epoch_unit(least) if least > 1e11 else 1e9  # a small count is a clock's nanoseconds
        seconds = [int(text) / unit if text else None for text in texts]
    else:  # a time with no offset is in UTC here, and exporters mix the two spellings
        zoned = [f"{text}Z" if _NO_OFFSET.fullmatch(text) else text for text in texts]
        seconds = read_times(zoned, lambda _: source)
    return {str(span.id): (seconds[2 * at], seconds[2 * at + 1]) for at, span in enumerate(spans)}
