"""Where an action's inputs come from: a constant, a slot, or a named producer's output."""

from collections.abc import Callable, Mapping
from typing import Any

from bpop.plan.evaluate import Focus, Known, Unbound, value_of, word_after
from bpop.plan.phrases import describe
from bpop.plan.terms import (
    Array,
    Case,
    Constant,
    Each,
    Excerpt,
    Inputs,
    Item,
    Join,
    Json,
    Output,
    Pick,
    Record,
    Slot,
    Source,
    Steps,
    Switch,
    steps_read,
    walk,
)

__all__ = [
    "Array",
    "Constant",
    "Each",
    "Excerpt",
    "Inputs",
    "Item",
    "Join",
    "Json",
    "Output",
    "Record",
    "Slot",
    "Source",
    "Steps",
    "Unbound",
    "describe",
    "producers",
    "resolve",
    "rewrite",
    "walk",
    "word_after",
]


def rewrite(inputs: Mapping[str, Source], change: Callable[[str, Source], Source]) -> Inputs:
    """`inputs` with each leaf replaced by `change(name, leaf)`, under the nearest name above it."""

    def visit(name: str, source: Source) -> Source:
        match source:
            case Each() | Pick():
                parts = {"over": visit(name, source.over), "make": visit(name, source.make)}
                return source.model_copy(update=parts)
            case Switch():
                cases = (Case(when=case.when, then=visit(name, case.then)) for case in source.cases)
                return Switch(cases=tuple(cases))
            case Record():
                return Record(fields=rewrite(source.fields, change))
            case Array():
                return Array(items=tuple(visit(name, child) for child in source.items))
            case Json():
                return Json(of=visit(name, source.of))
            case Join():
                return Join(parts=tuple(visit(name, child) for child in source.parts))
        return change(name, source)

    return {name: visit(name, source) for name, source in inputs.items()}


def producers(inputs: Mapping[str, Source]) -> list[str]:
    """The actions whose results `inputs` read."""
    return steps_read(*inputs.values())


def resolve(
    source: Source, results: Mapping[str, Any], slots: Mapping[str, Any], element: Any = None
) -> Any:
    """The value of `source`, given each finished action's result. Raises `Unbound`."""
    return value_of(source, Known(results, slots), Focus(element))
