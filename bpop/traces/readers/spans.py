"""From spans in any dialect to runs: one for each trace, wherever its spans stand."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.traces.model import Call, Traces
from bpop.traces.readers import models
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

# LangGraph raises these to wait for a person, and to hand over to another agent.
_PAUSE = re.compile(r"(?:\w+\.)*(?:Graph|Node)Interrupt\b|[(\[]*Interrupt\(value=")
_HANDOVER = re.compile(r"(?:\w+\.)*ParentCommand\b|Command\((?:graph|update|goto)=")

_UNTRACED = Remark(
    "trace",
    "In {count}, a model asks for tools, but no span records them; its messages give the calls.",
)
_UNRECORDED = Remark("call", "A model was told of {count} that no span records: {names}.")
_DAMAGED = Remark("model span", "Could not read the messages of {count}; they may be cut short.")
_PAUSED = Remark(
    "run", "{count} stopped to wait for a person; --case session.id joins the traces that resume."
)
_OTHERS = Remark("span", "Passed over {count}: not tool calls.")
_BARE = Remark("tool span", "The log has neither arguments nor a result for {count}: {names}.")


class _Trace(NamedTuple):
    calls: list[Call]
    record: Node
    said: list[str]
    outcome: Outcome
    roots: list[Span]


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
        self._exchanges: dict[tuple[str, str], dict[str, models.Exchange]] = defaultdict(dict)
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
            if span.kind in models.KINDS:
                self._add_exchange(key, span)
            if _HANDOVER.match(str(span.error)):
                span.failed = False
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

    def _add_exchange(self, key: tuple[str, str], span: Span) -> None:
        if _is_damaged(span.input) or _is_damaged(span.output):
            self._intake.remark(_DAMAGED)
        if any(exchange := models.exchange_in(span, self._intake.store)):
            self._exchanges[key][str(span.id)] = exchange
        for asked in exchange.asks:
            if isinstance(arguments := parsed(asked.arguments), dict):
                self._parameters[str(asked.name)].update(dict.fromkeys(arguments))

    def finish(self) -> None:
        """A run for each trace or, if `--case` names a field of theirs, for each of its values."""
        runs: dict[tuple[str, str], list[_Trace]] = defaultdict(list)
        for key in self._traces:
            trace, case = self._trace(key), self._intake.options.case
            value = field_of(trace.record, case) if case else None
            runs[key if value is None else ("", str(value))].append(trace)
        for (_, name), traces in runs.items():
            self._add_run(name, traces)

    def _add_run(self, name: str, traces: list[_Trace]) -> None:
        if len(traces) > 1:  # an export may list the newest first
            traces.sort(key=lambda trace: min(_starts(trace.roots, name).values()))
        calls: list[Call] = []
        for trace in traces:
            last = max((call.turn or 0 for call in calls), default=0)
            for call in trace.calls:
                call.turn = call.turn and last + call.turn
            calls += trace.calls
        said = dict.fromkeys(text for trace in traces for text in trace.said)
        # A pause is over if another trace follows it.
        outcomes = [t.outcome for t in traces if t.outcome.status != "paused" or t is traces[-1]]
        worst = min(outcomes, key=lambda outcome: outcome.status == "success")
        if worst.status == "paused":
            self._intake.remark(_PAUSED)
        self._intake.add_run(calls, name, traces[0].record, said, worst)

    def _trace(self, key: tuple[str, str]) -> _Trace:
        spans, source, exchanges = self._traces[key], self._sources[key], self._exchanges[key]
        roots = [span for span in spans.values() if str(span.parent) not in spans]
        asking = _in_order([span for span in spans.values() if span.kind in models.KINDS], source)
        own = (exchanges[str(span.id)] for span in asking if str(span.id) in exchanges)
        told = models.calls_in(own, self._intake)
        tools = _in_order([span for span in spans.values() if span.kind == "tool"], source)
        matched = models.matched(tools, told)
        calls, agents = self._walk(roots, spans, matched, source)
        if told and not calls:
            self._intake.remark(_UNTRACED)
            calls = [call for _, call in told]
        else:
            traced = {str(span.name) for span in tools} | {c.action for c in matched.values()}
            for call in (call for _, call in told if call.answered and call.action not in traced):
                self._intake.remark(_UNRECORDED, call.action)

        leading = [span for span in (*roots, *agents) if span.kind != "tool"]
        around = loaded(self._records.get(key, {}))
        inputs = (*(s.input for s in leading), around.get("input"), *(s.input for s in asking[:1]))
        said = next(filter(None, (_said(loaded(logged)) for logged in inputs)), [])
        status, deciders = outcome_of(around)
        if any(span.failed and not _pauses(span) for span in leading):
            status = "failed"
        elif status == "success" and _ends_paused(list(spans.values()), source):
            status = "paused"
        record = {**(loaded(leading[0].fields) or {}), **around} if leading else around
        return _Trace(calls, record, said, Outcome(status, (*deciders, _DECIDER)), roots)

    def _walk(
        self, roots: list[Span], spans: dict[str, Span], told: dict[str, Call], source: str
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
                calls.append(self._call(span, times[str(span.id)], told.get(str(span.id)), source))
                calls[-1].inner = tuple(calls_under(children[str(span.id)], depth + 1))
            return calls

        calls = calls_under(roots, 0)
        if reached < len(spans):
            raise InputError(f"{source}: some spans are their own ancestors")
        return calls, agents

    def _call(
        self, span: Span, times: tuple[float | None, float | None], told: Call | None, source: str
    ) -> Call:
        """`told` is this call as the model's spans have it, which fills in what `span` lacks."""
        if not isinstance(span.name, str) or not span.name.strip():
            raise InputError(f"{source}: the tool span {span.id} has no name")
        start, end = times
        call = Call(action_name(span.name), start=start, end=end, ok=False, answered=False)
        logged, output = _unquoted(loaded(span.input)), _unquoted(loaded(span.output))
        failed = bool(span.failed)
        if output is None and told and told.answered:
            output, failed = told.result, failed or not told.ok
        if logged is not None:
            names = span.parameters or list(self._parameters[span.name])
            call.params = self._intake.arguments(call.action, logged, names)
            if told and call.params == {"input": told.params}:
                call.params = told.params
        elif told:
            call.params = told.params
        elif output is None:
            self._intake.remark(_BARE, call.action)
        running = start is not None and end is None and output is None and not failed
        return call if running or _pauses(span) else self._intake.answered(call, output, failed)


