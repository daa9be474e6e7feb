"""What the proxy makes of a conversation that it has seen: a recorded run, and an outcome.

Nothing here decides a turn. It all happens on one thread of its own, after the reply has gone.
"""

import hashlib
import json
import time
import uuid
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

from bpop.files.storage import append_line
from bpop.learning.replay import check
from bpop.plan import commands
from bpop.plan.evaluate import Unbound
from bpop.privacy.redact import Redactor
from bpop.traces.effects import Effects
from bpop.traces.model import Trace, Traces
from bpop.traces.readers.prompts import prompt_in
from executors.journal.outcomes import FORMAT, MAX_TEXT
from executors.program.binding import secret_slots
from executors.proxy.answerer import may_act, next_calls
from executors.proxy.apis.common import Reply
from executors.proxy.conversation import Conversation, ToolCall, Turn
from executors.proxy.evidence import Evidence
from executors.proxy.plans import Match, Plans, planned_turns, start_of, time_text
from executors.proxy.settings import Settings
from executors.serving.masking import masked_calls
from executors.serving.recording import check_recording

MAX_TURNS = 10_000  # whose times and tokens are remembered
MAX_OPEN_BYTES = 32 * 2**20  # of the requests that end in a call; then the oldest is given up
IDLE_SECONDS = 600


@dataclass
class Exchange:
    """A request, and the reply that it got."""

    conversation: Conversation
    size: int
    keys: list[str] = field(repr=False)  # those in its headers, to be masked wherever they stand
    arrived: float = field(default_factory=time.time)
    replied: float = 0.0
    reply: Reply = Reply()  # noqa: RUF009 (a tuple)


@dataclass(slots=True)
class _Measures:
    asked: float | None = None
    replied: float | None = None
    answered: float | None = None  # when its calls' results came
    tokens: tuple[int, int] | None = None


