"""The JSON-RPC messages between an MCP client and a server. Each session is a run."""

from collections.abc import Iterator

from bpop.traces.readers.common import dicts_in, dig
from bpop.traces.readers.vocabulary import (
    UNTIL_ANSWERED,
    Answered,
    Asked,
    Declared,
    Event,
    Node,
    Restarted,
    Said,
)


def events(node: Node) -> Iterator[Event]:
    if "jsonrpc" not in node:
        return
    yield Said("system")
    key, method, result = node.get("id"), node.get("method"), node.get("result")
    if method == "initialize":
        yield Restarted()
    elif method == "tools/call":
        yield Asked(
            key, dig(node, "params", "name"), dig(node, "params", "arguments"), UNTIL_ANSWERED
        )
    elif node.get("error") is not None:
        yield Answered(key, node["error"], True)
    elif isinstance(result, dict):
        for tool in dicts_in(result.get("tools")):
            if isinstance(hint := dig(tool, "annotations", "readOnlyHint"), bool):
                yield Declared(str(tool.get("name")), hint)
        # A server numbers its own requests, for a completion or a form, apart from the client's.
        if {"content", "structuredContent"} & set(result) and not {"role", "action"} & set(result):
            yield Answered(key, result)
