"""From runs to cases. A case is a distinct request with distinct facts.

Twenty runs of one request on the same facts are one piece of evidence, and fall on one side of any
held-out split. Runs with no request and no id may be anybody's, so each counts alone.
"""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import permutations, takewhile
from typing import Any, Self

from bpop.learning.conventions import Conventions
from bpop.learning.options import Options
from bpop.plan import commands
from bpop.plan.values import is_code, loose, parts_of
from bpop.privacy.redact import Redactor
from bpop.traces.concurrency import finished_before, spans_of
from bpop.traces.effects import Effects
from bpop.traces.model import Call, Trace, Traces, counted
from bpop.traces.readers.times import time_of

MAX_CASES = 300  # that rules are learned from; more would change few verdicts
MAX_CHARACTERS = 10_000_000  # of their results, which are all held at once
MAX_COMPARED = 50  # cases of one request that a run is compared with
UNUSUAL = 20  # cases that a sample keeps with each write, and without it
OUTVOTED = 4  # a case's runs outvote what fewer than one in so many of them wrote

Key = tuple[str, Any]


class Look(Call):
    """A read that another run or a rehearsal made. It shows how things stood, and is no habit."""

    __slots__ = ()


def key_of(tool: str, params: Mapping[str, Any] | None) -> Key:
    """Equal for calls that differ only in letter case or in empty arguments."""
    return tool, loose({n: v for n, v in (params or {}).items() if v is not None and v != ""})


@dataclass(eq=False)
class Case:
    """The runs of one case that wrote the same things. `calls` are those of a typical one."""

    runs: list[Trace]
    calls: list[Call]
    number: int  # shared with the runs of this case that wrote otherwise
    solved: bool = True  # if not, only its request and its reads are evidence
    failures: list[Trace] = field(default_factory=list)  # of the same request and facts

    @property
    def id(self) -> str:
        return self.runs[0].id

    @property
    def request(self) -> str | None:
        return self.runs[0].request

    @cached_property
    def now(self) -> str | None:
        return time_of(self.runs[0])

    @cached_property
    def keys(self) -> list[Key]:
        return [key_of(call.action, call.params) for call in self.calls]

    @cached_property
    def positions(self) -> dict[Key, list[int]]:
        found = defaultdict(list)
        for position, key in enumerate(self.keys):
            found[key].append(position)
        return dict(found)

    @cached_property
    def passed(self) -> dict[Any, int]:
        """Every value in its calls' arguments, with the position of the first call that had it."""
        calls = reversed(list(enumerate(self.calls)))
        return {loose(v): at for at, call in calls for _, v in parts_of(dict(call.params or {}))}


class World:
    """What reads answered before any write, if they did so alike in every run.

    So it is in logs from a test system that is reset. One run's read then speaks for all.
    """

    def __init__(self, runs: Sequence[Trace], effects: Effects) -> None:
        self._reads = cache(effects.only_reads)
        self._calls: dict[Key, Call] = {}
        prints: dict[str, int] = {}
        confirmed = 0
        for call in (call for run in runs for call in self.first_reads(run)):
            exact = f"{call.action} {_text(dict(call.params or {}))}"
            confirmed += exact in prints
            if prints.setdefault(exact, own := hash(_text(call.result))) != own:
                confirmed = 0
                break
            self._calls.setdefault(key_of(call.action, call.params), call)
        self.is_shared = confirmed > 0
        self._calls = self._calls if self.is_shared else {}

    def first_reads(self, run: Trace) -> Iterator[Call]:
        return takewhile(lambda call: self._reads(call.action), run.calls)

    def call(self, key: Key) -> Call | None:
        return self._calls.get(key)

    @cached_property
    def by_tool(self) -> dict[str, list[Call]]:
        found = defaultdict(list)
        for call in self._calls.values():
            found[call.action].append(call)
        return dict(found)


