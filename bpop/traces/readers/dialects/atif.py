"""The Agent Trajectory Interchange Format, which Harbor writes."""

from collections.abc import Iterator

from bpop.traces.readers.common import dicts_in, dig
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node, Said


def events(node: Node) -> Iterator[Event]:
    if "step_id" not in node or node.get("source") not in ("user", "agent", "system"):
        return
    yield Said(node["source"], node.get("message"))
    calls = dicts_in(node.get("tool_calls"))
    for call in calls:
        yield Asked(call.get("tool_call_id"), call.get("function_name"), call.get("arguments"))
    results = dicts_in(dig(node, "observation", "results")) if calls else []
    if len(results) == 1 and not results[0].get("source_call_id"):  # one screen answers them all
        results = [results[0] | {"source_call_id": call.get("tool_call_id")} for call in calls]
    for result in results:
        yield Answered(result.get("source_call_id"), result.get("content"))
