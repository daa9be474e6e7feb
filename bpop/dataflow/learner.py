"""Building a source for each parameter from the values that it had."""

import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

from bpop.dataflow.origins import (
    CONSISTENT,
    Sample,
    Scope,
    field_of,
    is_telling,
    key_of,
    offerer,
    origin_of,
    values_in,
)
from bpop.dataflow.text import excerpted, joined
from bpop.files.text import embedded_json
from bpop.plan.bindings import (
    Array,
    Constant,
    Each,
    Inputs,
    Item,
    Json,
    Output,
    Record,
    Slot,
    Source,
    producers,
    rewrite,
    walk,
)
from bpop.plan.model import Knowledge
from bpop.plan.terms import Paired, Switch
from bpop.privacy.redact import MASK, Redactor
from bpop.privacy.sensitive import NO_MARKS, Marks, holds_secret
from bpop.traces.model import listed
from bpop.traces.selection import Selection

MAX_RUNS = 200  # chosen at random; more would change no verdict
MAX_DEPTH = 12


class Learned(NamedTuple):
    inputs: dict[str, Inputs]
    notes: list[str]  # on what could not be bound


def learn_flow(selection: Selection, marks: Marks = NO_MARKS) -> Learned:
    """A source for each parameter, taking every run to follow one fixed procedure."""
    recorded = [run for run in selection.runs if any(call.params for call in run.calls.values())]
    runs = recorded if len(recorded) <= MAX_RUNS else random.Random(0).sample(recorded, MAX_RUNS)
    scopes = [Scope(run, frozenset(selection.actions)) for run in runs]
    redact = Redactor(marks=marks)
    redact.learn([[call.params, call.result] for run in runs for call in run.calls.values()])
    learner, inputs = InputLearner(redact, marks), {}
    for action in selection.actions:
        calls = ((scope, scope.calls.get(action)) for scope in scopes)
        samples = [Sample(s, dict(c.params)) for s, c in calls if c and c.params is not None]
        if sources := learner.fields(samples, action, 0):
            inputs[action] = sources
    return Learned(learner.with_slots_merged(inputs), learner.notes(Knowledge(inputs=inputs)))


