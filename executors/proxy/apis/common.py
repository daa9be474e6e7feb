"""What the APIs share."""

import json
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from bpop.traces.readers.common import dig
from bpop.traces.readers.payloads import text_of
from executors.proxy.conversation import MARK, Terms, ToolCall

Body = dict[str, Any]

_OWN_ID = rf"(?:call|toolu|fc|resp){MARK}[a-z][\w-]{{24,}}"
GO_ON = {"role": "user", "content": "Go on. Those calls have been made, so repeat none of them."}


class Reply(NamedTuple):
    call_id: str = ""  # of its first call, if it made any
    is_final: bool = False  # whether the model finished, with no call
    tokens: tuple[int, int] | None = None  # read and written, as the provider counted them


def is_own(identifier: Any) -> bool:
    return isinstance(identifier, str) and bool(re.fullmatch(_OWN_ID, identifier, re.ASCII))


def holds_own_id(content: bytes) -> bool:
    """Whether a whole string of this JSON is such an id, as against a mention of one."""
    return MARK.encode() in content and bool(re.search(rf'(?<!\\)"{_OWN_ID}"'.encode(), content))


def event(data: Body, *, named: bool = True) -> bytes:
    name = f"event: {data['type']}\n" if named else ""
    return f"{name}data: {json.dumps(data)}\n\n".encode()


def openai_terms(body: Body) -> Terms:
    """Chat Completions nests under `function` what Responses has at the top."""

    def functions(tools: Any) -> dict[str, Body]:
        own = (tool.get("function", tool) for tool in tools or () if tool.get("type") == "function")
        return {tool["name"]: tool for tool in own}

    tools, choice = functions(body.get("tools")), body.get("tool_choice") or "auto"
    allowed: set[str] | None
    if isinstance(choice, dict):
        allowed = {*functions(choice.get("allowed_tools", choice).get("tools", [choice]))}
    else:
        allowed = None if choice in ("auto", "required", "any") else set()
    schemas = {name: tool.get("parameters") or {} for name, tool in tools.items()}
    return Terms(schemas, allowed, body.get("parallel_tool_calls") is not False, reads_among(tools))


def reads_among(tools: dict[str, Body]) -> set[str]:
    """Some hosts pass on what an MCP server declares."""
    return {
        name for name, tool in tools.items() if dig(tool, "annotations", "readOnlyHint") is True
    }


def told(calls: Iterable[ToolCall]) -> Body:
    """An assistant's message that says what was called. Results stay quoted, as data."""
    lines = (
        json.dumps(
            {"tool": call.tool, "arguments": call.params, "result": text_of(call.content)},
            ensure_ascii=False,
        )
        for call in calls
    )
    return {"role": "assistant", "content": "\n".join(["I have made these tool calls:", *lines])}


def tokens_in(usage: Any, read: str, written: str, *cached: str) -> tuple[int, int] | None:
    if not isinstance(usage, dict) or not all(type(usage.get(k)) is int for k in (read, written)):
        return None
    return sum(usage.get(key) or 0 for key in (read, *cached)), usage[written]
