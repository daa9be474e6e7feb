"""A plan as text, which `bpop.plan.text` reads back.

What a reader needs comes first: the requests, the steps and the goal. The text leaves out what
changes from one learning to the next without changing the plan: probabilities, durations and the
sampler's diagnostics.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from graphlib import TopologicalSorter
from heapq import heappop, heappush
from itertools import count
from typing import Any

from bpop.explanation.layout import INDENT, lines_of
from bpop.plan import terms as t
from bpop.plan.model import Plan
from bpop.plan.phrases import (
    Notation,
    call,
    conjuncts,
    describe,
    is_name,
    keywords,
    literal,
    loop_phrase,
    member,
    reading_phrases,
    rule_phrases,
    size,
    step,
)
from bpop.plan.text.draft import ARGUMENT, GOAL
from bpop.plan.text.statements import FORMAT

LONG = 50  # characters of a value, from which a name is easier to read

_RESULTS = {"add": "sum", "subtract": "rest", "multiply": "product", "divide": "ratio"}
_RESULTS |= {"days_between": "days", "later": "date", "earlier": "date"}
_HEADINGS = (
    "",
    "# The requests that it acts on.",
    "# Each step waits for the one above it, or else for those in .after(), and for all it reads.",
    "# What must hold at the end.",
    "# Details: where slots come from, what arguments may be, and orders that probing keeps.",
)


def text_of(plan: Plan) -> str:
    return "\n".join(_lines(plan, slice(None))[1:]) + "\n"


def outline_of(plan: Plan) -> list[str]:
    """The lines about its requests, its steps and its goal."""
    return _lines(plan, slice(1, -1))


def _lines(plan: Plan, wanted: slice) -> list[str]:
    writer = _Writer(plan.with_data_edges())
    sections = [writer.title(), writer.wordings(), writer.steps(), writer.goal(), writer.details()]
    parts = list(zip(_HEADINGS, map(list, sections), strict=True))[wanted]
    return [line for head, own in parts if own for line in ("", *filter(None, [head]), *own)]


class _Counter(Notation):
    """Counts the uses of what could have a name. What lies within a value counts once."""

    def __init__(self) -> None:
        self.uses = Counter[str]()

    def value(self, value: t.Apply | t.Each) -> str | None:
        self.uses[text := describe(value)] += 1
        return "" if self.uses[text] > 1 and _is_nameable(value) else None

    def pick(self, pick: t.Pick) -> str:
        self.uses[describe(pick)] += 1
        return super().pick(pick)


class _Writer(Notation):
    """A pick or a long value that recurs gets a name, and a slot is declared once."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._order = plan, plan.order()
        self._groups = _in_reading_order(plan)
        self._sequence = [action for group in self._groups for action in group]
        counter = _Counter()
        for term in plan.terms():
            rule_phrases(term, counter) if isinstance(term, t.Rule) else counter(term)
        self._uses = counter.uses
        self._verbatim = False  # within a rule that the user has kept
        self._names: dict[str, str] = {}
        self._definitions: list[str] = []  # still to be written
        self._slots: dict[str, list[str]] = {}
        self._support = _notes(plan, "support")
        self._kept = _notes(plan, "kept")
        self._parents, self._needs = defaultdict(list), {*plan.data_edges, *plan.pinned}
        for before, after in self._order.restricted_to(self._sequence).edges:
            self._parents[after].append(before)
        self._above = dict(zip(self._sequence[1:], self._sequence, strict=False))

    def slot(self, slot: t.Slot) -> str:
        fields = self.fields(slot, "name")
        if self._slots.setdefault(slot.name, fields) != fields:
            return call("slot", literal(slot.name), *fields)
        return super().slot(slot)

    def pick(self, pick: t.Pick) -> str:
        text = super().pick(pick)
        recurs = self._uses[describe(pick)] > 1 and not t.reads_element(pick)
        return self._named(text, _noun(pick)) if recurs else text

    def value(self, value: t.Apply | t.Each) -> str | None:
        if self._verbatim or self._uses[describe(value)] < 2 or not _is_nameable(value):
            return None
        stem = "list" if isinstance(value, t.Each) else _RESULTS.get(value.function, value.function)
        return self._named(self.spelled(value)[0], stem)

    def _named(self, text: str, stem: str) -> str:
        if text not in self._names:
            taken = {*self._names.values(), *self._plan.actions}
            names = (f"the_{stem}{f'_{number}' * (number > 1)}" for number in count(1))
            self._names[text] = next(name for name in names if name not in taken)
            self._definitions += lines_of(f"{self._names[text]} = {text}")
        return self._names[text]

    def title(self) -> Iterator[str]:
        about = {"format": FORMAT, "name": self._plan.name, "description": self._plan.description}
        given = {name: literal(value) for name, value in about.items() if value is not None}
        yield from lines_of(call("plan", *keywords(given)))
        for warning in self._plan.warnings:
            yield from lines_of(call("warning", literal(warning)))

    def wordings(self) -> Iterator[str]:
        if self._plan.wordings is None:
            yield "any_request()"
        for wording in self._plan.wordings or ():
            holes = {
                n: call(own.kind, *self.fields(own, "kind")) for n, own in wording.holes.items()
            }
            yield from lines_of(call("wording", literal(wording.text), *keywords(holes)))

    def steps(self) -> Iterator[str]:
        for group in self._groups:
            yield from self._defined(list(self._group(group)))

    def goal(self) -> Iterator[str]:
        for number, text in enumerate(self._each(GOAL, "goal", self._plan.goal)):
            yield from self._defined(self._line(call("goal", text), 0, GOAL, str(number)))

    def details(self) -> Iterator[str]:
        plan, statements = self._plan, []
        statements += [call("slot", literal(n), *own) for n, own in self._slots.items() if own]
        for word, mark in (("secret", True), ("not_secret", False)):
            statements += [call(word, literal(n)) for n, own in plan.marks.items() if own == mark]
        for action in self._sequence:
            statements += self._limits(action)
        waiting = defaultdict(list)
        for action in (action for action in self._sequence if plan.rule(action).after):
            waiting[self._listed(plan.rule(action).after)].append(action)
        statements += [call("needed", before, self._listed(own)) for before, own in waiting.items()]
        apart = [*plan.independent, *plan.unstopped(self._sequence)]
        for word, pairs in (("pinned", plan.pinned), ("independent", apart)):
            statements += [call(word, *map(step, pair)) for pair in pairs]
        if reads := plan.diagnostics.get("reads"):
            statements.append(call("taken_to_read", *(literal(str(tool)) for tool in reads)))
        yield from (line for statement in statements for line in lines_of(statement))

    def _defined(self, lines: list[str]) -> list[str]:
        definitions, self._definitions = self._definitions, []
        return definitions + lines

    def _group(self, actions: list[str]) -> Iterator[str]:
        """One step, or the steps of one loop's body."""
        first, rules = actions[0], [self._plan.rule(action) for action in actions]
        guards = [self._all(a, "when", rule.when) for a, rule in zip(actions, rules, strict=True)]
        depth = int(len({*guards}) == 1 and bool(guards[0]))
        if depth:
            yield from self._line(f"if {guards[0]}:", 0, first, "when")
            guards = [""] * len(actions)
        if loop := rules[0].for_each:
            part = "" if loop.where else "for_each"
            yield from self._line(f"{loop_phrase(loop, self)}:", depth, first, part)
        for action, guard in zip(actions, guards, strict=True):
            yield from self._step(action, guard, depth + bool(loop))

    def _step(self, action: str, guard: str, depth: int) -> Iterator[str]:
        rule = self._plan.rule(action)
        if where := self._all(action, "where", rule.for_each.where if rule.for_each else None):
            yield from self._line(f"if {where}:", depth, action, "for_each")
            depth += 1
        clauses = [(call("when", guard), "when")] if guard else []
        required = self._each(action, "requires", rule.requires)
        clauses += [(call("require", own), "requires") for own in required]
        for text, part in clauses:
            yield from self._line(text, depth, action, part)
        yield from self._call(action, depth)
        clauses = [(text, "") for text in reading_phrases(rule, self)]
        if until := rule.until:
            condition = self._all(action, "until", until.condition)
            clauses.append((call("until", condition, f"seconds={size(until.seconds)}"), "until"))
        if rule.expect:
            clauses.append((call("expect", self._all(action, "expect", rule.expect)), "expect"))
        for text, part in clauses + [("stop()", "ends")] * rule.ends:
            yield from self._line(text, depth, action, part)

    def _call(self, action: str, depth: int) -> list[str]:
        plan, inputs = self._plan, self._plan.inputs.get(action, {})
        effect = "write" if action in plan.writes else "read" if plan.writes else "call"
        given = {name: self(source) for name, source in inputs.items()}
        for name in (name for name in given if ARGUMENT + name in self._kept.get(action, {})):
            given[name] = call("keep", given[name])
        text = call(member(effect, plan.tool(action)), *keywords(given))
        text = text if action == plan.tool(action) else f"{step(action)} = {text}"
        above, parents = self._above.get(action), self._parents[action]
        implied = all(own == above or (own, action) in self._needs for own in parents)
        if above is not None and not (implied and above in parents):
            text += call(".after", *map(step, parents))
        named = (name for name in inputs if is_name(name) and name not in t.Rule.model_fields)
        tallies = [f"{name}: {own}" for name in named if (own := self._tally(action, name))]
        return _commented(lines_of(text, INDENT * depth), "; ".join(tallies))

    def _line(self, text: str, depth: int, action: str, part: str) -> list[str]:
        return _commented(lines_of(text, INDENT * depth), self._tally(action, part))

    def _tally(self, action: str, part: str) -> str:
        match self._support.get(action, {}).get(part):
            case {"for": int(agree), "against": int(against)}:
                return f"{agree} for, {against} against"
        return ""

    def _each(
        self, action: str, part: str, condition: t.Condition | None, *, joined: bool = False
    ) -> Iterator[str]:
        """Its conjuncts, with their marks. They may be about to be `joined` by `and`."""
        mark = self._kept.get(action, {}).get(part, {})
        for number, own in enumerate(conjuncts(condition)):
            if number in mark.get("numbers", ()):
                self._verbatim = True
                text, self._verbatim = self(own), False
                yield call("keep", text, *["alone=True"] * mark["alone"])
            else:
                yield self.conjunct(own) if joined else self(own)

    def _all(self, action: str, part: str, condition: t.Condition | None) -> str:
        return " and ".join(
            self._each(action, part, condition, joined=len(conjuncts(condition)) > 1)
        )

    def _limits(self, action: str) -> Iterator[str]:
        rule, limits = self._plan.rule(action), {}
        for name in sorted({*rule.types, *rule.sizes} & {*self._plan.inputs.get(action, ())}):
            sizes = map(size, rule.sizes.get(name, ()))
            limits[name] = f"[{', '.join([literal(rule.types.get(name)), *sizes])}]"
        if limits:
            yield call("limits", step(action), *keywords(limits))
        if rule.for_each and rule.for_each.most:
            yield call("at_most", step(action), literal(rule.for_each.most))
        prose = (str(own) for own in self._plan.diagnostics.get("prose") or ())
        if free := [own[len(action) + 1 :] for own in prose if own.startswith(f"{action}.")]:
            yield call("free_text", step(action), *map(literal, free))

    def _listed(self, actions: Any) -> str:
        names = [step(action) for action in self._sequence if action in actions]
        return f"[{', '.join(names)}]" if names[1:] else names[0]


