"""Which earlier result a value came from, as against one that it merely equals.

A match counts when it holds at the same place in nearly every run, the value is new there rather
than an echo of an input, and it is unlikely to be chance: either the value varies from run to run
and the result follows it, or it is plainly an identifier.
"""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bpop.files.text import embedded_json
from bpop.plan.bindings import Output, Steps
from bpop.privacy.redact import MASK, words_of
from bpop.traces.concurrency import finished_before, spans_of
from bpop.traces.selection import Run

CONSISTENT = 0.9  # of the runs
SURPRISE = math.log(1000)  # varying values must agree by more than chance would 1 time in 1,000
MAX_VALUES = 2_000  # read from one result

_IDENTIFIER = re.compile(r"(^| )(id|ids|id set|uuid|guid|arn|arns|identifier|handle|token)$")
_PLACE = re.compile(r"(^| )(region|zone)( id| name)?$")
_AMBIENT = re.compile(r"(^| )(account|owner|tenant|org|organization|subscription|project) id$")
_REGION = re.compile(r"(us|eu|ap|sa|ca|me|af|cn)-[a-z]+(-\d)?-?[a-z]?")
_RANDOM = re.compile(r"(?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{8,}|(?=[A-Z]*\d)(?=\d*[A-Z])[A-Z0-9]{10,}")


class Scope:
    """One run's results, indexed by value."""

    def __init__(self, run: Run, producers: frozenset[str]) -> None:
        self.calls, self._producers = run.calls, producers
        self._spans = dict(zip(run.calls, spans_of(list(run.calls.values())), strict=True))
        self._rank = {action: rank for rank, action in enumerate(run.calls)}
        self._places: dict[str, list[tuple[str, Steps]]] = defaultdict(list)
        self._fresh: list[tuple[str, Steps, Any]] = []
        self._first_passed: dict[str, int] = {}
        supplied: set[str] = set()  # values that entered the run as parameters
        for action, call in run.calls.items():
            own = {key_of(value) for _, value in values_in(call.params or {})}
            self._first_passed |= dict.fromkeys(own - self._first_passed.keys(), self._rank[action])
            supplied |= own - self._places.keys()
            for path, value in values_in(call.result):
                if (key := key_of(value)) not in own and key not in supplied:
                    self._places[key].append((action, path))
                    if action in producers and value and not isinstance(value, dict | bool):
                        self._fresh.append((action, path, value))

    def is_available(self, producer: str, consumer: str) -> bool:
        earlier = self._rank[producer] < self._rank[consumer]
        return earlier and finished_before(self._spans[producer], self._spans[consumer])

    def introduced(self, value: Any, producer: str) -> bool:
        places = self._places.get(key_of(value))
        return places is not None and places[0][0] == producer

    def places(self, value: Any, consumer: str) -> list[tuple[str, Steps]]:
        """Where `value` stands in the results that `consumer` could have seen, earliest first."""
        found = self._places.get(key_of(value), ())
        return [place for place in found if self.is_available(place[0], consumer)]

    def offered(self, kind: Any, consumer: str) -> list[tuple[str, Steps, Any]]:
        """The new values of this `kind` in the results that `consumer` could have seen."""
        return [
            f for f in self._fresh if isinstance(f[2], kind) and self.is_available(f[0], consumer)
        ]

    def echoes(self, value: Any, producer: str) -> bool:
        """Whether `value` had been passed to `producer`, or to a call before it."""
        return self._first_passed.get(key_of(value), math.inf) <= self._rank[producer]

    def is_planned(self, action: str) -> bool:
        return action in self._producers


class Sample(NamedTuple):
    """A parameter's value, or a part of it, in one run."""

    scope: Scope
    value: Any
    element: Sequence[tuple[Steps, Any]] = ()  # what is in the list element that it may come from
    item: Any = None  # the element of the step's own loop, if it is one


def origin_of(samples: Sequence[Sample], consumer: str, name: str) -> Output | None:
    matches, firsts = Counter[tuple[str, Steps]](), Counter[str]()
    for sample in samples:
        places = sample.scope.places(sample.value, consumer)
        matches.update(place for place in places if sample.scope.is_planned(place[0]))
        firsts.update(action for action, _ in places[:1])
    values = [sample.value for sample in samples]
    candidates = [
        (action, path)
        for (action, path), runs in matches.items()
        if runs >= CONSISTENT * len(samples) and is_telling(values, name, field_of(path))
    ]
    if not candidates:
        return None
    action, path = min(
        candidates, key=lambda c: (-matches[c], -firsts[c[0]], field_of(c[1]) != name, len(c[1]))
    )
    return Output(action=action, path=path)


def offerer(samples: Sequence[Sample], consumer: str, name: str) -> str | None:
    """The action whose result nearly always holds the value, though at no one place."""
    actions = Counter(action for s in samples for action in dict(s.scope.places(s.value, consumer)))
    telling = is_telling([sample.value for sample in samples], name)
    return next(
        (a for a, runs in actions.most_common(1) if telling and runs >= CONSISTENT * len(samples)),
        None,
    )


def is_identifier(name: str, value: Any) -> bool:
    return bool(_IDENTIFIER.search(words_of(name)) or _RANDOM.search(str(value)))


def is_telling(values: Sequence[Any], *names: str) -> bool:
    """Whether it would mean something for these values, under these names, to match elsewhere."""
    leaves = [leaf for _, leaf in values_in(values[0]) if not isinstance(leaf, dict | list)]
    leaves = [
        leaf for leaf in leaves if not isinstance(leaf, bool) and leaf not in (None, "", MASK)
    ]
    labels = [words_of(name) for name in names]
    random = any(_RANDOM.search(str(leaf)) for leaf in leaves)
    if all(_REGION.fullmatch(str(leaf)) for leaf in leaves):
        return False
    if any(map(_PLACE.search, labels)) and not random:
        return False
    counts = Counter(map(key_of, values))
    if sum(n * math.log(len(values) / n) for n in counts.values()) >= SURPRISE:
        return True
    shortest, varies = min(map(len, counts)), len(counts) > 1
    if not varies and any(map(_AMBIENT.search, labels)):
        return False
    named = any(map(_IDENTIFIER.search, labels)) and (
        varies or shortest >= 6 or len(set(names)) < len(names)
    )
    return named or random or (varies and shortest >= 8)


def values_in(value: Any) -> Iterator[tuple[Steps, Any]]:
    """`value` and what is inside it, JSON strings included, from the outside in."""
    queue: list[tuple[Steps, Any]] = [((), value)]
    for path, item in queue:
        yield path, item
        inner = embedded_json(item) if isinstance(item, str) else item
        if isinstance(inner, dict | list):
            children = inner.items() if isinstance(inner, dict) else enumerate(inner)
            room = range(MAX_VALUES - len(queue))
            queue += [
                ((*path, step), child) for _, (step, child) in zip(room, children, strict=False)
            ]


def key_of(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)


def field_of(path: Steps) -> str:
    return next((step for step in reversed(path) if isinstance(step, str)), "")
