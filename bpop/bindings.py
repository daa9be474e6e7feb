"""Where an action's inputs come from: a constant, a slot, or a named producer's output.

A source is a small tree, so it can also reshape. This one turns a list of ids into the JSON
string `[{"ServerId": ...}, ...]`:

    ids = Output(action="RunInstances", path=("Ids",))
    Json(of=Each(over=ids, make=Record(fields={"ServerId": Item()})))
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from bpop.text import embedded_json

Steps = tuple[str | int, ...]


class Unbound(LookupError):
    """A source names a slot, a producer or a field that is not there."""


class _Node(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Constant(_Node):
    kind: Literal["constant"] = "constant"
    value: Any


class Slot(_Node):
    """A value given at run time; `default` serves when none is. A secret has no default."""

    kind: Literal["slot"] = "slot"
    name: str
    type: Literal["string", "json", "either"] = "string"  # how command-line text is read
    default: Any = None
    secret: bool = False
    chosen_from: str | None = None  # an action whose result offered the value, at no fixed place


class Output(_Node):
    """The value at `path` in the result of `action`. A JSON string on the way is decoded."""

    kind: Literal["output"] = "output"
    action: str
    path: Steps = ()


class Item(_Node):
    """The value at `path` in the current element of the enclosing `Each`."""

    kind: Literal["item"] = "item"
    path: Steps = ()


class Each(_Node):
    """A list with one `make` per element of `over`."""

    kind: Literal["each"] = "each"
    over: "Source"
    make: "Source"


class Record(_Node):
    kind: Literal["record"] = "record"
    fields: dict[str, "Source"]


class Array(_Node):
    kind: Literal["array"] = "array"
    items: tuple["Source", ...]


class Json(_Node):
    """A value encoded as one JSON string."""

    kind: Literal["json"] = "json"
    of: "Source"


class Join(_Node):
    """Text made of `parts`."""

    kind: Literal["join"] = "join"
    parts: tuple["Source", ...]


class Excerpt(_Node):
    """The word that comes `after` some words in a text result."""

    kind: Literal["excerpt"] = "excerpt"
    of: Output
    after: str


Source = Annotated[
    Constant | Slot | Output | Item | Each | Record | Array | Json | Join | Excerpt,
    Field(discriminator="kind"),
]
Inputs = dict[str, Source]


def walk(source: Source) -> Iterator[Source]:
    """`source` and every source inside it."""
    yield source
    match source:
        case Each():
            children = [source.over, source.make]
        case Record():
            children = list(source.fields.values())
        case Array():
            children = list(source.items)
        case Join():
            children = list(source.parts)
        case Json() | Excerpt():
            children = [source.of]
        case _:
            children = []
    for child in children:
        yield from walk(child)


def rewrite(inputs: Mapping[str, Source], change: Callable[[str, Source], Source]) -> Inputs:
    """`inputs` with each leaf replaced by `change(name, leaf)`, under the nearest name above it."""

    def visit(name: str, source: Source) -> Source:
        match source:
            case Each():
                return Each(over=visit(name, source.over), make=visit(name, source.make))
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
    nodes = (node for source in inputs.values() for node in walk(source))
    named = (n.action if isinstance(n, Output) else getattr(n, "chosen_from", None) for n in nodes)
    return list(dict.fromkeys(filter(None, named)))


def describe(source: Source) -> str:
    """`source` in a few words."""
    match source:
        case Constant():
            return json.dumps(source.value, ensure_ascii=False)
        case Slot():
            return f"<{source.name}>"
        case Output():
            return ".".join(map(str, (source.action, *source.path)))
        case Item():
            return ".".join(map(str, ("item", *source.path)))
        case Each():
            return f"[{describe(source.make)} for each of {describe(source.over)}]"
        case Record():
            return "{" + ", ".join(f"{k}: {describe(v)}" for k, v in source.fields.items()) + "}"
        case Array():
            return "[" + ", ".join(map(describe, source.items)) + "]"
        case Json():
            return f"json({describe(source.of)})"
        case Join():
            return f"text({', '.join(map(describe, source.parts))})"
        case Excerpt():
            return f"the word after {source.after!r} in {describe(source.of)}"


def resolve(
    source: Source, results: Mapping[str, Any], slots: Mapping[str, Any], element: Any = None
) -> Any:
    """The value of `source`, given each finished action's result. Raises `Unbound`."""

    def value(child: Source, current: Any = element) -> Any:
        return resolve(child, results, slots, current)

    match source:
        case Constant():
            return source.value
        case Slot():
            if source.name not in slots and source.default is None:
                raise Unbound(f"the slot {source.name!r} has no value")
            return slots.get(source.name, source.default)
        case Output():
            if source.action not in results:
                raise Unbound(f"{source.action} has not run yet")
            return _follow(results[source.action], source.path, f"the result of {source.action}")
        case Item():
            return _follow(element, source.path, "a list element")
        case Each():
            elements = _decoded(value(source.over))
            if not isinstance(elements, list):
                raise Unbound("there is no list to reshape")
            return [value(source.make, current) for current in elements]
        case Record():
            return {name: value(child) for name, child in source.fields.items()}
        case Array():
            return [value(child) for child in source.items]
        case Json():
            return json.dumps(value(source.of), ensure_ascii=False)
        case Join():
            return "".join(str(value(part)) for part in source.parts)
        case Excerpt():
            if not (word := word_after(source.after, str(value(source.of)))):
                raise Unbound(
                    f"the result of {source.of.action} has nothing after {source.after!r}"
                )
            return word


def word_after(lead: str, text: str) -> str | None:
    found = re.search(re.escape(lead) + r"(\w[\w@:/.-]*\w)", text)
    return found[1] if found else None


def _follow(value: Any, path: Steps, owner: str) -> Any:
    for step in path:
        try:
            value = _decoded(value)[step]
        except (LookupError, TypeError):
            raise Unbound(f"{owner} has no {'.'.join(map(str, path))}") from None
    return value


def _decoded(value: Any) -> Any:
    return embedded_json(value) if isinstance(value, str) else value
