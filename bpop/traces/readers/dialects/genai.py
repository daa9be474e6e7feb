"""The parts of a message in OpenTelemetry's conventions for generative AI."""

from collections.abc import Iterator

from bpop.traces.readers.common import first_of
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node


def events(node: Node) -> Iterator[Event]:
    kind = node.get("type")
    if (
        kind == "tool_call"
        and "name" in node
        and node.keys() <= {"type", "id", "name", "arguments"}
    ):
        yield Asked(node.get("id"), node["name"], node.get("arguments"))
    elif kind == "tool_call_response":
        yield Answered(node.get("id"), first_of(node, "response", "result"), name=node.get("name"))
