"""A plan whose calls someone else makes: given the answers so far, which calls are due?

It takes the steps of `bpop.plan.steps` in the engine's order, and keeps no state but the answers.
So the same answers lead to the same calls, in any process.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.plan import steps
from bpop.plan import terms as t
from bpop.plan.bodies import Body
from bpop.plan.coming import Coming, coming_writes
from bpop.plan.evaluate import Known, Unbound
from bpop.plan.failures import exit_code_of, is_not_found
from bpop.plan.foresight import first_obstacle
from bpop.plan.model import Plan
from bpop.plan.pages import merged, next_page
from bpop.plan.phrases import phrase

LONGEST_PAUSE = 15.0  # seconds before a poll, which doubles from 1

_SOME_TEXT = "some text"


class Answer(NamedTuple):
    result: Any
    failure: str | None = None  # what it says, if the call failed


class Due(NamedTuple):
    step: str
    position: int  # among the calls of a loop
    params: dict[str, Any]
    pause: float = 0.0


class Course:
    """What is worked out once for a plan, however many runs it has."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan = plan.with_data_edges().without_contexts()
        order = plan.order()
        self.sequence = order.linear_extension()
        self.bodies = {body[0]: body for body in plan.bodies}
        self.parents: dict[str, list[str]] = defaultdict(list)
        for before, after in order.edges:
            self.parents[after].append(before)
        self.writing = {*plan.writes}
        self.writing |= {first for first, body in self.bodies.items() if self.writing & {*body}}
        self.asking = {
            a
            for a in plan.actions
            if any(_is_asked(n) for own in plan.terms(a) for n in t.walk(own))
        }
        self.prose = {name for name, slot in plan.slots.items() if _is_prose(slot)}


class _Waiting(Exception):
    def __init__(self, calls: list[Due]) -> None:
        self.calls = calls


class Progress:
    """`due` and `next_calls` raise `Unbound` where the plan does not know how to go on."""

    def __init__(self, course: Course, slots: dict[str, Any], request: str, now: str) -> None:
        self._course, self._plan = course, course.plan
        self._answers: dict[tuple[str, int], list[Answer]] = defaultdict(list)
        self._results: dict[str, Any] = {}
        self._elements: dict[str, list[Any]] = {}
        self._skipped: set[str] = set()
        self._begun: set[str] = set()
        self._ended = False
        self._known = Known(self._results, slots, request, self._skipped, self._elements, now)

    def answer(self, call: Due, answer: Answer) -> None:
        self._answers[call.step, call.position].append(answer)
        self._begun.add(call.step)

    def due(self) -> list[Due]:
        """The calls that wait for nothing. With none, the run is over and has met its goal."""
        calls: list[Due] = []
        for action in self._course.sequence:
            if self._is_pending(action) and all(map(self._is_over, self._course.parents[action])):
                try:
                    self._advance(action)
                except _Waiting as waiting:
                    calls += waiting.calls
                except Unbound as doubt:
                    raise Unbound(f"{action}: {doubt}") from None
        calls = [call for call in calls if not self._ended or call.step in self._begun]
        if not calls and not self._ended:
            steps.check_goal(self._plan, self._known)
        return calls

    def next_calls(self) -> list[Due]:
        """Like `due`, but it looks first: reads come before the first write, and no write is made
        if a later step is sure to be stuck. Text that a model is to write is no such obstacle."""
        calls, writing = self.due(), self._course.writing
        if not writing or writing.isdisjoint(call.step for call in calls):
            return calls
        reads = [call for call in calls if call.step not in writing]
        if reads and writing.isdisjoint(self._begun):
            return reads
        slots = dict.fromkeys(self._course.prose, _SOME_TEXT) | dict(self._known.slots)
        if obstacle := first_obstacle(
            self._plan, self._pending(), replace(self._known, slots=slots)
        ):
            raise Unbound(f"{obstacle.action or 'at the end'}: {obstacle.doubt}")
        return calls

    def coming(self) -> list[Coming]:
        return coming_writes(self._plan, self._pending(), self._known, self._plan.writes)

    def _pending(self) -> list[str]:
        return list(filter(self._is_pending, self._course.sequence))

    def _is_over(self, action: str) -> bool:
        return action in self._results or action in self._skipped

    def _is_pending(self, action: str) -> bool:
        return not self._is_over(action) and (not self._ended or action in self._begun)

    def _advance(self, action: str) -> None:
        plan, known, rule = self._plan, self._known, self._plan.rule(action)
        body = self._course.bodies.get(action)
        for member in self._course.asking.intersection(body or [action]):
            if questions := steps.questions(plan, member, known):
                raise Unbound(f"it needs a value for {', '.join(questions)}")
        if body:
            self._walk(body)
        elif (calls := steps.calls_of(plan, action, known)) is None:
            self._skipped.add(action)
        else:
            results, waiting = [], []
            for position, call in enumerate(calls):
                try:
                    results.append(self._result(action, position, call, known))
                except _Waiting as more:
                    waiting += more.calls
            if waiting:
                raise _Waiting(waiting)
            self._results[action] = results if rule.for_each else results[0]
            self._elements |= {action: [call.element for call in calls]} if rule.for_each else {}
            self._ended |= rule.ends and bool(calls)

    def _walk(self, actions: list[str]) -> None:
        body = Body(self._plan, actions, self._known)
        for action, position, call in body.turns():
            body.results[action].append(self._result(action, position, call, body.known))
        self._results |= body.results
        self._elements |= body.elements
        self._skipped |= {*actions} - {*body.due}

    def _result(self, action: str, position: int, call: steps.PlannedCall, known: Known) -> Any:
        rule, due = self._plan.rule(action), Due(action, position, call.params)
        if not (answers := self._answers[action, position]):
            raise _Waiting([due])
        *_, result = replies = [
            _taken(t.Rule() if rule.pages and n else rule, own) for n, own in enumerate(answers)
        ]
        if rule.until and not steps.is_finished(rule, known, call, result):
            pauses = [min(2.0**n, LONGEST_PAUSE) for n in range(min(len(replies), 1_000))]
            if sum(pauses[:-1]) >= rule.until.seconds:
                still = phrase(rule.until.condition, holds=False)
                raise Unbound(f"after {rule.until.seconds:g} s, {still}")
            raise _Waiting([due._replace(pause=min(pauses[-1], rule.until.seconds))])
        if rule.pages and replies != [None]:
            if (params := next_page(rule.pages, call.params, replies)) is not None:
                raise _Waiting([due._replace(params=params)])
            result = merged(rule.pages.items, replies) if replies[1:] else result
        steps.check_result(rule, known, call, result)
        return result


def _taken(rule: t.Rule, answer: Answer) -> Any:
    """The result, if the call worked or its step takes that failure as an answer."""
    if answer.failure is None or exit_code_of(answer.result) in rule.exit_codes:
        return answer.result
    if is_not_found(rule, answer.failure):
        return None
    raise Unbound(f"its call failed: {answer.failure}")


def _is_asked(node: t.Term) -> bool:
    return isinstance(node, t.Slot) and bool(node.ask)


def _is_prose(slot: t.Slot) -> bool:
    return bool(slot.ask and slot.ask.text and not slot.ask.among and not slot.ask.many)
