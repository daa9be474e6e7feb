"""Langfuse's observations, within a trace or as a list.

Those that came through OpenTelemetry keep their attributes in `metadata`, and are often typed SPAN
even when the attributes say that they are tools.
"""

from typing import Any

from bpop.traces.readers.common import dig, first_of, word
from bpop.traces.readers.dialects import langsmith, otel
from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.vocabulary import Node, Span


def span(node: Node) -> Span | None:
    trace = first_of(node, "traceId", "trace_id")
    parents = {"parentObservationId", "parent_observation_id"} & node.keys()
    if trace is None or not (parents or {"id", "type", "level"} <= node.keys()):
        return None
    found = Span(
        trace,
        node.get("id"),
        first_of(node, *parents),
        name=node.get("name"),
        failed=node.get("level") == "ERROR",
        error=first_of(node, "statusMessage", "status_message"),
        start=first_of(node, "startTime", "start_time"),
        end=first_of(node, "endTime", "end_time"),
    )
    attributes = _attributes(parsed(node.get("metadata")))
    otel.described(found, attributes)
    found.fields = node
    found.input = found.input if node.get("input") is None else node["input"]
    found.output = found.output if node.get("output") is None else node["output"]
    if "langsmith.span.kind" in attributes:
        found.input, found.output = langsmith.unwrapped(parsed(found.input), parsed(found.output))
    if (kind := word(node.get("type"))) != "span":
        found.kind = kind
    elif _is_tool_message(found.output):
        found.kind = "tool"
    return found


def _attributes(metadata: Any) -> Node:
    if not isinstance(metadata, dict):
        return {}
    nested, prefix = parsed(metadata.get("attributes")), "attributes."
    flat = {k.removeprefix(prefix): v for k, v in metadata.items() if k.startswith(prefix)}
    return flat | (nested if isinstance(nested, dict) else {})


def _is_tool_message(output: Any) -> bool:
    """Before the type TOOL, only the message that a span returned showed what it was."""
    if "tool_call_id" not in str(output):
        return False
    message = parsed(output)
    return dig(message, "type") == "tool" or dig(message, "kwargs", "tool_call_id") is not None
