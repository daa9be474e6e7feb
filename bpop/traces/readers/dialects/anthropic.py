"""Anthropic's content blocks. Tools that run at the server are answered within the same reply."""

from collections.abc import Iterator

from bpop.traces.readers.common import dig
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node


def events(node: Node) -> Iterator[Event]:
    kind = node.get("type")
    if not isinstance(kind, str) or isinstance(node.get("message"), dict):
        return  # Qwen Code gives a block's type to the line around a whole message
    if kind.endswith("tool_use"):
        yield Asked(node.get("id"), node.get("name"), node.get("input"))
    elif kind.endswith("tool_result"):
        content = node.get("content")
        refused = str(dig(content, "type")).endswith("_error")
        yield Answered(node.get("tool_use_id"), content, refused or bool(node.get("is_error")))
