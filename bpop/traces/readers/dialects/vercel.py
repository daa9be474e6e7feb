"""The Vercel AI SDK's parts: those sent to the model, and those kept for the user interface."""

from collections.abc import Iterator

from bpop.traces.readers.common import dig, first_of
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node

_OUTPUTS = ("text", "json", "content", "error-text", "error-json", "execution-denied")


def events(node: Node) -> Iterator[Event]:
    if isinstance(node.get("toolInvocation"), dict):
        node = node["toolInvocation"]
    if "toolCallId" not in node or "role" in node:
        return
    key, kind, name = node["toolCallId"], str(node.get("type")), node.get("toolName")
    output = first_of(node, "output", "result", "error", "errorText")
    if kind in ("tool-result", "tool-error"):
        failed = kind == "tool-error" or bool(node.get("isError"))
        if dig(output, "type") in _OUTPUTS and ("value" in output or "denied" in output["type"]):
            failed |= output["type"].startswith(("error", "execution"))
            output = output.get("value")
        yield Answered(key, output, failed, name)
    elif kind == "tool-call" or "state" in node:
        yield Asked(key, name or kind.removeprefix("tool-"), first_of(node, "input", "args"))
        if (state := str(node.get("state"))).startswith(("output-", "result")):
            yield Answered(key, output, state not in ("output-available", "result"))
