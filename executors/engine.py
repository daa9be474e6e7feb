"""One run of a plan, in one of three modes.

- Expert follows the plan, and halts at the first failure.
- Hybrid follows the plan, hands each failure to the planner, and then returns to the plan.
- Explore ignores the plan's edges: the planner chooses every step.

No mode goes past a call that may have taken effect: doing it again could create a thing twice.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

from pydantic import TypeAdapter

from bpop.bindings import Inputs, Unbound, resolve
from bpop.errors import InputError
from bpop.redact import Redactor, is_secret
from executors.backends import Backend
from executors.caller import Caller
from executors.journal import Journal, open_journal
from executors.ledger import Event, Ledger
from executors.limits import Limiter
from executors.planners import Planner, PlannerError, Situation, Step
from executors.report import Report, report_of
from executors.scheduler import schedule
from executors.spec import RunSpec, without_secrets

_INPUTS: TypeAdapter[Inputs] = TypeAdapter(Inputs)
_MAY_HOLD_SECRETS = ("params", "result", "error")


class Run:
    """Making one checks the plan, and raises `InputError`; `execute` makes the calls."""

    def __init__(
        self,
        spec: RunSpec,
        limiter: Limiter | None = None,
        backend: Backend | None = None,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        self.spec, self._on_event = spec, on_event
        self.backend = backend or spec.backend.open(spec.tools, spec.folder, spec.patience.timeout)
        self.program = program = spec.program(self.backend.registry)
        hidden = [program.slots[name] for name in program.secrets]
        self._redact = Redactor([*hidden, *self.backend.secrets])
        sources = (pair for inputs in program.plan.inputs.values() for pair in inputs.items())
        self._secret_inputs = [(name, source) for name, source in sources if is_secret(name)]
        self.ledger = Ledger()
        self._journal: Journal | None = None
        self._epoch = 0.0
        self._reason = ""  # why the planner or the operator ended the run
        self._interrupted = False
        self._caller = Caller(
            spec.id,
            self.backend,
            limiter or Limiter(spec.limits),
            spec.patience,
            self.ledger,
            self._record,
            self._flush,
        )

    def interrupt(self) -> None:
        """Start nothing more, and let the calls in flight finish."""
        self._interrupted = True
        self._caller.halt()

    async def execute(self) -> Report:
        with ExitStack() as stack:
            self._start(stack)
            if await self._settle_unfinished():
                if self.spec.mode == "explore":
                    await self._consult(self.program.plan.actions)
                else:
                    await self._follow_plan()
        status = "interrupted" if self._interrupted else "failed"
        if not self._pending() and not self._unsettled():
            status = "success"
        return report_of(
            self.spec, self.backend.registry, self.ledger, self._redact, status, self._reason
        )

    def _start(self, stack: ExitStack) -> None:
        spec, ledger = self.spec, self.ledger
        if spec.folder:
            header = spec.header(self.program, self.backend.region, self._redact)
            self._journal = stack.enter_context(open_journal(spec.folder, header))
            for event in self._journal.past:
                ledger.apply(event)
            ledger.recover()
        self._epoch = asyncio.get_running_loop().time() - ledger.seconds
        if spec.intent:
            self._record("planned", tokens=spec.intent.tokens)
        self._take_operators_word()

    def _take_operators_word(self) -> None:
        spec, ledger = self.spec, self.ledger
        for action in (*spec.assume_failed, *spec.assume_done):
            # A finished action's result may be given again, for the sake of a secret in it.
            restated = spec.assume_done.get(action) is not None and action in ledger.latest
            if not ledger.unfinished(action) and not restated:
                raise InputError(f"{action} is not in doubt in this run")
        for action in spec.assume_failed:
            self._record("cleared", action=action, error="the operator found that it had no effect")
        for action, given in spec.assume_done.items():
            result = ledger.latest[action].result if given is None else given
            self._record("done", action=action, result=result)

    async def _settle_unfinished(self) -> bool:
        """Finish what a crash left open, before anything new starts."""
        plan, steps = self.program.plan, []
        for action in self._unsettled():
            call = self.ledger.latest[action]
            chosen = (
                plan.inputs[action] if call.inputs is None else _INPUTS.validate_python(call.inputs)
            )
            steps.append(Step(action, call.tool, chosen))
        await asyncio.gather(*map(self._perform, steps))
        return not self._unsettled()

    async def _follow_plan(self) -> None:
        plan = self.program.plan

        async def perform(action: str) -> bool:
            done = await self._perform(Step(action, plan.tool(action), plan.inputs[action]))
            if not done and (self.spec.mode == "expert" or self.ledger.unfinished(action)):
                self._caller.halt()
            return done

        order, priority = self.program.order, self.program.priority
        while failed := await schedule(order, self._pending(), perform, priority):
            if self._caller.halted:
                return
            self._record("fallback", actions=failed)
            if not await self._consult(failed):
                return

    async def _consult(self, goals: Sequence[str]) -> bool:
        """Let the planner choose steps until `goals` are done, or it must stop."""
        ledger, budget = self.ledger, self.spec.planner
        situation = Situation(
            goals,
            self.program,
            self.backend.registry,
            ledger,
            self._redact,
            follows_plan=self.spec.mode != "explore",
            since=len(ledger.calls),
        )
        while not all(goal in ledger.blackboard for goal in goals):
            tokens_left = budget.max_tokens - (ledger.tokens or 0)
            if self._caller.halted or self._unsettled():
                return False
            if ledger.planner_calls >= budget.max_steps or tokens_left <= 0:
                return self._stop(f"used up its {'steps' if tokens_left > 0 else 'tokens'}")
            try:
                reply = await self._planner.next_step(situation, tokens_left)
            except PlannerError as error:
                self._record("planned", tokens=None)
                return self._stop(f"failed: {error}")
            self._record("planned", tokens=reply.tokens)
            if reply.step:
                await self._perform(reply.step, planned=True)
            elif reply.complaint:
                situation.complaints.append(reply.complaint)
            else:
                return self._stop("gave up")
        return True

    async def _perform(self, step: Step, *, planned: bool = False) -> bool:
        priority = self.program.priority.get(step.action, 0)
        return await self._caller.perform(
            *step, self.program.slots, priority=priority, planned=planned
        )

    @cached_property
    def _planner(self) -> Planner:
        return self.spec.planner.open()

    def _stop(self, what: str) -> bool:
        self._reason = f"the planner ({self.spec.planner.name}) {what}"
        return False

    def _pending(self) -> list[str]:
        return self.program.pending(self.ledger.blackboard)

    def _unsettled(self) -> list[str]:
        return [action for action in self.ledger.latest if self.ledger.unfinished(action)]

    def _record(self, kind: str, **details: Any) -> None:
        event = {"event": kind, "at": asyncio.get_running_loop().time() - self._epoch, **details}
        if "inputs" in event:
            event["inputs"] = _INPUTS.dump_python(
                without_secrets(event["inputs"], self._redact), mode="json"
            )
        if "result" in event:
            self._learn_secrets(event["action"], event["result"])
        masked = event | {
            key: self._redact(event[key]) for key in _MAY_HOLD_SECRETS if key in event
        }
        if self._journal:
            self._journal.append(masked)
        self.ledger.apply(event)
        if self._on_event:
            self._on_event(masked)

    def _learn_secrets(self, action: str, result: Any) -> None:
        """What a secret parameter reads from a result is secret, whatever it is called there."""
        for name, source in self._secret_inputs:
            with suppress(Unbound):
                self._redact.learn({name: resolve(source, {action: result}, {})})

    def _flush(self) -> None:
        if self._journal:
            self._journal.flush_to_disk()
