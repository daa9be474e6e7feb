"""Tool calls in a conversation: OpenAI's messages and response items, and Anthropic's blocks."""

from collections.abc import Iterator
from typing import Any

from bpop.errors import InputError
from bpop.traces.model import Call
from bpop.traces.readers.common import action_name, as_params, decoded, is_error


def is_message(item: Any) -> bool:
    if not isinstance(item, dict):
        return False
    return "role" in _unwrapped(item) or item.get("type") in (
        "function_call",
        "function_call_output",
    )


def read_messages(messages: list[Any], place: str) -> list[Call]:
    calls: list[Call] = []
    waiting: dict[Any, list[Call]] = {}  # by call id, which logs reuse
    turn, previous = 0, None
    try:
        for message in (_unwrapped(item) for item in messages if is_message(item)):
            for key, content, failed in _results(message):
                if waiting.get(key):
                    _answer(waiting[key].pop(0), content, failed)
            # One reply may be logged as several messages with its id, or as a run of items.
            reply = "items" if message.get("type") == "function_call" else message.get("id")
            requests = list(_requests(message))
            if requests and (reply is None or reply != previous):
                turn += 1
            if requests or previous == "items":
                previous = reply
            for key, name, arguments in requests:
                if not name.strip():
                    raise KeyError("name")
                calls.append(Call(action_name(name), as_params(arguments or {}), turn=turn))
                waiting[key] = [c for c in waiting.get(key, ()) if c.turn == turn] + calls[-1:]
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{place}: tool call {len(calls) + 1} is malformed, or has no name"
        ) from None
    return calls


def _unwrapped(item: dict[str, Any]) -> dict[str, Any]:
    choices = item.get("choices")
    holder = choices[0] if isinstance(choices, list) and choices else item
    inner = holder.get("message") if isinstance(holder, dict) else None
    return inner if isinstance(inner, dict) else item


def _blocks(message: dict[str, Any], *kinds: str) -> list[dict[str, Any]]:
    content = message.get("content")
    blocks = content if isinstance(content, list) else []
    return [block for block in blocks if isinstance(block, dict) and block.get("type") in kinds]


def _requests(message: dict[str, Any]) -> Iterator[tuple[Any, str, Any]]:
    for request in message.get("tool_calls") or ():
        function = request.get("function") or request
        yield request.get("id"), function["name"], function.get("arguments", function.get("args"))
    if legacy := message.get("function_call"):
        yield None, legacy["name"], legacy.get("arguments")
    if message.get("type") == "function_call":
        yield message.get("call_id"), message["name"], message.get("arguments")
    for block in _blocks(message, "tool_use", "server_tool_use", "mcp_tool_use"):
        yield block.get("id"), block["name"], block.get("input")


def _results(message: dict[str, Any]) -> Iterator[tuple[Any, Any, bool]]:
    if str(message.get("role")).lower() in ("tool", "function"):
        failed = bool(message.get("is_error")) or message.get("status") == "error"
        yield message.get("tool_call_id"), message.get("content"), failed
    if message.get("type") == "function_call_output":
        yield message.get("call_id"), message.get("output"), False
    for block in _blocks(message, "tool_result", "mcp_tool_result"):
        yield block.get("tool_use_id"), block.get("content"), bool(block.get("is_error"))


def _answer(call: Call, content: Any, failed: bool) -> None:
    if texts := _blocks({"content": content}, "text"):
        content = "".join(block["text"] for block in texts)
    call.result = decoded(content)
    call.ok = not (failed or is_error(call.result))
