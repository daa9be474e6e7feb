"""From a conversation in any dialect to its calls, each paired with its result.

A result belongs to the waiting call with its id, else to the first with its name, else to the
first. Calls of one reply share a turn, unless that reply itself holds a result between them.
"""

import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from bpop.errors import InputError
from bpop.traces.model import Call
from bpop.traces.readers.common import Options, action_name, dicts_in, dig, first_of
from bpop.traces.readers.dialects import MESSAGES
from bpop.traces.readers.intake import Intake, Remark
from bpop.traces.readers.payloads import text_of
from bpop.traces.readers.prompts import prompt_in
from bpop.traces.readers.vocabulary import (
    UNTIL_ANSWERED,
    Answered,
    Asked,
    Declared,
    Event,
    Node,
    Resultless,
    Said,
    Skipped,
)

SKIPPED = Remark("tool record", "Could not use {count}, so steps may be missing: {names}.")
REPEATED = Remark("repeat", "Passed over {count} of a line, a call or a result.")
_ORPHANS = Remark("result", "Passed over {count} whose call is not in the log.")

_ENVELOPES = (
    *(("message",), ("payload",), ("content",), ("item",), ("output", "message")),
    *(("choices", 0, "message"), ("candidates", 0, "content")),
)
_CALL_LIKE = re.compile(
    r"(?i)(tool|function)[_-]?(call|use|invocation|request|result|response)s?$"
    r"|[_-]call(_output)?$|^executable_?code$"
)


@dataclass(slots=True)
class Message:
    events: list[Event]
    id: Any = None
    dialects: set[str] = field(default_factory=set)


def message_in(item: Any) -> Message | None:
    """What `item` says in any dialect, or None if it is no message."""
    if not isinstance(item, dict) or "messages" in item:
        return None
    for node in _layers(item):
        message = Message([], node.get("id") if isinstance(node.get("id"), str) else None)
        if own := _events(node, message):
            message.events = _with_parts(node, own, message)
            return message
    return None


def is_message(item: Any) -> bool:
    return message_in(item) is not None


def said_in(items: Iterable[Any]) -> list[str]:
    """What the user wrote in these messages."""
    events = (event for message in filter(None, map(message_in, items)) for event in message.events)
    typed = (prompt_in(e.content).text for e in events if isinstance(e, Said) and e.role == "user")
    return list(filter(None, typed))


def skipped_in(item: Any) -> Iterator[Skipped]:
    """Whatever looks like a call or a result in an item that no dialect knows."""
    for node in _layers(item) if isinstance(item, dict) else ():
        for name in (node.get("type"), *(key for key, value in node.items() if value)):
            if isinstance(name, str) and _CALL_LIKE.search(name[-40:]):
                yield Skipped(name)
                return


def read_messages(messages: list[Any], place: str) -> list[Call]:
    conversation = Conversation(Intake(Options()), place)
    conversation.extend(messages)
    if not conversation.has_results:
        assume_answered(conversation.calls)
    return conversation.calls


def assume_answered(calls: Iterable[Call]) -> None:
    """For a log that records no results at all, where a missing one says nothing."""
    for call in calls:
        call.ok = call.answered = True
        assume_answered(call.inner)


