"""LangSmith's runs. As they are sent, each is two records: one at its start, one at its end."""

from typing import Any

from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.vocabulary import Node, Span


def span(node: Node) -> Span | None:
    if "id" not in node or not ("run_type" in node or {"trace_id", "parent_run_id"} <= node.keys()):
        return None
    inputs, outputs = unwrapped(node.get("inputs"), node.get("outputs") or None)
    return Span(
        node["trace_id"] if node.get("parent_run_id") else node.get("trace_id") or node["id"],
        node["id"],
        node.get("parent_run_id"),
        node.get("run_type"),
        node.get("name"),
        inputs,
        outputs,
        bool(node.get("error")) or node.get("status") == "error",
        node.get("start_time"),
        node.get("end_time"),
        {key: value for key, value in node.items() if key != "child_runs"},
        error=node.get("error"),
    )


def unwrapped(inputs: Any, outputs: Any) -> tuple[Any, Any]:
    """LangSmith logs only objects, so it wraps arguments in "input" and a result in "output"."""
    if _only(inputs, "input") and isinstance(inner := parsed(inputs["input"]), dict):
        inputs = inner
    return inputs, outputs["output"] if _only(outputs, "output") else outputs


def _only(value: Any, key: str) -> bool:
    return isinstance(value, dict) and value.keys() == {key}
