"""Finding the tools among a user's functions and frameworks' tool objects.

No framework is imported: a tool object is known by its attributes.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

from bpop.errors import InputError

RESERVED = ("reset", "verify")
# Where frameworks keep the function that a tool object wraps.
_HOLDERS = ("real_fn", "func", "coroutine", "fn", "function", "_func", "forward", "__wrapped__")
# What a framework would do around a call of the function, and BPOP would not.
_SAFEGUARDS = (
    "needs_approval",
    "requires_approval",
    "tool_input_guardrails",
    "tool_output_guardrails",
    "args_validator",
    "prepare",
)

Tools = ModuleType | Mapping[str, Any] | Iterable[Any]


def find_tools(tools: Tools, wanted: Iterable[str]) -> dict[str, Any]:
    """Each tool by name. Those `wanted` by a plan go by the plan's spelling."""
    wanted = dict.fromkeys(wanted)
    if isinstance(tools, ModuleType):
        found, others = _in_module(tools)
        for name in wanted:
            if name in RESERVED and name in vars(tools) and name not in found:
                raise InputError(
                    f"{name} is reserved in a file of tools, for probing. Rename the function, and "
                    f'add "tools": {{"{name}": "NEW_NAME"}} to the plan'
                )
    else:
        found, others = _by_name(tools), {}
    candidates = others | found
    for name in (name for name in wanted if name not in found):
        alike = [other for other in candidates if _identifier(other) == _identifier(name)]
        if name in candidates or len(alike) == 1:
            own = name if name in candidates else alike[0]
            found[name] = candidates[own]
            if own not in wanted:
                found.pop(own, None)
    for name, tool in list(found.items()):
        if safeguard := _safeguard_of(tool):
            if name in wanted:
                raise InputError(
                    f"the tool {name} sets {safeguard}, which a plan would pass by; "
                    "to run it without, give its plain function"
                )
            del found[name]
    return found


def is_runnable(tool: Any) -> bool:
    """Whether `tool` is LangChain's, which checks its own arguments and may inject others."""
    return hasattr(type(tool), "ainvoke") and hasattr(type(tool), "tool_call_schema")


def function_of(tool: Any) -> Callable[..., Any] | None:
    """The function behind `tool`."""
    if inspect.isroutine(tool) or isinstance(tool, partial):
        return tool
    if _stated_name(tool):
        for holder in _HOLDERS:
            if callable(inner := getattr(tool, holder, None)):
                return inner
        if callable(inner := getattr(tool, "_run", None)):
            return inner
    return tool if callable(tool) else None


def caller_of(tool: Any) -> Callable[..., Any]:
    """What to call. A tool of smolagents is called itself, since it then first runs its `setup`."""
    is_lazy = hasattr(type(tool), "setup") and hasattr(tool, "is_initialized") and callable(tool)
    return tool if is_lazy else function_of(tool) or tool


def value_of(returned: Any) -> Any:
    """Pydantic AI's `ToolReturn` holds the tool's value, beside what is for the app alone."""
    is_wrapper = type(returned).__name__ == "ToolReturn" and hasattr(returned, "return_value")
    return returned.return_value if is_wrapper else returned


def name_of(tool: Any) -> str | None:
    if isinstance(tool, partial):
        return getattr(tool, "__name__", None) or name_of(tool.func)
    name = _stated_name(tool) or getattr(tool, "__name__", None)
    return name if name != "<lambda>" else None


def _safeguard_of(tool: Any) -> str | None:
    if getattr(tool, "is_enabled", True) is not True and not _is_method(tool, "is_enabled"):
        return "is_enabled"
    found = (name for name in _SAFEGUARDS if getattr(tool, name, None))
    return next((name for name in found if name != "prepare" or not _is_method(tool, name)), None)


def _is_method(tool: Any, name: str) -> bool:
    """A class of the user's own may have a method with the name of a framework's setting."""
    return inspect.isfunction(getattr(type(tool), name, None))


def _stated_name(tool: Any) -> str | None:
    """The name that a framework gave a tool object."""
    for holder in (tool, getattr(tool, "metadata", None)):
        if isinstance(name := getattr(holder, "name", None), str) and hasattr(
            holder, "description"
        ):
            return name
    return None


def _by_name(tools: Mapping[str, Any] | Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    pairs = tools.items() if isinstance(tools, Mapping) else ((name_of(t), t) for t in tools)
    for name, tool in pairs:
        if not function_of(tool):
            raise InputError(
                f"{name or 'a tool'} is a {type(tool).__name__}, which cannot be called"
            )
        if not name or name in found:
            fault = f"two tools are named {name}" if name else "a tool has no name"
            raise InputError(f"{fault}; pass a mapping from names to tools")
        found[name] = tool
    return found


def _in_module(module: ModuleType) -> tuple[dict[str, Any], dict[str, Any]]:
    """The module's own tools, and its other callables, which only a plan may name."""
    own: dict[str, Any] = {}
    others: dict[str, Any] = {}
    for name, value in list(vars(module).items()):
        if name.startswith("_") or name in RESERVED or isinstance(value, ModuleType | type):
            continue
        try:
            function, stated = function_of(value), _stated_name(value)
            is_own = function and _is_defined_in(module, function, is_tool=bool(stated))
        except Exception:  # a lazy proxy, such as a web framework's request, may refuse any look
            continue
        if function:
            others[name] = value
            (own if is_own else others)[stated or name] = value
    return own, others


def _is_defined_in(module: ModuleType, function: Callable[..., Any], *, is_tool: bool) -> bool:
    inner = inspect.unwrap(function)
    plain = inspect.isfunction(inner) or (is_tool and inspect.ismethod(inner))
    return plain and inner.__module__ == module.__name__


def _identifier(name: str) -> str:
    return re.sub(r"\W", "_", name)
