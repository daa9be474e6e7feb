"""Which calls are one step? Those of one tool whose arguments come from the same places.

`get(id=each of the lines)` is one step however many lines there are. `grant("sms")` and
`grant("storage")` are two, whichever comes first. Agents reach one fact by several routes, so each
recurring way to call a read is a step, and the plan keeps those that its writes turn out to need.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from bpop.inference.estimate import assemble, ranked
from bpop.learning.cases import Look
from bpop.learning.search import grammar
from bpop.learning.search.columns import Column, Listing
from bpop.learning.search.score import FIELD, MANY, PARTICULAR, literal_bits
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.polls import until_of
from bpop.learning.steps.results import PAGE_SIZE
from bpop.learning.steps.step import Step
from bpop.plan import commands
from bpop.plan.values import loose
from bpop.privacy.sensitive import personal_kind

MAX_TURNS = 4  # of a tool that cases call more or less often; its later calls count as the last
MAX_ROUTES = 8  # of one read

Place = tuple[int, int]  # a case, and the position of a call in it


class Label(NamedTuple):
    """Where an argument may come from: a `constant`, a `list`, or one `column` or several."""

    kind: str
    what: Any


class Roles:
    def __init__(self, facts: Facts) -> None:
        self._facts, self._cases, self._reads = facts, facts.cases, facts.corpus.effects.only_reads
        self._free: dict[str, dict[Place, None]] = defaultdict(dict)
        for row, case in enumerate(self._cases):
            for at, call in enumerate(case.calls):
                self._free[call.action][row, at] = None
        self._names = set(self._free)
        self._regular, self._single, self._turn = set[str](), set[str](), dict[Place, int]()
        for tool, places in self._free.items():
            self._number(tool, _by_case(places))
        self._labels: dict[tuple[Place, str], dict[Label, float]] = {}
        self._pieces: list[Column] | None = None

    def steps(self) -> Iterator[Step]:
        """In the order in which calls tend to come. The caller adds each to the facts in turn."""
        waiting: dict[str, int] = {}  # the reads that had calls left over
        for tool, turn in self._turns():
            for other in () if self._reads(tool) else list(waiting):
                yield from self._of(other, waiting.pop(other))
            yield from self._of(tool, turn)
            if self._reads(tool) and self._seeds(tool, turn):
                waiting[tool] = turn

    def _number(self, tool: str, calls: dict[int, list[int]]) -> None:
        keys = {row: [self._cases[row].keys[at] for at in own] for row, own in calls.items()}
        solved = [len(own) for row, own in keys.items() if self._cases[row].solved]
        looks = any(
            isinstance(self._cases[r].calls[at], Look) for r, own in calls.items() for at in own
        )
        self._regular |= {tool} if len(set(solved)) == 1 and not looks else set()
        self._single |= {tool} if all(len(set(own)) == 1 for own in keys.values()) else set()
        for row, own in calls.items():
            distinct = list(dict.fromkeys(keys[row]))
            for turn, (at, key) in enumerate(zip(own, keys[row], strict=True)):
                turn = (
                    distinct.index(key) if self._reads(tool) and tool not in self._regular else turn
                )
                self._turn[row, at] = turn if tool in self._regular else min(turn, MAX_TURNS - 1)

    def _turns(self) -> list[tuple[str, int]]:
        """Each tool's first call, second call and so on, in the order that most cases keep."""
        orders = [
            list(
                dict.fromkeys(
                    (call.action, self._turn[row, at]) for at, call in enumerate(case.calls)
                )
            )
            for row, case in enumerate(self._cases)
        ]
        index = {
            turn: at for at, turn in enumerate(dict.fromkeys(n for own in orders for n in own))
        }
        before, place, seen = (
            np.zeros((len(index),) * 2),
            np.zeros(len(index)),
            np.zeros(len(index)),
        )
        for order, times in Counter(
            tuple(index[turn] for turn in own) for own in orders if own
        ).items():
            before[np.ix_(order, order)] += times * np.triu(np.ones((len(order),) * 2), 1)
            place[list(order)] += times * np.arange(len(order)) / len(order)
            seen[list(order)] += times
        place = place / seen + np.arange(len(index)) * 1e-9
        pairs = [
            (index[tool, n - 1], at) for (tool, n), at in index.items() if (tool, n - 1) in index
        ]
        pairs += ranked((before > 0) & (before.T == 0), before) + ranked(
            before > before.T, before - before.T
        )
        pairs += ranked(place[:, None] < place, place - place[:, None])
        turns = list(index)
        return [
            turns[int(at)] for at in assemble([*map(str, index.values())], pairs).linear_extension()
        ]

    def _seeds(self, tool: str, turn: int) -> list[Place]:
        return [place for place in self._free[tool] if self._turn[place] <= turn]

    def _of(self, tool: str, turn: int) -> Iterator[Step]:
        passed_over: set[Place] = set()
        while seeds := [place for place in self._seeds(tool, turn) if place not in passed_over]:
            siblings = sum(step.tool == tool for step in self._facts.steps.values())
            if self._reads(tool) and tool not in self._regular and siblings >= MAX_ROUTES:
                return
            self._labels, self._pieces = (
                ({}, None) if not passed_over else (self._labels, self._pieces)
            )
            places, labels = (
                (list(self._free[tool]), {}) if tool in self._single else self._alike(tool, seeds)
            )
            cases = {self._cases[row].number for row, _ in places}
            solved = {case.number for case in self._cases if case.solved}
            stray = len(cases) < 2 <= len(solved) and siblings
            unexplained = None in labels.values() and (
                siblings or 2 * len(cases & solved) < len(solved)
            )
            own = [
                (row, at) for row, at in places if not isinstance(self._cases[row].calls[at], Look)
            ]
            early = [(row, at) for row, at in own if at < self._facts.first_write(row)]
            browsing = (
                any(label and label.kind == "list" for label in labels.values())
                and 4 * len(early or own[::2]) < len(solved)
                and self._facts.corpus.world.is_shared
            )
            if (
                self._reads(tool)
                and tool not in self._regular
                and (stray or unexplained or browsing)
            ):
                passed_over.update(places)
            else:
                yield self._step(tool, places, labels)

    def _alike(self, tool: str, seeds: list[Place]) -> tuple[list[Place], dict[str, Label | None]]:
        """The commonest way to call `tool` among `seeds`, and all its calls that are made so."""
        places = list(self._free[tool])
        names = self._commonest({place: [tuple(self._params(place))] for place in seeds})
        places = [place for place in places if self._may_pass(place, names)]
        seeds = [place for place in seeds if self._may_pass(place, names)]
        if (
            not self._reads(tool)
            and tool not in self._regular
            and (key := self._key(places, names))
        ):
            return self._by_key(key, names, places, seeds)
        if self._reads(tool):
            places = [place for place in places if self._params(place).keys() == {*names}]
        labels: dict[str, Label | None] = {}
        while left := [name for name in names if name not in labels]:
            name, label = max(
                ((name, self._label(name, places, seeds)) for name in left),
                key=lambda own: own[1][0],
            )
            labels[name] = label[1]
            places = [p for p in places if not label[1] or label[1] in self._labels_of(p, name)]
        return places, labels

    def _may_pass(self, place: Place, names: Collection[str]) -> bool:
        """A call may leave some parameters out, or add some. One that does both is another step."""
        own = self._params(place).keys()
        return own <= {*names} or own >= {*names}

    def _key(self, places: list[Place], names: Sequence[str]) -> str:
        """The parameter that a write runs through a list with, if any."""
        for name in names:
            listed = sum(
                any(own.kind == "list" for own in self._labels_of(p, name)) for p in places
            )
            values = {(row, loose(self._params((row, at)).get(name))) for row, at in places}
            if 2 * listed > len(places) and len(values) > len(_by_case(places)):
                return name
        return ""

    def _by_key(
        self, key: str, names: Sequence[str], places: list[Place], seeds: list[Place]
    ) -> tuple[list[Place], dict[str, Label | None]]:
        """One loop, but for constants that tell apart the calls for one element."""
        labels: dict[str, Label | None] = {key: Label("list", None)}
        for name in (name for name in names if name != key):
            calls = {
                (p[0], loose(self._params(p).get(key)), loose(self._params(p).get(name)))
                for p in places
            }
            label = self._label(name, places, seeds)[1]
            if len({own[:2] for own in calls}) < len(calls) and label and label.kind == "constant":
                labels[name] = label
                places = [place for place in places if label in self._labels_of(place, name)]
        return places, labels

    def _label(
        self, name: str, places: list[Place], seeds: list[Place]
    ) -> tuple[Any, Label | None]:
        """The label that most cases share, then most calls, then the cheapest."""
        cases, calls = defaultdict[Label, set[int]](set), defaultdict[Label, set[Any]](set)
        bits, first = {}, set(seeds)
        for place in places:
            for label, own in self._labels_of(place, name).items():
                cases[label] |= {self._cases[place[0]].number} if place in first else set()
                calls[label].add((place[0], self._cases[place[0]].keys[place[1]]))
                bits[label] = own
        everywhere = len({self._cases[row].number for row, at in places if (row, at) in first})
        recurring = [
            label
            for label, own in cases.items()
            if own
            and (
                label.kind != "constant"
                or (len(own) > min(1, everywhere - 1) and 4 * len(own) >= everywhere)
            )
        ]
        # An id that recurs is the same thing met again, unless nothing else explains it.
        scores = {
            label: (bits[label] < PARTICULAR, len(cases[label]), len(calls[label]), -bits[label])
            for label in recurring
        }
        best = max(scores, key=scores.__getitem__, default=None)
        return (scores[best], best) if best else ((False,), None)

    def _labels_of(self, place: Place, name: str) -> dict[Label, float]:
        if (place, name) not in self._labels:
            scope, row, value = self._facts.scope, place[0], self._params(place).get(name)
            tool = self._cases[row].calls[place[1]].action
            found = {Label("constant", loose(value)): literal_bits(value)}
            found |= {
                Label("column", (column,)): column.bits for column in scope.holding(row, value)
            }
            for part in value if isinstance(value, list) and value else [value]:
                lists = (
                    own for own in scope.lists_holding(row, part) if self._may_walk(tool, own[0])
                )
                found |= {
                    Label("list", own): own[0].whole.bits + FIELD for own in lists if part is value
                }
            if isinstance(value, str) and len(found) == 1:
                self._pieces = self._pieces or [
                    c for c in grammar.pieces(scope) if not c.steps or c.kind == "id"
                ]
                template = grammar.template_of(value.casefold(), row, self._pieces)
                found |= (
                    {Label("column", template): FIELD + 1}
                    if template != (value.casefold(),)
                    else {}
                )
            self._labels[place, name] = found
        return self._labels[place, name]

    def _may_walk(self, tool: str, listing: Listing) -> bool:
        """A write that every case makes equally often is no loop over a list of any length."""
        fixed = tool in self._regular and not self._reads(tool) and len(listing.rows) >= MANY
        return not fixed or len({*map(len, listing.rows.values())}) == 1

    def _step(self, tool: str, places: list[Place], labels: dict[str, Label | None]) -> Step:
        cases, reads, corpus = self._cases, self._reads(tool), self._facts.corpus
        fixed = {
            name: label for name, label in labels.items() if label and label.kind == "constant"
        }
        calls = _by_case(places)
        lengths = [len({loose(self._params((r, at))) for at in own}) for r, own in calls.items()]
        listed = any(label and label.kind == "list" for label in labels.values())
        repeated = max(lengths) > 1 and (listed or tool not in self._regular)
        if not reads and tool not in self._single:
            # A write that its source does not explain counts against the step, not beside it.
            others = (
                p
                for p in self._free[tool]
                if all(own in self._labels_of(p, name) for name, own in fixed.items())
                if self._may_pass(p, self._params(places[0]))
            )
            rest = {
                row: own for row, own in _by_case(others).items() if repeated or row not in calls
            }
            calls = dict(sorted((calls | rest).items()))
        step = Step("", tool, reads, calls, repeated=repeated, ways=corpus.conventions.rule(tool))
        if poll := until_of(step, self._facts):
            step.until, step.tallies["until"] = poll
            step.reads = reads or corpus.effects.is_guess(tool)
        elif not repeated and (not reads or tool in self._regular):
            step.calls = {row: own[:1] for row, own in calls.items()}
        for place in ((row, at) for row, own in step.calls.items() for at in own):
            del self._free[tool][place]
        own_calls = (
            row
            for row, own in step.calls.items()
            if any(not isinstance(cases[row].calls[at], Look) for at in own)
        )
        step.share = sum(cases[row].solved for row in own_calls) / sum(
            case.solved for case in cases
        )
        step.constants = self._telling(
            tool, {name: self._params(places[0]).get(name) for name in fixed}
        )
        step.name = self._name(step)
        return step

    def _telling(self, tool: str, constants: dict[str, Any]) -> dict[str, Any]:
        """Those that other calls of the tool have otherwise, and that may stand in a name."""
        calls = [c for case in self._cases for c in case.calls if c.action == tool]
        return {
            name: value
            for name, value in constants.items()
            if any(loose((call.params or {}).get(name, value)) != loose(value) for call in calls)
            if isinstance(value, str | int)
            and literal_bits(value) < PARTICULAR
            and not personal_kind(name, value)
            if self._facts.corpus.redact({name: value}) == {name: value}
        }

    def _name(self, step: Step) -> str:
        named = step.constants and not (step.tool in self._regular and step.share == 1)
        named = named and not commands.verb_of(step.tool)
        label = ", ".join(map(str, step.constants.values()))[:40]
        stem = f"{step.tool}({label})" if named else step.tool
        if stem not in self._facts.steps:
            return stem
        names = (f"{stem}#{number}" for number in count(2))
        return next(own for own in names if own not in self._facts.steps and own not in self._names)

    def _params(self, place: Place) -> dict[str, Any]:
        """How many elements a read asks for does not make it another read."""
        call = self._cases[place[0]].calls[place[1]]
        params = {name: own for name, own in (call.params or {}).items() if own not in (None, "")}
        sizes = filter(PAGE_SIZE.search, params) if self._reads(call.action) else ()
        return {name: params[name] for name in sorted(params.keys() - {*sizes})}

    def _commonest(self, marks: dict[Place, Sequence[Any]]) -> Any:
        cases = {
            (self._cases[row].number, mark): 0 for (row, _), own in marks.items() for mark in own
        }
        return Counter(mark for _, mark in cases).most_common(1)[0][0]


def _by_case(places: Any) -> dict[int, list[int]]:
    found = defaultdict(list)
    for row, at in places:
        found[row].append(at)
    return dict(found)
