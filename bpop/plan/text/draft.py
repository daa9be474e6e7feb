"""A plan while its text is being read: its steps so far, and the notes for its diagnostics."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.phrases import conjuncts
from bpop.plan.soundness import check_step, check_term
from bpop.plan.text.expressions import Expressions
from bpop.plan.text.syntax import Mistake, arguments, at, called

GOAL = ""  # in the place of a step's name
ARGUMENT = "inputs."  # before a parameter's name, where that stands for a part of a step

_CONDITIONS = ("when", "requires", "expect", "until", "where")
_TALLY = re.compile(r"(?:# |; )(?:(\w+): )?(\d{1,12}) for, (\d{1,12}) against(?=;|\s*$)")


class Clause(NamedTuple):
    """One of the conditions that make up a part of a rule."""

    part: str
    condition: t.Condition
    node: ast.stmt
    alone: bool | None = None  # None unless it is marked with `keep`


@dataclass
class Step:
    name: str
    tool: str
    effect: str
    node: ast.stmt
    clauses: list[Clause]
    after: list[str] = field(default_factory=list)
    inputs: t.Inputs = field(default_factory=dict)
    rule: dict[str, Any] = field(default_factory=dict)  # the parts that are no conditions
    loop: dict[str, Any] = field(default_factory=dict)
    until: dict[str, Any] = field(default_factory=dict)


class Draft:
    def __init__(self, text: str) -> None:
        self.read, self._lines = Expressions(), text.split("\n")
        self.steps: dict[str, Step] = {}
        self.loops: set[str] = set()
        self.notes: dict[str, Any] = {}

    def add(self, step: Step) -> None:
        self.steps[step.name], self.read.steps[step.name] = step, None
        self.loops |= {step.name} if step.loop else set()

    def clauses(self, part: str, test: ast.expr, node: ast.stmt, **within: bool) -> list[Clause]:
        """`within` says whether there is an `element`, and a `reply`, for it to read."""
        found = []
        is_and = isinstance(getattr(test, "op", None), ast.And)
        for marked in test.values if isinstance(test, ast.BoolOp) and is_and else [test]:
            own, alone = self.unmarked(marked)
            condition = self.sound(self.read.condition(own), own, **within)
            found += [Clause(part, one, node, alone) for one in conjuncts(condition)]
        return found

    def unmarked(self, node: ast.expr) -> tuple[ast.expr, bool | None]:
        """`node` without a `keep(...)` around it; and if there was one, whether it says `alone`."""
        if not isinstance(node, ast.Call) or called(node) != "keep":
            return node, None
        (inner,), given = arguments(node, 1, 1, ["alone"])
        return inner, bool(given) and self.read.literal(given["alone"], bool)

    def sound(self, term: Any, node: ast.stmt | ast.expr, **within: bool) -> Any:
        with at(node):
            check_term(term, self.loops, **within)
        return term

    def rule_of(self, step: Step) -> t.Rule:
        joined = {
            part: self.joined(step.name, [own for own in step.clauses if own.part == part])
            for part in _CONDITIONS
        }
        where, until = joined.pop("where"), joined.pop("until")
        with at(step.node):
            rule = t.Rule(
                for_each=t.Loop(**step.loop, where=where) if step.loop else None,
                until=t.Until(condition=until, **step.until) if until else None,
                **joined,
                **step.rule,
            )
            check_step(step.name, step.inputs, rule, self.loops)
        return rule

    def joined(self, step: str, clauses: list[Clause]) -> Any:
        """The conjunction of the clauses of one part. Their marks and their evidence are noted."""
        if not clauses:
            return None
        part, first = clauses[0].part, clauses[0].node
        if kept := [number for number, own in enumerate(clauses) if own.alone is not None]:
            self.keep(step, part, kept, alone=any(own.alone for own in clauses))
        # Evidence is for a whole part, so a line that was added to it makes it void.
        if step != GOAL and (part == "requires" or all(own.node is first for own in clauses)):
            self.tally(step, "for_each" if part == "where" else part, first)
        conditions = tuple(own.condition for own in clauses)
        return t.And(of=conditions) if conditions[1:] else conditions[0]

    def keep(self, step: str, part: str, numbers: list[int], *, alone: bool) -> None:
        """`numbers` count the part's `conjuncts`."""
        self._note("kept", step)[part] = {"numbers": numbers, "alone": alone}

    def tally(self, step: str, part: str, node: ast.stmt) -> None:
        """Note the evidence in the comment that ends `node`, or its head if it has a block."""
        last = node.body[0].lineno - 1 if isinstance(node, ast.If | ast.For) else node.end_lineno
        for line in self._lines[node.lineno - 1 : last]:
            for parameter, agree, against in _TALLY.findall(line) if "#" in line else ():
                if key := parameter or part:
                    self._note("support", step)[key] = {"for": int(agree), "against": int(against)}

    def _note(self, kind: str, step: str) -> dict[str, Any]:
        note: dict[str, Any] = self.notes.setdefault(kind, {}).setdefault(step, {})
        return note


def set_once(fields: dict[str, Any], name: str, value: Any, node: ast.stmt | ast.expr) -> None:
    """Of two lines that say different things of one matter, one would be ignored."""
    if fields.setdefault(name, value) != value:
        raise Mistake(node.lineno, f"another line gives {name} already; change that one instead")
