"""Seeing one step through: its questions, its guard, its calls, and the checks on their results.

`bpop.plan.steps` says what each of those means; this makes the calls. A step can be taken up again
at any point, since a call that the ledger has as done is judged and not repeated.
"""

import asyncio
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from bpop.plan import steps
from bpop.plan.bodies import Body
from bpop.plan.coming import Coming, coming_writes
from bpop.plan.evaluate import Known, NotYet, Unbound, Unrecorded
from bpop.plan.foresight import GOAL as GOAL
from bpop.plan.foresight import first_obstacle
from bpop.plan.model import Plan
from bpop.plan.steps import PlannedCall, Schema
from bpop.plan.terms import Inputs, Rule
from bpop.privacy.redact import MASK
from executors.backends.conversion import plain
from executors.engine.adviser import Adviser
from executors.engine.caller import Caller, Invocation
from executors.engine.repeats import Repeater, StillWaiting
from executors.engine.retries import Patience
from executors.journal.gaps import check_gaps
from executors.journal.ledger import call_name
from executors.journal.writer import Recorder
from executors.planners import Question, Step
from executors.program.answers import open_choices, open_questions
from executors.program.binding import Program

MAX_AT_ONCE = 100  # calls of one loop, whatever the limits: each may take a thread


class Stuck(NamedTuple):
    """Why the plan does not know how to go on."""

    reason: str
    needs: dict[str, Schema]  # the slots whose values would help
    passing: bool = False  # whether time alone may help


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
        self._adviser, self._halts = adviser, halts
        self._repeater = Repeater(caller, recorder, patience)
        self._plan, self._ledger = program.plan, recorder.ledger
        self._enders = [action for action, rule in self._plan.rules.items() if rule.ends]
        self._asking = asyncio.Lock()  # two steps may want one slot
        self._bodies = {action: body for body in self._plan.bodies for action in body}
        self._writes = frozenset(self._plan.writes)
        self._looking, self._reads_seen = asyncio.Lock(), -1  # how many there were at the last look
        self.stuck: dict[str, Stuck] = {}  # by step, or under `GOAL`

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

    def coming(self, writes: Container[str]) -> list[Coming]:
        pending = self._program.order.restricted_to(self.pending()).linear_extension()
        return coming_writes(self._plan, pending, self.known, writes)

    def looks(self) -> list[str]:
        """The reads to make before any write. A write that is known to be skipped holds none up."""
        if not self._writes or self._caller.halted:
            return []
        for action in () if self._recorder.has_gaps else self.pending():
            with suppress(Unbound):
                alone = action in self._writes and action not in self._bodies
                if alone and not steps.is_due(self._plan, action, self.known):
                    self._recorder.record("skipped", action=action)
        return self._program.looks(self.pending())

    async def perform(self, step: Step, *, planned: bool = False) -> bool:
        """Whether `step` is over. If not, the ledger or `stuck` says why."""
        action = step.action
        if not self._program.decides:
            return await self._call_plainly(step, planned) or self._trouble(action)
        body = self._bodies.get(action, [action])
        if body[1:] and (action in self._ledger.blackboard or action in self._ledger.skipped):
            return True  # it was made with the first step of its body
        if not planned and not self._writes.isdisjoint(body) and not await self._look_ahead():
            return False
        for member in body:
            self.stuck.pop(member, None)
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
            if body := self._bodies.get(step.action):
                await self._settle_body(plan, body)
                return
            calls = steps.calls_of(plan, step.action, self.known) or []
            settle = partial(self._repeater.settle, plan.rule(step.action))
            await asyncio.gather(*map(settle, self._invocations(step, calls, planned)))
        except Unbound as unknown:
            self.stuck[step.action] = Stuck(f"{step.action}: {unknown}", {})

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
        body = self._bodies.get(action)
        for member in body or [action]:
            if self._recorder.has_gaps:
                check_gaps(plan.terms(member), self.known)
            own = self._step(plan, member) if body else step
            if self._program.asks and not await self._ask(plan, own):
                return False
        if body:
            return await self._walk(plan, body)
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

    async def _ask(self, plan: Plan, step: Step, foreseen: Known | None = None) -> bool:
        """False if the run halted first. Raises `Unbound` if a question stays open."""

        def known() -> Known:
            return replace(foreseen, slots=self.known.slots) if foreseen else self.known

        while steps.questions(plan, step.action, known()):
            async with self._asking:
                if self._caller.halted or self._is_cut_off(step.action):
                    return False
                wanted = steps.questions(plan, step.action, known())
                if wanted and self._adviser.can_judge:
                    await self._adviser.answer(self._question(step, wanted))
                if missing := [name for name in wanted if name not in self.known.slots]:
                    raise Unbound(f"it needs a value for {', '.join(missing)}")
        return True

    async def _look_ahead(self) -> bool:
        """Before a write: ask what can be asked, and stop if a later step is sure to be stuck."""
        plan = self._plan
        async with self._looking:
            reads = len(self._ledger.blackboard.keys() - self._writes)
            while reads != self._reads_seen and not self._caller.halted:
                pending = self._program.order.restricted_to(self.pending()).linear_extension()
                if not (obstacle := first_obstacle(plan, pending, self.known)):
                    self._reads_seen = reads
                    break
                action, doubt, foreseen = obstacle
                answers = len(self.known.slots)
                try:
                    if action != GOAL:
                        await self._ask(plan, self._step(plan, action), foreseen)
                except (NotYet, Unrecorded):
                    pass
                except Unbound as unanswered:
                    doubt = unanswered
                if len(self.known.slots) == answers:
                    foreseen = replace(foreseen, slots=self.known.slots)
                    if (
                        self._halts
                        or not self._adviser.can_judge
                        or open_questions(plan, action, foreseen)
                    ):
                        self._hand_back(plan, action, doubt, foreseen)
                    self._reads_seen = reads  # otherwise a planner will have its turn at that step
        return not self._caller.halted

    def _question(self, step: Step, wanted: dict[str, Schema]) -> Question:
        redact = self._recorder.redact
        results = redact(plain(self._ledger.blackboard))
        description = self._program.descriptions.get(step.tool, "")
        schemas = {name: redact(plain(schema)) for name, schema in wanted.items()}
        request = redact(self._program.request)
        return Question(request, step.action, step.tool, description, schemas, results)

    def _begin_loop(self, action: str, elements: list[Any]) -> None:
        self._check_same(action, before := self._ledger.elements.get(action), elements)
        if before != elements:
            self._recorder.record("looping", action=action, elements=elements)

    def _check_same(self, action: str, before: list[Any] | None, elements: list[Any]) -> None:
        """Calls go by their position, so a loop that is taken up again must have the same list."""
        redact = self._recorder.redact
        changed = before != elements and (
            MASK not in str(before) or redact(before) != redact(elements)
        )
        if action in self._ledger.begun and changed:
            raise Unbound("its list is not what it was when the loop began")

    async def _make_calls(
        self, plan: Plan, action: str, invocations: list[Invocation], calls: list[PlannedCall]
    ) -> bool:
        # What a resumed loop has done is judged before it does any more.
        pairs, is_done = zip(invocations, calls, strict=True), self._repeater.is_done
        queue, troubled = iter(sorted(pairs, key=lambda pair: not is_done(pair[0]))), False

        def withdrawn() -> bool:
            return troubled or self._is_cut_off(action)

        async def work() -> None:
            nonlocal troubled
            for invocation, call in queue:
                invocation.withdrawn = withdrawn
                if not await self._see_through(plan, action, invocation, call, self.known):
                    troubled = True
                    return

        if len(calls) == 1:
            await work()
        else:
            async with asyncio.TaskGroup() as group:
                for _ in range(min(len(calls), MAX_AT_ONCE)):
                    group.create_task(work())
        return not troubled

    async def _walk(self, plan: Plan, actions: list[str]) -> bool:
        """Make a loop's body, from its start: the calls that the ledger has are only judged."""
        ledger, body = self._ledger, Body(plan, actions, self.known)
        for action in (action for action in body.due if action not in ledger.elements):
            self._recorder.record("looping", action=action, elements=[])
        try:
            for action, position, call in body.turns():
                invocation = self._invocation(self._step(plan, action), call, position, False)
                self._begin_turn(action, position, call.element)
                if not await self._see_through(plan, action, invocation, call, body.known):
                    return False
                body.results[action].append(ledger.result(invocation.action))
        except Unbound as unknown:
            self._hand_back(plan, body.current, unknown)
            return False
        for action in actions:
            self._check_same(action, ledger.elements.get(action, []), body.elements.get(action, []))
            self._recorder.record("finished" if action in body.due else "skipped", action=action)
        return True

    async def _settle_body(self, plan: Plan, actions: list[str]) -> None:
        body = Body(plan, actions, self.known)
        for action, position, call in body.turns():
            invocation = self._invocation(self._step(plan, action), call, position, False)
            await self._repeater.settle(plan.rule(action), invocation)
            if not self._ledger.unsettled() or not self._repeater.is_done(invocation):
                return
            body.results[action].append(self._ledger.result(invocation.action))

    def _begin_turn(self, action: str, position: int, element: Any) -> None:
        if before := self._ledger.elements[action][position : position + 1]:
            self._check_same(action, before, [element])
        else:
            self._recorder.record("element", action=action, element=element)

    async def _see_through(
        self, plan: Plan, action: str, invocation: Invocation, call: PlannedCall, known: Known
    ) -> bool:
        try:
            if await self._repeater.see_through(plan.rule(action), known, invocation, call):
                return True
            if not self._is_cut_off(action):
                self._trouble(invocation.action)
        except Unbound as unknown:
            self._hand_back(plan, action, unknown, call=invocation.action)
        return False

    def _invocations(self, step: Step, calls: list[PlannedCall], planned: bool) -> list[Invocation]:
        return [self._invocation(step, call, at, planned) for at, call in enumerate(calls)]

    def _invocation(self, step: Step, call: PlannedCall, at: int, planned: bool) -> Invocation:
        action, program, rule = step.action, self._program, self._plan.rule(step.action)
        return Invocation(
            call_name(action, at) if rule.for_each else action,
            step.tool,
            call.params,
            program.priority.get(action, 0),
            step=action if _is_compound(rule) else None,
            inputs=step.inputs if planned else None,
            token=program.tokens.get(action),
            rule=rule if rule.not_found or rule.exit_codes else None,
        )

    def _step(self, plan: Plan, action: str) -> Step:
        return Step(action, plan.tool(action), plan.inputs[action])

    def _with_inputs(self, action: str, inputs: Inputs) -> Plan:
        return self._plan.model_copy(update={"inputs": self._plan.inputs | {action: inputs}})

    def _is_cut_off(self, action: str) -> bool:
        return action not in self._ledger.begun and self.ended

    def _trouble(self, call: str) -> bool:
        left_open = (own.action.partition("[page ")[0] for own in self._ledger.unsettled())
        if self._halts or call in left_open:
            self._caller.halt()
        return False

    def _hand_back(
        self, plan: Plan, action: str, unknown: Unbound, known: Known | None = None, call: str = ""
    ) -> None:
        known, of_step = known or self.known, action != GOAL and not call
        questions = open_questions(plan, action, known) if of_step else {}
        needs = questions or (open_choices(plan, action, known) if of_step else {})
        reason = f"{call or action}: {unknown}" if action != GOAL else str(unknown)
        self.stuck.setdefault(action, Stuck(reason, needs, isinstance(unknown, StillWaiting)))
        if self._halts or questions or not self._adviser.can_judge:
            self._caller.halt()


def _is_compound(rule: Rule) -> bool:
    """Whether a call that is done still leaves the step something to do."""
    return bool(rule.for_each or rule.until or rule.expect or rule.pages)
