"""One run of a plan, in one of three modes.

- Expert follows the plan, and halts at the first failure or hand-back.
- Hybrid follows the plan, gives each of those to the planner, and then returns to the plan.
- Explore ignores the plan's edges: the planner chooses every step.

No mode goes past a call that may have taken effect: doing it again could create a thing twice.
"""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import cached_property

from bpop.errors import InputError
from bpop.privacy.redact import Redactor
from executors.backends import Backend
from executors.backends.conversion import plain, to_json
from executors.engine.adviser import Adviser
from executors.engine.approval import Approval, Oversight
from executors.engine.caller import Caller
from executors.engine.limits import Limiter
from executors.engine.scheduler import schedule
from executors.engine.spec import RunSpec
from executors.engine.stepper import Stepper, Stuck
from executors.engine.summary import Report, report_of
from executors.engine.takeover import Takeover
from executors.journal.ledger import Event
from executors.journal.outcomes import forget_outcome, keep_outcome
from executors.journal.writer import INPUTS, Recorder
from executors.planners import Planner, Step
from executors.program.binding import Program


class Run:
    """Making one checks the plan, and raises `InputError`; `execute` makes the calls.

    A `backend` that is given must be open, and is left so. A `program` saves binding `spec` again.
    """

    def __init__(
        self,
        spec: RunSpec,
        limiter: Limiter | None = None,
        backend: Backend | None = None,
        on_event: Callable[[Event], object] | None = None,
        *,
        planner: Planner | None = None,
        program: Program | None = None,
        oversight: Oversight | None = None,
    ) -> None:
        self.spec, self._owns_backend = spec, backend is None
        self.backend = backend or spec.backend.open(spec.tools, spec.folder, spec.patience.timeout)
        self.program = program = program or spec.program(self.backend.registry)
        self._redact = Redactor([*program.secret_values, *self.backend.secrets], spec.plan.marks)
        self._recorder = recorder = Recorder(program.plan, self._redact, on_event)
        self.ledger = recorder.ledger
        limiter, halts = limiter or Limiter(spec.limits), spec.mode == "expert"
        records = (recorder.ledger, recorder.record, recorder.flush)
        self._caller = caller = Caller(spec.id, self.backend, limiter, spec.patience, *records)
        self._adviser = adviser = Adviser(spec.planner, recorder, planner)
        self._stepper = Stepper(program, caller, recorder, adviser, spec.patience, halts=halts)
        self._interrupted = False
        self._is_preview = bool(oversight and not oversight.approve)
        if oversight:
            seen = program.plan, self.backend.registry, self._redact, self._stepper.coming
            caller.approval = Approval(oversight, *seen)

    def interrupt(self) -> None:
        """Start nothing more, and let the calls in flight finish."""
        self._interrupted = True
        self._caller.halt()

    async def execute(self) -> Report:
        async with AsyncExitStack() as stack:
            if self._owns_backend:
                await stack.enter_async_context(self.backend)
            if folder := self.spec.folder:
                header = self.spec.header(self.program, self.backend.region, self._redact)
                stack.enter_context(self._recorder.keeping(folder, header))
            self._start()
            if folder:
                forget_outcome(folder)
            if await self._settle_unfinished():
                if self.spec.mode == "explore":
                    await self._takeover.pursue(self.program.plan.actions, follows_plan=False)
                else:
                    await self._follow_plan()
            report = self._report()
            if folder:
                keep_outcome(folder, report)
        return report

    def _start(self) -> None:
        spec, ledger, record = self.spec, self.ledger, self._recorder.record
        self._recorder.start_clock()
        if spec.intent:
            record("planned", tokens=spec.intent.tokens)
        for action in (*spec.assume_failed, *spec.assume_done):
            # A finished action's result may be given again, for the sake of a secret in it.
            restated = spec.assume_done.get(action) is not None and action in ledger.latest
            if not ledger.unfinished(action) and not restated:
                raise InputError(f"{action} is not in doubt in this run")
        for action in spec.assume_failed:
            record("cleared", action=action, error="the operator found that it had no effect")
        for action, given in spec.assume_done.items():
            result = ledger.latest[action].result if given is None else to_json(given)
            record("done", action=action, result=result)
        for call in ledger.calls if (approval := self._caller.approval) else ():
            if approval and call.state != "failed":
                approval.note_made(call.step or call.action, call.params)

    async def _settle_unfinished(self) -> bool:
        """Finish what a crash left open, before anything new starts."""
        work = []
        for action, call in {c.step or c.action: c for c in self.ledger.unsettled()}.items():
            planned = call.inputs is not None
            inputs = INPUTS.validate_python(call.inputs) if planned else self._step(action).inputs
            work.append(self._stepper.settle(Step(action, call.tool, inputs), planned=planned))
        await asyncio.gather(*work)
        return not self.ledger.unsettled()

    async def _follow_plan(self) -> None:
        program, stepper = self.program, self._stepper

        async def perform(action: str) -> bool:
            return await stepper.perform(self._step(action))

        async def follow(steps: list[str]) -> list[str]:
            return await schedule(program.order, steps, perform, program.priority)

        while True:
            failed: list[str] = []
            while not failed and (looks := stepper.looks()):
                failed = await follow(looks)
            failed = failed or await follow(stepper.pending())
            if self._caller.halted or (not failed and stepper.meets_goal()):
                return
            if not failed and (self.spec.mode == "expert" or not self._adviser.can_judge):
                return
            self._recorder.record("fallback", actions=failed)
            if not await self._takeover.pursue(failed, follows_plan=True):
                return

    def _step(self, action: str) -> Step:
        return Step(action, self.program.plan.tool(action), self.program.plan.inputs[action])

    @cached_property
    def _takeover(self) -> Takeover:
        parts = (self._stepper, self._caller, self._recorder, self._adviser)
        return Takeover(self.program, self.backend.registry, *parts)

    def _status(self) -> str:
        stepper, latest = self._stepper, self.ledger.latest
        pending = set(stepper.pending())
        if self._recorder.failure:
            return "failed"
        if not (pending or self.ledger.unsettled()) and stepper.meets_goal() and not stepper.stuck:
            return "success"
        if self._interrupted:
            return "interrupted"
        broken = any(
            call.state == "doubt" or (call.error and call.state != "deferred" and step in pending)
            for call in latest.values()
            if (step := call.step or call.action) not in stepper.stuck or call.state == "doubt"
        )
        return "handed_back" if stepper.stuck and not broken else "failed"

    def _report(self) -> Report:
        stepper, redact, approval = self._stepper, self._redact, self._caller.approval
        was_stuck = bool(stepper.stuck)
        if approval and approval.refused:
            step, why = approval.refused
            stepper.stuck.setdefault(step, Stuck(f"{step}: {why}", {}, passing=True))
        status = self._status()
        if self._is_preview and not was_stuck and status in ("success", "handed_back"):
            status, stepper.stuck = "preview", {}
        stuck = [one.reason for one in stepper.stuck.values()]
        reason = "; ".join(filter(None, [self._recorder.failure, *stuck, self._adviser.verdict]))
        report = report_of(self.spec, self.backend.registry, self.ledger, redact, status, reason)
        report["planner"] = self._adviser.name
        report["in_doubt"] = list(dict.fromkeys(report["in_doubt"] + self._recorder.unjournalled))
        report["warnings"] += [
            f"{tool} blocked the event loop for {seconds:.1f} s, and held up every other call; "
            "an async function must not block, so make it a plain def"
            for tool, seconds in self._caller.stalls.items()
            if self.backend.name == "python"
        ]
        if self._is_preview and approval:
            writes = approval.writes_to_come() if status == "preview" else []
            report |= {"id": "", "writes": writes}
        if status != "success":
            needs = {name: s for one in stepper.stuck.values() for name, s in one.needs.items()}
            known = {"slots": self.program.shown(stepper.known.slots)}
            report["known"] = redact(plain(known | {"results": self.ledger.blackboard}))
            report["needs"] = {name: redact(plain(schema)) for name, schema in needs.items()}
            report["pending"] = stepper.pending()
            could_differ = all(one.needs or one.passing for one in stepper.stuck.values())
            report["resumable"] = not self._is_preview and (status != "handed_back" or could_differ)
        return report
