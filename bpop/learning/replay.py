"""Would this plan have done what the agent did?

The plan is fed each run's recorded results, and nothing is called. Its writes are then compared
with the agent's. Where the plan would ask a model, the record answers, and that is counted apart.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from bpop.files.storage import PathLike
from bpop.learning.cases import World, key_of
from bpop.learning.conventions import Conventions
from bpop.learning.conventions.paging import Cut
from bpop.learning.interleaving import interleaved
from bpop.learning.likeness import is_alike
from bpop.learning.logged_slots import NO_ANSWER, calls_for, recorded_answer, recorded_slots
from bpop.learning.verdicts import OUTCOMES as OUTCOMES
from bpop.learning.verdicts import Check, Outcome, Verdict
from bpop.order import PartialOrder
from bpop.plan import steps
from bpop.plan.bodies import Body
from bpop.plan.evaluate import UNRECORDED, Known, Unbound, Unrecorded
from bpop.plan.folder import load_plans
from bpop.plan.model import Plan
from bpop.plan.reading import NotUnderstood, read_alone, read_request
from bpop.plan.terms import Output, Rule, Slot, steps_read, walk
from bpop.plan.values import identity, same
from bpop.privacy.redact import Redactor
from bpop.traces.effects import Effects
from bpop.traces.model import Call, Trace
from bpop.traces.readers import read_traces
from bpop.traces.readers.times import time_of
from bpop.traces.selection import effects_of


def check(
    plan: Plan | PathLike | Mapping[str, Plan],
    traces: Any,
    *,
    ignore: Collection[str] = (),
    reads: Collection[str] = (),
    writes: Collection[str] = (),
) -> Check:
    """Replay the successful runs of `traces`, which is anything that `read_traces` takes.

    Of several plans, each run gets the one that its request asks for. A tool reads if the log says
    so, or else `reads` and `writes`, or else the plan, or its name.
    """
    if isinstance(plan, Plan):
        plans: Mapping[str, Plan] = {"": plan}
    else:
        plans = plan if isinstance(plan, Mapping) else load_plans(plan)
    tools = {own.tool(action) for own in plans.values() for action in own.actions}
    traces, conventions = read_traces(traces), Conventions.of_plans(plans.values())
    runs = conventions.usable(traces, ignore, tools)
    plans = {name: conventions.view(own) for name, own in plans.items()}
    stored = (own.diagnostics.get("reads") for own in plans.values())
    learned = [str(tool) for own in stored if isinstance(own, list) for tool in own]
    effects = effects_of(runs, [*reads, *learned], writes)
    world = World(conventions.usable(traces, ignore, tools, failed_too=True), effects)
    return Check(list(map(Replayers(plans, effects, world, runs).replay, runs)), runs.notes)


class Replayers:
    """Of several plans, each run gets the one that its request asks for."""

    def __init__(
        self, plans: Mapping[str, Plan], effects: Effects, world: World, runs: Sequence[Trace]
    ) -> None:
        self._plans = plans
        self._replayers = {name: Replayer(own, effects, world, runs) for name, own in plans.items()}

    def replay(self, run: Trace) -> Verdict:
        if len(self._plans) == 1:
            return next(iter(self._replayers.values())).replay(run)
        try:
            name = read_alone(self._plans, run.request or "").plan
        except NotUnderstood as doubt:
            return Verdict(run.id, "handed_back", doubt.reason, unread=True)
        return self._replayers[name].replay(run)._replace(plan=name)


class _Different(Exception):
    pass


class Replayer:
    """`runs` show which reads change."""

    def __init__(self, plan: Plan, effects: Effects, world: World, runs: Sequence[Trace]) -> None:
        self.plan, self.effects, self.world = plan, effects, world
        self.unsteady, self.order = _unsteady(runs, effects), plan.order()
        self.bodies = {action: body for body in plan.bodies for action in body}
        self.sequence = _with_whole_bodies(plan, self.order)
        self.prose = plan.diagnostics.get("prose") or ()
        self._read = plan if plan.wordings is None else plan.without_contexts()

    def replay(self, trace: Trace, slots: dict[str, Any] | None = None) -> Verdict:
        """`slots` are what the request states, if that is known."""
        plan, unread = self.plan, False
        if slots is None and plan.wordings is not None:
            with suppress(NotUnderstood):
                reading = read_request({"": plan}, trace.request or "")
                slots = reading.slots if reading else None
            if unread := slots is None:
                stated = {name for name, slot in plan.slots.items() if slot.contexts}
                slots = {n: v for n, v in recorded_slots(plan, trace).items() if n in stated}
                slots = steps.stated_slots(plan, trace.request) | slots
        replay = _Replay(
            self,
            self._read,
            trace,
            steps.stated_slots(plan, trace.request) if slots is None else dict(slots),
        )
        outcome: Outcome = "same"
        reason = ""
        try:
            replay.run()
        except Unrecorded as gap:
            outcome, reason = "unsettled", str(gap)
        except Unbound as doubt:
            outcome, reason = "handed_back", str(doubt)
        except _Different as difference:
            outcome, reason = "different", str(difference)
        if outcome in ("different", "handed_back") and replay.stale & replay.grounds:
            stale = min(replay.stale & replay.grounds)
            outcome, reason = "unsettled", f"the log lacks {stale} at that point, so {reason}"
        if outcome == "different" and unread and plan.wordings:
            outcome, reason = "handed_back", "the request matches no logged wording"
        if reason:
            redact = Redactor(marks=self.plan.marks)
            redact.learn([[call.params, call.result] for call in trace.calls])
            reason = redact(reason)
        found = replay.surplus, replay.omitted, replay.repeated
        return Verdict(trace.id, outcome, reason, replay.questions, unread, *found)


class _Replay:
    def __init__(self, replayer: Replayer, plan: Plan, trace: Trace, slots: dict[str, Any]) -> None:
        self._replayer, self._plan, self._calls = replayer, plan, trace.calls
        self._reads = replayer.effects.only_reads
        self._results: dict[str, Any] = {}
        self._elements: dict[str, list[Any]] = {}
        self._skipped: set[str] = set()
        self._slots = slots
        self._known = Known(
            self._results, self._slots, trace.request, self._skipped, self._elements, time_of(trace)
        )
        self._writes = {at for at, call in enumerate(self._calls) if not self._reads(call.action)}
        self._by_tool: dict[str, list[int]] = defaultdict(list)
        for at, call in enumerate(self._calls):
            self._by_tool[call.action].append(at)
        self._used: set[int] = set()  # the positions of the calls that the plan has made
        self._made: dict[str, list[int]] = defaultdict(list)  # those, by step
        self._latest: int | None = None  # the position of the plan's latest write
        self._gap: Unrecorded | None = None
        self.questions, self.repeated, self.surplus, self.omitted = 0, 0, False, ""
        self.stale: set[str] = set()  # the reads that were fed a result from another moment
        self.grounds: set[str] = set()  # the steps behind the latest decision

    def run(self) -> None:
        plan, ended = self._plan, False
        for action in self._replayer.sequence:
            self.grounds = set(steps_read(*plan.terms(action)))
            if (body := self._replayer.bodies.get(action, []))[1:]:
                self._body(body)
            elif ended := self._step(action) and plan.rule(action).ends:
                break
        made = [key_of(self._calls[at].action, self._calls[at].params) for at in self._used]
        for at in sorted(self._writes - self._used):
            if key_of(self._calls[at].action, self._calls[at].params) in made:
                continue  # the agent repeated itself
            own = (a for a in plan.actions if plan.tool(a) == self._calls[at].action)
            self.grounds = set(steps_read(*(term for a in own for term in plan.terms(a))))
            if ended:
                self.grounds |= set(steps_read(*plan.terms(action)))
            lacking = f"the plan would not call {_shown(self._calls[at])}"
            if ended or any(isinstance(node, Output) for node in walk(plan.goal or Rule())):
                self.surplus = True
                raise Unrecorded(f"{lacking}, and the record does not show that it was needed")
            self.omitted = self._calls[at].action
            raise _Different(lacking)
        loops = {a: own for a, own in self._made.items() if own[1:] and own[0] in self._writes}
        if pair := interleaved(plan, loops, self._elements):
            raise _Different(
                "the agent made {} and {} element by element, and the plan would not".format(*pair)
            )
        if self._gap:
            raise self._gap
        if not ended:
            self.grounds = set(steps_read(plan.goal))
            try:
                steps.check_goal(plan, self._known)
            except Unrecorded:
                return  # the agent did not look, and the writes are the same whatever it says

    def _step(self, action: str) -> bool:
        """Whether it made a call."""
        plan, known = self._plan, self._known
        rule = plan.rule(action)
        try:
            self._answer(action)
            calls = steps.calls_of(plan, action, known)
        except Unrecorded as gap:
            return self._concede(action, gap)
        if calls is None:
            self._skipped.add(action)
            return False
        results = [self._call(action, call, known) for call in calls]
        self._results[action] = results if rule.for_each else results[0]
        if rule.for_each:
            self._elements[action] = [call.element for call in calls]
        return bool(calls)

    def _body(self, actions: list[str]) -> None:
        try:
            for action in actions:
                self._answer(action)
            body = Body(self._plan, actions, self._known)
            for action, _, call in body.turns():
                body.results[action].append(self._call(action, call, body.known, in_turn=True))
        except Unrecorded as gap:
            for action in actions:
                self._concede(action, gap)
            return
        self._results |= body.results
        self._elements |= body.elements
        self._skipped |= {*actions} - {*body.due}

    def _concede(self, action: str, gap: Unrecorded) -> bool:
        """Go on as the agent did, since a later step may still show a difference."""
        if self._reads(tool := self._plan.tool(action)):
            self._results[action] = UNRECORDED
            return False
        self._gap = self._gap or gap
        made = calls_for(self._plan, action, self._left(tool))
        self._used.update(at for at in self._by_tool[tool] if self._calls[at] in made)
        if not made:
            self._skipped.add(action)
        else:
            self._results[action] = (
                UNRECORDED if self._plan.rule(action).for_each else made[0].result
            )
        return bool(made)

    def _left(self, tool: str) -> list[Call]:
        return [self._calls[at] for at in self._by_tool[tool] if at not in self._used]

    def _answer(self, action: str) -> None:
        plan, left = self._plan, self._left(self._plan.tool(action))
        nodes = (node for term in plan.terms(action) for node in walk(term))
        for slot in (n for n in nodes if isinstance(n, Slot) and n.name not in self._slots):
            if (
                not slot.ask
                and (value := recorded_answer(plan, action, slot.name, left)) is not NO_ANSWER
            ):
                self._slots[slot.name] = value
        while asked := steps.questions(plan, action, self._known):
            self.questions += 1
            for name, schema in asked.items():
                if schema.get("enum") == [True, False]:  # the record's answer could not be wrong
                    raise Unbound(f"no rule says whether {action} should run")
                if (value := recorded_answer(plan, action, name, left)) is NO_ANSWER:
                    raise self._lacking(action, name)
                self._slots[name] = value
        plain = (n for term in plan.inputs.get(action, {}).values() for n in walk(term))
        for slot in (n for n in plain if isinstance(n, Slot) and not n.ask and n.default is None):
            if slot.name not in self._slots and steps.is_due(plan, action, self._known):
                raise self._lacking(action, slot.name)

    def _lacking(self, action: str, slot: str) -> Exception:
        if self._reads(tool := self._plan.tool(action)) or self._by_tool[tool]:
            return Unrecorded(f"the log does not show what {slot} would have been")
        return _Different(f"the plan would call {tool}, and the agent did not")

    def _call(
        self, action: str, call: steps.PlannedCall, known: Known, *, in_turn: bool = False
    ) -> Any:
        """In a body, a read is one of those made between the latest write and the next."""
        rule, tool = self._plan.rule(action), self._plan.tool(action)
        free = {
            own.removeprefix(action) for own in self._replayer.prose if own.startswith(f"{action}.")
        }
        like = partial(is_alike, call.params, free, self._known.request, self._reads(tool))
        alike = [at for at in self._by_tool[tool] if like(self._calls[at])]
        if in_turn and self._reads(tool) and self._latest is not None:
            end = min((at for at in self._writes if at > self._latest), default=len(self._calls))
            alike = (
                [at for at in alike if self._latest < at < end]
                or [at for at in alike if at > end][:1]
                or alike
            )
        first = (
            self._replayer.world.call(key_of(tool, call.params))
            if not self._used & self._writes
            else None
        )
        if (
            self._reads(tool)
            and first
            and not rule.until
            and not (alike and alike[0] < min(self._writes, default=len(self._calls)))
        ):
            steps.check_result(rule, known, call, first.result)
            return first.result
        if not self._reads(tool):
            alike = [at for at in alike if at not in self._used][: None if rule.until else 1]
            if not alike:
                raise _Different(self._mismatch(Call(tool, call.params)))
            self.repeated, self._latest = self.repeated + 1, alike[0]
        elif not alike:
            return UNRECORDED
        elif not rule.until:
            alike = [min(alike, key=self._staleness)]
            if self._predates(alike[0], rule.after):
                return UNRECORDED
            if tool in self._replayer.unsteady and self._staleness(alike[0]):
                self.stale.add(action)
                self.grounds.add(action)
        if isinstance(self._calls[alike[0]], Cut):
            self._gap = self._gap or Unrecorded(f"the agent did not read every page of {tool}")
        self._used.update(alike)
        self._made[action] += alike[:1]
        for result in (self._calls[at].result for at in alike):
            if steps.is_finished(rule, known, call, result):
                steps.check_result(rule, known, call, result)
                return result
        raise Unrecorded(f"the agent stopped calling {tool} before the plan would have")

    def _predates(self, position: int, actions: Sequence[str]) -> bool:
        """Whether a logged read came before a write that the plan's read has to follow."""
        tools = set(map(self._plan.tool, actions))
        return any(
            at > position and self._calls[at].action in tools for at in self._writes & self._used
        )

    def _staleness(self, position: int) -> int:
        """The writes by which the logged moment differs from the plan's."""
        return sum((at < position) != (at in self._used) for at in self._writes)

    def _mismatch(self, planned: Call) -> str:
        others = (self._calls[at] for at in sorted(self._writes - self._used))
        other = next((call for call in others if call.action == planned.action), None)
        instead = f"called {_shown(other)}" if other else "did not"
        return f"the plan would call {_shown(planned)}, and the agent {instead}"


def _with_whole_bodies(plan: Plan, order: PartialOrder) -> list[str]:
    """An order of the steps in which each body is named by its first."""
    if not plan.bodies:
        return order.linear_extension()
    edges = plan.into_bodies([*order.edges, *plan.data_edges])
    later = {action for body in plan.bodies for action in body[1:]}
    sequence = PartialOrder.from_edges(edges, plan.actions).linear_extension()
    return [action for action in sequence if action not in later]


def _unsteady(runs: Sequence[Trace], effects: Effects) -> set[str]:
    """The reads that some run saw change."""

    def changing(run: Trace) -> Iterator[str]:
        seen: dict[Any, Any] = {}
        for call in (call for call in run.calls if effects.only_reads(call.action)):
            key = call.action, identity(dict(call.params or {}))
            if not same(seen.setdefault(key, call.result), call.result):
                yield call.action

    return {tool for run in runs for tool in changing(run)}


def _shown(call: Call) -> str:
    arguments = (f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in (call.params or {}).items())
    return f"{call.action}({', '.join(arguments)})"
