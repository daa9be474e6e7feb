"""OpenHands' events: those of its SDK, which have a `kind`, and those of the application."""

from collections.abc import Iterator
from typing import Any

from bpop.traces.readers.common import dicts_in, dig, first_of
from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.vocabulary import UNTIL_ANSWERED, Answered, Asked, Event, Node, Said

_NO_ARGUMENTS = ("thought", "confirmation_state", "security_risk", "summary", "kind")


def events(node: Node) -> Iterator[Event]:
    if node.get("source") in ("user", "agent", "environment"):
        yield from _from_sdk(node) if "kind" in node else _from_application(node)


def _from_sdk(node: Node) -> Iterator[Event]:
    kind, key = node["kind"], node.get("tool_call_id")
    if kind == "ActionEvent":
        logged = parsed(dig(node, "tool_call", "arguments") or node.get("action"))
        arguments = _without_notes(logged, node.get("action"))
        yield Asked(key, node.get("tool_name"), arguments, node.get("llm_response_id"))
    elif kind == "ObservationEvent":
        seen = node.get("observation") or {}
        failed = bool(seen.get("is_error")) or seen.get("exit_code") not in (None, 0, -1)
        yield Answered(key, seen.get("content") or seen, failed)
    elif kind in ("AgentErrorEvent", "UserRejectObservation"):
        yield Answered(key, first_of(node, "error", "rejection_reason"), True)
    elif str(kind).endswith("Event"):
        yield Said(node["source"], dig(node, "llm_message", "content"))


def _from_application(node: Node) -> Iterator[Event]:
    about = node.get("tool_call_metadata")
    if "id" not in node or not ("observation" in node or ("action" in node and "args" in node)):
        return
    if not isinstance(about, dict):
        spoken = node.get("action") == "message"
        yield Said(node["source"] if spoken else "system", dig(node, "args", "content"))
    elif "observation" in node:
        code = dig(node, "extras", "metadata", "exit_code")
        failed = node["observation"] in ("error", "user_rejected") or code not in (None, 0, -1)
        yield Answered(about.get("tool_call_id"), node.get("content"), failed)
    else:
        key, reply = about.get("tool_call_id"), about.get("model_response")
        calls = dicts_in(dig(reply, "choices", 0, "message", "tool_calls"))
        sent = next((dig(c, "function", "arguments") for c in calls if c.get("id") == key), None)
        arguments = _without_notes(parsed(sent or dig(node, "args", "arguments") or node["args"]))
        yield Asked(key, about.get("function_name"), arguments, dig(reply, "id") or UNTIL_ANSWERED)


def _without_notes(arguments: Any, action: Any = None) -> Any:
    """OpenHands asks the model for these on every call, and keeps them from the tool."""
    if not isinstance(arguments, dict):
        return arguments
    own = action.keys() - {"kind"} if isinstance(action, dict) else ()
    return {k: v for k, v in arguments.items() if k not in _NO_ARGUMENTS or k in own}
