"""Phoenix's spans, from its API or a data frame, where attributes are nested or are columns."""

from collections.abc import Iterator
from typing import Any

from bpop.traces.readers.common import first_of
from bpop.traces.readers.dialects import otel
from bpop.traces.readers.vocabulary import Node, Span


def span(node: Node) -> Span | None:
    if "span_kind" not in node:
        return None
    flat = dict(_flattened({key: value for key, value in node.items() if key != "events"}))
    attributes = {"openinference.span.kind": node["span_kind"]} | {
        key.removeprefix("attributes."): value
        for key, value in flat.items()
        if key.startswith("attributes.")
    }
    ids = {key: first_of(flat, f"context.{key}", key) for key in ("trace_id", "span_id")}
    return otel.span(node | {"context": ids, "attributes": attributes})


def _flattened(node: Node, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict) and not key.endswith(("value", "parameters")):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list) and key.endswith(("put_messages", "tool_calls")):
            yield from _flattened({str(n): part for n, part in enumerate(value)}, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value
