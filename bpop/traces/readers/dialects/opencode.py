"""OpenCode's sessions, as `opencode export` writes them. One part holds a call and its result."""

from collections.abc import Iterator
from typing import Any

from bpop.traces.readers.common import dicts_in, dig
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Node, Said


def lines_in(export: Any) -> list[Node] | None:
    """An export as a header and its messages, or None if it is something else."""
    if dig(export, "messages", 0, "info", "role") is None or dig(export, "info", "id") is None:
        return None
    info = export["info"]
    header = {key: value for key, value in export.items() if key != "messages"}
    header |= {"sessionID": info["id"], "parentID": info.get("parentID")}
    lines = [header]
    for message in dicts_in(export["messages"]):
        lines.append(message | {"id": dig(message, "info", "id")})
    undone = dig(info, "revert", "messageID")  # these stay in the session until the next prompt
    if undone and any(line.get("id") == undone for line in lines):
        lines.append({"$rewindTo": undone})
    return lines


def events(node: Node) -> Iterator[Event]:
    role = dig(node, "info", "role")
    if not isinstance(role, str) or "parts" not in node:
        return
    parts = dicts_in(node["parts"])
    typed = [part for part in parts if not part.get("synthetic") and not part.get("ignored")]
    yield Said(role, [part for part in typed if part.get("type") == "text"])
    answers = []
    for part in parts:
        if part.get("type") == "tool":
            key, state = part.get("callID"), part.get("state") or {}
            yield Asked(key, part.get("tool"), state.get("input"))
            if state.get("status") == "error":
                answers.append(Answered(key, state.get("error"), True))
            elif state.get("status") == "completed":
                failed = dig(state, "metadata", "exit") not in (None, 0)
                answers.append(Answered(key, state.get("output"), failed))
        elif part.get("type") == "step-finish":  # what follows is another reply of the model
            yield from answers
            answers = []
    yield from answers
