"""The planner's turn: after a failure or a hand-back in Hybrid, and throughout Explore.

A planner chooses calls, and never a verdict. Each step of the plan that it picks keeps its guard,
loop and checks. It may mend the world with other calls; the plan then reads again, and judges.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.evaluate import Unbound, value_of
from bpop.plan.values import same
from bpop.traces.effects import Effects
from executors.backends.registry import Registry
from executors.engine.adviser import Adviser
from executors.engine.caller import Caller
from executors.engine.stepper import GOAL, Stepper
from executors.journal.writer import Recorder
from executors.planners import Situation, Step
from executors.program.binding import Program


class Takeover:
    def __init__(
        self,
        program: Program,
        registry: Registry,
        stepper: Stepper,
        caller: Caller,
        recorder: Recorder,
        adviser: Adviser,
    ) -> None:
        self._program, self._registry, self._stepper = program, registry, stepper
        self._caller, self._recorder, self._adviser = caller, recorder, adviser
        self._plan, self._ledger = program.plan, recorder.ledger
        # Whatever the mode, nothing goes ahead of an earlier step that decides.
        self._gates = [
            (gate, action)
            for gate in self._plan.rules
            for action in self._plan.actions
            if program.order.precedes(gate, action)
        ]

    async def pursue(self, goals: Sequence[str], *, follows_plan: bool) -> bool:
        """Let the planner choose steps. True once the plan can be tried again, or is done."""
        situation, stuck = self._situation(goals, follows_plan), self._stepper.stuck
        situation.obstacles = [self._recorder.redact(one.reason) for one in stuck.values()]
        while GOAL in stuck or not set(goals).isdisjoint(self._stepper.pending()):
            if self._caller.halted or self._ledger.unsettled() or self._recorder.failure:
                return False
            if not (reply := await self._adviser.next_step(situation)):
                return False
            if not reply.step or (complaint := self._objection(reply.step)):
                situation.complaints.append(complaint if reply.step else reply.complaint)
                continue
            await self._stepper.perform(self._within_loop(reply.step), planned=True)
            if reply.step.action not in self._plan.inputs:
                stuck.pop(reply.step.action, None)
            if stuck:
                return follows_plan and self._read_again()
        return True

    def _situation(self, goals: Sequence[str], follows_plan: bool) -> Situation:
        program, ledger = self._program, self._ledger
        if program.decides:
            needs, slots = program.needs + self._gates, dict(self._stepper.known.slots)
            program = replace(program, needs=needs, slots=slots, skipped=ledger.skipped)
        redact, since = self._recorder.redact, len(ledger.calls)
        return Situation(goals, program, self._registry, ledger, redact, follows_plan, since)

    def _objection(self, step: Step) -> str:
        """Why `step` would get round one of the plan's conditions, if it would."""
        if not self._program.decides:
            return ""
        plan, pending = self._plan, set(self._stepper.pending())
        if step.action not in pending:
            twins = (a for a in plan.actions if plan.tool(a) == step.tool)
            if step.action in plan.inputs or (not self._reads(step.tool) and any(twins)):
                return f"{step.tool} is the plan's to call, and its conditions do not call for it"
            return ""
        if command := self._failed_command(step.action):
            return f"{command} failed, but may have had an effect, so it is not run again"
        if step.tool != plan.tool(step.action):
            return f"{step.action} is a call of {plan.tool(step.action)}"
        for gate, action in self._gates:
            if action == step.action and gate in pending:
                return f"{step.tool} must wait until {plan.tool(gate)} has passed"
        rule, guards = plan.rule(step.action), (rule.when for rule in plan.rules.values())
        is_check = (rule.until or rule.expect) and self._reads(step.tool)
        if is_check or step.action in t.steps_read(plan.goal, *guards):
            for name in self._changed(step):
                return f"a condition reads {step.tool}, so its {name} may not be changed"
        return ""

    def _failed_command(self, action: str) -> str:
        """A command can fail halfway, where a refused call has changed nothing."""
        steps = next((body for body in self._plan.bodies if action in body), [action])
        for call in self._ledger.latest.values():
            own = (call.step or call.action) in steps and (
                call.step or call.action
            ) in self._plan.writes
            if (
                own
                and call.state == "failed"
                and commands.named(call.tool, call.params) != call.tool
            ):
                return call.action
        return ""

    def _changed(self, step: Step) -> Iterable[str]:
        known, own = self._stepper.known, self._plan.inputs[step.action]
        for name, source in step.inputs.items():
            with suppress(Unbound):
                if name not in own or not same(value_of(source, known), value_of(own[name], known)):
                    yield name

    def _within_loop(self, step: Step) -> Step:
        """One value from the planner cannot stand for what differs from element to element."""
        if not self._plan.rule(step.action).for_each:
            return step
        varying = {
            name: source
            for name, source in self._plan.inputs[step.action].items()
            if t.reads_element(source)
        }
        return step._replace(inputs=step.inputs | varying)

    def _read_again(self) -> bool:
        """Reopen the reads on which the plan was stuck, since the planner may have changed them."""
        if self._caller.halted or self._ledger.unsettled():
            return False
        plan, stuck = self._plan, self._stepper.stuck
        terms = (term for action in stuck if action != GOAL for term in plan.terms(action))
        read = [*t.steps_read(*terms, plan.goal if GOAL in stuck else None), *stuck]
        stale = [a for a in read if a in self._ledger.begun and self._reads(plan.tool(a))]
        if stale:
            self._recorder.record("reopened", actions=list(dict.fromkeys(stale)))
        stuck.pop(GOAL, None)
        return True

    def _reads(self, tool: str) -> bool:
        """A guess will do here, where no call is in doubt."""
        return self._registry.tools[tool].read_only or Effects().only_reads(tool)
