"""The user's own functions as actions."""

import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Mapping
from functools import partial
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from bpop.errors import InputError
from bpop.plan.bindings import Constant, Inputs, Slot
from bpop.plan.model import Plan
from bpop.privacy.redact import is_secret
from executors.backends import Backend
from executors.backends.conversion import MAX_YIELDED, Endless, drained, from_json, to_json
from executors.backends.python.arguments import Parameters
from executors.backends.python.callables import RESERVED as RESERVED
from executors.backends.python.callables import (
    Tools,
    caller_of,
    find_tools,
    function_of,
    is_runnable,
    value_of,
)
from executors.backends.registry import CallError, Fate, Registry, Tool
from executors.backends.threads import in_thread

TOKEN = "idempotency_token"
_DECLARED = {"service": str, "read_only": bool, "idempotent": bool, "errors_are_data": bool}


class PythonBackend(Backend):
    """`module` may also be a list or a mapping of tools. A plan calls the names `wanted`."""

    name = "python"

    def __init__(self, module: Tools, wanted: Iterable[str] = ()) -> None:
        self.module = module
        self.tools = find_tools(module, wanted)
        self._functions = {
            name: _Runnable(tool) if is_runnable(tool) else _Function(tool)
            for name, tool in self.tools.items()
        }
        described = {name: _describe(self.tools[name], f) for name, f in self._functions.items()}
        self.registry = Registry(described, check=self._check)

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        try:
            bound = self._functions[tool].bind(params)
        except Exception as error:  # a model's own validator may raise anything
            raise CallError("BadArgument", str(error)) from None
        try:
            result = value_of(await _complete(bound))
        except (Exception, SystemExit) as error:
            raise CallError(type(error).__name__, str(error), _fate(error)) from None
        try:
            return to_json(result)
        except Exception as error:
            raise CallError("BadResult", f"it returned no JSON value: {error}", "unknown") from None

    def _check(self, plan: Plan, slots: Mapping[str, Any]) -> None:
        """Refuse before the first call the arguments that are known already, and do not fit."""
        for action, inputs in plan.inputs.items():
            function = self._functions[plan.tool(action)]
            for name, source in inputs.items():
                try:
                    if isinstance(source, Constant):
                        function.convert(name, source.value)
                    elif isinstance(source, Slot) and source.name in slots:
                        function.convert(name, slots[source.name])
                except ValueError as error:
                    raise InputError(f"an argument of {action} does not fit: {error}") from None


def as_backend(tools: Backend | Tools, wanted: Iterable[str] = ()) -> Backend:
    """A backend for a module, a list or a mapping of tools, given the names that a plan calls."""
    if isinstance(tools, Backend):
        return tools
    if isinstance(tools, str) or not isinstance(tools, ModuleType | Iterable):
        raise InputError(
            f"tools come as a module, a list or a mapping, not a {type(tools).__name__}"
        )
    return PythonBackend(tools, wanted)


async def invoke(function: Callable[..., Any], params: dict[str, Any]) -> Any:
    """Call a plain or async function, with its own copy of `params`."""
    return await _complete(partial(function, **from_json(to_json(params))))


def load_module(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    name = f"bpop_backend_{path.stem}"
    loader = SourceFileLoader(name, str(path))
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, loader))
    module.__file__ = str(path)
    sys.modules[name] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the file's neighbours, as when it is a script
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = frames[-1].lineno if frames else getattr(error, "lineno", None)
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {error}") from None
    return module


class _Function:
    def __init__(self, tool: Any) -> None:
        self.function = function_of(tool) or tool
        parameters = Parameters(self.function)
        self.schema, self.takes_any = parameters.schema, parameters.takes_any
        self.convert, self.bind = parameters.convert, partial(parameters.bind, caller_of(tool))


class _Runnable:
    """A LangChain tool."""

    takes_any = False

    def __init__(self, tool: Any) -> None:
        self._tool, self.function, model = tool, function_of(tool), tool.tool_call_schema
        schema = model if isinstance(model, dict) else model.model_json_schema()
        if not tool.args.keys() <= schema.get("properties", {}).keys():  # it takes one text
            schema = {"properties": tool.args, "required": list(tool.args)}
        self.schema: dict[str, Any] = {"type": "object", "properties": {}, "required": []} | schema

    def convert(self, name: str, value: Any) -> Any:
        is_text = self.schema["properties"].get(name, {}).get("type") == "string"
        is_scalar = isinstance(value, str | int | float) and not isinstance(value, bool)
        return str(value) if is_text and is_scalar else from_json(value)

    def bind(self, params: Mapping[str, Any]) -> Callable[[], Any]:
        arguments = {name: self.convert(name, value) for name, value in params.items()}
        # Left to itself, LangChain would queue plain functions for a small pool of threads.
        is_plain = getattr(self._tool, "func", None) and not getattr(self._tool, "coroutine", None)
        return partial(self._tool.invoke if is_plain else self._tool.ainvoke, arguments)


def _describe(tool: Any, function: _Function | _Runnable) -> Tool:
    """A parameter with no default is a slot of its own name, unless the plan binds it."""
    properties = function.schema["properties"]
    inputs: Inputs = {
        name: Slot(
            name=name,
            type="string"
            if properties[name] == {"type": "string"} or is_secret(name)
            else "either",
        )
        for name in function.schema["required"]
        if name != TOKEN
    }
    inner = function.function.func if isinstance(function.function, partial) else function.function
    declared = {
        key: value
        for holder in (inner, tool)
        for key, kind in _DECLARED.items()
        if isinstance(value := getattr(holder, key, None), kind)
    }
    stated = getattr(tool, "description", None)
    return Tool(
        description=stated if isinstance(stated, str) else inspect.getdoc(inner) or "",
        inputs=inputs,
        required=tuple(inputs),
        accepted=None if function.takes_any else tuple(properties),
        token=TOKEN if TOKEN in properties else None,
        schema=function.schema,
        **declared,  # type: ignore[arg-type]
    )


async def _complete(call: Callable[[], Any]) -> Any:
    """The result of `call`. A generator has done nothing until it is run, so it runs to its end."""
    result = call() if inspect.iscoroutinefunction(call) else await in_thread(call)
    if inspect.isawaitable(result):
        result = await result
    if isinstance(result, Generator):
        return await in_thread(partial(drained, result))
    if not isinstance(result, AsyncIterator):
        return result
    yielded = []
    async for value in result:
        yielded.append(value)
        if len(yielded) > MAX_YIELDED:
            raise Endless
    return yielded


def _fate(error: BaseException) -> Fate:
    if getattr(error, "retryable", False) or isinstance(error, ConnectionRefusedError):
        return "busy"
    # HTTP clients' and subprocess's errors derive from neither built-in, so go by their names.
    kinds = [kind.__name__ for raised in (error, error.__cause__) for kind in type(raised).__mro__]
    return (
        "unknown"
        if re.search("Timeout|Connection|Transport|Endless", " ".join(kinds))
        else "refused"
    )
