"""A conversation as the proxy sees it, whichever API it came by.

The proxy remembers nothing that it needs. The id of each call that it makes holds the time at which
its plan began, and a digest of the call and of all that came before. So any replica can tell which
calls are the proxy's, and whether anything before them has since been edited or dropped.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from bpop.plan.progress import Answer
from bpop.traces.failure import failure_in
from bpop.traces.model import Call
from bpop.traces.readers.payloads import arguments_of, result_of, text_of
from bpop.traces.readers.saved import cut_in

MARK = "_bpop_"  # in every id that the proxy makes
PLAN, AHEAD = "p", "r"  # why a call was made

_OWN = re.compile(rf"[a-z]+{MARK}([{PLAN}{AHEAD}])([\da-f]{{8}})[\da-f]{{16}}")


class OwnCall(NamedTuple):
    id: str
    tool: str
    params: dict[str, Any]


@dataclass
class ToolCall:
    id: str
    tool: str
    arguments: Any  # as the API has them
    content: Any = None
    flagged: bool = False  # as an error, by the agent's host
    answered: bool = False

    @cached_property
    def params(self) -> dict[str, Any] | None:
        return arguments_of(self.arguments)

    @cached_property
    def answer(self) -> Answer:
        """As a log's reader would have it, since plans are learned from that. A cut one fails."""
        result, marked = result_of(self.content)
        failure = failure_in(result)
        if failure is None and (marked or self.flagged or cut_in(result)):
            failure = text_of(self.content)[:500]
        return Answer(result, failure)

    def logged(self) -> Call:
        is_ok = self.answered and self.answer.failure is None
        return Call(self.tool, self.params, self.answer.result, is_ok, answered=self.answered)


@dataclass
class Turn:
    """One reply of the model, or of the proxy."""

    before: bytes  # the digest of the conversation up to it
    said: int  # the user's messages by then
    calls: list[ToolCall] = field(default_factory=list)

    @property
    def maker(self) -> tuple[str, int] | None:
        """`PLAN` or `AHEAD`, with the time in its ids, if the proxy made it."""
        found = _OWN.fullmatch(self.calls[0].id) if self.calls else None
        return (found[1], int(found[2], 16)) if found else None

    @property
    def is_intact(self) -> bool:
        if not (maker := self.maker):
            return True
        calls = ((call.tool, call.params or {}) for call in self.calls)
        prefix = self.calls[0].id.partition(MARK)[0]
        return [own.id for own in signed(calls, self.before, prefix, *maker)] == [
            c.id for c in self.calls
        ]


@dataclass
class Terms:
    """What a request allows its reply to be."""

    tools: Mapping[str, Any] = field(default_factory=dict)  # each one's schema
    allowed: set[str] | None = None  # by `tool_choice`; None allows all
    parallel: bool = True
    reads: set[str] = field(default_factory=set)  # the tools that it declares to read
    thinks_first: bool = False  # a reply of ours would switch the model's thinking off


class Conversation:
    """An API's reader calls `system`, `user`, `assistant` and `result`, in the messages' order."""

    def __init__(self) -> None:
        self.said: list[str] = []
        self.turns: list[Turn] = []
        self.terms = Terms()
        self.is_whole = True  # not if the provider holds a part, or a result lacks its call
        self.is_plain = True  # not if the user sent more than text, or the system spoke after them
        self._awaits_reply = False
        self._digest = hashlib.blake2b(digest_size=16)

    @property
    def digest(self) -> bytes:
        return self._digest.digest()

    @property
    def calls(self) -> list[ToolCall]:
        return [call for turn in self.turns for call in turn.calls]

    @property
    def can_be_answered(self) -> bool:
        """Whether it is the assistant's turn, and nothing is missing or has been changed."""
        is_ready = self.is_whole and self._awaits_reply and all(c.answered for c in self.calls)
        return is_ready and all(turn.is_intact for turn in self.turns)

    def user(self, content: Any) -> None:
        parts = content if isinstance(content, list) else [content]
        self.is_plain &= all(isinstance(part, str) or "text" in part for part in parts)
        self.said.append(text_of(content))
        self._add("user", self.said[-1])

    def system(self) -> None:
        """After the request, such a message may be a summary of turns that were dropped."""
        self.is_plain &= not self.said

    def assistant(self, calls: Iterable[ToolCall] = (), *, continues: bool = False) -> None:
        """With `continues`, a reply that came just before is the same turn."""
        if not continues or self._awaits_reply or not self.turns:
            self.turns.append(Turn(self.digest, len(self.said)))
        for call in calls:
            self.turns[-1].calls.append(call)
            self._add("call", call.id)
        self._awaits_reply = False

    def result(self, call_id: str, content: Any, *, flagged: bool = False) -> None:
        calls = self.turns[-1].calls if self.turns else []
        if call := next((own for own in calls if own.id == call_id and not own.answered), None):
            call.content, call.flagged, call.answered = content, flagged, True
        self.is_whole &= call is not None
        self._add("result", text_of(content))

    def _add(self, kind: str, text: str) -> None:
        self._digest.update(f"{kind} {len(text)} {text}".encode(errors="replace"))
        self._awaits_reply = True


def signed(
    calls: Iterable[tuple[str, dict[str, Any]]], before: bytes, prefix: str, kind: str, began: int
) -> list[OwnCall]:
    """The calls with their ids, which are within the 40 characters that OpenAI allows."""
    listed = list(calls)
    # A client in JavaScript writes 2.0 back as 2.
    plain = json.loads(
        json.dumps(listed), parse_float=lambda text: int(n) if (n := float(text)) % 1 == 0 else n
    )
    content = before + json.dumps([kind, began, plain], sort_keys=True).encode()
    digests = (hashlib.blake2b(content + b"%d" % n, digest_size=8) for n in range(len(listed)))
    ids = (f"{prefix}{MARK}{kind}{began:08x}{digest.hexdigest()}" for digest in digests)
    return [OwnCall(own, *call) for own, call in zip(ids, listed, strict=True)]
