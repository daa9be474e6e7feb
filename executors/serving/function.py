"""A plan as a plain function, which is what every agent framework makes a tool of."""

import asyncio
import inspect
import keyword
import re
import tempfile
import threading
import weakref
from collections.abc import Callable, Coroutine
from functools import cache
from typing import Any, TypeVar

from bpop.errors import InputError
from bpop.files.storage import PathLike
from bpop.plan.model import Plan
from executors.backends import Backend, BackendSpec
from executors.backends.python.backend import as_backend
from executors.serving.folder_tool import FolderTool
from executors.serving.plan_tool import Outcome, PlanTool
from executors.serving.recording import Recorder
from executors.serving.reply import bounded
from executors.serving.schema import argument_name, named_plans
from executors.serving.signature import decoded, docstring_of, parameters_of

Result = TypeVar("Result")

_TAKEN = (
    "args",
    "kwargs",
    "self",
    "config",
    "callbacks",
    "run_manager",
    "runtime",
)  # by frameworks


def as_tool(
    plan: Plan | PathLike, backend: Any, *, asynchronous: bool = False, **options: Any
) -> Callable[..., Any]:
    """A function that runs `plan`, with the name, docstring and signature that a model needs.

    `backend` and `options` are those of `executors.run`; `slots` fixes values that the model is
    not to choose. The function returns what `bpop serve` replies. With `asynchronous` it is a
    coroutine function, for tools that belong to the agent's own event loop. For a folder of plans,
    it runs the one that the request asks for.
    """
    plans = named_plans(plan)
    opened = _opened(backend, [own.tool(action) for own in plans for action in own.actions])
    scratch = None
    if options.get("journals", True) is None:  # a run is continued from its journal
        scratch = tempfile.TemporaryDirectory(prefix="bpop-")
        options["journals"] = scratch.name

    def release() -> None:
        if opened is not backend:
            asyncio.run_coroutine_threadsafe(opened.close(), _loop())
        if scratch:
            scratch.cleanup()

    try:
        tools = [PlanTool(own, opened, Recorder(), _identifier, **options) for own in plans]
        tool = tools[0] if len(tools) == 1 else FolderTool(plans, tools, opened.registry)
    except InputError:
        release()
        raise
    weakref.finalize(tool, release)

    async def call_async(**arguments: Any) -> Outcome:
        try:
            return bounded(await tool.call(decoded(arguments, tool.schema)))
        except InputError as error:
            return {"status": "failed", "error": str(error)}

    def call(**arguments: Any) -> Outcome:
        return _wait_for(call_async(**arguments))

    function: Any = call_async if asynchronous else call
    parameters = parameters_of(tool.schema)
    function.__name__ = function.__qualname__ = tool.name
    function.__doc__ = docstring_of(tool.description, tool.schema)
    function.__signature__ = inspect.Signature(parameters, return_annotation=dict)
    function.__annotations__ = {p.name: p.annotation for p in parameters} | {"return": dict}
    return function


def _opened(backend: Any, tools: list[str]) -> Backend:
    if isinstance(backend, Backend):
        return backend
    spec = BackendSpec(backend) if isinstance(backend, str) else backend
    opened = spec.open(tools) if isinstance(spec, BackendSpec) else as_backend(spec, tools)
    _wait_for(opened.open())
    return opened


def _identifier(slot: str) -> str:
    name = re.sub(r"[.-]", "_", argument_name(slot))
    name = name if name[:1].isalpha() else f"slot_{name}"
    return f"{name}_" if keyword.iskeyword(name) or name in _TAKEN else name


def _wait_for(work: Coroutine[Any, Any, Result]) -> Result:
    future = asyncio.run_coroutine_threadsafe(work, _loop())
    try:
        return future.result()
    finally:
        future.cancel()  # after Ctrl-C


@cache
def _loop() -> asyncio.AbstractEventLoop:
    """One loop for all calls, which frameworks make from many threads and from within loops."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop
