"""Sub-agents: how each coding agent marks their lines, and which call started each of them."""

from collections.abc import Iterable, Sequence
from itertools import chain, groupby
from pathlib import Path
from typing import Any

from bpop.traces.model import Call
from bpop.traces.readers.common import dig, first_of, plain
from bpop.traces.readers.dialects import copilot
from bpop.traces.readers.vocabulary import Node

_DELEGATING = {"task", "agent", "subagent", "spawnagent", "invokeagent", "delegatetoagent"}
_TASKS = ("prompt", "message")


def agent_of(line: Node) -> str | None:
    """What tells a sub-agent's line from others of the same session; None for the main agent's."""
    if line.get("isSidechain"):
        return str(line.get("agentId") or "")
    agent = line.get("parent_tool_use_id")
    if copilot.is_event(line):
        agent = line["data"].get("parentToolCallId") or line.get("agentId")
    return str(agent) if agent else None


def parent_of(line: Node, source: str) -> str | None:
    """If `line` opens a sub-agent's own session, the session that started it, or "" if unnamed."""
    if line.get("type") == "session_meta":  # Codex
        if origin := dig(line, "payload", "source", "subagent"):
            parent = dig(origin, "thread_spawn", "parent_thread_id")
            return str(parent or first_of(line["payload"], "parent_thread_id") or "")
    elif line.get("kind") == "subagent" and "sessionId" in line:  # Gemini CLI
        return Path(source).parent.name
    elif line.get("parentID") and "sessionID" in line:  # OpenCode
        return str(line["parentID"])
    elif "role" in line and "subagents" in source and Path(source).parent.name == "subagents":
        return Path(source).parent.parent.name  # Cursor
    return None


def started_by(line: Node) -> dict[str, str]:
    """The sub-agents that `line` reports, each with the id of the call that started it."""
    if agent := dig(line, "toolUseResult", "agentId"):
        return {str(agent): str(dig(line, "message", "content", 0, "tool_use_id"))}
    if line.get("type") == "subagent.started":
        return {str(line.get("agentId")): str(dig(line, "data", "toolCallId"))}
    return {}


def host_among(calls: Sequence[tuple[str, Call]], key: str, tasks: Iterable[str]) -> Call | None:
    """The call whose id is `key`, or that returned it, gave one of `tasks`, or just delegates."""
    given = set(tasks)
    idle = [call for _, call in calls if not call.inner]
    delegating = [call for call in idle if plain(call.action) in _DELEGATING]
    named = (call for own, call in calls if own and own == key)
    returned = (call for call in delegating if key and _names(call.result, key))
    tasked = (c for c in idle if str(first_of(dict(c.params or {}), *_TASKS)) in given)
    started = (call for call in delegating if call.ok or not call.answered)
    return next(chain(named, returned, tasked, started), None)


def make_room(calls: Iterable[Call], turn: int = 0) -> int:
    """Number the turns anew, so that inner calls fall between their host and the next call."""
    for together in [list(group) for _, group in groupby(calls, lambda call: call.turn)]:
        first = turn = turn + 1
        for call in together:
            call.turn = first
            turn = max(turn, make_room(call.inner, first - 1))
    return turn


def _names(result: Any, agent: str) -> bool:
    words = result.values() if isinstance(result, dict) else str(result).replace('"', " ").split()
    return agent in words
