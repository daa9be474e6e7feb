"""What a run has done so far, as a fold over its events. The same fold reads a journal back.

    intent ─▶ sent ─┬─ done ───────────────────▶ done
                    ├─ returned ─▶ returned ── ready ─▶ done
                    ├─ busy ─────▶ deferred ── intent ─▶ sent
                    ├─ refused ──▶ failed
                    └─ lost ─────▶ doubt ───── intent ─▶ sent, if it has a token

Once an attempt is lost, only a reply that shows success, or the operator, ends the doubt.
"""

from dataclasses import dataclass
from typing import Any, Literal

State = Literal["sent", "deferred", "doubt", "failed", "returned", "done"]
Event = dict[str, Any]


@dataclass(slots=True)
class Call:
    """One go at an action, however many attempts it takes."""

    action: str
    tool: str
    params: dict[str, Any]
    token: str | None
    start: float
    inputs: dict[str, Any] | None = None  # as the planner chose them; None for the plan's own call
    state: State = "sent"
    end: float | None = None
    result: Any = None
    error: str | None = None
    doubted: bool = False
    took_effect: bool = False  # stays true if the operator later gives the call up


class Ledger:
    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.latest: dict[str, Call] = {}
        self.blackboard: dict[str, Any] = {}  # each finished action's result, by its name
        self.planner_calls = 0
        self.tokens: int | None = None
        self.fallbacks: list[list[str]] = []  # for each, the actions that had failed
        self.seconds = 0.0

    def apply(self, event: Event) -> None:
        self.seconds = event["at"]
        match event["event"]:
            case "planned":
                self.planner_calls += 1
                if event["tokens"] is not None:
                    self.tokens = (self.tokens or 0) + event["tokens"]
            case "fallback":
                self.fallbacks.append(event["actions"])
            case "intent":
                self._open(event).state = "sent"
            case _:
                self._settle(self.latest[event["action"]], event)

    def recover(self) -> None:
        """After a crash, nobody knows what became of the calls that were out."""
        for call in self.latest.values():
            if call.state == "sent":
                call.state, call.doubted = "doubt", True
                call.error = "the run ended while this call was in flight"

    def unfinished(self, action: str) -> Call | None:
        """The call to carry on with, if `action` was begun and has neither worked nor failed."""
        call = self.latest.get(action)
        return call if call and call.state not in ("done", "failed") else None

    def _open(self, event: Event) -> Call:
        action = event["action"]
        if not (call := self.unfinished(action)):
            call = Call(action, event["tool"], event["params"], event["token"], event["at"])
            call.inputs = event.get("inputs")
            self.calls.append(call)
            self.latest[action] = call
        return call

    def _settle(self, call: Call, event: Event) -> None:
        kind = event["event"]
        call.end, call.error = event["at"], event.get("error")
        call.result = event.get("result", call.result)
        call.took_effect |= kind in ("returned", "done")
        if kind in ("returned", "unready"):
            call.state, call.doubted = "returned", False
        elif kind in ("done", "ready"):
            call.state, call.doubted = "done", False
            self.blackboard[call.action] = call.result
        elif kind == "cleared":
            call.state, call.doubted = "failed", False
        elif kind == "lost" or call.doubted:
            call.state, call.doubted = "doubt", True
        else:
            call.state = "deferred" if kind == "busy" else "failed"
