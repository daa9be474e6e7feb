"""What Codex adds to response items: its reports around an output, and its own events."""

import re
from collections.abc import Iterator
from typing import Any

from bpop.plan.values import decoded
from bpop.traces.readers.common import dig
from bpop.traces.readers.payloads import text_of
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node, Said

_REPORT = re.compile(
    r"(?=Exit code:|Wall time:|Chunk ID:|Script \w+.*\nWall time)"
    r"((?:.*\n){1,6}?)Output:\n?"
)
_FAILED = re.compile(r"(?:Exit code:|Process exited with code) -?[1-9]|^Script (?:fail|termin)")
_ABORTED = re.compile(r"(?:Wall time: .*\n)?aborted(?: by user.*)?")


def events(node: Node) -> Iterator[Event]:
    kind, item = node.get("type"), node.get("item")
    # Only these events say whether a tool failed. The model's copy of the output follows them.
    if kind == "item_completed" and dig(item, "type") == "McpToolCall":
        yield Answered(dig(item, "id"), dig(item, "result"), dig(item, "status") != "completed")
    elif kind == "mcp_tool_call_end":
        reply = dig(node, "result", "Ok")
        yield Answered(node.get("call_id"), reply, reply is None)
    elif kind == "patch_apply_end" and node.get("success") is False:
        yield Answered(node.get("call_id"), node.get("stderr"), True)
    elif kind == "item.completed" and isinstance(item, dict):
        yield from _executed(item)
    elif kind in ("item.started", "item.updated"):
        yield Said("assistant")


def unreported(output: Any) -> tuple[Any, bool]:
    """An output without Codex's report, and whether that tells of a command that failed."""
    if isinstance(output, list) and output and (report := _REPORT.match(text_of(output[0]))):
        rest = report.string[report.end() :]
        blocks = [{"type": "text", "text": rest}] if rest else []
        return blocks + output[1:], bool(_FAILED.search(report[1]))
    if isinstance(output, str) and (report := _REPORT.match(output)):
        return output[report.end() :], bool(_FAILED.search(report[1]))
    if isinstance(output, str) and _ABORTED.fullmatch(output):
        return output, True
    value = decoded(output)
    if (code := dig(value, "metadata", "exit_code")) is not None and "output" in value:
        return value["output"], code != 0
    return value, False


def _executed(item: Node) -> Iterator[Event]:
    """An item that `codex exec --json` prints."""
    key, kind = item.get("id"), item.get("type")
    if kind == "mcp_tool_call":
        yield Asked(key, f"mcp__{item['server']}__{item['tool']}", item.get("arguments"))
    elif kind == "command_execution":
        yield Asked(key, "shell", {"command": item.get("command")})
    elif kind == "file_change":
        yield Asked(key, "apply_patch", {"changes": item.get("changes")})
    elif kind == "web_search":
        yield Asked(key, kind, {"query": item.get("query")})
    else:
        return
    result = item.get("result") or item.get("aggregated_output")
    yield Answered(key, result, item.get("status", "completed") != "completed")
