"""OpenTelemetry tool spans: OTLP JSON, Tempo's export, and the Python SDK's own dump."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.traces.model import Call, Trace, Traces, counted
from bpop.traces.readers.common import action_name, as_params, decoded, first_of, word
from bpop.traces.readers.times import read_times

_LEVELS = (
    *("resourceSpans", "resource_spans", "batches", "trace"),
    *("scopeSpans", "scope_spans", "instrumentationLibrarySpans", "spans"),
)
_NAMES = ("gen_ai.tool.name", "tool.name")
_ARGUMENTS = (
    *("gen_ai.tool.call.arguments", "gen_ai.tool.args"),
    *("gcp.vertex.agent.tool_call_args", "input.value"),
)
_RESULTS = (
    *("gen_ai.tool.call.result", "gen_ai.output"),
    *("gcp.vertex.agent.tool_response", "output.value"),
)


class _Span(NamedTuple):
    id: str
    parent: str
    failed: bool
    attributes: dict[str, Any]
    call: Call | None


def is_telemetry(document: Any) -> bool:
    return next(_spans(document), None) is not None


def read_spans(documents: Iterable[Any], source: str) -> Traces:
    """A run per trace id, wherever in `documents` its spans are."""
    by_trace: dict[str, dict[str, _Span]] = defaultdict(dict)
    for number, raw in enumerate(span for document in documents for span in _spans(document)):
        try:
            span = _read_span(raw, source)
            trace = first_of(raw | (raw.get("context") or {}), "traceId", "trace_id")
            by_trace[str(trace)][span.id] = span  # an export may repeat a span
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{source}: span {number + 1} is malformed: {error}") from None

    traces, others = Traces(), 0
    for name, spans in by_trace.items():
        calls = [
            span.call for span in spans.values() if span.call and not _inside_tool(span, spans)
        ]
        others += len(spans) - len(calls)
        roots = [span for span in spans.values() if span.parent not in spans]
        status = "failed" if any(root.failed and not root.call for root in roots) else "success"
        traces.append(Trace(calls, name, status, roots[0].attributes if roots else {}))
    if others:
        traces.notes.append(
            f"Passed over {counted(others, 'span')}: not tool calls, or inside one."
        )
    return traces


def _spans(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for child in node:
            yield from _spans(child)
    elif isinstance(node, dict):
        context = node.get("context")
        if {"spanId", "span_id"} & {*node, *(context if isinstance(context, dict) else ())}:
            yield node
        else:
            yield from _spans([node[level] for level in _LEVELS if level in node])


def _read_span(raw: dict[str, Any], source: str) -> _Span:
    attributes = raw.get("attributes") or {}
    if isinstance(attributes, list):
        attributes = _value({"kvlistValue": {"values": attributes}})
    status = first_of(raw.get("status") or {}, "code", "status_code")
    failed = word(status) in ("2", "error", "status_code_error")
    identity = first_of(raw | (raw.get("context") or {}), "spanId", "span_id")
    parent = first_of(raw, "parentSpanId", "parent_span_id", "parent_id")
    parent = parent or (raw.get("parent") or {}).get("span_id")

    kind = first_of(attributes, "openinference.span.kind", "gen_ai.operation.name")
    name = first_of(attributes, *_NAMES)
    if word(kind) not in ("tool", "execute_tool") and (kind or not name):
        return _Span(str(identity), str(parent), failed, attributes, None)
    call = Call(
        action_name(name or raw["name"].removeprefix("execute_tool ")),
        as_params(first_of(attributes, *_ARGUMENTS)),
        decoded(first_of(attributes, *_RESULTS)),
        not failed and "error.type" not in attributes,
        _seconds(raw, "start", source),
        _seconds(raw, "end", source),
    )
    return _Span(str(identity), str(parent), failed, attributes, call)


def _inside_tool(span: _Span, spans: dict[str, _Span]) -> bool:
    """A tool's own sub-calls overlap it, which must not be taken for independence."""
    seen = set()
    while span.parent in spans and span.parent not in seen:
        seen.add(span.parent)
        span = spans[span.parent]
        if span.call:
            return True
    return False


def _value(typed: dict[str, Any]) -> Any:
    """OTLP's AnyValue, as plain JSON."""
    if not typed:
        return None
    kind, value = next(iter(typed.items()))
    if kind in ("kvlistValue", "kvlist_value"):
        return {item["key"]: _value(item.get("value", {})) for item in value.get("values", ())}
    if kind in ("arrayValue", "array_value"):
        return [_value(item) for item in value.get("values", ())]
    return int(value) if kind in ("intValue", "int_value") else value


def _seconds(raw: dict[str, Any], edge: str, source: str) -> float | None:
    nanoseconds = first_of(raw, f"{edge}TimeUnixNano", f"{edge}_time_unix_nano")
    if nanoseconds is not None:
        return int(nanoseconds) / 1e9
    return read_times([str(raw.get(f"{edge}_time") or "")], lambda _: source)[0]
