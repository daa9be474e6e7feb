"""A run's planner, kept within its budget, with each of its calls on record."""

from functools import cached_property
from typing import Any

from bpop.plan.steps import fits
from bpop.privacy.redact import MASK
from executors.backends.conversion import to_json
from executors.journal.writer import Recorder
from executors.planners import Planner, PlannerError, PlannerSpec, Question, Reply, Situation


class Adviser:
    """`planner` stands in for the one that `spec` names. The budget is `spec`'s either way."""

    def __init__(self, spec: PlannerSpec, recorder: Recorder, planner: Planner | None) -> None:
        self._spec, self._recorder, self._given = spec, recorder, planner
        self.name = type(planner).__name__ if planner else spec.name
        self.can_judge = bool(planner or spec.model)  # rules know no more than the plan does
        self.verdict = ""  # why it could not go on

    async def answer(self, question: Question) -> None:
        """Add to the ledger's answers those values that fit the question."""
        if not self.can_judge or not self._within_budget():
            return
        try:
            answer = await self._planner.answer(question, self._tokens_left)
        except PlannerError as error:
            self._failed(error)
            return
        values: dict[str, Any] = {
            name: value
            for name, value in to_json(answer.values).items()
            if name in question.wanted
            if fits(value, question.wanted[name]) and MASK not in str(value)
        }
        self._recorder.record("answered", values=values, tokens=answer.tokens)

    async def next_step(self, situation: Situation) -> Reply | None:
        """A step or a complaint; None once the planner must stop."""
        if not self._within_budget(*situation.complaints[-1:]):
            return None
        try:
            reply = await self._planner.next_step(situation, self._tokens_left)
        except PlannerError as error:
            self._failed(error)
            return None
        self._recorder.record("planned", tokens=reply.tokens)
        if reply.step or reply.complaint:
            return reply
        self._stop("gave up")
        return None

    @cached_property
    def _planner(self) -> Planner:
        return self._given or self._spec.open()

    @property
    def _tokens_left(self) -> int:
        return self._spec.max_tokens - (self._recorder.ledger.tokens or 0)

    def _within_budget(self, complaint: str = "") -> bool:
        if self._recorder.ledger.planner_calls < self._spec.max_steps and self._tokens_left > 0:
            return True
        spent = "steps" if self._tokens_left > 0 else "tokens"
        self._stop(f"used up its {spent}" + (f"; its last reply: {complaint}" if complaint else ""))
        return False

    def _failed(self, error: PlannerError) -> None:
        self._recorder.record("planned", tokens=error.tokens)
        self._stop(f"failed: {error}")

    def _stop(self, what: str) -> None:
        self.verdict = f"the planner ({self.name}) {what}"