@dataclass(frozen=True)
class Corpus:
    """A log, ready to learn from."""

    cases: list[Case]
    effects: Effects
    world: World
    redact: Redactor
    notes: list[str]
    attempts: Mapping[str | None, Counter[str]]  # by request: the writes tried, also in vain
    logged: Mapping[int, Trace] = field(default_factory=dict)  # each run as read, by its `id`
    conventions: Conventions = field(default_factory=Conventions)
    overlapping: frozenset[str] = frozenset()  # the writes of which some run made two at once

    @classmethod
    def of(cls, traces: Traces, options: Options) -> Self:
        options = options.settled(traces)
        notes = options.usable(traces, folded=False).notes
        runs = options.usable(traces, failed_too=True)
        conventions = options.conventions or Conventions()
        chosen = [_first_calls(run) if options.repeats == "first" else run for run in runs]
        effects = options.effects(chosen)
        reads, attempts = cache(effects.only_reads), defaultdict[Any, Counter[str]](Counter)
        for trace in traces:
            tools = {conventions.renamed(call).action for call in trace.calls}
            attempts[trace.request].update(tool for tool in tools if not reads(tool))
        logged = dict(zip(map(id, chosen), traces, strict=True))
        world = World(chosen, effects)
        cases = list(_cases(chosen, world, reads))
        kept = sum(len(case.runs) for case in cases if case.solved)
        if outvoted := sum(run.status == "success" and bool(run.calls) for run in chosen) - kept:
            notes = [
                *notes,
                f"Left out {counted(outvoted, 'run')} that others of the same case outvote.",
            ]
        shown = attempts, logged, conventions, frozenset(_overlapping(chosen, reads))
        return cls(cases, effects, world, Redactor(marks=options.marks), notes, *shown)

    @property
    def solved(self) -> list[Case]:
        return [case for case in self.cases if case.solved]

    @cached_property
    def lookups(self) -> set[str]:
        """The tools that count as writes, although agents used them as they do reads.

        A successful run made one call twice, or every call gave a list.
        """
        calls = [(case, at) for case in self.solved for at in range(len(case.calls))]
        twice = {case.calls[at].action for case, at in calls if case.positions[case.keys[at]][1:]}
        listing: dict[str, bool] = {}
        for call in (case.calls[at] for case, at in calls):
            lists = (isinstance(part, list) for _, part in parts_of(call.result, lists="whole"))
            listing[call.action] = listing.get(call.action, True) and any(lists)
        found = twice | {tool for tool in listing if listing[tool]}
        return {own for own in found if self.effects.is_doubtful(own) and not commands.verb_of(own)}

    def only(self, cases: Sequence[Case]) -> Self:
        return replace(self, cases=list(cases), notes=[])

    def informed_by(self, log: "Corpus") -> Self:
        """With what a larger log shows of the tools, and of the writes that agents tried."""
        world = copy(self.world)
        world.by_tool = log.world.by_tool or world.by_tool
        return replace(self, world=world, attempts=log.attempts, overlapping=log.overlapping)

    @property
    def traces(self) -> Traces:
        runs = (run for case in self.cases for run in (*case.runs, *case.failures))
        return Traces({id(run): self.logged[id(run)] for run in runs}.values())

    def story(self, case: Case) -> Any:
        """Equal for conversations that end in the same writes to the same things."""
        writes = (call for call in case.calls if not self.effects.only_reads(call.action))
        passed = ((c.action, v) for c in writes for _, v in parts_of(dict(c.params or {})))
        return frozenset(own for own in passed if is_code(own[1])) or case.number

    def sample(self) -> list[Case]:
        """A few hundred cases at random, and more of the unusual ones. The solved come first."""
        solved = random.Random(0).sample(self.solved, len(self.solved))
        weight = sum(len(str(call.result)) for case in solved[:UNUSUAL] for call in case.calls)
        size = min(max(MAX_CHARACTERS * UNUSUAL // (weight + 1), 3 * UNUSUAL), MAX_CASES)
        if len(solved) <= size:
            unsolved = [case for case in self.cases if not case.solved]
            return [*self.solved, *unsolved[: size - len(solved)]]
        chosen, tools = solved[:size], {call.action for case in solved for call in case.calls}

        def marks(case: Case) -> list[tuple[str, bool]]:
            own = {call.action for call in case.calls}
            return [(tool, tool in own) for tool in tools]

        seen = Counter(mark for case in chosen for mark in marks(case))
        for case in solved[size:]:
            if len(chosen) < 2 * size and any(seen[mark] < UNUSUAL for mark in marks(case)):
                chosen.append(case)
                seen.update(marks(case))
        return chosen


def _cases(runs: Sequence[Trace], world: World, reads: Callable[[str], bool]) -> Iterator[Case]:
    for number, own in enumerate(_alike(runs, world, reads)):
        variants: dict[Any, list[Trace]] = defaultdict(list)
        failures = [run for run in own if run.status != "success"]
        # A run that made no call shows nothing of why there was nothing to do.
        for run in (run for run in own if run.status == "success" and run.calls):
            writes = Counter(key_of(c.action, c.params) for c in run.calls if not reads(c.action))
            variants[frozenset(writes.items())].append(run)
        # On the very same facts, what as many runs did without was needless.
        for more, fewer in (
            permutations(list(variants)[:MAX_COMPARED], 2) if world.is_shared else ()
        ):
            if fewer < more and len(variants.get(fewer, ())) >= len(variants.get(more, ())):
                variants.pop(more, None)
        most = max(map(len, variants.values()), default=0)
        for alike in (alike for alike in variants.values() if OUTVOTED * len(alike) > most):
            alike.sort(key=lambda run: len(run.calls), reverse=not world.is_shared)
            yield Case(alike, _pooled(alike[0].calls, own, world), number, failures=failures)
        if not variants and own[0].request:
            yield Case(own, _pooled([], own, world), number, solved=False, failures=failures)


def _alike(runs: Sequence[Trace], world: World, reads: Callable[[str], bool]) -> list[list[Trace]]:
    """The runs of each case: those of one request in which no call had two answers."""
    groups: list[list[Trace]] = []
    known: dict[Any, list[tuple[dict[Any, int], list[Trace]]]] = defaultdict(list)
    for run in runs:
        values = (v for call in run.calls for _, v in parts_of([call.params, call.result]))
        subject = run.request or next(filter(is_code, values), None)
        facts, written = dict[Any, int](), frozenset[Key]()
        for call in run.calls if subject and not (world.is_shared and run.request) else ():
            key = key_of(call.action, call.params)
            facts[written, key] = facts.get((written, key)) or hash(_text(call.result))
            written |= set() if reads(call.action) else {key}
        earlier = known[subject, (time_of(run) or "")[:10]] if subject else []
        for seen, group in earlier[-MAX_COMPARED:]:
            agree = all(seen.get(key, own) == own for key, own in facts.items())
            if agree and (run.request or seen.keys() == facts.keys()):
                seen.update(facts)
                group.append(run)
                break
        else:
            groups.append([run])
            earlier.append((facts, groups[-1]))
    return groups


def _pooled(calls: list[Call], runs: Sequence[Trace], world: World) -> list[Call]:
    """`calls` with what the case's other runs read, placed before the first write."""
    own = list(world.first_reads(Trace(calls)))
    made = {key_of(call.action, call.params) for call in own}
    others = {
        key_of(call.action, call.params): Look(call.action, call.params, call.result)
        for run in (runs if world.is_shared else ())
        for call in world.first_reads(run)
    }
    return [*own, *(look for key, look in others.items() if key not in made), *calls[len(own) :]]


def _overlapping(runs: Sequence[Trace], reads: Callable[[str], bool]) -> Iterator[str]:
    for run in (run for run in runs if run.status == "success"):
        latest: dict[str, tuple[float, float]] = {}
        for call, span in zip(run.calls, spans_of(run.calls), strict=True):
            before = latest.get(call.action)
            if before and not reads(call.action) and not finished_before(before, span):
                yield call.action
            latest[call.action] = span


def _first_calls(trace: Trace) -> Trace:
    firsts = {call.action: call for call in reversed(trace.calls)}
    return replace(trace, calls=[call for call in trace.calls if firsts[call.action] is call])


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)
