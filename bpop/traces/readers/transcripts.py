"""Logs with one message a line, where a run may be repeated, resumed, rewound or spread over files.

Each call and each run counts once. What the user withdrew is left out, sessions that share a call
are one run, and a sub-agent's calls go inside the call that started it.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bpop.traces.readers import delegation
from bpop.traces.readers.chat import REPEATED, SKIPPED, Conversation, Message, skipped_in
from bpop.traces.readers.common import by_plain_key, dig, field_of, first_of
from bpop.traces.readers.history import History, Step
from bpop.traces.readers.intake import Intake, Remark
from bpop.traces.readers.vocabulary import Node, Restarted

_SESSION_KEYS = ("sessionid", "conversationid", "threadid", "runid", "traceid")
_OF_THE_MESSAGE = ("role", "content", "text", "id", "type", "status", "error", "name", "arguments")
_DISTINCTIVE = 12  # characters; a shorter id may well recur in unrelated runs
_MAX_NESTING = 50

_OTHER_LINES = Remark("line", "Passed over {count} with no message: {names}.")
_RESUMED = Remark("resumed or copied session", "Joined {count} to the original.")
_REWOUND = Remark("rewound call", "Left out {count}, which the user went back on: {names}.")
_STRAY = Remark("call", "Passed over {count} by delegated agents that no call started: {names}.")


@dataclass(eq=False)
class Session:
    name: str
    conversation: Conversation
    agent: str | None = None  # its id, if it is a sub-agent's
    parent: str | None = None  # then the name of the session that started it
    fields: dict[str, Any] = field(default_factory=dict)
    began: str = ""
    marks: list[Any] = field(default_factory=list)  # what a copy of it would share with it
    lines: set[int] = field(default_factory=set)
    history: History = field(default_factory=History)
    call_steps: list[Step] = field(default_factory=list)  # of each call in the conversation
    said_steps: list[Step] = field(default_factory=list)  # and of each thing that the user said


class Transcripts:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._sessions: dict[tuple[str, str, str | None], Session] = {}  # by file, name and agent
        self._starters: dict[tuple[str, str], str] = {}  # a call's id, by session and sub-agent
        self._source = self._name = ""

    def add(self, line: Any, message: Message | None, source: str) -> None:
        """Take a line of `source`. One that names no session belongs to the last that was named."""
        if source != self._source:
            self._source = self._name = source
        if not isinstance(line, dict):
            self._intake.remark(_OTHER_LINES, "no object")
            return
        last = self._sessions.get((source, self._name, None))
        if last and last.agent and not last.lines and line.get("type") == "session_meta":
            return  # Codex opens a sub-agent's file with a copy of its parent's, header included
        if _restarts(message) and last and last.conversation.calls:
            self._name = f"{source}, session {len(self._sessions) + 1}"
        self._name = str(self._session_named_in(line) or self._name)
        session = self._session_of(line, source)
        for agent, call in delegation.started_by(line).items():
            self._starters[self._name, agent] = call
        if message:
            self._add_message(session, line, message)
        else:
            session.history.add(line, is_prompt=False)
            self._add_other(session, line)

    def finish(self) -> list[Session]:
        """The sessions that are runs."""
        sessions = [session for session in self._sessions.values() if session.lines]
        for session in sessions:
            self._rewind(session)
        mains = [session for session in sessions if session.agent is None]
        sides = [session for session in sessions if session.agent is not None]
        if not mains:
            return sides
        runs = self._joined(mains)
        self._adopt(runs, sorted(sides, key=lambda side: side.began))
        return [main for main in mains if runs[main] is main]

    def _session_named_in(self, line: Node) -> Any:
        if case := self._intake.options.case:
            return field_of(line, case)
        if line.get("type") == "session_meta":  # Codex
            return dig(line, "payload", "id")
        if line.get("type") == "session.start":  # Copilot CLI
            return dig(line, "data", "sessionId")
        return first_of(by_plain_key(line), *_SESSION_KEYS)

    def _session_of(self, line: Node, source: str) -> Session:
        key = source, self._name, (agent := delegation.agent_of(line))
        if key not in self._sessions:
            session = self._sessions[key] = Session(self._name, Conversation(self._intake, source))
            if agent is not None:
                session.agent, session.parent = agent, self._name
            elif (parent := delegation.parent_of(line, source)) is not None:
                session.agent, session.parent = self._name, parent
        return self._sessions[key]

    def _add_message(self, session: Session, line: Node, message: Message) -> None:
        stamp = str(first_of(line, "uuid", "timestamp") or "")
        # Equal lines with equal times may be true repeats, unless an id ties them together.
        own = first_of(line, "uuid", "id")
        identified = stamp and (own or any(getattr(e, "id", None) for e in message.events))
        mark = hash(repr((stamp, own, message.events))) if identified else len(session.lines)
        if identified and mark in session.lines:
            self._intake.remark(REPEATED)
            return
        if not session.lines:
            session.began = str(line.get("timestamp") or "")
            plain = {k: v for k, v in line.items() if isinstance(v, str | int | float)}
            session.fields |= {k: v for k, v in plain.items() if k not in _OF_THE_MESSAGE}
        session.lines.add(mark)
        conversation = session.conversation
        calls, said, prompts = len(conversation.ids), len(conversation.said), conversation.prompts
        if not line.get("isMeta") and not line.get("isCompactSummary"):
            conversation.add(message)
        step = session.history.add(line, is_prompt=conversation.prompts > prompts)
        session.call_steps += [step] * (len(conversation.ids) - calls)
        session.said_steps += [step] * (len(conversation.said) - said)
        for key in conversation.ids[calls:] if stamp else ():
            if max(len(key), len(str(line.get("uuid")))) >= _DISTINCTIVE:
                session.marks.append((key, stamp))

    def _add_other(self, session: Session, line: Node) -> None:
        kind = line.get("type")
        if skipped := next(skipped_in(line), None):
            self._intake.remark(SKIPPED, skipped.why)
        elif kind == "session_meta" and isinstance(line.get("payload"), dict):
            session.fields |= line["payload"]
        elif kind == "turn_ended":  # Cursor; the last turn says how the session ended
            session.fields["status"] = line.get("status")
        elif kind in (None, "result"):  # a header, or a closing line with the outcome
            session.fields |= line
        else:
            self._intake.remark(_OTHER_LINES, kind)

    def _rewind(self, session: Session) -> None:
        standing, own = session.history.standing(), session.conversation
        own.withdraw(
            [step not in standing for step in session.call_steps],
            [step not in standing for step in session.said_steps],
        )
        for _, call in own.withdrawn:
            self._intake.remark(_REWOUND, call.action)

    def _joined(self, sessions: list[Session]) -> dict[Session, Session]:
        """For each session, the one that now holds its calls."""
        runs: dict[Session, Session] = {}
        owners: dict[Any, Session] = {}
        for session in sorted(sessions, key=lambda s: (s.began, len(s.call_steps))):
            uniquely_named = session.began and len(session.name) >= 2 * _DISTINCTIVE
            marks = session.marks + ([session.name] if uniquely_named else [])
            run = runs[session] = next((owners[m] for m in marks if m in owners), session)
            owners |= dict.fromkeys(marks, run)
            if run is not session:
                run.conversation.continue_with(session.conversation)
                run.fields |= session.fields
                self._intake.remark(_RESUMED)
        return runs

    def _adopt(self, runs: dict[Session, Session], waiting: list[Session]) -> None:
        """Put each sub-agent's calls inside the call that started it, the outermost first."""
        families: dict[str, list[Session]] = defaultdict(list)
        for main, run in runs.items():
            for name in {main.name, Path(main.conversation.place).stem}:
                families[name].append(run)
        hosts: set[Session] = set()
        for _ in range(_MAX_NESTING):
            orphans = []
            for side in waiting:
                family = families[str(side.parent)]
                if self._place(side, family):
                    hosts.update(member for member in family if member.agent is None)
                    families[side.name].append(side)
                else:
                    orphans.append(side)
            if len(orphans) == len(waiting):
                break
            waiting = orphans
        for call in (call for side in waiting for call in side.conversation.calls):
            self._intake.remark(_STRAY, call.action)
        for host in hosts:
            delegation.make_room(host.conversation.calls)

    def _place(self, side: Session, family: list[Session]) -> bool:
        own = side.conversation
        calls = [pair for member in family for pair in member.conversation.logged()]
        # A sub-agent may start with a copy of its parent's history.
        copied = {(key, call.action, repr(call.params)) for key, call in calls if key}
        pairs = zip(own.ids, own.calls, strict=True)
        own.withdraw([(key, call.action, repr(call.params)) in copied for key, call in pairs])
        if not own.calls:
            return True
        key = self._starters.get((str(side.parent), str(side.agent)), str(side.agent))
        if host := delegation.host_among(calls, key, own.said):
            host.inner = (*host.inner, *own.calls)
        return host is not None


def _restarts(message: Message | None) -> bool:
    return message is not None and any(isinstance(event, Restarted) for event in message.events)
