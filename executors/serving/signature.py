"""A tool's arguments as a Python signature and a docstring, in a form that frameworks all take.

The narrowest is OpenAI's strict mode. It wants a type for every value, and cannot describe an
object whose fields are free, so an argument that holds one is given as JSON text.
"""

import inspect
import json
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, WithJsonSchema

from bpop.files.text import embedded_json
from executors.planners.schemas import Schema, plain

_TYPES = {
    "string": str,
    "integer": int,
    "number": float,
    "boolean": bool,
    "array": list,
    "object": dict,
}
_SCALARS = [{"type": "string"}, {"type": "number"}, {"type": "boolean"}]


def parameters_of(schema: Schema) -> list[inspect.Parameter]:
    properties, required = schema["properties"], schema["required"]
    return [_parameter(name, own, name in required) for name, own in properties.items()]


def docstring_of(description: str, schema: Schema) -> str:
    """smolagents reads the arguments from an `Args:` section, and refuses a tool without."""
    lines = (f"    {name}: {_meaning(name, own)}" for name, own in schema["properties"].items())
    return "\n".join([description, "", "Args:", *lines])


def decoded(arguments: Mapping[str, Any], schema: Schema) -> dict[str, Any]:
    """`arguments`, with those that came as JSON text read."""

    def read(name: str, value: Any) -> Any:
        is_text = isinstance(value, str) and _has_free_object(
            _shape(schema["properties"].get(name))
        )
        inner = embedded_json(value) if is_text else None
        return value if inner is None else inner

    return {name: read(name, value) for name, value in arguments.items()}


def _parameter(name: str, schema: Schema, required: bool) -> inspect.Parameter:
    """Its type is what a framework lets through, and its schema is what the model is told."""
    shape = _shape(schema)
    kind: Any = _TYPES.get(str(shape.get("type")), Any)
    told: Schema
    if _has_free_object(shape):
        kind, told = kind | str, {"type": "string"}
    else:
        told = _typed(shape or {"anyOf": [*_SCALARS, {"type": "array", "items": {}}]})
    if not required:
        kind, told = kind | None, {"anyOf": [*told.get("anyOf", [told]), {"type": "null"}]}
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if required else None,
        annotation=Annotated[kind, WithJsonSchema(told), Field(description=_meaning(name, schema))],
    )


def _meaning(name: str, schema: Schema) -> str:
    said = " ".join(str(schema.get("description") or f"The {name}.").split())
    if _has_free_object(shape := _shape(schema)):
        return f"{said} Give it as JSON text, with the schema {json.dumps(shape)}."
    return said


def _shape(schema: Any) -> Schema:
    return {key: part for key, part in plain(schema).items() if key != "description"}


def _has_free_object(shape: Schema) -> bool:
    if shape.get("type") == "object" and not shape.get("properties"):
        return True
    parts = [*shape.get("anyOf", ()), *shape.get("properties", {}).values(), shape.get("items")]
    return any(_has_free_object(part) for part in parts if part)


def _typed(shape: Schema) -> Schema:
    if "anyOf" in shape:
        return shape | {"anyOf": [_typed(option) for option in shape["anyOf"]]}
    if "properties" in shape:
        return shape | {"properties": {k: _typed(v) for k, v in shape["properties"].items()}}
    if "items" in shape:
        return shape | {"items": _typed(shape["items"])}
    return shape if "type" in shape else shape | {"anyOf": [dict(one) for one in _SCALARS]}
