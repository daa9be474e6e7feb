"""Whose turn it is: a plan's, that of reading ahead, or else the model's.

A plan takes a conversation from its first turn or not at all, and gives it up for good at the first
turn that it cannot take. Its calls and their results stay in the conversation as the assistant's
own, so the model sees all that has been done.
"""

import json
import logging
import time
from collections.abc import Collection
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, NamedTuple

from jsonschema import Draft202012Validator, validators
from referencing import Registry

from bpop.learning.reading_ahead import ReadAhead, learn_reads
from bpop.plan.evaluate import Unbound
from bpop.traces.readers import read_traces
from bpop.traces.selection import effects_of
from executors.proxy.conversation import AHEAD, PLAN, Conversation, OwnCall, Terms, signed
from executors.proxy.evidence import Evidence
from executors.proxy.plans import Match, Plans, planned_turns, start_of
from executors.proxy.settings import Settings

MAX_AT_ONCE = 100  # calls in one reply
MAX_AHEAD = 30  # reads in one conversation

Wanted = list[tuple[str, dict[str, Any]]]

log = logging.getLogger(__name__)


class Decision(NamedTuple):
    calls: list[OwnCall]  # with none, the turn is the model's
    pause: float = 0.0


class Answerer:
    def __init__(self, settings: Settings, plans: Plans, evidence: Evidence) -> None:
        self._plans, self._evidence, self._confirmed = plans, evidence, [*settings.reads]
        self._ahead: ReadAhead | None = None
        if settings.read_ahead:
            traces = read_traces(list(settings.read_ahead))
            effects = effects_of(traces, settings.reads, ())
            self._ahead = learn_reads(traces, effects.only_reads)
            self._confirmed += [tool for tool, reads in effects.known.items() if reads]
            for tool in (t for t in self._ahead.tools if not _among(t, self._confirmed)):
                log.warning("To read %s ahead, confirm that it only reads: --reads %s", tool, tool)

    def decide(self, conversation: Conversation, prefix: str) -> Decision:
        if not conversation.terms.tools or not conversation.can_be_answered:
            return Decision([])
        began, pause = int(time.time()), 0.0
        if match := self._plans.match(conversation):
            kind, began = PLAN, start_of(conversation) or began
            wanted, pause = self._planned(conversation, match, began)
        else:
            kind, wanted = AHEAD, self._read_ahead(conversation)
        terms = conversation.terms
        allowed = [call for call in wanted if terms.allowed is None or call[0] in terms.allowed]
        chosen = allowed[: MAX_AT_ONCE if terms.parallel else 1]
        return Decision(signed(chosen, conversation.digest, prefix, kind, began), pause)

    def _planned(
        self, conversation: Conversation, match: Match, began: int
    ) -> tuple[Wanted, float]:
        turns = planned_turns(conversation)
        if len(conversation.said) > 1 or len(turns) < len(conversation.turns):
            return [], 0.0
        if not may_act(conversation, match):
            return [], 0.0
        if not (self._evidence.is_trusted(match) if turns else self._evidence.lets_act(match)):
            return [], 0.0
        try:
            return next_calls(match, conversation, began)
        except Unbound:
            return [], 0.0

    def _read_ahead(self, conversation: Conversation) -> Wanted:
        terms = conversation.terms
        if not self._ahead or terms.thinks_first or terms.allowed is not None:
            return []
        made = sum(len(turn.calls) for turn in conversation.turns if turn.maker)
        calls = [call.logged() for call in conversation.calls]
        reads = self._ahead.reads(calls, "\n".join(conversation.said))
        wanted = [(read.action, dict(read.params or {})) for read in reads]
        safe = (c for c in wanted if c[0] in terms.reads or _among(c[0], self._confirmed))
        return [call for call in safe if _fits(terms, *call)][: max(MAX_AHEAD - made, 0)]


def next_calls(match: Match, conversation: Conversation, began: int) -> tuple[Wanted, float]:
    """The plan's frontier after its own turns, and the pause before it. Raises `Unbound`."""
    plan, progress = match.course.plan, match.progress(planned_turns(conversation), began)
    due = progress.next_calls()
    writing = not match.course.writing.isdisjoint(call.step for call in due)
    coming = [call for call in progress.coming() if call.is_exact] if writing else []
    for step, params in [(c.step, c.params) for c in due] + [(c.step, c.params) for c in coming]:
        if not _fits(conversation.terms, plan.tool(step), params):
            raise Unbound(f"{step}: its arguments do not fit the tool that the agent offers")
    pause = min((call.pause for call in due), default=0.0)
    return [(plan.tool(call.step), call.params) for call in due if call.pause == pause], pause


def may_act(conversation: Conversation, match: Match) -> bool:
    """Whatever an assistant said before the request may tell of work that is done."""
    plan, tools = match.course.plan, conversation.terms.tools
    is_fresh = conversation.is_plain and all(turn.said for turn in conversation.turns)
    return is_fresh and all(plan.tool(action) in tools for action in plan.actions)


def _among(tool: str, patterns: Collection[str]) -> bool:
    return any(tool == pattern or fnmatchcase(tool, pattern) for pattern in patterns)


def _fits(terms: Terms, tool: str, params: dict[str, Any]) -> bool:
    """An argument that a schema does not name would be ignored, which is no better than refused."""
    if (schema := terms.tools.get(tool)) is None:
        return False
    is_closed = "properties" in schema and not schema.get("additionalProperties")
    is_named = not is_closed or params.keys() <= schema["properties"].keys()
    return is_named and _validator(json.dumps(schema)).is_valid(params)


@lru_cache(maxsize=512)
def _validator(text: str) -> Any:
    """With an empty registry, a reference to a URL is an error, and is not fetched."""
    schema = json.loads(text)
    return validators.validator_for(schema, Draft202012Validator)(schema, registry=Registry())
