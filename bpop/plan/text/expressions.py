"""From expressions to terms. This undoes `bpop.plan.phrases`."""

import ast
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from bpop.plan import terms as t
from bpop.plan.functions import TESTS, VALUES
from bpop.plan.phrases import ALWAYS, EFFECTS, WORDS
from bpop.plan.text.syntax import (
    MAX_DEPTH,
    TOO_DEEP,
    Mistake,
    arguments,
    at,
    called,
    elements,
    entries,
    member_of,
    stranger,
)

MAX_TERMS = 300_000  # of one plan, once its names are replaced by what they stand for

_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
_SOURCES = ("one", "gather", "json", "text", "word_after", "first_of", "agreed", "slot", *VALUES)
_CONDITIONS = ("among", "ran", "given", "empty", "exists", "agreed", *TESTS)
_NO_VALUE = "a value is needed here; write True if CONDITION else False"


class Expressions:
    """`names` and `slots` hold what the text declares, and `steps` those that it has so far."""

    def __init__(self) -> None:
        self.names: dict[str, ast.expr] = {}
        self.slots: dict[str, ast.Call] = {}
        self.steps: dict[str, None] = {}
        self.used: set[str] = set()  # of `names`
        self._depth = self._count = 0

    def source(self, node: ast.expr) -> Any:
        with self._entering(node) as node:
            if slot := member_of(node, "slot"):
                declared = self.slots.get(slot[1])
                return self._slot(declared) if declared else t.Slot(name=slot[1])
            match node:
                case ast.Constant(value=str() | int() | float() | None as value):
                    return t.Constant(value=value)
                case ast.UnaryOp(
                    op=ast.USub(), operand=ast.Constant(value=int() | float() as value)
                ):
                    return t.Constant(value=-value)
                case ast.Name(id=name) if name in WORDS:
                    return WORDS[name]
                case ast.Attribute() | ast.Subscript() if not member_of(node, "step"):
                    return self._part(node)
                case ast.Name() | ast.Attribute() | ast.Subscript():
                    return t.Output(action=self.step(node))
                case ast.List() | ast.Tuple():
                    items = tuple(map(self.source, node.elts))
                    plain = all(isinstance(item, t.Constant) for item in items)
                    return (
                        t.Constant(value=[i.value for i in items])
                        if plain
                        else t.Array(items=items)
                    )
                case ast.Dict():
                    fields = {key: self.source(own) for key, own in entries(node).items()}
                    if all(isinstance(own, t.Constant) for own in fields.values()):
                        return t.Constant(value={key: own.value for key, own in fields.items()})
                    return t.Record(fields=fields)
                case ast.ListComp(
                    generators=[ast.comprehension(target=ast.Name(id="item")) as loop]
                ):
                    tests = tuple(map(self.condition, loop.ifs))
                    where = t.And(of=tests) if tests[1:] else next(iter(tests), None)
                    return t.Each(
                        over=self.source(loop.iter), make=self.source(node.elt), where=where
                    )
                case ast.IfExp():
                    return t.Switch(cases=tuple(self._cases(node)))
                case ast.BinOp(op=sign) if type(sign) in _OPERATORS:
                    sides = self.source(node.left), self.source(node.right)
                    return t.Apply(function=_OPERATORS[type(sign)], of=sides)
                case ast.Call():
                    return self._computed(node)
            raise Mistake(node.lineno, _instead_of(node))

    def condition(self, node: ast.expr) -> Any:
        with self._entering(node) as node:
            match node:
                case ast.BoolOp():
                    joined = t.And if isinstance(node.op, ast.And) else t.Or
                    return joined(of=tuple(map(self.condition, node.values)))
                case ast.UnaryOp(op=ast.Not()):
                    return t.Not(of=self.condition(node.operand))
                case ast.Compare():
                    sides = pairwise(map(self.source, [node.left, *node.comparators]))
                    parts = tuple(
                        _compared(node, *own) for own in zip(node.ops, sides, strict=True)
                    )
                    return t.And(of=parts) if parts[1:] else parts[0]
                case ast.Call() if called(node) not in _SOURCES or called(node) in _CONDITIONS:
                    return self._tested(node)
            self.source(node)
            raise Mistake(
                node.lineno, "a condition is needed here; compare the value, as in x == True"
            )

    def literal(self, node: ast.expr, *kinds: type) -> Any:
        source = self.source(node)
        if not isinstance(source, t.Constant) or not isinstance(source.value, kinds or object):
            wanted = "text in quotes" if kinds == (str,) else "a plain value, such as 3"
            raise Mistake(node.lineno, f"write {wanted} here")
        return source.value

    def step(self, node: ast.expr) -> str:
        name = step_name(node)
        if name not in self.steps:
            known = [*self.steps, *self.names, *WORDS, "True", "False", "None"]
            mend = (
                f"a slot is slot.{name[:80]}, text is in quotes, and a step stands above its uses"
            )
            raise stranger(node, "name", name, known, mend)
        return name

    def described(self, kind: type[t.Term], node: ast.expr, /, *leading: str, **more: Any) -> Any:
        """A term from a call that gives the `leading` fields in turn, and the others by name."""
        if not isinstance(node, ast.Call):
            raise Mistake(node.lineno, f"write {kind.__name__.lower()}(...) here")
        names = [name for name in kind.model_fields if name not in (*leading, "kind")]
        values, given = arguments(node, len(leading), len(leading), names)
        readers: dict[str, Callable[[ast.expr], Any]] = {
            "chosen_from": self.step,
            "contexts": lambda own: [self._named(t.Context, one) for one in elements(own)],
            "ask": lambda own: self._named(t.Choice, own),
            "fields": lambda own: {k: self._named(t.Choice, v) for k, v in entries(own).items()},
            "among": self.source if kind is t.Choice else self.literal,
            "by": lambda own: getattr(by := self.source(own), "value", by),
            "last": self.condition,
        }
        given |= dict(zip(leading, values, strict=True))
        with at(node):
            return kind(**{n: readers.get(n, self.literal)(v) for n, v in given.items()}, **more)

    @contextmanager
    def _entering(self, node: ast.expr) -> Iterator[ast.expr]:
        """Count a term, and give the expression that a declared name stands for."""
        depth = self._depth
        while True:
            self._depth, self._count = self._depth + 1, self._count + 1
            if self._depth > MAX_DEPTH:
                raise Mistake(node.lineno, f"{TOO_DEEP}, and define none by itself")
            if self._count > MAX_TERMS:
                raise Mistake(
                    node.lineno, f"the plan has over {MAX_TERMS:,} terms, which is the limit"
                )
            if not isinstance(node, ast.Name) or node.id not in self.names:
                break
            self.used.add(node.id)
            node = self.names[node.id]
        try:
            with at(node):
                yield node
        finally:
            self._depth = depth

    def _named(self, kind: type[t.Term], node: ast.expr) -> Any:
        with self._entering(node) as node:
            if called(node) != (name := kind.__name__.lower()):
                raise Mistake(node.lineno, f"write {name}(...) here")
            return self.described(kind, node)

    def _slot(self, node: ast.Call) -> t.Slot:
        slot: t.Slot = self.described(t.Slot, node, "name")
        return slot

    def _part(self, node: ast.Attribute | ast.Subscript) -> Any:
        owner = self.source(node.value)
        key = (
            t.Constant(value=node.attr)
            if isinstance(node, ast.Attribute)
            else self.source(node.slice)
        )
        match owner, key:
            case t.Output(path=()), t.Item(path=()):
                return t.Paired(action=owner.action)
            case t.Output(path=()), t.Pick(make=t.Item(path=())):
                return key.model_copy(update={"make": t.Paired(action=owner.action)})
            case t.Pick(make=t.Item() | t.Paired() as made), t.Constant(value=str() | int()):
                return owner.model_copy(update={"make": _deeper(made, key.value)})
            case t.Output() | t.Item() | t.Paired() | t.Reply(), t.Constant(value=str() | int()):
                return _deeper(owner, key.value)
        raise Mistake(
            node.lineno, "only a result, an item or one(...) has fields, as in order.status"
        )

    def _cases(self, node: ast.expr) -> Iterator[t.Case]:
        while isinstance(node, ast.IfExp):
            yield t.Case(when=self.condition(node.test), then=self.source(node.body))
            node = node.orelse
        if not (isinstance(node, ast.Name) and node.id == "unknown"):
            yield t.Case(when=ALWAYS, then=self.source(node))

    def _computed(self, node: ast.Call) -> Any:
        match name := called(node):
            case "slot":
                return self._slot(node)
            case "one":
                (over,), given = arguments(node, 1, 1, ("where", "least", "most", "make"))
                read = {
                    n: (self.condition if n == "where" else self.source)(v)
                    for n, v in given.items()
                }
                return t.Pick(over=self.source(over), **read)
            case "gather":
                of, *keys = arguments(node, 1, None)[0]
                path = (
                    None if getattr(k, "value", 0) is ... else self.literal(k, str) for k in keys
                )
                return t.Gather(of=self.source(of), path=tuple(path))
            case "json":
                return t.Json(of=self.source(*arguments(node, 1, 1)[0]))
            case "word_after":
                of, after = arguments(node, 2, 2)[0]
                return t.Excerpt(of=self.source(of), after=self.literal(after, str))
        if name in _CONDITIONS and name not in _SOURCES:
            raise Mistake(node.lineno, _NO_VALUE)
        self._check_known(node, _SOURCES)
        values = tuple(map(self.source, arguments(node, int(name != "text"), None)[0]))
        if name == "text":
            return t.Join(parts=values)
        combined = {"first_of": t.First, "agreed": t.Agreed}.get(name)
        return combined(of=values) if combined else t.Apply(function=name, of=values)

    def _tested(self, node: ast.Call) -> Any:
        self._check_known(node, _CONDITIONS)
        match name := called(node):
            case "among":
                (of, *values), given = arguments(node, 1, None, ["others"])
                others = elements(given["others"]) if given else []
                listed = (tuple(map(self.literal, own)) for own in (values, others))
                return t.Among(of=self.source(of), values=next(listed), others=next(listed))
            case "ran":
                return t.Ran(action=self.step(*arguments(node, 1, 1)[0]))
            case "given" | "empty" | "exists":
                kind = {"given": t.Given, "empty": t.Empty, "exists": t.Exists}[name]
                return kind(of=self.source(*arguments(node, 1, 1)[0]))
            case "agreed":
                return t.Agree(of=tuple(map(self.condition, arguments(node, 1, None)[0])))
        return t.Test(function=name, of=tuple(map(self.source, arguments(node, 1, None)[0])))

    def _check_known(self, node: ast.Call, functions: tuple[str, ...]) -> None:
        if member_of(node.func, *EFFECTS):
            raise Mistake(
                node.lineno, "a tool is called on a line of its own; move this call above"
            )
        if (name := called(node)) == "keep":
            raise Mistake(node.lineno, "put keep(...) around a whole condition or argument")
        if name not in functions:
            name = name or getattr(node.func, "attr", "here")
            raise stranger(
                node, "function", name, functions, f"choose from: {', '.join(functions)}"
            )


