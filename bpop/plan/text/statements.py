"""From statements to a plan's steps, their rules and their order.

An `if` or a `for` applies to each step in its block. `when` and `require` apply to the step below
them, and `expect`, `until` and the like to the step above. A step waits for the one above it,
unless it says `.after(...)`. All else describes the plan, and may stand on any line outside a
block.
"""

import ast
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, get_args

from bpop.errors import InputError
from bpop.files.storage import check_format
from bpop.plan import terms as t
from bpop.plan.phrases import EFFECTS, RESERVED, conjuncts
from bpop.plan.soundness import check_body, check_step, check_term, check_wording
from bpop.plan.text.expressions import Expressions, step_name
from bpop.plan.text.syntax import (
    MAX_DEPTH,
    TOO_DEEP,
    Mistake,
    arguments,
    at,
    called,
    elements,
    inside,
    member_of,
    parse,
    stranger,
)

FORMAT = 3
GOAL = ""  # in the place of a step's name

_ABOVE = {"when": "when", "require": "requires"}
_BELOW = ("expect", "until", "pages", "not_found", "exit_codes", "stop")
_ANYWHERE = (
    *("plan", "wording", "any_request", "slot", "goal", "warning", "secret", "not_secret"),
    *("needed", "pinned", "independent", "limits", "at_most", "free_text", "taken_to_read"),
)
_HOLES = get_args(t.Hole.model_fields["kind"].annotation)
_TALLY = re.compile(r"(?:# |; )(?:(\w+): )?(\d{1,12}) for, (\d{1,12}) against(?=;|\s*$)")
_INSTEAD = {
    ast.Import: "a plan imports nothing; remove this line",
    ast.ImportFrom: "a plan imports nothing; remove this line",
    ast.Assert: "write require(CONDITION) above a step, or expect(CONDITION) below it",
    ast.Return: "write stop() below the step that ends the run",
    ast.While: "write until(CONDITION) below the step that is to be repeated",
    ast.For: "write for item in LIST:, with no other loop around it and no else",
}


class _Clause(NamedTuple):
    """One of the conditions that make up a part of a rule."""

    part: str
    condition: t.Condition
    kept: bool
    node: ast.stmt


@dataclass(frozen=True)
class _Block:
    clauses: tuple[_Clause, ...] = ()
    loop: ast.For | None = None
    depth: int = 0


@dataclass
class _Step:
    name: str
    node: ast.stmt
    effect: str
    clauses: list[_Clause]
    inputs: t.Inputs = field(default_factory=dict)
    rule: dict[str, Any] = field(default_factory=dict)  # the parts that are no conditions
    loop: dict[str, Any] = field(default_factory=dict)
    until: dict[str, Any] = field(default_factory=dict)


def fields_of(text: str, source: object) -> dict[str, Any]:
    """The fields of a `Plan`, whose edges still lack those that its data flow implies."""
    try:
        return _Reader(text).fields()
    except Mistake as mistake:
        raise InputError(f"{source}, line {mistake.line}: {mistake.message}") from None