def _said(logged: Any) -> list[str]:
    """The request within the input of a root or an agent."""
    value = parsed(logged)
    if isinstance(dig(value, "kwargs"), dict):
        value = value["kwargs"] or dig(value, "args", 0)
    if isinstance(value, dict):
        value = first_of(value, *REQUESTS, "task", "question", "messages", "input") or [value]
    if isinstance(value, str):
        return [] if _is_damaged(value) else [str(unquoted(value))]
    items = value if isinstance(value, list) else []
    pairs = (item for item in items if isinstance(item, list) and len(item) == 2)
    return said_in([*items, *({"role": role, "content": text} for role, text in pairs)])


def _is_damaged(logged: Any) -> bool:
    """Whether this is JSON that cannot be read, as when a tracer limits an attribute's length."""
    return isinstance(logged, str) and logged.startswith(("[{", '{"')) and parsed(logged) is logged


def _pauses(span: Span) -> bool:
    return bool(span.error and _PAUSE.match(str(span.error)))


def _ends_paused(spans: list[Span], source: str) -> bool:
    """Whether the agent stopped to wait for a person, and did no work in this trace after that."""
    if not any(map(_pauses, spans)):
        return False
    events = [span for span in spans if _pauses(span) or span.kind in ("tool", *models.KINDS)]
    times = _times(events, source)
    stopped = max(times[str(span.id)][1] or math.inf for span in events if _pauses(span))
    return all((start or 0) <= stopped for start, _ in times.values())


def _unquoted(logged: Any) -> Any:
    """An attribute is text, so tracers encode a value as JSON even if it is text already."""
    return unquoted(logged) if isinstance(logged, str) and logged.startswith('"') else logged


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


def _in_order(spans: list[Span], source: str) -> list[Span]:
    starts = _starts(spans, source) if len(spans) > 1 else {}
    return sorted(spans, key=lambda span: starts.get(str(span.id), 0))


def _starts(spans: list[Span], source: str) -> dict[str, float]:
    return {key: start or 0 for key, (start, _) in _times(spans, source).items()}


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
