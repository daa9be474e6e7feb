"""From statements to steps, with their rules and their order.

An `if` or a `for` applies to each step in its block. `when` and `require` apply to the step below
them, and `expect`, `until` and the like to the step above. A step waits for the one above it,
unless it says `.after(...)`.
"""

import ast
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

from bpop.plan import terms as t
from bpop.plan.phrases import EFFECTS, conjuncts
from bpop.plan.text.draft import ARGUMENT, Clause, Draft, Step, set_once
from bpop.plan.text.expressions import step_name
from bpop.plan.text.syntax import (
    MAX_DEPTH,
    TOO_DEEP,
    Mistake,
    arguments,
    called,
    member_of,
    stranger,
)

_ABOVE = ("when", "require")
_BELOW = ("expect", "until", "pages", "not_found", "exit_codes", "stop")
_INSTEAD = {
    ast.Import: "a plan imports nothing; remove this line",
    ast.ImportFrom: "a plan imports nothing; remove this line",
    ast.Assert: "write require(CONDITION) above a step, or expect(CONDITION) below it",
    ast.Return: "write stop() below the step that ends the run",
    ast.While: "write until(CONDITION) below the step that is to be repeated",
    ast.For: "a loop's element is called item, and loops do not nest; write for item in LIST:",
}


@dataclass(frozen=True)
class _Block:
    clauses: tuple[Clause, ...] = ()
    loop: ast.For | None = None
    depth: int = 0


