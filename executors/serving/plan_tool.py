"""A plan as one tool call, and what happens when that call does not finish the task.

An agent that is handed a run back calls the tool again with the same arguments, and with whatever
the run lacked. That continues the run from its journal, so no write is repeated; the same holds for
a host that gave up waiting and tries again. A run is not continued once what it read may be out of
date. If it wrote anything, the agent is told so once before the plan starts over.
"""

import asyncio
import contextlib
import copy
import os
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import executors
from bpop.errors import InputError
from bpop.plan.model import Plan
from bpop.plan.request import stated_in
from bpop.plan.values import same
from executors.backends import Backend
from executors.engine.summary import Report
from executors.journal.ledger import Event
from executors.program.binding import SLOT_VARIABLE, slots_of
from executors.serving.recording import Recorder, Run
from executors.serving.schema import (
    REQUEST,
    argument_name,
    check_arguments,
    description_of,
    respelled,
    schema_of,
)

Outcome = dict[str, Any]
Progress = Callable[[float, float | None, str | None], Awaitable[None]]

FRESH_SECONDS = 1_800  # for so long, a run may go on from what it read
MAX_UNFINISHED = 100

_ANSWER = (
    "Call {name} again with the same arguments and a value for each of `needs`. "
    "It then goes on from here, and repeats nothing."
)
_READ = (
    "Nothing was done. If {name}, as described, does all that is asked and nothing else, call it "
    "again with a value for each of `needs`. If not, use the other tools."
)
_CHECK = "The calls `in_doubt` may have taken effect. Look before you repeat one, or go on."
_FINISH = "Finish the task with the other tools. The calls that are `ok` are done: repeat none."


@dataclass(eq=False)
class _Unfinished:
    arguments: dict[str, Any]
    report: Report
    run: Run
    wrote: bool
    expires: float = field(default_factory=lambda: time.monotonic() + FRESH_SECONDS)

    @property
    def settled(self) -> dict[str, Any]:
        """The arguments that the run is bound to."""
        return {k: v for k, v in self.arguments.items() if k not in self.report["needs"]}


