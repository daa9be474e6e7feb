"""The intermediate steps of n8n's agent node, which are those of LangChain's `AgentExecutor`."""

from collections.abc import Iterator

from bpop.traces.readers.common import dig, first_of
from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node


def events(node: Node) -> Iterator[Event]:
    action = node.get("action")
    if not isinstance(action, dict) or "tool" not in action:
        return
    if action.keys().isdisjoint(("toolInput", "tool_input")):
        return
    key = first_of(action, "toolCallId", "tool_call_id")
    yield Asked(key, action["tool"], first_of(action, "toolInput", "tool_input"))
    if "observation" in node:
        items = parsed(node["observation"])  # a node returns a list of items, also when it fails
        yield Answered(key, items, bool(dig(items, 0, "error")) and len(items) == 1)
