"""A logged run as the learner sees it: its calls by step, and what a plan would have known."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from bpop.dataflow.origins import MAX_VALUES
from bpop.plan import terms as t
from bpop.plan.evaluate import UNRECORDED, Focus, Known, Unbound, select, values_of
from bpop.plan.values import decoded, identity, magnitude, pairs_in
from bpop.traces.concurrency import Span, finished_before, spans_of
from bpop.traces.model import Call, Trace

Path = tuple[str | None, ...]  # None stands for any element

_CODE = re.compile(r"\S*\d{3}\S*")


class Look(Call):
    """A read that rehearsal added. It shows how things stood, but is no part of the procedure."""

    __slots__ = ()


class Place(NamedTuple):
    step: str
    path: Path


class Tally(NamedTuple):
    """The runs for and against a rule."""

    agree: int
    against: tuple[str, ...] = ()  # by id


@dataclass(eq=False)
class Step:
    """A step of the plan, while it is being learned."""

    name: str
    tool: str
    reads: bool
    first: "Step | None" = None  # of a repeat, the step that it repeats
    role: dict[str, Any] = field(default_factory=dict)  # constants that tell it from its siblings
    varying: tuple[str, ...] = ()  # the parameters that differ between the calls of a loop
    origin: Place | None = None  # of a loop's first varying parameter
    share: float = 1.0  # of the runs
    inputs: t.Inputs = field(default_factory=dict)
    when: t.Condition | None = None
    loop: t.Loop | None = None
    until: t.Until | None = None
    expect: t.Condition | None = None
    ends: bool = False
    asks_whether: bool = False  # no rule explains it, so its guard is a question
    alternative: bool = False  # a read that is one of several ways to get a value
    after: list[str] = field(default_factory=list)
    tallies: dict[str, Tally] = field(default_factory=dict)  # by part of the rule, or parameter

    @property
    def rule(self) -> t.Rule:
        return t.Rule(
            when=self.when,
            for_each=self.loop,
            until=self.until,
            expect=self.expect,
            ends=self.ends,
            after=tuple(dict.fromkeys(self.after)),
        )

    @property
    def sources(self) -> list[str]:
        return t.steps_read(self.when, self.loop, *self.inputs.values())

    @property
    def asks(self) -> bool:
        terms = filter(None, (self.loop, *self.inputs.values()))
        nodes = (node for term in terms for node in t.walk(term))
        return any(isinstance(node, t.Slot) and not node.contexts for node in nodes)

    @property
    def may_be_skipped(self) -> bool:
        return self.when is not None or (self.decides and self.share < 1)

    @property
    def decides(self) -> bool:
        """Whether it matters that this step is left out where the agent left it out."""
        return not self.reads or self.alternative


def ancestors(name: str, steps: Mapping[str, Step], *, data_only: bool = False) -> set[str]:
    """The steps that `name` waits for or, with `data_only`, those whose outcome it reads."""
    found: set[str] = set()
    waiting = [name]
    while waiting:
        step = steps[waiting.pop()]
        new = {*step.sources, *(() if data_only else step.after)} - found
        found |= new
        waiting += new
    return found


def wait_for(step: Step, other: str, steps: Mapping[str, Step]) -> None:
    """Put `step` after `other`, unless that is impossible."""
    if step.name not in {other, *ancestors(other, steps)}:
        step.after.append(other)


class Sighting(NamedTuple):
    position: int
    result: Any


class History:
    def __init__(self, trace: Trace) -> None:
        self.id, self.calls, self.request = trace.id, trace.calls, trace.request
        self.at: dict[str, list[int]] = {}  # the positions of each step's calls
        self.sightings: dict[str, list[Sighting]] = {}  # each time that a step's result was seen
        self.results: dict[str, Any] = {}
        self.elements: dict[str, list[Any]] = {}
        self.slots: dict[str, Any] = {}
        self.skipped: set[str] = set()

    @cached_property
    def known(self) -> Known:
        return Known(self.results, self.slots, self.request, self.skipped, self.elements)

    def positions(self, value: Any, before: int) -> Iterator[tuple[int, Path]]:
        """Where `value` stands in the results that the call at `before` could have seen."""
        for position, path in self._index.get(identity(value), ()):
            if position < before and finished_before(self._spans[position], self._spans[before]):
                yield position, path

    def places(self, value: Any, before: int, steps: dict[str, Step]) -> list[Place]:
        """The same by step, earliest first. A loop's result is a list."""
        owners = {at: name for name, own in self.at.items() if name in steps for at in own}
        found = ((owners.get(at), path) for at, path in self.positions(value, before))
        places = (Place(s, (None, *path) if steps[s].varying else path) for s, path in found if s)
        return list(dict.fromkeys(places))

    def settle(self, step: Step) -> None:
        """Enter what `step`, which is now bound, gave in this run."""
        own = self.at.get(step.name, [])
        if step.loop:
            seen = self._sightings_of_loop(step, step.loop)
        elif own and (step.until or step.first or not step.reads):
            seen = [Sighting(own[-1], self.calls[own[-1]].result)]
        elif step.reads and not step.first and not step.until:
            params = self.calls[own[0]].params if own else self.planned(step)
            seen = [Sighting(at, self.calls[at].result) for at in self.made(step.tool, params)]
        else:
            seen = []
        self.sightings[step.name] = seen
        if own and not step.loop:
            self.results[step.name] = self.calls[own[-1]].result
        elif seen:
            self.results[step.name] = seen[0].result
        elif step.reads:
            self.results[step.name] = UNRECORDED
        else:
            self.skipped.add(step.name)

    def skip(self, step: Step) -> None:
        """Take a step that this run did not make as skipped, and not merely unrecorded."""
        if step.name not in self.at:
            self.results.pop(step.name, None)
            self.sightings[step.name] = []
            self.skipped.add(step.name)

    def planned(self, step: Step, element: Any = None) -> dict[str, Any] | None:
        try:
            return values_of(step.inputs, self.known, Focus(element))
        except Unbound:
            return None

    def made(self, tool: str, params: Any) -> list[int]:
        """The positions of this very call."""
        return self._by_arguments.get((tool, identity(params and dict(params))), [])

    def _sightings_of_loop(self, step: Step, loop: t.Loop) -> list[Sighting]:
        """A sighting per pass over the list."""
        try:
            elements = self.elements[step.name] = select(loop.over, loop.where, self.known)
        except Unbound:
            return []
        calls = [self.made(step.tool, self.planned(step, element)) for element in elements]
        calls = [own[-1:] if step.until else own for own in calls]
        passes = [{index: own[0] for index, own in enumerate(calls) if own}]
        for at, index in sorted((at, index) for index, own in enumerate(calls) for at in own[1:]):
            if index in passes[-1] or len(passes) == 1:
                passes.append({})
            passes[-1][index] = at
        return [
            Sighting(
                min(own.values(), default=0),
                [self.calls[own[n]].result if n in own else UNRECORDED for n in range(len(calls))],
            )
            for own in passes
            if own or not elements
        ]

    @cached_property
    def _spans(self) -> list[Span]:
        return spans_of(self.calls)

    @cached_property
    def _by_arguments(self) -> dict[tuple[str, Any], list[int]]:
        found = defaultdict(list)
        for position, call in enumerate(self.calls):
            found[call.action, identity(call.params and dict(call.params))].append(position)
        return dict(found)

    @cached_property
    def _index(self) -> dict[Any, list[tuple[int, Path]]]:
        """Where the values that calls were given stand in results, other than as an echo."""
        given = [{identity(v) for _, v in parts_of(dict(c.params or {}))} for c in self.calls]
        wanted = set().union(*given)
        sizes = {len(key) for key in wanted if isinstance(key, tuple | frozenset)}
        index = defaultdict(list)
        for position, call in enumerate(self.calls):
            for path, value in () if isinstance(call, Look) else parts_of(call.result):
                if isinstance(value, dict | list) and len(value) not in sizes:
                    continue
                if (key := identity(value)) in wanted and key not in given[position]:
                    index[key].append((position, path))
        return dict(index)