class PlanTool:
    """`plan` has a name, and `backend` is open. `options` are those of `executors.run`.

    `spell` makes an argument's name of a slot's.
    """

    def __init__(
        self,
        plan: Plan,
        backend: Backend,
        recorder: Recorder,
        spell: Callable[[str], str] = argument_name,
        **options: Any,
    ) -> None:
        self._plan, self._backend, self._recorder = plan, backend, recorder
        self._fixed, self._options = dict(options.pop("slots", None) or {}), options
        self.name = str(plan.name)
        try:
            self._slots = slots_of(plan, backend.registry)
        except InputError as error:
            raise InputError(f"the plan {self.name}: {error}") from None
        self.description = description_of(plan, backend.registry)
        self.schema, self._names = respelled(schema_of(plan, backend.registry, self._fixed), spell)
        self.read_only = not any(self._writes(plan.tool(action)) for action in plan.actions)
        self._unfinished: deque[_Unfinished] = deque(maxlen=MAX_UNFINISHED)
        self._running: dict[asyncio.Task[Outcome], asyncio.Event] = {}

    @property
    def is_running(self) -> bool:
        return bool(self._running)

    async def call(self, arguments: Mapping[str, Any], progress: Progress | None = None) -> Outcome:
        """Raises `InputError`, before any call, if the arguments will not do."""
        given = {name: value for name, value in arguments.items() if value is not None}
        if stopping := [task for task, stop in self._running.items() if stop.is_set()]:
            await asyncio.wait(stopping)  # this may be the retry of one of them
        check_arguments(given, self.schema)
        given = {slot: given[name] for slot, name in self._names.items() if name in given}
        stop = asyncio.Event()
        task = asyncio.create_task(self._run(given, stop, progress))
        self._running[task] = stop
        task.add_done_callback(self._running.pop)
        try:
            return await asyncio.shield(task)
        except asyncio.CancelledError:
            stop.set()
            raise

    def outdate(self) -> None:
        """Something has changed the world since the unfinished runs read it."""
        for unfinished in self._unfinished:
            unfinished.expires = 0

    async def settle(self, seconds: float = 1.0) -> None:
        """Stop the runs. A call that does not end in `seconds` is left in doubt."""
        for stop in self._running.values():
            stop.set()
        while self._running:  # a run lets go of its calls only when it is cancelled twice
            _, late = await asyncio.wait(list(self._running), timeout=seconds)
            for task in late:
                task.cancel()
            seconds = 0.05

    async def _run(
        self, given: dict[str, Any], stop: asyncio.Event, progress: Progress | None
    ) -> Outcome:
        earlier = self._to_continue(given)
        chosen = given.keys() - self._slots.keys() - {REQUEST}
        if chosen and not earlier:
            names = ", ".join(sorted(self._names[name] for name in chosen))
            raise InputError(f"leave out {names}, unless a reply has said that the run needs it")
        slots = self._fixed | {k: v for k, v in given.items() if k in self._slots or k in chosen}
        for name, slot in self._slots.items():
            value = slots.get(name, os.environ.get(SLOT_VARIABLE.format(name)))
            self._recorder.learn_secret("secret" if slot.secret else name, value)
        request = given.get(REQUEST)
        run = self._recorder.start_plan(self.name, request, earlier.run if earlier else None)
        status = "interrupted"
        try:
            if unstated := self._unstated(given):
                status = "handed_back"
                return self._refusal(unstated)
            async with _Reporter(self._plan, progress, earlier) as on_event:
                report = await executors.run_async(
                    self._plan,
                    self._watched(run),
                    request=request if self._plan.decides else None,  # else a planner reads it
                    slots=slots,
                    resume=earlier and earlier.report["id"],
                    on_event=on_event,
                    stop=stop,
                    **self._options,
                )
            status = report["status"]
            run.journal, run.reason = report["id"], report["error"] or ""
        except InputError:
            status = "failed"
            if earlier:
                self._unfinished.append(earlier)
            raise
        finally:
            self._recorder.end_plan(run, status)
        if status != "success" and report["id"]:
            wrote = any(self._writes(call["action"]) for call in _effective(report))
            self._unfinished.append(_Unfinished(given, report, run, wrote))
            if earlier and not report["needs"] and report["pending"] == earlier.report["pending"]:
                self._unfinished[-1].expires = 0  # it is stuck
        return self._outcome(report, continued=bool(earlier))

    def _unstated(self, given: dict[str, Any]) -> list[str]:
        """The slots that the schema left to the request, which does not settle them."""
        request = given.get(REQUEST, "")
        counts = {
            name: len(stated_in(request, slot.contexts))
            for name, slot in self._slots.items()
            if name in self._names and name not in given and not slot.ask
        }
        return [
            n
            for n, count in counts.items()
            if count > 1 or (not count and self._slots[n].default is None)
        ]

    def _refusal(self, slots: list[str]) -> Outcome:
        unstated = [self._names[slot] for slot in slots]
        return {
            "status": "handed_back",
            "error": f"the request does not state exactly one {' and one '.join(unstated)}",
            "next": _ANSWER.format(name=self.name),
            "needs": {name: self.schema["properties"][name] for name in unstated},
            "pending": list(self._plan.actions),
            "in_doubt": [],
            "calls": [],
        }

    def _to_continue(self, given: dict[str, Any]) -> _Unfinished | None:
        for earlier in reversed(self._unfinished):
            answers = earlier.report["needs"].keys() & given.keys()
            if not self._agrees(given, earlier):
                continue
            if left_out := [self._names[k] for k in earlier.settled if k not in given]:
                if not (answers and earlier.wrote) or time.monotonic() > earlier.expires:
                    continue
                raise InputError(
                    f"to go on with the run that was handed back, give {', '.join(left_out)} again"
                )
            self._unfinished.remove(earlier)
            if time.monotonic() <= earlier.expires and (answers or earlier.wrote):
                return earlier
            if earlier.wrote:
                steps = ", ".join(call["step"] for call in _effective(earlier.report))
                raise InputError(
                    "Nothing was done. An earlier call with these arguments stopped after "
                    f"{steps}, and can no longer go on. Finish that task with the other tools; or, "
                    f"if this is a new task, call {self.name} once more to start it."
                )
        return None

    def _agrees(self, given: dict[str, Any], earlier: _Unfinished) -> bool:
        """Whether `given` changes nothing that the earlier run may have acted on."""
        settled, slots = earlier.settled, self._slots

        def is_open(name: str) -> bool:
            asked = name in slots and slots[name].ask and not slots[name].contexts
            return name in earlier.report["needs"] or bool(asked and slots[name].default is None)

        return all(same(v, settled[k]) if k in settled else is_open(k) for k, v in given.items())

    def _watched(self, run: Run) -> Backend:
        """The backend, with its calls recorded in `run`."""

        async def call(tool: str, params: dict[str, Any]) -> Any:
            calling = self._backend.call(tool, params)
            return await self._recorder.watch(run, "plan", tool, params, calling)

        watched = copy.copy(self._backend)
        vars(watched)["call"] = call
        return watched

    def _writes(self, tool: str) -> bool:
        known = self._backend.registry.tools  # a server may have withdrawn the tool
        return tool not in known or not known[tool].read_only

    def _outcome(self, report: Report, *, continued: bool) -> Outcome:
        shown = ("action", "params", "ok", "result", "error")
        outcome: Outcome = {"status": report["status"], "id": report["id"]}
        if report["status"] != "success":
            advice = _CHECK if report["in_doubt"] else _ANSWER if report["needs"] else _FINISH
            if not report["id"]:
                advice = _READ if report["needs"] else _FINISH
            outcome |= {
                "error": report["error"],
                "next": advice.format(name=self.name),
                "needs": {self._names.get(k, k): own for k, own in report["needs"].items()},
                "pending": report["pending"],
                "in_doubt": report["in_doubt"],
            }
        calls = [{key: call[key] for key in shown if key in call} for call in report["calls"]]
        return outcome | ({"continued": True} if continued else {}) | {"calls": calls}


class _Reporter:
    """Turns a run's events into progress, in order, without ever holding the run up."""

    def __init__(self, plan: Plan, progress: Progress | None, earlier: _Unfinished | None) -> None:
        self._progress, self._total = progress, len(plan.actions)
        self._pending = set(earlier.report["pending"] if earlier else plan.actions)
        self._over: asyncio.Queue[tuple[int, str] | None] = asyncio.Queue()

    async def __aenter__(self) -> Callable[[Event], None]:
        self._sender = asyncio.create_task(self._send())
        return self._note

    async def __aexit__(self, *_: object) -> None:
        self._over.put_nowait(None)
        await self._sender

    def _note(self, event: Event) -> None:
        is_over = event["event"] in ("done", "ready", "skipped", "finished")
        if is_over and event.get("action") in self._pending:
            self._pending.remove(event["action"])
            self._over.put_nowait((self._total - len(self._pending), event["action"]))

    async def _send(self) -> None:
        while self._progress and (over := await self._over.get()):
            with contextlib.suppress(Exception):  # the host may have stopped listening
                await self._progress(over[0], self._total, over[1])


def _effective(report: Report) -> list[dict[str, Any]]:
    """The calls that took effect, or may have."""
    return [call for call in report["calls"] if call["ok"] or call["step"] in report["in_doubt"]]
