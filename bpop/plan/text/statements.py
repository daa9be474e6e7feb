"""A whole text: its steps, and the lines that describe the plan, which may stand in any order."""

import ast
from itertools import product
from typing import Any, NamedTuple, get_args

from bpop.errors import InputError
from bpop.files.storage import check_format
from bpop.plan import terms as t
from bpop.plan.phrases import RESERVED
from bpop.plan.soundness import check_body, check_wording
from bpop.plan.text.blocks import Blocks, tool_call
from bpop.plan.text.draft import GOAL, Clause, Draft, Step, set_once
from bpop.plan.text.expressions import step_name
from bpop.plan.text.syntax import Mistake, arguments, at, called, elements, parse, stranger

FORMAT = 3

_DESCRIBING = (
    *("plan", "wording", "any_request", "slot", "goal", "warning", "secret", "not_secret"),
    *("needed", "pinned", "independent", "limits", "at_most", "free_text", "taken_to_read"),
)
_HOLES = get_args(t.Hole.model_fields["kind"].annotation)


class Text(NamedTuple):
    fields: dict[str, Any]  # of a `Plan`, whose edges still lack those of its data flow
    lines: dict[str, int]  # of each step


def read_plan(text: str, source: object) -> Text:
    try:
        return _Reader(text).read(parse(text))
    except Mistake as mistake:
        raise InputError(f"{source}, line {mistake.line}: {mistake.message}") from None


class _Reader:
    def __init__(self, text: str) -> None:
        self._draft = Draft(text)
        self._read, self._steps = self._draft.read, self._draft.steps
        self._goal: list[Clause] = []
        self._plan: dict[str, Any] = {"wordings": [], "marks": {}, "pinned": [], "independent": []}
        self._any_request: ast.stmt | None = None

    def read(self, tree: list[ast.stmt]) -> Text:
        draft, steps = self._draft, self._steps
        about = {node: None for node in tree if self._is_declared(node)}
        (blocks := Blocks(draft, _DESCRIBING)).read([node for node in tree if node not in about])
        for node in about:
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
                with at(node):
                    self._describe(node, node.value)
            elif isinstance(node, ast.Assign):
                self._check_definition(node)
        if not steps:
            raise Mistake(1, "there is no step; write one as in read.get_order(id=slot.id)")
        if self._any_request and self._plan["wordings"]:
            raise Mistake(self._any_request.lineno, "remove either this line or the wordings")
        rules = {name: draft.rule_of(step) for name, step in steps.items()}
        for body in blocks.bodies.values():
            with at(steps[body[0]].node):
                check_body({name: rules[name] for name in body})
        fields = self._plan | {
            "actions": tuple(steps),
            "edges": [{"before": b, "after": name} for name, s in steps.items() for b in s.after],
            "tools": {name: step.tool for name, step in steps.items() if name != step.tool},
            "inputs": {name: step.inputs for name, step in steps.items() if step.inputs},
            "rules": {name: rule for name, rule in rules.items() if rule != t.Rule()},
            "goal": draft.joined(GOAL, self._goal),
            "writes": self._writes(),
            "wordings": None if self._any_request else self._plan["wordings"],
            "diagnostics": draft.notes,
        }
        return Text(fields, {name: step.node.lineno for name, step in steps.items()})

    def _is_declared(self, node: ast.stmt) -> bool:
        """Whether it is no step and no part of one. Names and slots are noted for their uses."""
        read = self._read
        table: Any
        match node:
            case ast.Expr(value=ast.Call() as call) if called(call) == "slot":
                table, name = read.slots, read.literal(arguments(call, 1, 1, None)[0][0], str)
            case ast.Assign(targets=[ast.Name(id=name)], value=value) if not tool_call(value):
                table = read.names
            case _:
                return isinstance(node, ast.Expr) and called(node.value) in _DESCRIBING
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

    def _describe(self, node: ast.stmt, call: ast.Call) -> None:
        draft, read, plan = self._draft, self._read, self._plan
        match word := called(call):
            case "plan":
                given = arguments(call, 0, 0, ("format", "name", "description"))[1]
                version = read.literal(given.pop("format")) if "format" in given else FORMAT
                check_format("plan", version, FORMAT, "the text")
                for name, value in given.items():
                    set_once(plan, name, read.literal(value, str), node)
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
                draft.tally(GOAL, str(len(self._goal)), node)
                self._goal += draft.clauses(word, arguments(call, 1, 1)[0][0], node)
            case "secret" | "not_secret":
                for name in self._texts(arguments(call, 1, None)[0]):
                    set_once(plan["marks"], name, word == "secret", node)
            case "warning" | "taken_to_read":
                notes = draft.notes.setdefault("warnings" if word == "warning" else "reads", [])
                notes += self._texts(arguments(call, 1, None)[0])
            case "needed" | "pinned" | "independent":
                sides = (map(read.step, elements(side)) for side in arguments(call, 2, 2)[0])
                for before, after in product(*sides):
                    self._order(word, before, after)
            case "limits":
                (subject,), given = arguments(call, 1, 1, None)
                for name, value in given.items():
                    self._limit(self._steps[read.step(subject)], name, value)
            case "at_most":
                (subject, most), _ = arguments(call, 2, 2)
                if not (loop := self._steps[read.step(subject)].loop):
                    raise InputError("that step is in no loop; remove this line")
                set_once(loop, "most", read.literal(most, int), node)
            case "free_text":
                subject, *paths = arguments(call, 2, None)[0]
                prose = (f"{read.step(subject)}.{path}" for path in self._texts(paths))
                draft.notes.setdefault("prose", []).extend(prose)

    def _order(self, word: str, before: str, after: str) -> None:
        lines = [self._steps[name].node.lineno for name in (before, after)]
        if word != "independent" and lines[0] >= lines[1]:
            raise InputError(f"{after} is to wait for {before}, so move it below that step")
        if word == "needed":
            self._steps[after].rule.setdefault("after", []).append(before)
        else:
            self._plan[word].append((before, after))

    def _limit(self, step: Step, parameter: str, value: ast.expr) -> None:
        if parameter not in step.inputs:
            mend = f"{step.name} is not passed it"
            raise stranger(value, "argument", parameter, step.inputs, mend)
        match [self._read.literal(part) for part in elements(value)]:
            case [str() | None as kind, *sizes] if len(sizes) in (0, 2):
                for part, own in (("types", kind), ("sizes", sizes)):
                    if own:
                        set_once(step.rule.setdefault(part, {}), parameter, own, value)
            case _:
                raise InputError('write a type and two sizes, as in amount=["number", 0, 100]')

    def _texts(self, nodes: list[ast.expr]) -> list[str]:
        return [self._read.literal(node, str) for node in nodes]

    def _hole(self, node: ast.expr) -> Any:
        if (kind := called(node)) not in _HOLES:
            mend = f"write one of {'(), '.join(_HOLES)}()"
            raise stranger(node, "kind of hole", kind, _HOLES, mend)
        return self._read.described(t.Hole, node, kind=kind)

    def _writes(self) -> tuple[str, ...]:
        writes = tuple(name for name, step in self._steps.items() if step.effect == "write")
        for step in (step for step in self._steps.values() if writes and step.effect == "call"):
            raise Mistake(step.node.lineno, "other steps say which they do, so say read. or write.")
        return writes