def parts_of(value: Any) -> Iterator[tuple[Path, Any]]:
    """`value` and what is inside it, from the outside in."""
    queue: list[tuple[Path, Any]] = [((), value)]
    for path, part in queue:
        yield path, part
        inner = decoded(part)
        children: Iterable[tuple[str | None, Any]] = ()
        if isinstance(inner, str):
            children = _inside_text(inner) if not path or "\n" in inner else ()
        elif isinstance(inner, list):
            children = ((None, child) for child in inner)
        elif isinstance(inner, dict):
            keyed = is_keyed(inner)
            children = ((None if keyed else key, child) for key, child in inner.items())
        room = range(MAX_VALUES - len(queue))
        queue += [((*path, key), child) for _, (key, child) in zip(room, children, strict=False)]


def _inside_text(text: str) -> Iterable[tuple[str | None, str]]:
    """Its `key: value` pairs, or its lines if it is a column of names."""
    if " " not in text and "\n" in text.strip():
        return ((None, line) for line in text.split())
    return pairs_in(text).items()


def is_keyed(record: dict[Any, Any]) -> bool:
    """Whether an object is a collection under its members' ids, and not a record of fields."""
    return bool(record) and all(
        (isinstance(child, dict) and key in child.values())
        or sum(map(str.isdigit, str(key))) >= 3
        or "@" in str(key)[1:]
        for key, child in record.items()
    )


def is_code(value: Any) -> bool:
    """Whether a value names one thing, as an id or a postcode does, and measures nothing."""
    if not isinstance(value, str) or not _CODE.fullmatch(value):
        return False
    return magnitude(value) is None or value.startswith("0")


def name_of(path: Iterable[Any]) -> str:
    return next((key for key in reversed(tuple(path)) if isinstance(key, str)), "")