class _Reader:
    def __init__(self, text: str) -> None:
        self._lines, self._tree, self._read = text.split("\n"), parse(text), Expressions()
        self._steps: dict[str, _Step] = {}
        self._loops: set[str] = set()
        self._bodies: dict[ast.For, list[str]] = defaultdict(list)
        self._goal: list[_Clause] = []
        self._plan: dict[str, Any] = {"wordings": [], "tools": {}, "marks": {}}
        self._plan |= {"edges": [], "pinned": [], "independent": []}
        self._notes: dict[str, Any] = {}
        self._any_request: ast.stmt | None = None

    def fields(self) -> dict[str, Any]:
        about = {node: None for node in self._tree if self._is_declared(node)}
        self._block([node for node in self._tree if node not in about], _Block())
        for node in about:
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
                with at(node):
                    self._describe(node, node.value)
            elif isinstance(node, ast.Assign):
                self._check_definition(node)
        if not self._steps:
            raise Mistake(1, "there is no step; write one as in read.get_order(id=slot.id)")
        if self._any_request and self._plan["wordings"]:
            raise Mistake(self._any_request.lineno, "remove either this line or the wordings")
        rules = {name: self._rule(step) for name, step in self._steps.items()}
        for body in self._bodies.values():
            with at(self._steps[body[0]].node):
                check_body({name: rules[name] for name in body})
        return self._plan | {
            "actions": tuple(self._steps),
            "inputs": {name: step.inputs for name, step in self._steps.items() if step.inputs},
            "rules": {name: rule for name, rule in rules.items() if rule != t.Rule()},
            "goal": self._joined(GOAL, "goal", self._goal),
            "writes": self._writes(),
            "wordings": None if self._any_request else self._plan["wordings"],
            "diagnostics": self._notes,
        }

    def _is_declared(self, node: ast.stmt) -> bool:
        """Whether it is no step and no part of one. Names and slots are noted for their uses."""
        read = self._read
        table: Any
        match node:
            case ast.Expr(value=ast.Call() as call) if called(call) == "slot":
                table, name = read.slots, read.literal(arguments(call, 1, 1, None)[0][0], str)
            case ast.Assign(targets=[ast.Name(id=name)], value=value) if not _tool_call(value):
                table = read.names
            case _:
                return isinstance(node, ast.Expr) and called(node.value) in _ANYWHERE
        if name in table or (table is read.names and name in RESERVED):
            raise Mistake(node.lineno, f"the name {name} is taken; choose another")
        table[name] = node.value
        return True

    def _check_definition(self, node: ast.Assign) -> None:
        """One that nothing uses may be a step that was written wrongly."""
        if (name := step_name(node.targets[0])) not in self._read.used:
            try:
                self._read.source(node.value)
            except Mistake:
                self._read.condition(node.value)
        if name in self._steps:
            raise Mistake(node.lineno, f"{name} is the name of a step; choose another")

    def _block(self, nodes: list[ast.stmt], block: _Block) -> None:
        waiting: list[_Clause] = []
        above: _Step | None = None
        for node in nodes:
            value = (
                getattr(node, "value", None) if isinstance(node, ast.Expr | ast.Assign) else None
            )
            word = called(value) if value and isinstance(node, ast.Expr) else ""
            if value and (tool_call := _tool_call(value)):
                above, waiting = self._step(node, *tool_call, block, waiting), []
            elif isinstance(value, ast.Call) and word in _ABOVE:
                waiting += self._clauses(_ABOVE[word], arguments(value, 1, 1)[0][0], node)
            elif waiting:
                break
            elif isinstance(value, ast.Call) and word in _BELOW:
                if not above:
                    raise Mistake(node.lineno, f"put {word}(...) below its step, indented like it")
                self._judge(above, node, value)
            else:
                above = None
                self._compound(node, block)
        if waiting:
            raise Mistake(
                waiting[0].node.lineno, "put this directly above its step, indented like it"
            )

    def _compound(self, node: ast.stmt, block: _Block) -> None:
        if (block := replace(block, depth=block.depth + 1)).depth > MAX_DEPTH:
            raise Mistake(node.lineno, TOO_DEEP)
        match node:
            case ast.If():
                own = self._clauses("where" if block.loop else "when", node.test, node)
                self._block(node.body, replace(block, clauses=(*block.clauses, *own)))
                whole = t.And(of=tuple(c.condition for c in own)) if own[1:] else own[0].condition
                opposite = _Clause(own[0].part, t.negated(whole), all(c.kept for c in own), node)
                self._block(node.orelse, replace(block, clauses=(*block.clauses, opposite)))
            case ast.For(target=ast.Name(id="item"), orelse=[]) if not block.loop:
                self._block(node.body, replace(block, loop=node))
            case ast.Expr(value=ast.Call() as call) if called(call) not in _ANYWHERE:
                name = called(call) or getattr(call.func, "attr", "here")
                mend = f"call a tool as read.{name[:80]}(...) or write.{name[:80]}(...)"
                raise stranger(node, "function", name, [*_ABOVE, *_BELOW, *_ANYWHERE], mend)
            case ast.Expr(value=ast.Call()) | ast.Assign() if block.depth > 1:
                raise Mistake(
                    node.lineno, "this holds for the whole plan; move it out of the block"
                )
            case _:
                plainly = "a plan has no such statement; write a step, an if or a for"
                raise Mistake(node.lineno, _INSTEAD.get(type(node), plainly))

    def _step(
        self,
        node: ast.stmt,
        call: ast.Call,
        after: ast.Call | None,
        block: _Block,
        own: list[_Clause],
    ) -> _Step:
        read = self._read
        effect, tool = member_of(call.func, *EFFECTS) or ("", "")
        name = step_name(node.targets[-1]) if isinstance(node, ast.Assign) else tool
        if name in self._steps:
            raise Mistake(node.lineno, f"there is a step {name} already; name this one: NAME = ...")
        step = _Step(name, node, effect, [*block.clauses, *own])
        if loop := block.loop:
            over, at_once = inside(loop.iter, "at_once")
            step.loop["over"] = self._sound(read.source(over), loop)
            self._tally(name, "for_each", loop)
            if not at_once:
                self._bodies[loop].append(name)
                step.loop["body"] = self._bodies[loop][0]
        for parameter, given in arguments(call, 0, 0, None)[1].items():
            value, kept = inside(given, "keep")
            if kept:
                self._note("kept", name)[f"inputs.{parameter}"] = [0]
            step.inputs[parameter] = self._sound(read.source(value), value, element=bool(loop))
        earlier = map(read.step, arguments(after, 0, None)[0]) if after else [*self._steps][-1:]
        self._plan["edges"] += [{"before": before, "after": name} for before in earlier]
        self._plan["tools"] |= {name: tool} if name != tool else {}
        self._steps[name], read.steps[name] = step, None
        self._loops |= {name} if loop else set()
        self._tally(name, "", node)
        return step

    def _judge(self, step: _Step, node: ast.stmt, call: ast.Call) -> None:
        read = self._read
        del read.steps[step.name]  # its own result is `reply` here
        match word := called(call):
            case "expect" | "until":
                (test,), given = arguments(call, 1, 1, ["seconds"] * (word == "until"))
                step.clauses += self._clauses(word, test, node, element=bool(step.loop))
                step.until |= {name: read.literal(value) for name, value in given.items()}
            case "pages":
                step.rule[word] = read.described(t.Pages, call, "parameter")
            case "stop":
                arguments(call, 0, 0)
                step.rule["ends"] = True
                self._tally(step.name, "ends", node)
            case _:
                values = map(read.literal, arguments(call, 1, None)[0])
                step.rule[word] = (*step.rule.get(word, ()), *values)
        read.steps[step.name] = None

    def _clauses(
        self, part: str, test: ast.expr, node: ast.stmt, *, element: bool = False
    ) -> list[_Clause]:
        found = []
        is_and = isinstance(getattr(test, "op", None), ast.And)
        for marked in test.values if isinstance(test, ast.BoolOp) and is_and else [test]:
            own, kept = inside(marked, "keep")
            condition = self._read.condition(own)
            self._sound(condition, own, element=element or part == "where", reply=part in _BELOW)
            found += [_Clause(part, one, kept, node) for one in conjuncts(condition)]
        return found

    def _sound(self, term: Any, node: ast.stmt | ast.expr, **within: bool) -> Any:
        with at(node):
            check_term(term, self._loops, **within)
        return term

    def _describe(self, node: ast.stmt, call: ast.Call) -> None:
        read, plan = self._read, self._plan
        match word := called(call):
            case "plan":
                given = arguments(call, 0, 0, ("format", "name", "description"))[1]
                version = read.literal(given.pop("format")) if "format" in given else FORMAT
                check_format("plan", version, FORMAT, "the text")
                plan |= {name: read.literal(value, str) for name, value in given.items()}
            case "wording":
                (text,), given = arguments(call, 1, 1, None)
                holes = {name: self._hole(value) for name, value in given.items()}
                plan["wordings"].append(t.Wording(text=read.literal(text, str), holes=holes))
                check_wording(plan["wordings"][-1])
            case "any_request":
                arguments(call, 0, 0)
                self._any_request = node
            case "slot":
                read.source(call)
            case "goal":
                self._tally(GOAL, str(len(self._goal)), node)
                self._goal += self._clauses(word, arguments(call, 1, 1)[0][0], node)
            case "secret" | "not_secret":
                plan["marks"] |= dict.fromkeys(self._texts(call), word == "secret")
            case "warning" | "taken_to_read":
                key = "warnings" if word == "warning" else "reads"
                self._notes.setdefault(key, []).extend(self._texts(call))
            case "needed" | "pinned" | "independent":
                sides = (map(read.step, elements(side)) for side in arguments(call, 2, 2)[0])
                for before, after in product(*sides):
                    self._order(word, before, after)
            case _:
                self._limit(word, call)

    def _order(self, word: str, before: str, after: str) -> None:
        names = list(self._steps)
        if word != "independent" and names.index(before) >= names.index(after):
            raise InputError(f"{after} is to wait for {before}, so move it below that step")
        if word == "needed":
            self._steps[after].rule.setdefault("after", []).append(before)
        else:
            self._plan[word].append((before, after))

    def _limit(self, word: str, call: ast.Call) -> None:
        read, counts = self._read, {"limits": (1, 1), "at_most": (2, 2), "free_text": (2, None)}
        (name, *rest), given = arguments(call, *counts[word], None if word == "limits" else ())
        step = self._steps[read.step(name)]
        if word == "free_text":
            self._notes.setdefault("prose", []).extend(
                f"{step.name}.{read.literal(own, str)}" for own in rest
            )
        elif word == "at_most":
            if not step.loop:
                raise InputError(f"{step.name} is in no loop; remove this line")
            step.loop["most"] = read.literal(rest[0], int)
        for parameter, value in given.items():
            match [read.literal(part) for part in elements(value)]:
                case [str() | None as kind, *sizes] if len(sizes) in (0, 2):
                    step.rule.setdefault("types", {}).update({parameter: kind} if kind else {})
                    step.rule.setdefault("sizes", {}).update({parameter: sizes} if sizes else {})
                case _:
                    raise InputError('write a type and two sizes, as in amount=["number", 0, 100]')

    def _texts(self, call: ast.Call) -> list[str]:
        return [self._read.literal(value, str) for value in arguments(call, 1, None)[0]]

    def _hole(self, node: ast.expr) -> Any:
        if (kind := called(node)) not in _HOLES:
            raise stranger(
                node, "kind of hole", kind, _HOLES, f"write one of {'(), '.join(_HOLES)}()"
            )
        return self._read.described(t.Hole, node, kind=kind)

    def _rule(self, step: _Step) -> t.Rule:
        parts = ("when", "requires", "expect", "until", "where")
        joined = {
            part: self._joined(step.name, part, [c for c in step.clauses if c.part == part])
            for part in parts
        }
        where, until = joined.pop("where"), joined.pop("until")
        with at(step.node):
            rule = t.Rule(
                for_each=t.Loop(**step.loop, where=where) if step.loop else None,
                until=t.Until(condition=until, **step.until) if until else None,
                **joined,
                **step.rule,
            )
            check_step(step.name, step.inputs, rule, self._loops)
        return rule

    def _joined(self, step: str, part: str, clauses: list[_Clause]) -> Any:
        """The conjunction of `clauses`. Their marks and their evidence are noted."""
        if kept := [number for number, clause in enumerate(clauses) if clause.kept]:
            self._note("kept", step)[part] = kept
        if step != GOAL and (
            len({c.node for c in clauses}) == 1 or (part == "requires" and clauses)
        ):
            self._tally(step, "for_each" if part == "where" else part, clauses[0].node)
        conditions = tuple(clause.condition for clause in clauses)
        return t.And(of=conditions) if conditions[1:] else next(iter(conditions), None)

    def _writes(self) -> tuple[str, ...]:
        writes = tuple(name for name, step in self._steps.items() if step.effect == "write")
        for step in (step for step in self._steps.values() if writes and step.effect == "call"):
            raise Mistake(
                step.node.lineno, "since other steps say which they do, say read. or write."
            )
        return writes

    def _tally(self, step: str, part: str, node: ast.stmt) -> None:
        """Note the evidence in the comment that ends `node`, or its head if it has a block."""
        last = node.body[0].lineno - 1 if isinstance(node, ast.If | ast.For) else node.end_lineno
        for line in self._lines[node.lineno - 1 : last]:
            for parameter, agree, against in _TALLY.findall(line) if "#" in line else ():
                if key := parameter or part:
                    self._note("support", step)[key] = {"for": int(agree), "against": int(against)}

    def _note(self, kind: str, step: str) -> dict[str, Any]:
        note: dict[str, Any] = self._notes.setdefault(kind, {}).setdefault(step, {})
        return note


def _tool_call(node: ast.expr) -> tuple[ast.Call, ast.Call | None] | None:
    """The call of a tool, and the `.after(...)` that follows it."""
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Call() as call, attr="after")):
            return (call, node) if member_of(call.func, *EFFECTS) else None
        case ast.Call() if member_of(node.func, *EFFECTS):
            return node, None
    return None
