"""Cursor's agent transcripts: Anthropic's blocks with the role outside, and no ids or results."""

from collections.abc import Iterator

from bpop.traces.readers.common import dicts_in, dig
from bpop.traces.readers.vocabulary import Asked, Event, Node, Resultless, Said


def events(node: Node) -> Iterator[Event]:
    if node.get("role") != "assistant":
        return
    blocks = dicts_in(dig(node, "message", "content"))
    uses = [block for block in blocks if block.get("type") == "tool_use"]
    if not uses or any("id" in use for use in uses):
        return
    yield from (Said("assistant"), Resultless())
    for use in uses:
        name, given = use.get("name"), use.get("input")
        if name == "CallMcpTool" and dig(given, "toolName"):
            name = f"mcp__{dig(given, 'server')}__{dig(given, 'toolName')}"
            given = dig(given, "arguments")
        yield Asked(None, name, given)
