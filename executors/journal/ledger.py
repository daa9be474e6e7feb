"""What a run has done so far, as a fold over its events. The same fold reads a journal back.

    intent ─▶ sent ─┬─ done ───────────────────▶ done
                    ├─ returned ─▶ returned ── ready ─▶ done
                    ├─ busy ─────▶ deferred ── intent ─▶ sent
                    ├─ refused ──▶ failed
                    └─ lost ─────▶ doubt ───── intent ─▶ sent, if it has a token

Once an attempt is lost, only a reply that shows success, or the operator, ends the doubt.

Most steps are one call, and over when it is done. One with a loop, an `until` or an `expect` names
itself in its calls' intents, and is over at `finished`. A loop begins with `looping`; in a body,
its elements come one by one, each as an `element`. A read with pages makes a call for each, and
ends with `paged`.
"""

import re
from dataclasses import dataclass
from typing import Any, Literal, Self

from bpop.errors import InputError
from bpop.plan.pages import merged

State = Literal["sent", "deferred", "doubt", "failed", "returned", "done"]
Event = dict[str, Any]


def call_name(step: str, position: int) -> str:
    """The name of one call of a loop."""
    return f"{step}[{position}]"


def page_name(call: str, number: int) -> str:
    """The name of the call for one page, counting from 1."""
    return f"{call}[page {number}]" if number > 1 else call


def step_of(call: str) -> str:
    return re.sub(r"(\[\d+\])?(\[page \d+\])?$", "", call, count=1)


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
    step: str | None = None  # where the call's result is not by itself the step's


class Ledger:
    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.latest: dict[str, Call] = {}
        self.blackboard: dict[str, Any] = {}  # each finished action's result, by its name
        self.begun: set[str] = set()  # the steps that have sent a call
        self.skipped: dict[str, None] = {}
        self.elements: dict[str, list[Any]] = {}  # of each loop
        self._paged: dict[str, Event] = {}  # by the first page's call
        self.answers: dict[str, Any] = {}  # the planner's, by slot
        self.planner_calls = 0
        self.tokens: int | None = None
        self.fallbacks: list[list[str]] = []  # for each, the actions that had failed
        self.seconds = 0.0

    @classmethod
    def of(cls, events: list[Event], source: str) -> Self:
        ledger = cls()
        for number, event in enumerate(events, 2):
            try:
                ledger.apply(event)
            except (LookupError, TypeError) as error:
                raise InputError(f"{source}, line {number}: damaged: {error!r}") from None
        return ledger

    def apply(self, event: Event) -> None:
        self.seconds = event["at"]
        match event["event"]:
            case "planned" | "answered":
                self.answers |= event.get("values", {})
                self.planner_calls += 1
                if event["tokens"] is not None:
                    self.tokens = (self.tokens or 0) + event["tokens"]
            case "fallback":
                self.fallbacks.append(event["actions"])
            case "skipped":
                self.skipped[event["action"]] = None
            case "looping":
                self.elements[event["action"]] = event["elements"]
            case "element":
                self.elements[event["action"]] = [*self.elements[event["action"]], event["element"]]
            case "paged":
                self._paged[event["action"]] = event
            case "finished":
                self._finish(event["action"])
            case "reopened":
                self._reopen(event["actions"])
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

    def unsettled(self) -> list[Call]:
        return [call for call in self.latest.values() if call.state not in ("done", "failed")]

    def result(self, call: str) -> Any:
        """With its further pages, if it has any."""
        if not (paged := self._paged.get(call)):
            return self.latest[call].result
        pages = (self.latest[page_name(call, n + 1)].result for n in range(paged["pages"]))
        return merged(tuple(paged["items"]), list(pages))

    def _finish(self, step: str) -> None:
        if step in self.elements:
            names = (call_name(step, at) for at in range(len(self.elements[step])))
            self.blackboard[step] = list(map(self.result, names))
        else:
            self.blackboard[step] = self.result(step)

    def _reopen(self, steps: list[str]) -> None:
        """Forget what these reads gave, so that they are made again."""
        for step in steps:
            self.blackboard.pop(step, None)
            self.elements.pop(step, None)
            self.begun.discard(step)
        for call in [c for c in self.latest.values() if (c.step or c.action) in steps]:
            del self.latest[call.action]
            self._paged.pop(call.action, None)

    def _open(self, event: Event) -> Call:
        action = event["action"]
        if not (call := self.unfinished(action)):
            call = Call(action, event["tool"], event["params"], event["token"], event["at"])
            call.inputs, call.step = event.get("inputs"), event.get("step")
            self.begun.add(call.step or action)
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
            if not call.step:
                self.blackboard[call.action] = call.result
            elif call.step in self.blackboard:  # the operator has given its result again
                self._finish(call.step)
        elif kind == "cleared":
            call.state, call.doubted = "failed", False
        elif kind == "lost" or call.doubted:
            call.state, call.doubted = "doubt", True
        else:
            call.state = "deferred" if kind == "busy" else "failed"
