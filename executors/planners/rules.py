"""The planner that serves when there is no LLM. It reads the registry, and spends no tokens."""

import random
import re
from collections.abc import Mapping

from bpop.errors import InputError
from bpop.plan.model import Plan
from executors.planners import ASSIGNMENT, Answer, Intent, Question, Reply, Situation, Step
from executors.program.binding import Text


class RulePlanner:
    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)

    async def parse(self, request: str, plans: Mapping[str, Plan]) -> Intent:
        """Slots are the `Name=value` words; the plan is the one described most like the rest."""
        asked = _words(ASSIGNMENT.sub("", request))

        def likeness(name: str) -> tuple[int, int]:
            described = _words(f"{name} {plans[name].description or ''}")
            return len(asked & described), -len(described - asked)

        best, *rest = sorted(plans, key=likeness, reverse=True)
        if rest and (likeness(best)[0] == 0 or likeness(best) == likeness(rest[0])):
            choices = ", ".join(plans)
            raise InputError(f"the rule-based planner cannot tell which plan that is: {choices}")
        return Intent(
            best, {name: Text(value.rstrip(",;")) for name, value in ASSIGNMENT.findall(request)}
        )

    async def answer(self, question: Question, tokens_left: int) -> Answer:
        """Nothing: a slot is asked because no rule gives it."""
        return Answer({})

    async def next_step(self, situation: Situation, tokens_left: int) -> Reply:
        """A goal, or what one needs. If those have just failed, whatever else the plan allows."""
        program, pending = situation.program, set(situation.pending)
        unmet = [(first, then) for first, then in program.needs if first in pending]
        wanted = set(situation.goals)
        while more := {first for first, then in unmet if then in wanted} - wanted:
            wanted |= more

        blocked = {then for _, then in unmet}
        for call in reversed(situation.ledger.calls[situation.since :]):
            if call.state == "done":
                break
            blocked.add(call.action)
        ready = [action for action in situation.pending if action not in blocked]
        allowed = set(program.order.frontier(pending) if situation.follows_plan else pending)
        for tier in (wanted & allowed, allowed, wanted):
            if choices := [action for action in ready if action in tier]:
                action = self._random.choice(sorted(choices))
                return Reply(Step(action, program.plan.tool(action), program.plan.inputs[action]))
        return Reply()


def _words(text: str) -> set[str]:
    words = re.findall(r"[a-z]{3,}", text.lower())
    return {word.removesuffix("s") for word in words} - {"and", "the", "with", "one"}
