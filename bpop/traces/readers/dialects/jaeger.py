"""Jaeger's export: OpenTelemetry's attributes as tags, and times in microseconds."""

from bpop.traces.readers.common import dicts_in, dig, word
from bpop.traces.readers.dialects import otel
from bpop.traces.readers.vocabulary import Node, Span


def span(node: Node) -> Span | None:
    if "spanID" not in node:
        return None
    tags = {tag["key"]: tag.get("value") for tag in dicts_in(node.get("tags"))}
    start = int(node["startTime"])
    found = Span(
        node.get("traceID"),
        node["spanID"],
        dig(node, "references", 0, "spanID") or node.get("parentSpanID"),
        name=node.get("operationName"),
        failed=word(tags.get("error")) == "true" or word(tags.get("otel.status_code")) == "error",
        start=start,
        end=start + int(node.get("duration") or 0),
    )
    return otel.described(found, tags)
