"""What was true before each write, and what did it change? Make every known read around each."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bpop.learning.cases import Look
from bpop.learning.logged_slots import recorded_slots
from bpop.plan import steps
from bpop.plan.evaluate import Known, Unbound
from bpop.plan.model import Edge, Plan
from bpop.plan.terms import Constant, Loop, Rule, steps_read
from bpop.plan.values import same
from bpop.traces.model import Call, Trace
from bpop.traces.readers.times import time_of
from executors.backends.registry import Registry
from executors.rehearsal.scripts import Replayer, Script, key_of, vote
from executors.rehearsal.stage import Outcome
from executors.rehearsal.subjects import Draft

Slots = dict[str, Any]


class Surveyor:
    """`draft` is learned from the logs. Its bindings are used, and not its guards."""

    def __init__(self, replayer: Replayer, draft: Draft, unlogged: Collection[str] = ()) -> None:
        """`unlogged` are reads that no agent made."""
        self._replayer, self._stage, self._draft = replayer, replayer.stage, draft
        sketch = _with_reads(draft.plan, unlogged, self._stage.backend.registry)
        sketch = self._stage.conventions.view(sketch)
        self._sketch = sketch
        rules = {
            action: _opened(rule, reads=not replayer.writes(Call(sketch.tool(action))))
            for action, rule in sketch.rules.items()
        }
        self._open = sketch.model_copy(update={"rules": rules})
        self._sequence = sketch.order().linear_extension()
        self._reads = [
            action
            for action in self._sequence
            if not replayer.writes(Call(sketch.tool(action))) and not sketch.rule(action).until
        ]
        # The agent's own repeats of these were no idle looks.
        self._waits = {
            sketch.tool(action)
            for action, rule in sketch.rules.items()
            if rule.until or (rule.for_each and rule.for_each.body)
        }

    @property
    def tools(self) -> list[str]:
        """In the sketch's order."""
        return list(dict.fromkeys(map(self._sketch.tool, self._sequence)))

    async def survey(self, case: Trace, script: Script) -> Trace:
        """The run of `script` with all the reads added; without them if they spoil it."""
        outcome = await vote(self._stage, partial(self._trial, case, script), 1)
        calls = list(self._marked(outcome.calls, script)) if outcome.ok else script
        return replace(case, calls=calls, status="success")

    async def seen(self, case: Trace, script: Script) -> Trace:
        """The same, of a script that need not pass."""
        return replace(case, calls=(await self._trial(case, script, 1)).calls)

    def other_writes(self, case: Trace) -> Iterator[Call]:
        """Each write that could be made with what a surveyed run has seen."""
        known = self._known(case, self._slots(case), case.calls)
        for action in self._sequence:
            if self._replayer.writes(Call(tool := self._sketch.tool(action))):
                yield from (Call(tool, own.params) for own in self._calls_of(action, known))

    async def _trial(self, case: Trace, script: Script, number: int) -> Outcome:
        slots = self._slots(case)

        async def act() -> Outcome:
            calls: list[Call] = []
            await self._look_around(case, slots, calls)
            async for made in self._replayer.play(script):
                calls += [replace(call, turn=_next_turn(calls) + n) for n, call in enumerate(made)]
                if self._replayer.writes(made[0]):
                    await self._look_around(case, slots, calls)
            return Outcome(True, calls)

        what = ["survey", [[call.action, call.params] for call in script], self._reads, number]
        return await self._stage.trial(case, what, act)

    async def _look_around(self, case: Trace, slots: Slots, calls: list[Call]) -> None:
        """Add a round of reads, marked `read_only`. Independent ones share a turn."""
        seen: set[Any] = set()
        while True:
            known = self._known(case, slots, calls)
            planned = (
                Call(self._sketch.tool(a), c.params)
                for a in self._reads
                for c in self._calls_of(a, known)
            )
            if not (due := {key_of(call): call for call in planned if key_of(call) not in seen}):
                return
            turn = _next_turn(calls)
            for call in due.values():
                first, *pages = await self._stage.call(call.action, call.params, paged=True)
                made = [replace(first, params=call.params), *pages]
                calls += [replace(own, turn=turn, read_only=True) for own in made]
            seen |= due.keys()

    def _known(self, case: Trace, slots: Slots, calls: Sequence[Call]) -> Known:
        """What the sketch's steps would know, each from the first result of its call."""
        whole = self._stage.conventions.folded(Trace(list(calls))).calls
        firsts = {key_of(call): call.result for call in reversed(whole) if call.ok}
        results: dict[str, Any] = {}
        elements: dict[str, list[Any]] = {}
        skipped: set[str] = set()
        known = Known(results, slots, case.request, skipped, elements, time_of(case))
        for action in self._sequence:
            planned = self._calls_of(action, known)
            keys = [key_of(Call(self._sketch.tool(action), own.params)) for own in planned]
            made = [
                (own, firsts[key]) for own, key in zip(planned, keys, strict=True) if key in firsts
            ]
            if not made:
                skipped.add(action)
            elif self._sketch.rule(action).for_each:
                elements[action] = [own.element for own, _ in made]
                results[action] = [result for _, result in made]
            else:
                results[action] = made[0][1]
        return known

    def _slots(self, case: Trace) -> Slots:
        return recorded_slots(self._sketch, case) | self._draft.slots_in(case.request)

    def _calls_of(self, action: str, known: Known) -> list[steps.PlannedCall]:
        try:
            return steps.calls_of(self._open, action, known) or []
        except Unbound:
            return []

    def _marked(self, calls: Sequence[Call], script: Script) -> Iterator[Call]:
        """A read is a `Look` if the script did not make it, or it is made again with no news."""
        first: dict[Any, Any] = {}
        tools, own = set(map(self._sketch.tool, self._reads)), set(map(key_of, script))
        for call in (call for call in calls if call.ok):
            key = key_of(call)
            idle = key in first and call.action not in self._waits and same(first[key], call.result)
            again = idle or (key in first and call.read_only)
            if call.action in tools and (again or (call.read_only and key not in own)):
                yield Look(call.action, call.params, call.result, turn=call.turn)
            else:
                yield replace(call, read_only=None)
            first.setdefault(key, call.result)


def _opened(rule: Rule, *, reads: bool) -> Rule:
    """Without what rests on results. Which read a request calls for is not in question."""
    when = rule.when if reads and not steps_read(rule.when) else None
    return Rule(when=when, for_each=rule.for_each and Loop(over=rule.for_each.over))


def _with_reads(sketch: Plan, tools: Collection[str], registry: Registry) -> Plan:
    """Each of `tools` gets the arguments that other steps pass under the same names, if any do."""
    sources = {
        name: source
        for action in reversed(sketch.actions)
        if not sketch.rule(action).for_each
        for name, source in sketch.inputs.get(action, {}).items()
        if not isinstance(source, Constant)
    }
    required = {tool: registry.tools[tool].required for tool in tools}
    inputs = {
        tool: {name: sources[name] for name in names}
        for tool, names in required.items()
        if sources.keys() >= {*names}
    }
    # They come last, so all that they read is known.
    edges = [Edge(before=action, after=tool) for action in sketch.actions for tool in inputs]
    added = {"actions": (*sketch.actions, *inputs), "edges": (*sketch.edges, *edges)}
    return sketch.model_copy(update=added | {"inputs": sketch.inputs | inputs, "precedence": None})


def _next_turn(calls: Sequence[Call]) -> int:
    return (calls[-1].turn or 0) + 1 if calls else 0
