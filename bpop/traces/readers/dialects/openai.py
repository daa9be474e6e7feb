"""OpenAI's chat messages, and the many logs that vary them: Inspect, τ², SWE-agent, Ollama."""

from collections.abc import Iterator

from bpop.traces.readers.common import dig, first_of, plain, shows_failure
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node, Said, Skipped

_ROLES = {"user", "assistant", "system", "developer", "human", "ai", "model", "agent", "bot"}
_TOOL_ROLES = {"tool", "function", "toolresult", "toolresponse"}
_WORDS = {"content", "parts", "text"}
_CALLS = {"tool_calls", "function_call", "tool_call_id"}


def events(node: Node) -> Iterator[Event]:
    if not isinstance(node.get("role"), str):
        return
    role = plain(node["role"]).removeprefix("messagerole")
    # An event log may have a column of roles too, but none of these.
    spoken = (role in _ROLES or role in _TOOL_ROLES) and not _WORDS.isdisjoint(node)
    if not spoken and _CALLS.isdisjoint(node) and not isinstance(node.get("content"), list):
        return
    if node.get("requestor") == "user":  # τ² lets the simulated user call tools too
        yield Said("system")
        return
    if role in _TOOL_ROLES or (node.get("tool_call_id") and not node.get("tool_calls")):
        yield answer(node)
        return
    yield Said("user" if role == "human" else role, first_of(node, "content", "parts", "text"))
    for call in node.get("tool_calls") or ():
        by_user = dig(call, "requestor") == "user"
        yield Skipped("made by the user") if by_user else request(call)
    if legacy := node.get("function_call"):
        yield request(legacy)
    elif isinstance(node.get("action"), str) and node["action"] and not node.get("tool_calls"):
        yield Skipped("actions in plain text")


def request(call: Node) -> Asked:
    inner = first_of(call, "function", "custom")
    body = inner if isinstance(inner, dict) else call
    name = inner if isinstance(inner, str) else first_of(body, "name", "tool_name", "tool")
    arguments = first_of(body, "arguments", "args", "input", "parameters")
    return Asked(first_of(call, "id", "call_id", "tool_call_id"), name, arguments)


def answer(node: Node) -> Answered:
    key = first_of(node, "tool_call_id", "toolCallId", "call_id") or dig(node, "tool_call_ids", 0)
    marked = first_of(node, "is_error", "isError")
    failed = shows_failure({"status": node.get("status"), "error": node.get("error") or marked})
    content = first_of(node, "content", "output", "result")
    name = first_of(node, "name", "function", "tool_name")
    return Answered(key or node.get("id"), content, failed, name, id_is_a_guess=not key)
