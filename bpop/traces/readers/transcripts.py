"""Logs with one message a line, where a run may be repeated, resumed or spread over files.

Each call and each run counts once. Sessions that share a call are one run, and a delegated agent's
calls go inside the call that started it.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import Any

from bpop.traces.model import Call
from bpop.traces.readers.chat import REPEATED, SKIPPED, Conversation, Message, skipped_in
from bpop.traces.readers.common import by_plain_key, dig, field_of, first_of
from bpop.traces.readers.intake import Intake, Remark
from bpop.traces.readers.vocabulary import Node, Restarted

_SESSION_KEYS = ("sessionid", "conversationid", "threadid", "runid", "traceid")
_OF_THE_MESSAGE = ("role", "content", "text", "id", "type", "status", "error", "name", "arguments")
_DELEGATING = ("Task", "Agent")
_DISTINCTIVE = 12  # characters; a shorter id may well recur in unrelated runs

_OTHER_LINES = Remark("line", "Passed over {count} with no message: {names}.")
_RESUMED = Remark("resumed or copied session", "Joined {count} to the original.")
_STRAY = Remark("call", "Passed over {count} by delegated agents that no call started: {names}.")


@dataclass(eq=False)
class Session:
    name: str
    conversation: Conversation
    fields: dict[str, Any] = field(default_factory=dict)
    began: str = ""
    marks: list[Any] = field(default_factory=list)  # what a copy of it would share with it
    lines: set[int] = field(default_factory=set)
    delegations: dict[str, str] = field(default_factory=dict)  # an agent's id: the call's


class Transcripts:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._sessions: dict[tuple[str, str, str | None], Session] = {}  # by file, name and agent
        self._source = self._name = ""

    def add(self, line: Any, message: Message | None, source: str) -> None:
        """Take a line of `source`. One that names no session belongs to the last that was named."""
        if source != self._source:
            self._source = self._name = source
        if not isinstance(line, dict):
            self._intake.remark(_OTHER_LINES, "no object")
            return
        if _restarts(message) and self._has_calls(source):
            self._name = f"{source}, session {len(self._sessions) + 1}"
        self._name = str(self._session_named_in(line) or self._name)
        key = source, self._name, _agent_of(line)
        if key not in self._sessions:
            self._sessions[key] = Session(self._name, Conversation(self._intake, source))
        if message:
            self._add_message(self._sessions[key], line, message)
        else:
            self._add_other(self._sessions[key], line)

    def finish(self) -> list[Session]:
        """The sessions that are runs."""
        mains = [s for (*_, agent), s in self._sessions.items() if agent is None and s.lines]
        sides = {key: session for key, session in self._sessions.items() if key[2] is not None}
        if not mains:
            return list(sides.values())
        runs = self._joined(mains)
        by_name: dict[str, list[Session]] = defaultdict(list)
        for main in mains:
            by_name[main.name].append(runs[main])
        hosts: set[Session] = set()
        for (_, name, agent), side in sides.items():
            if host := next((s for s in by_name[name] if _adopt(s, side, str(agent))), None):
                hosts.add(host)
            else:
                for call in side.conversation.calls:
                    self._intake.remark(_STRAY, call.action)
        for host in hosts:
            _make_room(host.conversation.calls)
        return [main for main in mains if runs[main] is main]

    def _has_calls(self, source: str) -> bool:
        session = self._sessions.get((source, self._name, None))
        return bool(session and session.conversation.calls)

    def _session_named_in(self, line: Node) -> Any:
        if case := self._intake.options.case:
            return field_of(line, case)
        if line.get("type") == "session_meta":  # Codex
            return dig(line, "payload", "id")
        return first_of(by_plain_key(line), *_SESSION_KEYS)

    def _add_message(self, session: Session, line: Node, message: Message) -> None:
        stamp = str(first_of(line, "uuid", "timestamp") or "")
        # Equal lines with equal times may be true repeats, unless an id ties them together.
        identified = "uuid" in line or any(getattr(e, "id", None) for e in message.events)
        mark = hash(repr((stamp, message.events))) if stamp and identified else len(session.lines)
        if stamp and identified and mark in session.lines:
            self._intake.remark(REPEATED)
            return
        if not session.lines:
            session.began = str(line.get("timestamp") or "")
            plain = {k: v for k, v in line.items() if isinstance(v, str | int | float)}
            session.fields |= {k: v for k, v in plain.items() if k not in _OF_THE_MESSAGE}
        session.lines.add(mark)
        before = len(session.conversation.ids)
        if not line.get("isMeta") and not line.get("isCompactSummary"):
            session.conversation.add(message)
        for key in session.conversation.ids[before:] if stamp else ():
            if max(len(key), len(str(line.get("uuid")))) >= _DISTINCTIVE:
                session.marks.append((key, stamp))
        if agent := dig(line, "toolUseResult", "agentId"):
            session.delegations[str(agent)] = str(dig(line, "message", "content", 0, "tool_use_id"))

    def _add_other(self, session: Session, line: Node) -> None:
        kind = line.get("type")
        if skipped := next(skipped_in(line), None):
            self._intake.remark(SKIPPED, skipped.why)
        elif kind == "session_meta" and isinstance(line.get("payload"), dict):
            session.fields |= line["payload"]
        elif kind in (None, "result"):  # a header, or a closing line with the outcome
            session.fields |= line
        else:
            self._intake.remark(_OTHER_LINES, kind)

    def _joined(self, sessions: list[Session]) -> dict[Session, Session]:
        """For each session, the one that now holds its calls."""
        runs: dict[Session, Session] = {}
        owners: dict[Any, Session] = {}
        for session in sorted(sessions, key=lambda s: (s.began, len(s.conversation.calls))):
            uniquely_named = session.began and len(session.name) >= 2 * _DISTINCTIVE
            marks = session.marks + ([session.name] if uniquely_named else [])
            run = runs[session] = next((owners[m] for m in marks if m in owners), session)
            owners |= dict.fromkeys(marks, run)
            if run is not session:
                _continue(run, session)
                self._intake.remark(_RESUMED)
        return runs


def _restarts(message: Message | None) -> bool:
    return message is not None and any(isinstance(event, Restarted) for event in message.events)


def _agent_of(line: Node) -> str | None:
    """What tells a delegated agent's line from those of others, or None for the main agent's."""
    if line.get("isSidechain"):
        return str(line.get("agentId") or "")
    return str(line["parent_tool_use_id"]) if line.get("parent_tool_use_id") else None


def _continue(run: Session, copy: Session) -> None:
    ours, theirs = run.conversation, copy.conversation
    known = {key: at for at, key in enumerate(ours.ids) if key}
    last = max((call.turn or 0 for call in ours.calls), default=0)
    for key, call in zip(theirs.ids, theirs.calls, strict=True):
        if key not in known or ours.calls[known[key]].params != call.params:
            call.turn = last + (call.turn or 0)
            ours.calls.append(call)
            ours.ids.append(key)
        elif not ours.calls[known[key]].answered:
            call.turn = ours.calls[known[key]].turn
            ours.calls[known[key]] = call
    ours.said = list(dict.fromkeys(ours.said + theirs.said))
    ours.has_results |= theirs.has_results
    run.fields |= copy.fields
    run.delegations |= copy.delegations


def _adopt(main: Session, side: Session, agent: str) -> bool:
    """Put a delegated agent's calls inside the call that names it, or else gave it its task."""
    key, task = main.delegations.get(agent, agent), side.conversation.said[:1]
    calls = list(zip(main.conversation.ids, main.conversation.calls, strict=True))
    named = (call for own, call in calls if own and own == key)
    tasked = (call for _, call in calls if [dig(call.params, "prompt")] == task and not call.inner)
    idle = (call for _, call in calls if call.action in _DELEGATING and not call.inner)
    if host := next(chain(named, tasked, idle), None):
        host.inner = tuple(side.conversation.calls)
    return host is not None


def _make_room(calls: list[Call]) -> None:
    """Number the turns anew, so that inner calls fall between their host and the next call."""
    turn = 0
    for together in [list(group) for _, group in groupby(calls, lambda call: call.turn)]:
        first = turn = turn + 1
        for call in together:
            call.turn = first
            for inner in call.inner:
                inner.turn = first + (inner.turn or 1) - 1
                turn = max(turn, inner.turn)
