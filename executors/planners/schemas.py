"""JSON schemas in the small dialect that every provider takes.

Gemini refuses a property with no type, a list of types, references and keywords that it does not
know. A schema is first made `plain`, with `{}` for any value, which is what replies are checked
against. `spelled_out` then lists the types that `{}` stands for.
"""

from collections.abc import Mapping
from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match

Schema = dict[str, Any]

MAX_DEPTH = 8  # ends a schema that refers to itself
MAX_DESCRIPTION = 300
_TYPES = ("string", "integer", "number", "boolean", "array", "object")
_SCALARS = [{"type": "string"}, {"type": "number"}, {"type": "boolean"}]


def plain(schema: Any, root: Any = None, depth: int = 0, within: tuple[str, ...] = ()) -> Schema:
    """`schema` with its references followed, and with null and the finer constraints left out.

    >>> plain({"anyOf": [{"type": "integer", "minimum": 1}, {"type": "null"}]})
    {'type': 'integer'}
    """
    if not isinstance(schema, Mapping) or depth > MAX_DEPTH:
        return {}
    root = schema if root is None else root

    def inner(child: Any) -> Schema:
        return plain(child, root, depth + 1, within)

    kind, options = schema.get("type"), schema.get("anyOf") or schema.get("oneOf")
    values = [schema["const"]] if "const" in schema else schema.get("enum") or []
    if isinstance(kind, list):
        options = [{**schema, "type": one} for one in kind]
    if isinstance(pointer := schema.get("$ref"), str):
        target = None if pointer in within else _referent(pointer, root)
        result = plain(target, root, depth, (*within, pointer))
    elif isinstance(options, list) and not isinstance(kind, str):
        some = [inner(o) for o in options if isinstance(o, Mapping) and o.get("type") != "null"]
        result = {} if not some or not all(some) else some[0] if len(some) == 1 else {"anyOf": some}
    elif words := [value for value in values if value is not None]:
        textual = all(isinstance(word, str) for word in words)
        result = {"type": "string", "enum": words} if textual else common_type(words)
    elif kind == "array":
        result = {"type": kind, "items": inner(schema.get("items"))}
    elif isinstance(fields := schema.get("properties"), Mapping):
        result = object_of({name: inner(child) for name, child in fields.items()})
        if isinstance(required := schema.get("required"), list):
            result["required"] = [name for name in required if name in fields]
    else:
        result = {"type": kind} if kind in _TYPES else {}
    if isinstance(description := schema.get("description"), str):
        result["description"] = description[:MAX_DESCRIPTION]
    return result


def spelled_out(schema: Schema) -> Schema:
    """A plain `schema` as it is sent."""
    if "anyOf" in schema:
        return schema | {"anyOf": [spelled_out(option) for option in schema["anyOf"]]}
    if "type" not in schema:
        nested = [{"type": "array", "items": {"anyOf": [*_SCALARS, {"type": "object"}]}}]
        return schema | {"anyOf": [*_SCALARS, *nested, {"type": "object"}]}
    if "items" in schema:
        return schema | {"items": spelled_out(schema["items"])}
    if "properties" in schema:
        return schema | {"properties": {k: spelled_out(v) for k, v in schema["properties"].items()}}
    return schema


def object_of(properties: Mapping[str, Schema]) -> Schema:
    return {"type": "object", "properties": dict(properties)}


def type_of(value: Any) -> Schema:
    """The plain schema of values like this one."""
    match value:
        case bool():
            return {"type": "boolean"}
        case int() | float():
            return {"type": "number"}
        case str():
            return {"type": "string"}
        case list():
            return {"type": "array", "items": common_type(value)}
        case dict():
            return {"type": "object"}
    return {}


def common_type(values: list[Any]) -> Schema:
    first, *others = [type_of(value) for value in values] or [{}]
    return first if all(other == first for other in others) else {}


def fault(value: Any, schema: Schema) -> str | None:
    """Why `value` does not fit a plain `schema`, if it does not."""
    error = best_match(Draft202012Validator(schema).iter_errors(value))
    return error and error.message[:MAX_DESCRIPTION]


def _referent(pointer: str, root: Any) -> Any:
    """What a reference inside the document names. No other document is ever fetched."""
    start, *steps = pointer.split("/")
    found = root if start == "#" else None
    for step in steps:
        found = found.get(step) if isinstance(found, Mapping) else None
    return found
