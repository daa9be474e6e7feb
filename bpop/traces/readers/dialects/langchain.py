"""LangChain's messages: dumped as they are, by `messages_to_dict`, or by `dumpd`."""

from collections.abc import Iterator

from bpop.traces.readers.common import dig, word
from bpop.traces.readers.dialects import openai
from bpop.traces.readers.vocabulary import Event, Node

_ROLES = {"human": "user", "ai": "assistant", "system": "system", "tool": "tool"}


def events(node: Node) -> Iterator[Event]:
    kind, body = node.get("type"), node
    if kind == "constructor" and isinstance(node.get("id"), list) and node["id"]:
        kind, body = node["id"][-1], node.get("kwargs", {})
    elif isinstance(node.get("data"), dict):
        body = node["data"]
    if kind == "tool_call" and "args" in node:  # as a block of content
        yield openai.request(node)
    role = _ROLES.get(word(kind).removesuffix("chunk").removesuffix("message"))
    if role and isinstance(body, dict) and "content" in body and "role" not in body:
        calls = body.get("tool_calls") or dig(body, "additional_kwargs", "tool_calls") or []
        calls = [*calls, *(body.get("invalid_tool_calls") or ())]
        yield from openai.events(body | {"role": role, "tool_calls": calls})
