"""Langfuse's observations, within a trace or as a list."""

from bpop.traces.readers.common import dig, first_of, word
from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.vocabulary import Node, Span


def span(node: Node) -> Span | None:
    trace = first_of(node, "traceId", "trace_id")
    parents = {"parentObservationId", "parent_observation_id"} & node.keys()
    if trace is None or not (parents or {"id", "type", "level"} <= node.keys()):
        return None
    kind, output = word(node.get("type")), node.get("output")
    # Before the type TOOL, only the message that a span returned showed what it was.
    if kind == "span" and "tool_call_id" in str(output) and dig(parsed(output), "type") == "tool":
        kind = "tool"
    return Span(
        trace,
        node.get("id"),
        first_of(node, *parents),
        kind,
        node.get("name"),
        node.get("input"),
        output,
        node.get("level") == "ERROR",
        first_of(node, "startTime", "start_time"),
        first_of(node, "endTime", "end_time"),
        node,
    )
