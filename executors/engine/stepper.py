"""Seeing one step through: its questions, its guard, its calls, and the checks on their results.

`bpop.plan.steps` says what each of those means; this makes the calls. A step can be taken up again
at any point, since a call that the ledger has as done is judged and not repeated.
"""

import asyncio
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.plan import steps
from bpop.plan.evaluate import Known, Unbound
from bpop.plan.model import Plan
from bpop.plan.phrases import phrase
from bpop.plan.steps import PlannedCall, Schema
from bpop.plan.terms import Inputs, Rule
from bpop.privacy.redact import MASK
from executors.backends.conversion import plain
from executors.engine.adviser import Adviser
from executors.engine.caller import Caller, Halted, Invocation
from executors.engine.retries import Patience
from executors.journal.gaps import check_gaps
from executors.journal.ledger import call_name
from executors.journal.writer import Recorder
from executors.planners import Question, Step
from executors.program.binding import Program

MAX_AT_ONCE = 100  # calls of one loop, whatever the limits: each may take a thread
GOAL = ""  # in `stuck`, stands for the plan's goal


class Stuck(NamedTuple):
    """Why the plan does not know how to go on."""

    reason: str
    needs: dict[str, Schema]  # the slots whose values would help


class Stepper:
    """With `halts`, the first step in trouble halts the run; without, a planner may yet help."""

    def __init__(
        self,
        program: Program,
        caller: Caller,
        recorder: Recorder,
        adviser: Adviser,
        patience: Patience,
        *,
        halts: bool,
    ) -> None:
        self._program, self._caller, self._recorder = program, caller, recorder
        self._adviser, self._patience, self._halts = adviser, patience, halts
        self._plan, self._ledger = program.plan, recorder.ledger
        self._enders = [action for action, rule in self._plan.rules.items() if rule.ends]
        self._asking = asyncio.Lock()  # two steps may want one slot
        self.stuck: dict[str, Stuck] = {}

    @property
    def known(self) -> Known:
        ledger, program = self._ledger, self._program
        slots = ledger.answers | program.slots if ledger.answers else program.slots
        return Known(
            ledger.blackboard, slots, program.request, ledger.skipped, ledger.elements, program.now
        )

    @property
    def ended(self) -> bool:
        """Whether a step that ends the run has made its calls."""
        ledger = self._ledger
        return any(step in ledger.blackboard and step in ledger.begun for step in self._enders)

    def pending(self) -> list[str]:
        """The steps still to do. Once the run has ended, those that it had begun."""
        ledger, ended = self._ledger, self.ended
        left = self._program.pending(ledger.blackboard)
        return [s for s in left if s not in ledger.skipped and (not ended or s in ledger.begun)]

    async def perform(self, step: Step, *, planned: bool = False) -> bool:
        """Whether `step` is over. If not, the ledger or `stuck` says why."""
        action = step.action
        if not self._program.decides:
            return await self._call_plainly(step, planned) or self._trouble(action)
        self.stuck.pop(action, None)
        plan = self._with_inputs(action, step.inputs) if planned else self._plan
        try:
            over = self._is_cut_off(action) or await self._decide(plan, step, planned)
        except Unbound as unknown:
            self._hand_back(plan, action, unknown)
            return False
        return over or self._is_cut_off(action)

    async def settle(self, step: Step, *, planned: bool) -> None:
        """Go on with the calls of `step` that a crash left open, and start no other."""
        if not self._program.decides:
            await self._call_plainly(step, planned)
            return
        plan = self._with_inputs(step.action, step.inputs)
        try:
            calls = steps.calls_of(plan, step.action, self.known) or []
        except Unbound as unknown:
            self.stuck[step.action] = Stuck(f"{step.action}: {unknown}", {})
            return
        named = self._invocations(step, calls, planned)
        left_open = (one for one in named if self._ledger.unfinished(one.action))
        await asyncio.gather(*map(self._caller.make, left_open))

    def meets_goal(self) -> bool:
        self.stuck.pop(GOAL, None)
        try:
            if self._plan.goal and not self.ended:
                if self._recorder.has_gaps:
                    check_gaps([self._plan.goal], self.known)
                steps.check_goal(self._plan, self.known)
        except Unbound as unknown:
            self.stuck[GOAL] = Stuck(str(unknown), {})
        return GOAL not in self.stuck

    async def _call_plainly(self, step: Step, planned: bool) -> bool:
        """In a plan that decides nothing, a missing input is a failure."""
        slots, token = self._program.slots, self._program.tokens.get(step.action)
        priority = self._program.priority.get(step.action, 0)
        return await self._caller.perform(
            *step, slots, priority=priority, planned=planned, token=token
        )

    async def _decide(self, plan: Plan, step: Step, planned: bool) -> bool:
        action, rule = step.action, plan.rule(step.action)
        if self._recorder.has_gaps:
            check_gaps(plan.terms(action), self.known)
        if self._program.asks and not await self._ask(plan, step):
            return False
        if (calls := steps.calls_of(plan, action, self.known)) is None:
            if action in self._ledger.begun:
                raise Unbound("its condition held when it began, and no longer does")
            self._recorder.record("skipped", action=action)
            return True
        if rule.for_each:
            self._begin_loop(action, [call.element for call in calls])
        done = await self._make_calls(plan, action, self._invocations(step, calls, planned), calls)
        if done and _is_compound(rule):
            self._recorder.record("finished", action=action)
        return done

    async def _ask(self, plan: Plan, step: Step) -> bool:
        """False if the run halted first. Raises `Unbound` if a question stays open."""
        while steps.questions(plan, step.action, self.known):
            async with self._asking:
                if self._caller.halted or self._is_cut_off(step.action):
                    return False
                wanted = steps.questions(plan, step.action, self.known)
                if wanted and self._adviser.can_judge:
                    await self._adviser.answer(self._question(step, wanted))
                if missing := [name for name in wanted if name not in self.known.slots]:
                    raise Unbound(f"it needs a value for {', '.join(missing)}")
        return True

    def _question(self, step: Step, wanted: dict[str, Schema]) -> Question:
        redact = self._recorder.redact
        results = redact(plain(self._ledger.blackboard))
        description = self._program.descriptions.get(step.tool, "")
        schemas = {name: redact(plain(schema)) for name, schema in wanted.items()}
        request = redact(self._program.request)
        return Question(request, step.action, step.tool, description, schemas, results)

    def _begin_loop(self, action: str, elements: list[Any]) -> None:
        """Calls go by their position, so a loop that is taken up again must have the same list."""
        before, redact = self._ledger.elements.get(action), self._recorder.redact
        changed = before != elements and (
            MASK not in str(before) or redact(before) != redact(elements)
        )
        if action in self._ledger.begun and changed:
            raise Unbound("its list is not what it was when the loop began")
        if before != elements:
            self._recorder.record("looping", action=action, elements=elements)

    async def _make_calls(
        self, plan: Plan, action: str, invocations: list[Invocation], calls: list[PlannedCall]
    ) -> bool:
        # What a resumed loop has done is judged before it does any more.
        pairs = zip(invocations, calls, strict=True)
        queue, troubled = iter(sorted(pairs, key=lambda pair: not self._is_done(pair[0]))), False

        def withdrawn() -> bool:
            return troubled or self._is_cut_off(action)

        async def work() -> None:
            nonlocal troubled
            for invocation, call in queue:
                invocation.withdrawn = withdrawn
                try:
                    if await self._see_through(plan.rule(action), invocation, call):
                        continue
                    if not self._is_cut_off(action):
                        self._trouble(invocation.action)
                except Unbound as unknown:
                    self._hand_back(plan, action, unknown, invocation.action)
                troubled = True
                return

        if len(calls) == 1:
            await work()
        else:
            async with asyncio.TaskGroup() as group:
                for _ in range(min(len(calls), MAX_AT_ONCE)):
                    group.create_task(work())
        return not troubled

    async def _see_through(self, rule: Rule, invocation: Invocation, call: PlannedCall) -> bool:
        """Make the call, again until its result is final, and check that result."""
        latest, name = self._ledger.latest, invocation.action
        if not self._is_done(invocation) and not await self._caller.make(invocation):
            return False
        if until := rule.until:
            loop, pauses, waited = asyncio.get_running_loop(), self._patience.pauses(), 0.0
            started = loop.time()
            while not steps.is_finished(rule, self.known, call, latest[name].result):
                # The pauses count in full, as a backend's clock may run faster than ours.
                if (left := until.seconds - max(waited, loop.time() - started)) <= 0:
                    wanted = phrase(until.condition, holds=False)
                    raise Unbound(f"after {until.seconds:g} s, {wanted}")
                waited += (pause := min(next(pauses), left))
                try:
                    await self._caller.pause(pause)
                except Halted:
                    return False
                if not await self._caller.make(invocation):
                    return False
        steps.check_result(rule, self.known, call, latest[name].result)
        return True

    def _invocations(self, step: Step, calls: list[PlannedCall], planned: bool) -> list[Invocation]:
        rule = self._plan.rule(step.action)
        invocations = [self._invocation(step, call.params, planned) for call in calls]
        for at, invocation in enumerate(invocations if _is_compound(rule) else ()):
            invocation.step = step.action
            invocation.action = call_name(step.action, at) if rule.for_each else step.action
        return invocations

    def _invocation(self, step: Step, params: dict[str, Any], planned: bool) -> Invocation:
        action, program = step.action, self._program
        inputs, token = step.inputs if planned else None, program.tokens.get(action)
        priority = program.priority.get(action, 0)
        return Invocation(action, step.tool, params, priority, inputs=inputs, token=token)

    def _with_inputs(self, action: str, inputs: Inputs) -> Plan:
        return self._plan.model_copy(update={"inputs": self._plan.inputs | {action: inputs}})

    def _is_done(self, invocation: Invocation) -> bool:
        call = self._ledger.latest.get(invocation.action)
        return call is not None and call.state == "done"

    def _is_cut_off(self, action: str) -> bool:
        return action not in self._ledger.begun and self.ended

    def _trouble(self, call: str) -> bool:
        if self._halts or self._ledger.unfinished(call):
            self._caller.halt()
        return False

    def _hand_back(self, plan: Plan, action: str, unknown: Unbound, call: str = "") -> None:
        needs = {} if call else self._needs(plan, action)
        self.stuck.setdefault(action, Stuck(f"{call or action}: {unknown}", needs))
        if self._halts or needs or not self._adviser.can_judge:
            self._caller.halt()

    def _needs(self, plan: Plan, action: str) -> dict[str, Schema]:
        """The asked slots of `action` that have no value, or one that is not on offer."""
        known, needs = self.known, {}
        with suppress(Unbound):
            needs = steps.questions(plan, action, known)
        for name in self._program.asks & known.slots.keys():
            others = {other: value for other, value in known.slots.items() if other != name}
            with suppress(Unbound):
                schema = steps.questions(plan, action, replace(known, slots=others)).get(name)
                if schema and not steps.fits(known.slots[name], schema):
                    needs[name] = schema
        return needs


def _is_compound(rule: Rule) -> bool:
    """Whether a call that is done still leaves the step something to do."""
    return bool(rule.for_each or rule.until or rule.expect)
