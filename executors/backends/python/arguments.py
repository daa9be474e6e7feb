"""A function's parameters: their JSON schema, and arguments made to follow their annotations."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any, NamedTuple, get_type_hints

import numpy as np
from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from executors.backends.conversion import from_json, plain

_LENIENT = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True, extra="allow")


class _Type(NamedTuple):
    adapter: TypeAdapter[Any] | None = None  # of a 1-tuple, since a model takes no other config
    schema: Mapping[str, Any] = {}
    definitions: Mapping[str, Any] = {}


class Parameters:
    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            every = list(inspect.signature(function).parameters.values())
        except ValueError:  # written in C
            every = [inspect.Parameter("any", inspect.Parameter.VAR_KEYWORD)]
        if every and every[0].name == "self" and hasattr(function, "__signature__"):
            del every[0]  # smolagents adds it to the signature of a function that does not take it
        self.takes_any = any(p.kind is p.VAR_KEYWORD for p in every)
        self.named = {p.name: p for p in every if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        self.required = [name for name, p in self.named.items() if _default(p) is p.empty]
        self._hints = {name: _hint(p, function) for name, p in self.named.items()}
        self._types = {name: _type_of(hint) for name, hint in self._hints.items()}

    @property
    def schema(self) -> dict[str, Any]:
        types = self._types
        schema = {
            "type": "object",
            "properties": {name: dict(one.schema) for name, one in types.items()},
            "required": list(self.required),
        }
        definitions = {name: d for one in types.values() for name, d in one.definitions.items()}
        return schema | ({"$defs": definitions} if definitions else {})

    def convert(self, name: str, value: Any) -> Any:
        """The argument for the JSON `value`. A misfit raises `ValueError`, without the value."""
        argument, adapter = from_json(value), self._types.get(name, _Type()).adapter
        if not adapter or (value is None and self.named[name].default is None):
            return argument
        if self._hints[name] is np.ndarray:
            return np.asarray(argument)
        try:
            return _validated(adapter, argument)
        except ValidationError as error:
            with suppress(ValidationError):  # a date, say, where text is wanted
                return _validated(adapter, plain(value))
            if isinstance(value, str):
                with suppress(ValidationError):  # a list, as it was typed
                    return adapter.validate_json(f"[{value}]")[0]
            first = error.errors()[0]
            place = ".".join(map(str, (name, *first["loc"][1:])))
            raise ValueError(f"{place}: {first['msg']}") from None

    def bind(self, function: Callable[..., Any], params: Mapping[str, Any]) -> Callable[[], Any]:
        arguments = {name: self.convert(name, value) for name, value in params.items()}
        positional = []
        for name, parameter in self.named.items():
            if name not in arguments and isinstance(parameter.default, FieldInfo):
                arguments[name] = _default(parameter)
            if parameter.kind is parameter.POSITIONAL_ONLY:
                positional.append(arguments.pop(name, parameter.default))
        return partial(function, *positional, **arguments)


def _validated(adapter: TypeAdapter[Any], value: Any) -> Any:
    (checked,) = adapter.validate_python((value,))
    is_lazy = isinstance(checked, Iterator) and isinstance(value, list)  # under `Iterable[...]`
    return list(checked) if is_lazy else checked


def _default(parameter: inspect.Parameter) -> Any:
    """Frameworks let a pydantic `Field` stand in the default's place."""
    if not isinstance(field := parameter.default, FieldInfo):
        return field
    return parameter.empty if field.is_required() else field.get_default(call_default_factory=True)


def _hint(parameter: inspect.Parameter, function: Callable[..., Any]) -> Any:
    """The annotation, or Any where there is none or it names what was never imported."""
    if parameter.annotation is parameter.empty:
        return bool if isinstance(parameter.default, bool) else Any
    if isinstance(parameter.annotation, type):
        return parameter.annotation
    inner = inspect.unwrap(function.func if isinstance(function, partial) else function)
    home = sys.modules.get(getattr(inner, "__module__", ""))
    scope = getattr(inner, "__globals__", vars(home) if home else {})
    try:
        holder = SimpleNamespace(__annotations__={"it": parameter.annotation})
        return get_type_hints(holder, scope, include_extras=True)["it"]
    except Exception:  # an annotation in quotes can be any expression
        return Any


def _type_of(hint: Any) -> _Type:
    try:
        return _Type() if hint is Any else _cached_type(hint, repr(hint))
    except TypeError:  # it cannot be hashed
        return _cached_type.__wrapped__(hint, "")


@lru_cache(maxsize=1024)
def _cached_type(hint: Any, _spelling: str) -> _Type:
    """`_spelling` tells apart the unions that are equal but for their order."""
    try:
        adapter = TypeAdapter(tuple[hint], config=_LENIENT)
        adapter.rebuild()
    except Exception:  # pydantic does not know every annotation
        return _Type()
    try:
        schema = adapter.json_schema()
    except PydanticUserError:
        return _Type(adapter)
    return _Type(adapter, schema["prefixItems"][0], schema.get("$defs", {}))
