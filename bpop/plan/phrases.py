"""Sources and conditions in the notation of a plan's text, which is a subset of Python's syntax.

Messages, reports and `bpop show` all use it, and `bpop.plan.text` reads it back.

>>> age = t.Apply(function="days_between", of=(t.Output(action="order", path=("day",)), TODAY))
>>> phrase(t.Less(left=t.Constant(value=30), right=age), holds=False)
'days_between(order.day, today) <= 30'
"""

import json
import math
from collections.abc import Iterable, Mapping
from keyword import iskeyword
from typing import Any

from bpop.plan import terms as t

ALWAYS = t.Equal(left=t.Constant(value=True), right=t.Constant(value=True))
TODAY = t.Apply(function="day", of=(t.Now(),))

WORDS: dict[str, t.Source] = {
    "item": t.Item(),
    "reply": t.Reply(),
    "request": t.Request(),
    "now": t.Now(),
    "today": TODAY,
    "omit": t.Omit(),
    "nan": t.Constant(value=math.nan),
}
EFFECTS = ("read", "write", "call")  # what may stand before a tool's name
RESERVED = frozenset([*WORDS, *EFFECTS, "slot", "step", "unknown"])

# How tightly each kind of expression binds.
_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _ATOM = range(8)
OPERATORS = {
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
}


