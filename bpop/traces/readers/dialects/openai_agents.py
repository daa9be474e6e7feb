"""The traces of OpenAI's Agents SDK."""

from bpop.traces.readers.common import word
from bpop.traces.readers.vocabulary import Node, Span


def span(node: Node) -> Span | None:
    if node.get("object") == "trace":
        return Span(node.get("id"), node.get("id"), kind="trace", fields=node)
    if not isinstance(data := node.get("span_data"), dict):
        return None
    return Span(
        node.get("trace_id"),
        node.get("id"),
        node.get("parent_id") or node.get("trace_id"),
        "tool" if data.get("type") == "function" else word(data.get("type")),
        data.get("name"),
        data.get("input"),
        data.get("output"),
        bool(node.get("error")),
        node.get("started_at"),
        node.get("ended_at"),
    )
