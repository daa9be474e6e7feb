"""OpenTelemetry spans, from OTLP or an SDK, under each convention for describing a tool."""

from typing import Any

from bpop.plan.values import decoded
from bpop.traces.readers.common import dicts_in, dig, first_of, word
from bpop.traces.readers.dialects import bedrock
from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.vocabulary import Asked, Node, Span

_KINDS = (
    *("openinference.span.kind", "gen_ai.operation.name", "traceloop.span.kind"),
    *("langfuse.observation.type", "langsmith.span.kind"),
)
_TOOL_NAMES = ("gen_ai.tool.name", "tool.name", "ai.toolCall.name")
_INPUTS = (
    *("gen_ai.tool.call.arguments", "gen_ai.tool.args", "gcp.vertex.agent.tool_call_args"),
    *("tool_arguments", "ai.toolCall.args", "ai.toolCall.input", "input.value"),
    *("traceloop.entity.input", "langfuse.observation.input", "gen_ai.input.messages"),
    "pydantic_ai.all_messages",
)
_OUTPUTS = (
    *("gen_ai.tool.call.result", "gen_ai.output", "gcp.vertex.agent.tool_response"),
    *("tool_response", "ai.toolCall.result", "ai.toolCall.output", "output.value"),
    *("traceloop.entity.output", "langfuse.observation.output"),
)
_SAME_KIND = {"execute_tool": "tool", "invoke_agent": "agent", "workflow": "agent"}


def span(node: Node) -> Span | None:
    ids = node | node["context"] if isinstance(node.get("context"), dict) else node
    if (own := first_of(ids, "spanId", "span_id")) is None:
        return None
    parent = first_of(node, "parentSpanId", "parent_span_id", "parent_id")
    status = node.get("status")
    code = first_of(status, "code", "status_code") if isinstance(status, dict) else status
    found = Span(
        first_of(ids, "traceId", "trace_id"),
        own,
        parent or dig(node, "parent", "span_id"),
        name=node.get("name"),
        failed=word(code or node.get("status_code")) in ("2", "error", "status_code_error"),
        start=first_of(node, "startTimeUnixNano", "start_time_unix_nano", "start_time"),
        end=first_of(node, "endTimeUnixNano", "end_time_unix_nano", "end_time"),
    )
    described(found, attributes_of(node))
    for event in dicts_in(node.get("events")) if found.kind == "tool" else ():
        if event.get("name") == "gen_ai.tool.message" and found.input is None:  # Strands
            found.input = attributes_of(event).get("content")
        elif event.get("name") == "gen_ai.choice" and found.output is None:
            found.output = bedrock.result_blocks(parsed(attributes_of(event).get("message")))
    return found


def described(found: Span, attributes: Node) -> Span:
    """`found`, with what its attributes say."""
    tool, kind = first_of(attributes, *_TOOL_NAMES), word(first_of(attributes, *_KINDS) or "")
    found.kind = _SAME_KIND.get(kind, kind) or ("tool" if tool else "other")
    name = tool or attributes.get("traceloop.entity.name") or found.name
    found.name = name.removeprefix("execute_tool ") if isinstance(name, str) else name
    if found.name == "(merged tools)":  # ADK repeats parallel calls in one span
        found.kind = "other"
    found.input, found.output = first_of(attributes, *_INPUTS), first_of(attributes, *_OUTPUTS)
    level = first_of(attributes, "langfuse.observation.level", "gen_ai.tool.status")
    found.failed = found.failed or "error.type" in attributes or word(level) == "error"
    found.fields = attributes
    found.asks = [
        Asked(None, name, attributes.get(key.removesuffix("name") + "arguments"))
        for key, name in attributes.items()
        if "tool_calls" in key and key.endswith(".name")
    ]
    if isinstance(schema := decoded(attributes.get("tool.parameters")), dict):
        found.parameters = list(schema.get("properties", schema))
    return found


def attributes_of(node: Node) -> Node:
    attributes = node.get("attributes") or {}
    if isinstance(attributes, list):
        return _value({"kvlistValue": {"values": attributes}})
    return dict(decoded(attributes))


def _value(typed: Node) -> Any:
    """OTLP's AnyValue, as plain JSON."""
    if not typed:
        return None
    kind, value = next(iter(typed.items()))
    if kind in ("kvlistValue", "kvlist_value"):
        return {item["key"]: _value(item.get("value", {})) for item in value.get("values", ())}
    if kind in ("arrayValue", "array_value"):
        return [_value(item) for item in value.get("values", ())]
    return int(value) if kind in ("intValue", "int_value") else value
