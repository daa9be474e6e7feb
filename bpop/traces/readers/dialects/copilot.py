"""The events that GitHub Copilot CLI keeps of a session, in `events.jsonl`."""

from collections.abc import Iterator

from bpop.traces.readers.common import dicts_in, dig
from bpop.traces.readers.vocabulary import UNTIL_ANSWERED, Answered, Asked, Event, Node, Said

_FAMILIES = ("session.", "user.", "assistant.", "tool.", "subagent.")


def is_event(node: Node) -> bool:
    return isinstance(node.get("data"), dict) and str(node.get("type")).startswith(_FAMILIES)


def events(node: Node) -> Iterator[Event]:
    if not is_event(node):
        return
    kind, data = node["type"], node["data"]
    key = data.get("toolCallId")
    if kind == "user.message" and "content" in data:
        injected = str(data.get("source")).startswith(("skill", "agent", "system"))
        yield Said("system" if injected else "user", data["content"])
    elif kind == "assistant.message":
        yield Said("assistant")
        for request in dicts_in(data.get("toolRequests")):
            yield Asked(request.get("toolCallId"), request.get("name"), request.get("arguments"))
    elif kind == "tool.execution_start":
        yield Asked(key, data.get("toolName"), data.get("arguments"), UNTIL_ANSWERED, echo=True)
    elif kind == "tool.execution_complete":
        result = dig(data, "error", "message") or dig(data, "result", "content")
        yield Answered(key, result, data.get("success") is False)