class Conversation:
    def __init__(self, intake: Intake, place: str) -> None:
        self.place = place
        self.calls: list[Call] = []
        self.ids: list[str] = []  # of each call; empty where it has none
        self.said: list[str] = []  # by the user
        self.prompts = 0  # how often the user spoke
        self.withdrawn: list[tuple[str, Call]] = []  # each with its id
        self.has_results = False
        self.is_resultless = False  # whether its format records none
        self._unsaid: set[str] = set()
        self._command = ""  # a slash command, which is part of the request if the model acts on it
        self._intake = intake
        self._turn, self._reply = 0, None
        self._waiting: dict[tuple[str, str], deque[int]] = defaultdict(deque)
        self._asked: dict[tuple[str, str], tuple[int, Any]] = {}  # by id and name: where, and reply
        self._answered: set[str] = set()
        self._read_only: dict[str, bool] = {}

    def extend(self, items: Iterable[Any]) -> None:
        for item in items:
            self.add(message_in(item) or Message(list(skipped_in(item))))

    def add(self, message: Message) -> None:
        self._intake.dialects |= message.dialects
        reply = message.id or object()
        for event in message.events:
            match event:
                case Said("user", content):
                    self._hear(content, any(isinstance(e, Answered) for e in message.events))
                case Said("assistant") if self._command:
                    self.said.append(self._command)
                    self._command = ""
                case Resultless():
                    self.is_resultless = True
                case Asked():
                    self._ask(event, event.reply or reply)
                case Answered():
                    self._answer(event)
                    if self._reply in (reply, UNTIL_ANSWERED):
                        self._reply = None
                case Declared(name, read_only):
                    self._read_only[name] = read_only
                case Skipped(why):
                    self._intake.remark(SKIPPED, why)

    def logged(self) -> list[tuple[str, Call]]:
        """Each call with its id; the withdrawn ones come last."""
        return [*zip(self.ids, self.calls, strict=True), *self.withdrawn]

    def withdraw(self, calls: Sequence[bool], said: Sequence[bool] = ()) -> None:
        """Take out the marked calls and words of the user, once the last message is in."""
        marked = list(zip(self.ids, self.calls, calls, strict=True))
        self.withdrawn += [(key, call) for key, call, gone in marked if gone]
        self.ids = [key for key, _, gone in marked if not gone]
        self.calls = [call for _, call, gone in marked if not gone]
        if any(said):
            kept = [text for text, gone in zip(self.said, said, strict=True) if not gone]
            self._unsaid |= {*self.said} - {*kept}
            self.said = kept

    def continue_with(self, copy: "Conversation") -> None:
        """Add what a later copy of this conversation holds, and take out what it withdrew."""
        gone = {key for key, _ in copy.withdrawn if key}
        self.withdraw([key in gone for key in self.ids], [s in copy._unsaid for s in self.said])
        known = {key: at for at, key in enumerate(self.ids) if key}
        last = max((call.turn or 0 for call in self.calls), default=0)
        for key, call in zip(copy.ids, copy.calls, strict=True):
            if key not in known or self.calls[known[key]].params != call.params:
                call.turn = last + (call.turn or 0)
                self.calls.append(call)
                self.ids.append(key)
            elif not self.calls[known[key]].answered:
                call.turn = self.calls[known[key]].turn
                self.calls[known[key]] = call
        self.said = list(dict.fromkeys(self.said + copy.said))
        self.has_results |= copy.has_results

    def _hear(self, content: Any, beside_results: bool) -> None:
        text, is_command = prompt_in(content)
        self._command = text if is_command else ""
        if text and not is_command:
            self.said.append(text)
        if not beside_results and (text or not text_of(content)):  # a picture is a prompt too
            self.prompts += 1

    def _ask(self, asked: Asked, reply: Any) -> None:
        if not isinstance(asked.name, str) or not asked.name.strip():
            number = len(self.calls) + 1
            raise InputError(f"{self.place}: tool call {number} is malformed, or has no name")
        key, name = _key(asked.id), action_name(asked.name)
        known = self._asked.get((key, name))
        if asked.echo and known and not self.calls[known[0]].answered:
            return
        params = self._intake.arguments(name, "" if asked.arguments is None else asked.arguments)
        if key and known:
            at, earlier = known
            again = not self.calls[at].answered or (earlier == reply and isinstance(reply, str))
            if again and self.calls[at].params == params:
                self._intake.remark(REPEATED)
                return
        if reply != self._reply:
            self._turn, self._reply = self._turn + 1, reply
        for queue in (self._waiting["id", key], self._waiting["name", name], self._waiting["", ""]):
            if queue and self.calls[queue[0]].turn != self._turn:
                queue.clear()  # logs reuse ids, and an old call must not take a new one's result
            queue.append(len(self.calls))
        self._asked[key, name] = len(self.calls), reply
        self.ids.append(key)
        read_only = self._read_only.get(name)
        self.calls.append(
            Call(name, params, ok=False, turn=self._turn, read_only=read_only, answered=False)
        )

    def _answer(self, answer: Answered) -> None:
        self.has_results = True
        key = _key(answer.id)
        at = self._first_waiting("id", key) if key else None
        if at is None and key not in self._answered:
            named = isinstance(answer.name, str)
            at = self._first_waiting(*(("name", action_name(answer.name)) if named else ("", "")))
            if at is not None and key and self.ids[at] and not answer.id_is_a_guess:
                at = None
        if at is None:
            self._intake.remark(REPEATED if key in self._answered else _ORPHANS)
            return
        self._answered.update([key] if key else ())
        self.calls[at] = self._intake.answered(self.calls[at], answer.result, answer.failed)

    def _first_waiting(self, by: str, key: str) -> int | None:
        queue = self._waiting[by, key]
        while queue and self.calls[queue[0]].answered:
            queue.popleft()
        return queue[0] if queue else None


def _key(identifier: Any) -> str:
    return "" if identifier is None else str(identifier)


def _layers(item: Node) -> Iterator[Node]:
    yield item
    for path in _ENVELOPES:
        if path[0] in item and isinstance(inner := dig(item, *path), dict):
            # Cursor keeps the role outside the message.
            yield {"role": item["role"]} | inner if "role" in item else inner


def _events(node: Node, message: Message) -> list[Event]:
    for dialect, read in MESSAGES.items():
        try:
            events = list(read(node))
        except (TypeError, AttributeError, KeyError):
            return [Asked(None, None, None)]
        if events:
            if any(isinstance(event, Asked | Answered) for event in events):
                message.dialects.add(dialect)
            return events
    return []


def _with_parts(node: Node, own: list[Event], message: Message) -> list[Event]:
    """A message's own events and those of its parts, which may say the same in another dialect."""
    parts = None if "info" in node else first_of(node, "parts", "content")  # OpenCode reads its own
    parts = dicts_in(parts) + dicts_in(node.get("toolInvocations"))
    answers = [event for event in own if isinstance(event, Answered)]
    if any(answer.id is not None and not answer.id_is_a_guess for answer in answers):
        return own  # its content is the result, whatever that looks like
    asked = {_key(event.id) for event in own if isinstance(event, Asked)} - {""}
    inner = [
        event
        for part in parts
        for event in _events(part, message) or skipped_in(part)
        if not (isinstance(event, Asked) and _key(event.id) in asked)
    ]
    if any(isinstance(event, Answered) for event in inner):
        own = [event for event in own if event not in answers]
    events = own + inner
    return events + list(skipped_in(node)) if all(isinstance(e, Said) for e in events) else events
