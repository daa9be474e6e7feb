"""OpenAI's Chat Completions, which many other providers speak too."""

import json
import time
from collections.abc import Iterator

from bpop.traces.readers.common import dig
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
from executors.proxy.conversation import Conversation, OwnCall, ToolCall

CALL_PREFIX = "call"

# Gemini checks a signature on the first call of each reply. Google documents this value for calls
# that no model made.
_UNSIGNED = {"extra_content": {"google": {"thought_signature": "skip_thought_signature_validator"}}}
_SIGNING = ("gemini", "googleapis")
# These refuse a reply with calls and no reasoning, when thinking is on.
_REASONED = {"reasoning_content": "These calls follow a plan that was learned from earlier runs."}
_REASONING = ("deepseek", "kimi", "moonshot", "mimo")


def read(body: Body) -> Conversation:
    conversation = Conversation()
    for message in body["messages"]:
        match message["role"]:
            case "user":
                conversation.user(message["content"])
            case "assistant":
                conversation.assistant(map(_call, message.get("tool_calls") or ()))
            case "tool":
                conversation.result(message["tool_call_id"], message.get("content"))
            case "system" | "developer":
                conversation.system()
            case _:
                conversation.is_whole = False
    conversation.terms = openai_terms(body)
    return conversation


def reply(body: Body, calls: list[OwnCall]) -> Body | None:
    if (body.get("n") or 1) != 1:
        return None
    functions = ({"name": call.tool, "arguments": json.dumps(call.params)} for call in calls)
    listed = [
        {"id": call.id, "type": "function", "function": function}
        for call, function in zip(calls, functions, strict=True)
    ]
    message = {"role": "assistant", "content": None, "tool_calls": listed}
    return {
        "id": calls[0].id.replace(f"{CALL_PREFIX}_", "chatcmpl-", 1),
        "object": "chat.completion",
        "created": int(time.time()),
        "model": body.get("model", ""),
        "choices": [{"index": 0, "message": message, "finish_reason": "tool_calls"}],
        "usage": {"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0},
    }


def events(reply: Body) -> Iterator[bytes]:
    def chunk(delta: Body, finish: str | None = None, usage: Body | None = None) -> bytes:
        choices = [{"index": 0, "delta": delta, "finish_reason": finish}]
        fields = {"object": "chat.completion.chunk", "choices": choices, "usage": usage}
        return event(reply | fields, named=False)

    yield chunk({"role": "assistant", "content": None})
    for index, call in enumerate(reply["choices"][0]["message"]["tool_calls"]):
        yield chunk({"tool_calls": [{"index": index} | call]})
    yield chunk({}, "tool_calls", reply["usage"])
    yield b"data: [DONE]\n\n"


def mended(body: Body, host: str) -> Body:
    """Others refuse a field that they do not know, so each is added only where it is wanted."""
    provider = f"{host} {body.get('model')}".lower()
    signs = any(name in provider for name in _SIGNING)
    reasons = any(name in provider for name in _REASONING)

    def mend(message: Body) -> Body:
        first, *others = message["tool_calls"]
        signature = {"tool_calls": [first | _UNSIGNED, *others]} if signs else {}
        return message | signature | (_REASONED if reasons else {})

    return body | {"messages": [mend(own) if _is_own(own) else own for own in body["messages"]]}


def retold(body: Body) -> Body:
    turns = iter(turn for turn in read(body).turns if turn.calls and is_own(turn.calls[0].id))
    messages = []
    for message in body["messages"]:
        if _is_own(message):
            messages += [told(next(turns).calls), GO_ON]
        elif not is_own(message.get("tool_call_id")):
            messages.append(message)
    return body | {"messages": messages}


def heard(documents: list[Body]) -> Reply:
    choices = [dig(document, "choices", 0) or {} for document in documents]
    ids = (dig(own.get("message") or own.get("delta"), "tool_calls", 0, "id") for own in choices)
    call_id = next(filter(None, ids), "")
    stopped = any(choice.get("finish_reason") == "stop" for choice in choices)
    usage = next(filter(None, (document.get("usage") for document in reversed(documents))), None)
    return Reply(
        call_id, stopped and not call_id, tokens_in(usage, "prompt_tokens", "completion_tokens")
    )


def _call(call: Body) -> ToolCall:
    inner = call.get("function") or call["custom"]
    return ToolCall(call["id"], inner["name"], inner.get("arguments", inner.get("input", "")))


def _is_own(message: Body) -> bool:
    return is_own(dig(message, "tool_calls", 0, "id"))