class Blocks:
    """`others` are the functions that describe the plan, and so have no place in a block."""

    def __init__(self, draft: Draft, others: Collection[str]) -> None:
        self._draft, self._read, self._others = draft, draft.read, others
        self.bodies: dict[ast.For, list[str]] = defaultdict(list)

    def read(self, nodes: list[ast.stmt], block: _Block = _Block()) -> None:
        waiting: list[Clause] = []
        above: Step | None = None
        for node in nodes:
            match node:
                case ast.Expr(value=value) | ast.Assign(value=value) if calls := tool_call(value):
                    above, waiting = self._step(node, *calls, block, waiting), []
                case ast.Expr(value=ast.Call() as call) if called(call) in _ABOVE:
                    waiting += self._guard(node, call, block)
                case _ if waiting:
                    break
                case ast.Expr(value=ast.Call() as call) if called(call) in _BELOW:
                    if not above:
                        raise Mistake(node.lineno, "put this below its step, indented like it")
                    self._judge(above, node, call)
                case _:
                    above = None
                    self._compound(node, replace(block, depth=block.depth + 1))
        if waiting:
            mend = "put this directly above its step, inside any if or for that the step is in"
            raise Mistake(waiting[0].node.lineno, mend)

    def _compound(self, node: ast.stmt, block: _Block) -> None:
        if block.depth > MAX_DEPTH:
            raise Mistake(node.lineno, TOO_DEEP)
        match node:
            case ast.If():
                part = "where" if block.loop else "when"
                own = self._draft.clauses(part, node.test, node, element=bool(block.loop))
                self.read(node.body, replace(block, clauses=(*block.clauses, *own)))
                whole = t.And(of=tuple(c.condition for c in own)) if own[1:] else own[0].condition
                alone = own[0].alone if len({c.alone for c in own}) == 1 else None
                opposite = (Clause(part, one, node, alone) for one in conjuncts(t.negated(whole)))
                self.read(node.orelse, replace(block, clauses=(*block.clauses, *opposite)))
            case ast.For(target=ast.Name(id="item"), orelse=[]) if not block.loop:
                self.read(node.body, replace(block, loop=node))
            case ast.Expr(value=ast.Call() as call) if called(call) not in self._others:
                name = (called(call) or getattr(call.func, "attr", "here"))[:80]
                mend = f"call a tool as read.{name}(...) or write.{name}(...)"
                raise stranger(node, "function", name, [*_ABOVE, *_BELOW, *self._others], mend)
            case ast.Expr(value=ast.Call()) | ast.Assign() if block.depth > 1:
                raise Mistake(
                    node.lineno, "this holds for the whole plan; move it out of its block"
                )
            case _:
                plainly = "a plan has no such statement; write a step, an if or a for"
                raise Mistake(node.lineno, _INSTEAD.get(type(node), plainly))

    def _guard(self, node: ast.stmt, call: ast.Call, block: _Block) -> list[Clause]:
        """A `when` that reads the loop's element picks elements, as an `if` there does."""
        (test,), _ = arguments(call, 1, 1)
        part = "when" if called(call) == "when" else "requires"
        clauses = self._draft.clauses(part, test, node, element=bool(block.loop))
        if part == "requires" and any(t.reads_element(own.condition) for own in clauses):
            mend = "write require(empty([item for item in LIST if not CONDITION]))"
            raise Mistake(node.lineno, f"this is checked once, for all the elements; {mend}")
        return [c._replace(part="where") if t.reads_element(c.condition) else c for c in clauses]

    def _step(
        self,
        node: ast.stmt,
        call: ast.Call,
        after: ast.Call | None,
        block: _Block,
        own: list[Clause],
    ) -> Step:
        draft, read = self._draft, self._read
        effect, tool = member_of(call.func, *EFFECTS) or ("", "")
        name = step_name(node.targets[-1]) if isinstance(node, ast.Assign) else tool
        if name in draft.steps:
            raise Mistake(node.lineno, f"there is a step {name} already; name this one: NAME = ...")
        step = Step(name, tool, effect, node, [*block.clauses, *own])
        if block.loop:
            self._enter_loop(step, block.loop)
        for parameter, given in arguments(call, 0, 0, None)[1].items():
            value, alone = draft.unmarked(given)
            if alone is not None:
                draft.keep(name, ARGUMENT + parameter, [0], alone=True)
            step.inputs[parameter] = draft.sound(read.source(value), value, element=bool(step.loop))
        above = [next(reversed(draft.steps))] if draft.steps else []
        step.after = list(map(read.step, arguments(after, 0, None)[0])) if after else above
        draft.add(step)
        draft.tally(name, "", node)
        return step

    def _enter_loop(self, step: Step, loop: ast.For) -> None:
        if isinstance(over := loop.iter, ast.Call) and called(over) == "at_once":
            (over,), _ = arguments(over, 1, 1)
        else:
            self.bodies[loop].append(step.name)
            step.loop["body"] = self.bodies[loop][0]
        step.loop["over"] = self._draft.sound(self._read.source(over), loop)
        self._draft.tally(step.name, "for_each", loop)

    def _judge(self, step: Step, node: ast.stmt, call: ast.Call) -> None:
        read = self._read
        del read.steps[step.name]  # its own result is `reply` here
        match word := called(call):
            case "expect" | "until":
                (test,), given = arguments(call, 1, 1, ["seconds"] * (word == "until"))
                within = {"element": bool(step.loop), "reply": True}
                step.clauses += self._draft.clauses(word, test, node, **within)
                for name, value in given.items():
                    set_once(step.until, name, read.literal(value), node)
            case "pages":
                set_once(step.rule, word, read.described(t.Pages, call, "parameter"), node)
            case "stop":
                arguments(call, 0, 0)
                step.rule["ends"] = True
                self._draft.tally(step.name, "ends", node)
            case _:
                values = map(read.literal, arguments(call, 1, None)[0])
                step.rule[word] = (*step.rule.get(word, ()), *values)
        read.steps[step.name] = None


def tool_call(node: ast.expr) -> tuple[ast.Call, ast.Call | None] | None:
    """The call of a tool, and the `.after(...)` that follows it."""
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Call() as call, attr="after")):
            return (call, node) if member_of(call.func, *EFFECTS) else None
        case ast.Call() if member_of(node.func, *EFFECTS):
            return node, None
    return None