def _in_reading_order(plan: Plan) -> list[list[str]]:
    """As the plan lists them, but each below those that it waits for, and with bodies whole."""
    homes = {action: body for body in plan.bodies for action in body}
    groups = {homes.get(a, [a])[0]: homes.get(a, [a]) for a in plan.actions}
    places = {action: place for place, body in enumerate(groups.values()) for action in body}
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(groups)), ()))
    for before, after in ((places[edge.before], places[edge.after]) for edge in plan.edges):
        if before != after:
            sorter.add(after, before)
    sorter.prepare()
    ready: list[int] = []
    listed, found = list(groups.values()), []
    while sorter.is_active():
        for place in sorter.get_ready():
            heappush(ready, place)
        sorter.done(first := heappop(ready))
        found.append(listed[first])
    return found


def _is_nameable(value: t.Source) -> bool:
    """Whether it is long, and means the same wherever it stands."""
    replies = (node for node in t.walk(value) if isinstance(node, t.Reply))
    return len(describe(value)) > LONG and not t.reads_element(value) and not any(replies)


def _noun(pick: t.Pick) -> str:
    """A "card" for one of `list_cards`; a "line" for the result that one of `line_ids` got."""
    lists = (node for node in t.walk(pick.over) if isinstance(node, t.Output))
    keys = next(([node.action, *node.path] for node in lists), [])
    words = re.findall(r"[A-Za-z]+", next((k for k in reversed(keys) if isinstance(k, str)), ""))
    plural = "_".join(words[len(keys) == 1 :]).lower()
    noun = re.sub(r"(?<=ch|sh|ss)es$|(?<!s)s$", "", plural) or "one"
    if isinstance(pick.make, t.Paired):
        return noun.removesuffix("_id") if noun.endswith("_id") else f"{noun}_details"
    return noun


def _notes(plan: Plan, kind: str) -> dict[str, dict[str, Any]]:
    notes = plan.diagnostics.get(kind)
    return (
        {k: v for k, v in notes.items() if isinstance(v, dict)} if isinstance(notes, dict) else {}
    )


def _commented(lines: list[str], comment: str) -> list[str]:
    return [*lines[:-1], f"{lines[-1]}  # {comment}"] if comment else lines