class Notation:
    """Writes each term in full. A subclass may give slots, picks and values other forms."""

    def __call__(self, term: Any, within: int = _CHOICE) -> str:
        """In brackets, if it binds less tightly than what it stands `within`."""
        term = _unwrapped(term)
        text, binding = self._condition(term) if t.is_condition(term) else self._source(term)
        return f"({text})" if binding < within else text

    def conjunct(self, condition: t.Condition) -> str:
        return self(condition, _NOT)

    def slot(self, slot: t.Slot) -> str:
        return member("slot", slot.name)

    def value(self, value: t.Apply | t.Each) -> str | None:
        """The name that stands for it, if any does."""
        return None

    def pick(self, pick: t.Pick) -> str:
        """One that gives its whole element, or a loop's whole result for that element."""
        if isinstance(pick.make, t.Paired):
            return (
                f"{step(pick.make.action)}[{self.pick(pick.model_copy(update={'make': t.Item()}))}]"
            )
        return self._one(pick, "where", "least", "most")

    def fields(self, term: t.Term, *but: str) -> list[str]:
        """A keyword for each field that differs from its default."""
        declared = type(term).model_fields
        given = {n: v for n, v in vars(term).items() if n not in but and v != declared[n].default}
        return [
            f"{n}={step(v) if n == 'chosen_from' else self._field(v)}" for n, v in given.items()
        ]

    def _field(self, value: Any) -> str:
        if isinstance(value, t.Context | t.Choice):
            return call(type(value).__name__.lower(), *self.fields(value))
        if isinstance(value, dict):
            return _record({key: self._field(part) for key, part in value.items()})
        if isinstance(value, tuple):
            return f"[{', '.join(map(self._field, value))}]"
        return self(value) if isinstance(value, t.Term) else literal(value)

    def _source(self, source: t.Source) -> tuple[str, int]:
        name = self.value(source) if isinstance(source, t.Apply | t.Each) else None
        return self.spelled(source) if name is None else (name, _ATOM)

    def spelled(self, source: t.Source) -> tuple[str, int]:
        """Its text, and how tightly that binds."""
        if isinstance(source, t.Switch):
            return self._switch(source), _CHOICE
        if isinstance(source, t.Apply) and source.function in OPERATORS and len(source.of) == 2:
            (sign, binding), (left, right) = OPERATORS[source.function], source.of
            return f"{self(left, binding)} {sign} {self(right, binding + 1)}", binding
        return self._atom(source), _ATOM

    def _atom(self, source: t.Source) -> str:
        match source:
            case t.Constant():
                return literal(source.value)
            case t.Slot():
                return self.slot(source)
            case t.Output():
                return member(step(source.action), *source.path)
            case t.Item() | t.Reply():
                return member(source.kind, *source.path)
            case t.Paired():
                return member(f"{step(source.action)}[item]", *source.path)
            case t.Each():
                where = f" if {self(source.where, _OR)}" if source.where else ""
                return f"[{self(source.make)} for item in {self(source.over, _OR)}{where}]"
            case t.Pick(make=t.Item(path=path) | t.Paired(path=path) as made):
                whole = source.model_copy(update={"make": made.model_copy(update={"path": ()})})
                return member(self.pick(whole), *path)
            case t.Pick():
                return self._one(source, "where", "least", "most", "make")
            case t.Gather():
                keys = ("..." if key is None else literal(key) for key in source.path)
                return call("gather", self(source.of), *keys)
            case t.Record():
                return _record({name: self(part) for name, part in source.fields.items()})
            case t.Array():
                return f"[{', '.join(map(self, source.items))}]"
            case t.Json():
                return call("json", self(source.of))
            case t.Join():
                return call("text", *map(self, source.parts))
            case t.Excerpt():
                return call("word_after", self(source.of), literal(source.after))
            case t.Apply():
                return "today" if source == TODAY else call(source.function, *map(self, source.of))
            case t.First():
                return call("first_of", *map(self, source.of))
            case t.Agreed():
                return call("agreed", *map(self, source.of))
        return source.kind

    def _one(self, pick: t.Pick, *parts: str) -> str:
        given = (f"{name}={self(own)}" for name in parts if (own := getattr(pick, name)))
        return call("one", self(pick.over), *given)

    def _switch(self, switch: t.Switch) -> str:
        *cases, last = switch.cases
        if cases and _unwrapped(last.when) == ALWAYS and not isinstance(last.then, t.Switch):
            otherwise = self(last.then)
        else:
            cases, otherwise = [*cases, last], "unknown"
        branches = (f"{self(c.then, _OR)} if {self(c.when, _OR)} else " for c in cases)
        return "".join(branches) + otherwise

    def _condition(self, condition: t.Condition) -> tuple[str, int]:
        denied = isinstance(condition, t.Not)
        inner = _unwrapped(condition.of) if isinstance(condition, t.Not) else condition
        if comparison := _comparison(inner):
            left, signs, right = comparison
            return f"{self(left, _SUM)} {signs[denied]} {self(right, _SUM)}", _COMPARISON
        match condition:
            case t.Not():
                return f"not {self(condition.of, _NOT)}", _NOT
            case t.And():
                return " and ".join(self(part, _NOT) for part in condition.of), _AND
            case t.Or():
                return " or ".join(self(part, _NOT) for part in condition.of), _OR
            case t.Among():
                others = [f"others={literal(condition.others)}"] * bool(condition.others)
                values = map(literal, condition.values)
                return call("among", self(condition.of), *values, *others), _ATOM
            case t.Ran():
                return call("ran", step(condition.action)), _ATOM
            case t.Agree():
                return call("agreed", *map(self, condition.of)), _ATOM
            case t.Test():
                return call(condition.function, *map(self, condition.of)), _ATOM
        return call(condition.kind, *map(self, t.children(condition))), _ATOM


_IN_FULL = Notation()


def describe(source: t.Source) -> str:
    return _IN_FULL(source)


def phrase(condition: t.Condition, *, holds: bool = True) -> str:
    """`condition` or, with `holds` false, its opposite."""
    return _IN_FULL(condition if holds else t.negated(condition))


def rule_phrases(rule: t.Rule, notation: Notation = _IN_FULL) -> list[str]:
    """A clause for each part of `rule`."""
    clauses = [f"if {notation(rule.when)}"] if rule.when else []
    if rule.requires:
        clauses.append(call("require", notation(rule.requires)))
    if loop := rule.for_each:
        where = f" if {notation(loop.where)}" if loop.where else ""
        clauses.append(loop_phrase(loop, notation) + where)
    clauses += reading_phrases(rule, notation)
    if until := rule.until:
        clauses.append(call("until", notation(until.condition), f"seconds={size(until.seconds)}"))
    if rule.expect:
        clauses.append(call("expect", notation(rule.expect)))
    return clauses + ["stop()"] * rule.ends


