"""pydantic-ai's messages. A prompt to retry is how it reports a failed call."""

from collections.abc import Iterator

from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node, Said


def events(node: Node) -> Iterator[Event]:
    if node.get("kind") in ("request", "response") and "parts" in node:
        yield Said(node["kind"])
    kind, key, name = str(node.get("part_kind")), node.get("tool_call_id"), node.get("tool_name")
    if kind == "user-prompt":
        yield Said("user", node.get("content"))
    elif kind.endswith("tool-call"):
        yield Asked(key, name, node.get("args"))
    elif kind.endswith("tool-return"):
        yield Answered(key, node.get("content"), node.get("outcome", "success") != "success", name)
    elif kind == "retry-prompt":
        yield Answered(key, node.get("content"), True, name) if name else Said("system")
