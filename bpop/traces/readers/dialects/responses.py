"""OpenAI's Responses items, as the API, the Agents SDK and Codex log them."""

from collections.abc import Iterator
from typing import Any

from bpop.traces.readers.common import (
    dicts_in,
    dig,
    first_of,
)
from bpop.traces.readers.dialects import codex
from bpop.traces.readers.vocabulary import (
    UNTIL_ANSWERED,
    Answered,
    Asked,
    Event,
    Node,
)

_BOOKKEEPING = ("type", "id", "call_id", "status", "name", "server_label", "container_id")
_ANSWERS = ("output", "outputs", "result", "results", "error")
# These run at OpenAI, and one item holds both the call and what came of it.
_HOSTED = ("mcp", "web_search", "file_search", "code_interpreter", "image_generation")
_BUILT_IN = ("shell", "local_shell", "apply_patch", "computer")


def events(node: Node) -> Iterator[Event]:
    kind = node.get("type")
    if not isinstance(kind, str):
        return
    key, failed = first_of(node, "call_id", "id"), node.get("status") in ("failed", "incomplete")
    if kind.endswith("_call_output"):
        result, reported = codex.unreported(node.get("output"))
        yield Answered(key, result, failed or reported or _exited_badly(result))
    elif kind in ("function_call", "custom_tool_call"):
        name, server = node.get("name"), str(node.get("namespace"))
        name = f"{server.rstrip('_')}__{name}" if name and server.startswith("mcp__") else name
        yield Asked(key, name, first_of(node, "arguments", "input"), UNTIL_ANSWERED)
    elif (tool := kind.removesuffix("_call")) in (*_HOSTED, *_BUILT_IN) and tool != kind:
        rest = {k: v for k, v in node.items() if k not in (*_BOOKKEEPING, *_ANSWERS)}
        arguments = first_of(node, "arguments", "action", "operation") or rest
        yield Asked(key, node.get("name") or tool, arguments, UNTIL_ANSWERED)
        if tool in _HOSTED:
            yield Answered(key, first_of(node, *_ANSWERS), failed or bool(node.get("error")))


def _exited_badly(output: Any) -> bool:
    """The shell tool gives an outcome for each of its commands."""
    commands = (part for part in dicts_in(output) if "stdout" in part and "outcome" in part)
    return any(dig(command, "outcome", "exit_code") != 0 for command in commands)
