"""OpenTelemetry spans, from OTLP or an SDK, under each convention for describing a tool."""

import re
from collections import defaultdict
from typing import Any

from bpop.plan.values import decoded
from bpop.traces.readers.common import dicts_in, dig, first_of, word
from bpop.traces.readers.dialects import bedrock
from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.vocabulary import Node, Span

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
    *("traceloop.entity.output", "langfuse.observation.output", "gen_ai.output.messages"),
)
_CALL_IDS = ("gen_ai.tool.call.id", "tool_call.id", "tool.id", "ai.toolCall.id")
# OpenInference and Traceloop spread a model's messages over one attribute for each field.
_SPREAD = re.compile(
    r"(llm\.(?:in|out)put_messages|gen_ai\.(?:prompt|completion))\.(\d+)\.(?:message\.)?"
    r"(?:tool_calls\.(\d+)\.(?:tool_call\.)?(?:function\.)?)?(\w+)"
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
    attributes, events = attributes_of(node), dicts_in(node.get("events"))
    found.error = dig(status, "message") or dig(status, "description") or node.get("status_message")
    for event in events:
        if event.get("name") == "gen_ai.client.inference.operation.details":
            attributes = attributes_of(event) | attributes
        elif event.get("name") == "exception":
            found.error = attributes_of(event).get("exception.type") or found.error
    described(found, attributes)
    for event in events if found.kind == "tool" else ():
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
    found.call = first_of(attributes, *_CALL_IDS)
    found.error = first_of(attributes, "error.type", "otel.status_description") or found.error
    heard, said = _spread_messages(attributes)
    if (heard or said) and found.kind not in ("tool", "agent"):
        found.kind, found.input, found.output = "llm", heard or found.input, said or found.output
    if isinstance(schema := decoded(attributes.get("tool.parameters")), dict):
        found.parameters = list(schema.get("properties", schema))
    return found


def _spread_messages(attributes: Node) -> tuple[list[Node], list[Node]]:
    """A model's input and output as chat messages."""
    messages: dict[tuple[bool, int], Node] = defaultdict(lambda: {"role": "assistant"})
    calls: dict[tuple[bool, int], dict[int, Node]] = defaultdict(lambda: defaultdict(dict))
    for key, value in attributes.items():
        if found := _SPREAD.fullmatch(key):
            place = found[1].endswith(("output_messages", "completion")), int(found[2])
            message = messages[place]
            (calls[place][int(found[3])] if found[3] else message)[found[4]] = value
    heard: list[Node] = []
    said: list[Node] = []
    for place, message in sorted(messages.items()):
        asks = [call for _, call in sorted(calls[place].items())]
        (said if place[0] else heard).append(message | {"tool_calls": asks})
    return heard, said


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