def loop_phrase(loop: t.Loop, notation: Notation) -> str:
    over = notation(loop.over)
    return f"for item in {over if loop.body else call('at_once', over)}"


def reading_phrases(rule: t.Rule, notation: Notation) -> list[str]:
    """The clauses that say how a step's replies are read."""
    clauses = []
    if pages := rule.pages:
        clauses.append(
            call("pages", literal(pages.parameter), *notation.fields(pages, "parameter"))
        )
    listed = {"not_found": rule.not_found, "exit_codes": rule.exit_codes}
    return clauses + [call(name, *map(literal, own)) for name, own in listed.items() if own]


def slot_phrase(slot: t.Slot) -> str:
    """Where a slot's value comes from if none is given; empty if from nowhere."""
    ways = ["read from the request"] * bool(slot.contexts)
    if slot.default is not None and not slot.secret:
        ways.append(literal(slot.default))
    elif slot.ask:
        ways.append(f"asked: {call('choice', *_IN_FULL.fields(slot.ask))}")
    return ", or else ".join(ways)


def conjuncts(condition: t.Condition | None) -> list[t.Condition]:
    """The parts that must all hold."""
    if not condition or not isinstance(whole := _unwrapped(condition), t.And):
        return [condition] if condition else []
    return [own for part in whole.of for own in conjuncts(part)]


def call(function: str, *arguments: str) -> str:
    return f"{function}({', '.join(arguments)})"


def keywords(values: Mapping[str, str]) -> Iterable[str]:
    return (f"{k}={v}" if is_name(k) else f"**{_record({k: v})}" for k, v in values.items())


def step(name: str) -> str:
    return name if is_name(name) and name not in RESERVED else f"step[{literal(name)}]"


def member(owner: str, *path: str | int) -> str:
    keys = (
        f".{key}" if isinstance(key, str) and is_name(key) else f"[{literal(key)}]" for key in path
    )
    return owner + "".join(keys)


def is_name(text: str) -> bool:
    """Python would change some letters of a name that is not ASCII."""
    return text.isascii() and text.isidentifier() and not iskeyword(text)


def size(number: float) -> str:
    return literal(int(number) if number % 1 == 0 and abs(number) < 1e15 else number)


def literal(value: Any) -> str:
    """A JSON value as Python spells it. What cannot be seen is escaped."""
    if isinstance(value, dict):
        return _record({str(key): literal(part) for key, part in value.items()})
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if value is None or isinstance(value, int | float):
        return repr(value).replace("inf", "1e999")
    text = json.dumps(str(value), ensure_ascii=False)
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def _record(fields: Mapping[str, str]) -> str:
    return "{" + ", ".join(f"{literal(name)}: {own}" for name, own in fields.items()) + "}"


def _unwrapped(term: Any) -> Any:
    while isinstance(term, t.And | t.Or) and len(term.of) == 1:
        term = term.of[0]
    return term


def _comparison(condition: t.Condition) -> tuple[t.Source, tuple[str, str], t.Source] | None:
    """Its two sides, with the signs for when it holds and when it does not."""
    match condition:
        case t.Equal():
            return condition.left, ("==", "!="), condition.right
        case t.Less() if _is_literal(condition.left):
            return condition.right, (">", "<="), condition.left
        case t.Less():
            return condition.left, ("<", ">="), condition.right
        case t.Contains():
            return condition.part, ("in", "not in"), condition.whole
    return None


def _is_literal(source: t.Source) -> bool:
    return all(isinstance(node, t.Constant | t.Array | t.Record) for node in t.walk(source))
