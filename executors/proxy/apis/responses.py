"""OpenAI's Responses.

A client may name an earlier response or item by its id, in place of sending it again. The provider
has never seen one that the proxy made. So until a client has shown that it sends its whole history,
the ids of the proxy's reply carry what they stand for, and `mended` unpacks them.
"""

import base64
import json
import time
import zlib
from collections.abc import Iterator
from itertools import count
from typing import Any

from executors.proxy.apis.common import (
    GO_ON,
    Body,
    Reply,
    event,
    is_own,
    openai_terms,
    tokens_in,
    told,
)
from executors.proxy.conversation import MARK, Conversation, OwnCall, ToolCall

CALL_PREFIX = "call"
MAX_PACKED = 2**14  # characters of an id; beyond that, the model takes the turn
MAX_UNPACKED = 2**22  # bytes

_HELD = ("previous_response_id", "conversation", "prompt", "background")
_PACKED = f"{MARK}z"


def read(body: Body) -> Conversation:
    conversation = Conversation()
    conversation.is_whole = not any(map(body.get, _HELD))
    for item in _items(body):
        match item.get("type") or "message", item.get("role"):
            case "message", "user":
                conversation.user(item["content"])
            case ("message", "assistant") | ("reasoning", _):
                conversation.assistant(continues=True)
            case ("function_call" | "custom_tool_call", _):
                call = ToolCall(
                    item["call_id"], item["name"], item.get("arguments", item.get("input"))
                )
                conversation.assistant([call], continues=True)
            case ("function_call_output" | "custom_tool_call_output", _):
                conversation.result(item["call_id"], item["output"])
            case "message", "system" | "developer":
                conversation.system()
            case _:  # such as a reference, a compaction, or a tool that runs at the provider
                conversation.is_whole = False
    conversation.terms = openai_terms(body)
    return conversation


def reply(body: Body, calls: list[OwnCall]) -> Body | None:
    items = [
        {
            "type": "function_call",
            "call_id": c.id,
            "name": c.tool,
            "arguments": json.dumps(c.params),
        }
        for c in calls
    ]
    ids = [call.id.removeprefix(CALL_PREFIX) for call in calls]
    whole = ids[0]
    if _may_refer(body):
        whole, ids = _packed(_items(body) + items), list(map(_packed, items))
    if len(whole) > MAX_PACKED:
        return None
    details = {
        "input_tokens_details": {"cached_tokens": 0},
        "output_tokens_details": {"reasoning_tokens": 0},
    }
    return {
        "id": f"resp{whole}",
        "object": "response",
        "created_at": int(time.time()),
        "status": "completed",
        "model": body.get("model", ""),
        "output": [
            item | {"id": f"fc{own}", "status": "completed"}
            for item, own in zip(items, ids, strict=True)
        ],
        "parallel_tool_calls": body.get("parallel_tool_calls") is not False,
        "tool_choice": body.get("tool_choice") or "auto",
        "tools": body.get("tools") or [],
        "usage": {"input_tokens": 0, "output_tokens": 0, "total_tokens": 0} | details,
    }


def events(reply: Body) -> Iterator[bytes]:
    numbers = count()

    def numbered(kind: str, **fields: Any) -> bytes:
        return event({"type": f"response.{kind}", "sequence_number": next(numbers), **fields})

    begun: Body = reply | {"status": "in_progress", "output": [], "usage": None}
    yield numbered("created", response=begun)
    yield numbered("in_progress", response=begun)
    for index, item in enumerate(reply["output"]):
        place, empty = {"output_index": index}, item | {"arguments": "", "status": "in_progress"}
        arguments, own = item["arguments"], place | {"item_id": item["id"]}
        yield numbered("output_item.added", item=empty, **place)
        yield numbered("function_call_arguments.delta", delta=arguments, **own)
        yield numbered(
            "function_call_arguments.done", arguments=arguments, name=item["name"], **own
        )
        yield numbered("output_item.done", item=item, **place)
    yield numbered("completed", response=reply)


def mended(body: Body, host: str) -> Body:
    """With no id of ours left for the provider to look up."""
    items = _items(body)
    if is_own(previous := body.get("previous_response_id")):
        items = _unpacked(str(previous)) + items
        body = {key: value for key, value in body.items() if key != "previous_response_id"}

    def plain(item: Body) -> Body:
        if not is_own(item.get("id")):
            return item
        return (
            {k: v for k, v in item.items() if k != "id"}
            if "call_id" in item
            else _unpacked(item["id"])
        )

    return body | {"input": list(map(plain, items))}


def retold(body: Body) -> Body:
    body = mended(body, "")
    turns = {turn.calls[0].id: turn for turn in read(body).turns if turn.calls}
    items = []
    for item in body["input"]:
        if not is_own(item.get("call_id")):
            items.append(item)
        elif turn := turns.pop(item["call_id"], None):
            items += [told(turn.calls), GO_ON]
    return body | {"input": items}


def heard(documents: list[Body]) -> Reply:
    response = next(
        (own["response"] for own in reversed(documents) if "response" in own), documents[-1]
    )
    call_id = next(filter(None, (item.get("call_id") for item in response.get("output") or ())), "")
    tokens = tokens_in(response.get("usage"), "input_tokens", "output_tokens")
    return Reply(call_id, response.get("status") == "completed" and not call_id, tokens)


def _may_refer(body: Body) -> bool:
    """Whether the client might name the reply by its id. Not if it has just sent one back whole."""
    return body.get("store") is not False and not is_own(_items(body)[-1].get("call_id"))


def _items(body: Body) -> list[Body]:
    given = body.get("input") or []
    return [{"role": "user", "content": given}] if isinstance(given, str) else given


def _packed(value: Any) -> str:
    return _PACKED + base64.urlsafe_b64encode(
        zlib.compress(json.dumps(value).encode())
    ).decode().rstrip("=")


def _unpacked(identifier: str) -> Any:
    packed = base64.urlsafe_b64decode(identifier.partition(_PACKED)[2] + "==")
    return json.loads(zlib.decompressobj().decompress(packed, MAX_UNPACKED))
