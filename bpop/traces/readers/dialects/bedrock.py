"""The content blocks of Bedrock's Converse API, which Strands Agents uses too."""

from collections.abc import Iterator
from typing import Any

from bpop.traces.readers.common import dicts_in
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node


def events(node: Node) -> Iterator[Event]:
    if isinstance(use := node.get("toolUse"), dict):
        yield Asked(use.get("toolUseId"), use.get("name"), use.get("input"))
    elif isinstance(result := node.get("toolResult"), dict):
        content = result_blocks(result.get("content"))
        yield Answered(result.get("toolUseId"), content, result.get("status") == "error")


def result_blocks(content: Any) -> Any:
    blocks = dicts_in(content)
    values = [
        {"type": "text", **block} if "text" in block else block.get("json", block)
        for block in blocks
    ]
    return values[0] if len(values) == 1 else values or content
