"""Anthropic's Messages."""

import json
from collections.abc import Iterator

from bpop.traces.readers.common import dicts_in, dig
from executors.proxy.apis.common import (
    GO_ON,
    Body,
    Reply,
    event,
    is_own,
    reads_among,
    tokens_in,
    told,
)
from executors.proxy.conversation import Conversation, OwnCall, Terms, ToolCall

CALL_PREFIX = "toolu"


def read(body: Body) -> Conversation:
    conversation = Conversation()
    for message in body["messages"]:
        blocks = dicts_in(message["content"])
        conversation.is_whole &= all(block["type"] != "compaction" for block in blocks)
        if message["role"] == "assistant":
            uses = (block for block in blocks if block["type"] == "tool_use")
            calls = (ToolCall(use["id"], use["name"], use["input"]) for use in uses)
            conversation.assistant(calls, continues=True)
        elif message["role"] == "user":
            for block in (block for block in blocks if block["type"] == "tool_result"):
                flagged = bool(block.get("is_error"))
                conversation.result(block["tool_use_id"], block.get("content"), flagged=flagged)
            if rest := _without_results(message):
                conversation.user(rest)
        else:
            conversation.system()
    tools = {tool["name"]: tool for tool in body.get("tools") or () if "input_schema" in tool}
    choice = body.get("tool_choice") or {"type": "auto"}
    conversation.terms = Terms(
        {name: tool["input_schema"] for name, tool in tools.items()},
        None if choice["type"] in ("auto", "any") else {choice.get("name", "")},
        not choice.get("disable_parallel_tool_use"),
        reads_among(tools),
        thinks_first=_thinks(body),
    )
    return conversation


def reply(body: Body, calls: list[OwnCall]) -> Body | None:
    uses = [{"type": "tool_use", "id": c.id, "name": c.tool, "input": c.params} for c in calls]
    return {
        "id": calls[0].id.replace(CALL_PREFIX, "msg", 1),
        "type": "message",
        "role": "assistant",
        "model": body.get("model", ""),
        "content": uses,
        "stop_reason": "tool_use",
        "stop_sequence": None,
        "usage": {"input_tokens": 0, "output_tokens": 0},
    }


def events(reply: Body) -> Iterator[bytes]:
    yield event({"type": "message_start", "message": reply | {"content": [], "stop_reason": None}})
    for index, use in enumerate(reply["content"]):
        delta = {"type": "input_json_delta", "partial_json": json.dumps(use["input"])}
        empty = use | {"input": {}}
        yield event({"type": "content_block_start", "index": index, "content_block": empty})
        yield event({"type": "content_block_delta", "index": index, "delta": delta})
        yield event({"type": "content_block_stop", "index": index})
    ending = {"stop_reason": "tool_use", "stop_sequence": None}
    yield event({"type": "message_delta", "delta": ending, "usage": reply["usage"]})
    yield event({"type": "message_stop"})


def mended(body: Body, host: str) -> Body:
    """With thinking enabled, the replies since the user last spoke must open with a thought.

    Anthropic switches thinking off for a request in which they do not, and older deployments refuse
    it. So it is switched off here. Adaptive thinking has no such rule.
    """
    conversation = read(body)
    latest = (turn for turn in conversation.turns if turn.said == len(conversation.said))
    if _thinks(body) and (first := next(latest, None)) and first.maker:
        return {key: value for key, value in body.items() if key != "thinking"}
    return body


def retold(body: Body) -> Body:
    turns = iter(turn for turn in read(body).turns if turn.calls and is_own(turn.calls[0].id))
    messages = []
    for message in body["messages"]:
        blocks = dicts_in(message["content"])
        if any(is_own(block.get("id")) for block in blocks):
            messages.append(told(next(turns).calls))
        elif any(is_own(block.get("tool_use_id")) for block in blocks):
            messages.append(message | {"content": _without_results(message) or GO_ON["content"]})
        else:
            messages.append(message)
    return body | {"messages": messages}


def heard(documents: list[Body]) -> Reply:
    usage: Body = {}
    blocks, reason = [], None
    for document in documents:
        usage |= {
            k: v
            for k, v in (document.get("message", document).get("usage") or {}).items()
            if v is not None
        }
        blocks += dicts_in(document.get("content") or [document.get("content_block")])
        reason = document.get("delta", document).get("stop_reason") or reason
    call_id = next((block["id"] for block in blocks if block["type"] == "tool_use"), "")
    cached = ("cache_read_input_tokens", "cache_creation_input_tokens")
    tokens = tokens_in(usage, "input_tokens", "output_tokens", *cached)
    return Reply(call_id, reason in ("end_turn", "stop_sequence") and not call_id, tokens)


def _thinks(body: Body) -> bool:
    return bool(dig(body, "thinking", "type") == "enabled")


def _without_results(message: Body) -> str | list[Body]:
    if isinstance(content := message["content"], str):
        return content
    return [block for block in content if block["type"] != "tool_result"]