def step_name(node: ast.expr) -> str:
    if named := member_of(node, "step"):
        return named[1]
    if not isinstance(node, ast.Name):
        raise Mistake(node.lineno, 'write a step\'s name here, or step["its name"]')
    return node.id


def _deeper(source: Any, key: str | int) -> Any:
    return source.model_copy(update={"path": (*source.path, key)})


def _compared(node: ast.expr, sign: ast.cmpop, sides: tuple[Any, Any]) -> Any:
    left, right = sides
    compared: Any
    match sign:
        case ast.Eq() | ast.NotEq():
            compared = t.Equal(left=left, right=right)
        case ast.Lt() | ast.GtE():
            compared = t.Less(left=left, right=right)
        case ast.Gt() | ast.LtE():
            compared = t.Less(left=right, right=left)
        case ast.In() | ast.NotIn():
            compared = t.Contains(whole=right, part=left)
        case _:
            raise Mistake(node.lineno, "compare with == or !=, or use exists(...)")
    denies = isinstance(sign, ast.NotEq | ast.GtE | ast.LtE | ast.NotIn)
    return t.Not(of=compared) if denies else compared


def _instead_of(node: ast.expr) -> str:
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return _NO_VALUE
        case ast.JoinedStr():
            return 'join text with text("Order ", slot.order_id)'
        case ast.ListComp() | ast.GeneratorExp():
            return "write a list as [item.id for item in LIST if CONDITION]"
    return "a plan has no such expression; use plain values, fields, + - * / and its functions"