class Witness:
    def __init__(self, settings: Settings, plans: Plans, evidence: Evidence) -> None:
        self._plans, self._evidence = plans, evidence
        self._record = settings.record and settings.record.absolute()
        self._effects = Effects(reads=settings.reads)
        self._marks = {k: v for plan in plans.by_name.values() for k, v in plan.marks.items()}
        self._measures: OrderedDict[bytes, _Measures] = OrderedDict()
        self._open: OrderedDict[bytes, Exchange] = OrderedDict()  # by the turn that each got
        self._open_bytes = 0
        if self._record:
            check_recording(self._record)

    def see(self, exchange: Exchange) -> None:
        conversation, reply = exchange.conversation, exchange.reply
        key = conversation.digest + reply.call_id.encode(errors="replace")
        own = self._measured(key)
        own.asked, own.replied, own.tokens = exchange.arrived, exchange.replied, reply.tokens
        for turn in conversation.turns[-1:]:
            earlier = self._measured(_key(turn))
            earlier.answered = earlier.answered or exchange.arrived
            self._close(_key(turn))
        if reply.is_final:
            self._conclude(exchange)
        elif self._record and conversation.calls:
            self._close(key)
            self._open[key] = exchange
            self._open_bytes += exchange.size
        self.give_up(time.time() - IDLE_SECONDS)

    def give_up(self, before: float) -> None:
        """Record as unfinished the conversations that have been silent since `before`."""
        while self._open:
            key, oldest = next(iter(self._open.items()))
            if oldest.replied > before and self._open_bytes <= MAX_OPEN_BYTES:
                return
            self._close(key)
            self._write_run(oldest, {"id": uuid.uuid4().hex[:12]}, self._redactor(oldest))

    def _close(self, key: bytes) -> None:
        if exchange := self._open.pop(key, None):
            self._open_bytes -= exchange.size

    def _measured(self, key: bytes) -> _Measures:
        if len(self._measures) >= MAX_TURNS:
            self._measures.popitem(last=False)
        return self._measures.setdefault(key, _Measures())

    def _conclude(self, exchange: Exchange) -> None:
        """The model has finished with the user's latest message."""
        conversation = exchange.conversation
        latest = [t for t in conversation.turns if t.said == len(conversation.said) and t.calls]
        match = self._plans.match(conversation) if len(conversation.said) == 1 else None
        match = match if match and may_act(conversation, match) else None
        if not latest and not match:
            return
        redact = self._redactor(exchange)
        found: dict[str, Any] = {"id": uuid.uuid4().hex[:12], "plan": match and match.name}
        found["turns_spared"] = sum(bool(turn.maker) for turn in latest)
        if match:
            acted = bool(planned_turns(conversation))
            found |= self._acted(match, conversation) if acted else self._shadowed(match, exchange)
        found["reason"] = redact(found.get("reason", ""))[:MAX_TEXT]
        outcome = {"format": FORMAT, "at": round(exchange.replied, 3), **found}
        outcome["status"] = outcome.pop("plan_status", "")
        if not match:
            is_first = not _continues(conversation)
            outcome["unmatched"] = (
                redact(conversation.said[0])[:MAX_TEXT] if is_first and conversation.said else ""
            )
        self._evidence.add(outcome | {"calls": 0, "model_calls": 0})
        if conversation.calls:
            self._write_run(exchange, found, redact)

    def _acted(self, match: Match, conversation: Conversation) -> dict[str, Any]:
        try:
            left, _ = next_calls(match, conversation, start_of(conversation))
        except Unbound as doubt:
            return {"plan_status": "handed_back", "reason": str(doubt)}
        if left:
            return {
                "plan_status": "handed_back",
                "reason": f"the model took over before {left[0][0]}",
            }
        later = (call for turn in conversation.turns if not turn.maker for call in turn.calls)
        if write := next((call for call in later if self._writes(call, conversation)), None):
            return {"plan_status": "handed_back", "reason": f"the model went on to {write.tool}"}
        return {"plan_status": "success"}

    def _writes(self, call: ToolCall, conversation: Conversation) -> bool:
        name = commands.named(call.tool, call.params)
        return call.tool not in conversation.terms.reads and not self._effects.only_reads(name)

    def _shadowed(self, match: Match, exchange: Exchange) -> dict[str, Any]:
        conversation = exchange.conversation
        verdict, reason = self._compared(match, exchange)
        shadow = {
            "version": match.version,
            "case": conversation.digest.hex(),
            "verdict": verdict,
            "audit": self._evidence.is_trusted(match),
            "risk": self._evidence.risk,
            "turns": sum(bool(turn.calls) for turn in conversation.turns),
        }
        return {"plan_status": "shadow", "reason": reason, "shadow": shadow}

    def _compared(self, match: Match, exchange: Exchange) -> tuple[str, str]:
        """A model that writes nothing may be refusing, and then makes too few reads to tell."""
        conversation, plan = exchange.conversation, self._plans.by_name[match.name]
        calls = [call.logged() for call in conversation.calls]
        if not any(call.ok for call in calls):
            return "different", "the model made no call that worked"
        run = Trace(calls, fields={"now": time_text(self._began(exchange))}, request=match.request)
        for own in check(plan, Traces([run]), reads=self._effects.reads).verdicts:
            is_idle = not any(self._writes(call, conversation) for call in conversation.calls)
            if own.outcome == "unsettled" and is_idle and plan.writes:
                return "different", f"the model wrote nothing, and {own.reason}"
            return "more" if own.surplus else own.outcome, own.reason
        return "unsettled", "the model's calls could not be read"

    def _began(self, exchange: Exchange) -> float:
        asked = (self._measures.get(_key(turn)) for turn in exchange.conversation.turns)
        return next((own.asked for own in asked if own and own.asked), exchange.arrived)

    def _redactor(self, exchange: Exchange) -> Redactor:
        conversation, known = exchange.conversation, list(exchange.keys)
        if match := self._plans.match(conversation):
            hidden = secret_slots(match.course.plan)
            known += [value for name, value in match.slots.items() if name in hidden]
        redact = Redactor(known, self._marks)
        redact.learn([conversation.said, [[c.params, c.answer.result] for c in conversation.calls]])
        return redact

    def _write_run(self, exchange: Exchange, found: dict[str, Any], redact: Redactor) -> None:
        if not self._record:
            return
        conversation = exchange.conversation
        calls = [call for turn in conversation.turns for call in self._traced(turn, conversation)]
        writes = [call for call in calls if not self._effects.only_reads(call["action"])]
        status = "success" if all(call["ok"] for call in (*writes[-1:], *calls[-1:])) else "failed"
        first = next(turn for turn in conversation.turns if turn.calls)
        record = {
            "format": 1,
            **found,
            "conversation": hashlib.sha256(_key(first)).hexdigest()[:16],
            "continues": _continues(conversation) and exchange.reply.is_final,
            "request": redact(
                "\n".join(filter(None, (prompt_in(own).text for own in conversation.said)))
            ),
            "status": status if exchange.reply.is_final else "unfinished",
            "now": time_text(self._began(exchange)),
            "ended": exchange.replied,
            **self._tokens(exchange),
            "calls": [_set(call) for call in masked_calls(calls, redact)],
        }
        append_line(self._record, json.dumps(_set(record), ensure_ascii=False))

    def _traced(self, turn: Turn, conversation: Conversation) -> list[dict[str, Any]]:
        measures = self._measures.get(_key(turn)) or _Measures()
        start, end = measures.replied, measures.answered
        # A client may act on a stream before that has closed.
        times = {"start": min(start, end), "end": end} if start and end else {}
        return [
            {
                "action": call.tool,
                "params": call.params,
                "result": call.answer.result,
                "ok": call.answered and call.answer.failure is None,
                "read_only": call.tool in conversation.terms.reads or None,
                "by": "plan" if turn.maker else "agent",
                **times,
            }
            for call in turn.calls
        ]

    def _tokens(self, exchange: Exchange) -> dict[str, int]:
        """Only if the provider's count of every turn was seen here."""
        turns = (turn for turn in exchange.conversation.turns if turn.said and not turn.maker)
        counts = [(self._measures.get(_key(turn)) or _Measures()).tokens for turn in turns]
        known = [own for own in (*counts, exchange.reply.tokens) if own]
        if len(known) <= len(counts):
            return {}
        read, written = map(sum, zip(*known, strict=True))
        return {"tokens": read + written, "input_tokens": read, "output_tokens": written}


def _key(turn: Turn) -> bytes:
    return turn.before + (turn.calls[0].id if turn.calls else "").encode(errors="replace")


def _continues(conversation: Conversation) -> bool:
    """Whether calls were made for an earlier message too, and so a shorter run was recorded."""
    return any(turn.calls and turn.said < len(conversation.said) for turn in conversation.turns)


def _set(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}