class InputLearner:
    """A value is `found` whole, or built from its parts, or else `unfound`."""

    def __init__(self, redact: Redactor, marks: Marks = NO_MARKS) -> None:
        self._redact, self._marks = redact, marks
        self.optional: list[str] = []
        self._picked: dict[str, str] = {}  # by slot
        self._slots: dict[str, tuple[str, dict[Scope, str]]] = {}  # parameter and values, by slot

    def notes(self, learned: Knowledge) -> list[str]:
        notes = []
        if self.optional:
            notes.append(f"Left out parameters that only some calls pass: {listed(self.optional)}.")
        if picked := [self._picked[slot] for slot in learned.slots if slot in self._picked]:
            notes.append(
                "These came from an earlier result, but from no fixed place or from an action that "
                f"is left out, so they are slots: {listed(picked)}."
            )
        return notes

    def fields(self, samples: Sequence[Sample], action: str, depth: int) -> Inputs:
        sources: Inputs = {}
        for name, runs in Counter(name for sample in samples for name in sample.value).items():
            own = [s._replace(value=s.value[name]) for s in samples if name in s.value]
            source = (
                self._source(own, action, str(name), depth) if 2 * runs >= len(samples) else None
            )
            if source and (runs >= CONSISTENT * len(samples) or producers({"": source})):
                sources[str(name)] = source
            elif depth == 0:
                self.optional.append(f"{action}.{name} ({runs / len(samples):.0%})")
        return sources

    def _source(self, samples: Sequence[Sample], action: str, name: str, depth: int) -> Source:
        if source := _item(samples, name) or self.found(samples, action, name):
            return source
        whole = depth >= MAX_DEPTH or any(holds_secret(name, s.value, self._marks) for s in samples)
        shaped = None if whole else self._shaped(samples, action, name, depth + 1)
        live = shaped and any(map(_is_live, walk(shaped))) and self.vetted(shaped, samples)
        return live or self.unfound(samples, action, name)

    def vetted(self, source: Source, samples: Sequence[Sample]) -> Source | None:
        """A value built from its parts, as it may stand in the plan."""
        return source

    def found(self, samples: Sequence[Sample], action: str, name: str) -> Source | None:
        return origin_of(samples, action, name)

    def unfound(self, samples: Sequence[Sample], action: str, name: str) -> Source:
        values = [sample.value for sample in samples]
        secret = any(self._is_secret(name, value) for value in values)
        if len(set(map(key_of, values))) == 1 and not secret:
            return Constant(value=values[0])
        names = (f"{action}.{name}" + (f".{n}" if n > 1 else "") for n in count(1))
        slot = next(candidate for candidate in names if candidate not in self._slots)
        self._slots[slot] = name, {sample.scope: key_of(sample.value) for sample in samples}
        textual = all(isinstance(value, str) for value in values)
        origin = offerer(samples, action, name)
        if origin and not secret:
            self._picked[slot] = f"{action}.{name} from {origin}"
        return Slot(
            name=slot,
            type="string" if textual else "json",
            secret=secret,
            chosen_from=origin if origin and samples[0].scope.is_planned(origin) else None,
        )

    def _shaped(
        self, samples: Sequence[Sample], action: str, name: str, depth: int
    ) -> Source | None:
        """A source that builds the value from its parts."""

        def most(kind: type, values: list[Any]) -> list[Sample]:
            fitting = [
                s._replace(value=v)
                for s, v in zip(samples, values, strict=True)
                if isinstance(v, kind)
            ]
            return fitting if len(fitting) >= CONSISTENT * len(samples) else []

        values = [sample.value for sample in samples]
        if records := most(dict, values):
            return Record(fields=self.fields(records, action, depth))
        if lists := most(list, values):
            return self._each(lists, action, name, depth) or self._array(lists, action, name, depth)
        inner = [embedded_json(value) if isinstance(value, str) else None for value in values]
        if encoded := most(dict, inner) or most(list, inner):
            return Json(of=self._source(encoded, action, name, depth))
        if (texts := most(str, values)) and not any(self._is_secret(name, s.value) for s in texts):
            return joined(texts, action, name) or excerpted(texts, action, name)
        return None

    def _each(self, samples: Sequence[Sample], action: str, name: str, depth: int) -> Each | None:
        """A list with an element made from each element of a list in an earlier result."""
        candidates: dict[tuple[str, Any], list[tuple[Sample, list[Any]]]] = {}
        for sample in samples:
            for producer, path, elements in sample.scope.offered(list, action):
                if len(elements) == len(sample.value):
                    candidates.setdefault((producer, path), []).append((sample, elements))
        for (producer, path), matched in candidates.items():
            if len(matched) < CONSISTENT * len(samples):
                continue
            parts = [
                Sample(sample.scope, value, _fresh(element, sample.scope, producer))
                for sample, elements in matched
                for value, element in zip(sample.value, elements, strict=True)
            ]
            make = self._source(parts, action, name, depth)
            if any(isinstance(node, Item) for node in walk(make)):
                return Each(over=Output(action=producer, path=path), make=make)
        return None

    def _array(self, samples: Sequence[Sample], action: str, name: str, depth: int) -> Array | None:
        if len({len(sample.value) for sample in samples}) > 1 or len(samples[0].value) > 100:
            return None
        columns = zip(*(sample.value for sample in samples), strict=True)
        parts = ([s._replace(value=v) for s, v in zip(samples, c, strict=True)] for c in columns)
        return Array(items=tuple(self._source(part, action, name, depth) for part in parts))

    def _is_secret(self, name: str, value: Any) -> bool:
        return MASK in key_of(self._redact({name: value}))

    def with_slots_merged(self, inputs: dict[str, Inputs]) -> dict[str, Inputs]:
        """The slots of one parameter name become one, of that name, if they agree in every run."""
        seen: dict[str, set[tuple[Scope, str]]] = defaultdict(set)
        for slot in Knowledge(inputs=inputs).slots:
            name, values = self._slots[slot]
            seen[name].update(values.items())
        agreeing = {name for name, values in seen.items() if len(values) == len(dict(values))}

        def merge(_: str, leaf: Source) -> Source:
            if isinstance(leaf, Slot) and (name := self._slots[leaf.name][0]) in agreeing:
                return leaf.model_copy(update={"name": name})
            return leaf

        return {action: rewrite(sources, merge) for action, sources in inputs.items()}


def _item(samples: Sequence[Sample], name: str) -> Item | None:
    matches = Counter(
        path
        for sample in samples
        for path, value in sample.element
        if key_of(value) == key_of(sample.value)
    )
    values = [sample.value for sample in samples]
    for path, runs in matches.most_common():
        if runs >= CONSISTENT * len(samples) and is_telling(values, name, field_of(path)):
            return Item(path=path)
    return None


def _fresh(element: Any, scope: Scope, producer: str) -> list[tuple[Any, Any]]:
    """The values in a list's element that its producer brought into the run."""
    return [
        (path, value) for path, value in values_in(element) if scope.introduced(value, producer)
    ]


def _is_live(node: Source) -> bool:
    """Whether a part is filled in when the plan runs, so that the whole cannot be one value."""
    if isinstance(node, Slot):
        return node.secret or bool(node.contexts or (node.ask and node.ask.among))
    return isinstance(node, Output | Item | Paired | Switch)
