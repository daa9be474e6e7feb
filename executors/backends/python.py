"""The user's own functions as actions."""

import importlib.util
import inspect
import json
import re
import sys
import traceback
from collections.abc import Callable
from functools import partial
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from bpop.bindings import Inputs, Slot
from bpop.errors import InputError
from bpop.redact import is_secret
from executors.backends import Backend
from executors.registry import CallError, Fate, Registry, Tool
from executors.threads import in_thread

RESERVED = ("reset", "verify")
TOKEN = "idempotency_token"


class PythonBackend(Backend):
    def __init__(self, module: ModuleType) -> None:
        self.module = module
        self._functions = {
            name: value
            for name, value in vars(module).items()
            if inspect.isfunction(inspect.unwrap(value) if callable(value) else value)
            and value.__module__ == module.__name__
            and not name.startswith("_")
            and name not in RESERVED
        }
        self.registry = Registry({name: _describe(f) for name, f in self._functions.items()})

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        try:
            result = await invoke(self._functions[tool], params)
        except (Exception, SystemExit) as error:
            raise CallError(type(error).__name__, str(error), _fate(error)) from None
        try:
            return json.loads(json.dumps(result, default=str), parse_constant=lambda _: None)
        except (TypeError, ValueError, RecursionError) as error:
            raise CallError("BadResult", f"it returned no JSON value: {error}", "unknown") from None


async def invoke(function: Callable[..., Any], params: dict[str, Any]) -> Any:
    """Call a plain or async function, with its own copy of `params`."""
    bound = partial(function, **json.loads(json.dumps(params)))
    result = bound() if inspect.iscoroutinefunction(function) else await in_thread(bound)
    return await result if inspect.isawaitable(result) else result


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


def _describe(function: Callable[..., Any]) -> Tool:
    """A parameter with no default is a slot of its own name, unless the plan binds it."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    inputs: Inputs = {
        p.name: Slot(
            name=p.name,
            type="string" if p.annotation in (str, "str") or is_secret(p.name) else "either",
        )
        for p in named
        if p.default is p.empty and p.name != TOKEN
    }
    names = tuple(p.name for p in named)
    return Tool(
        description=inspect.getdoc(function) or "",
        inputs=inputs,
        required=tuple(inputs),
        accepted=None if any(p.kind is p.VAR_KEYWORD for p in parameters) else names,
        token=TOKEN if TOKEN in names else None,
    )


def _fate(error: BaseException) -> Fate:
    if getattr(error, "retryable", False) or isinstance(error, ConnectionRefusedError):
        return "busy"
    # HTTP clients' and subprocess's errors derive from neither built-in, so go by their names.
    kinds = [kind.__name__ for raised in (error, error.__cause__) for kind in type(raised).__mro__]
    return "unknown" if re.search("Timeout|Connection|Transport", " ".join(kinds)) else "refused"
