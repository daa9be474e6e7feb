"""Gemini's parts, in the API's spelling and in ADK's, and the chats that Gemini CLI saves."""

import re
from collections.abc import Iterator
from typing import Any

from bpop.traces.readers.common import FAILURE, dicts_in, dig, first_of, word
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node, Said

_FENCED = re.compile(r"<untrusted_context>\n(.*)\n</untrusted_context>", re.DOTALL)


def events(node: Node) -> Iterator[Event]:
    if "role" in node:  # OpenAI's old `function_call` stands on the message, not in a part
        return
    if isinstance(call := first_of(node, "functionCall", "function_call"), dict):
        yield Asked(call.get("id"), call.get("name"), call.get("args"))
    elif isinstance(reply := first_of(node, "functionResponse", "function_response"), dict):
        yield Answered(reply.get("id"), _returned(reply.get("response")), name=reply.get("name"))
    elif node.get("type") in ("user", "gemini") and "content" in node:
        yield Said(node["type"], node.get("displayContent") or node["content"])
        # The CLI adds the calls of later replies to the same message, so each stands alone.
        for call in dicts_in(node.get("toolCalls")):
            yield Asked(call.get("id"), call.get("name"), call.get("args"))
            if (status := word(call.get("status"))) == "success" or status in FAILURE:
                yield Answered(call.get("id"), _returned(_response(call)), status != "success")


def _response(call: Node) -> Any:
    """The result of one call may hold the responses to all the calls of its reply."""
    replies = [part.get("functionResponse") for part in dicts_in(call.get("result"))]
    own = (reply for reply in replies if reply and dig(reply, "id") == call.get("id"))
    return dig(next(own, dig(replies, 0)), "response")


def _returned(response: Any) -> Any:
    """A response must be an object, so any other value is put inside one."""
    if isinstance(response, dict) and len(response) == 1:
        value = first_of(response, "output", "result")
        if value is not None and not isinstance(value, dict):
            fenced = _FENCED.fullmatch(value) if isinstance(value, str) else None
            return fenced[1] if fenced else value
    return response
