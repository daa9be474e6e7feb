"""The two functions that make a backend a sandbox, for probing and rehearsal alike."""

import inspect
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from bpop.errors import InputError
from bpop.privacy.redact import Redactor
from executors.backends import Backend
from executors.backends.python.backend import PythonBackend, invoke

Hook = Callable[..., Any]


class SandboxError(Exception):
    """The sandbox could not be reset, so no further trial would mean anything."""


def find_hook(name: str, hooks: object, backend: Backend) -> Hook | None:
    """The function `name` of a module of `hooks`, or else the backend's own."""
    own = backend.module if isinstance(backend, PythonBackend) else backend
    return getattr(hooks, name, None) or getattr(own, name, None)


def check_cloud(is_cloud: bool, reset: Hook | None) -> None:
    if is_cloud and not reset:
        raise InputError(
            "every trial on a real cloud creates resources; pass --reset FILE, a Python file whose "
            "reset() deletes them"
        )


def accepts(hook: Hook, *arguments: object) -> bool:
    try:
        inspect.signature(hook).bind(*arguments)
    except TypeError:
        return False
    return True


async def reset_with(reset: Hook, secrets: Iterable[str], *case: object) -> None:
    try:
        await invoke(partial(reset, *case), {})
    except Exception as error:
        problem = Redactor(secrets)([*case, f"{type(error).__name__}: {error}"])[-1]
        raise SandboxError(f"reset() raised {problem}") from None


async def objection_of(verify: Hook) -> str:
    """Empty if `verify()` holds. One with no `return` is taken to work by assertions."""
    try:
        verdict = await invoke(verify, {})
    except Exception as error:
        return f"verify() raised {type(error).__name__}"
    return "" if verdict or (verdict is None and _only_asserts(verify)) else "verify() did not hold"


def _only_asserts(verify: Hook) -> bool:
    try:
        return not re.search(r"[:\n]\s*return \S|\blambda\b.*:", inspect.getsource(verify))
    except (OSError, TypeError):  # there is no source to read
        return False
