"""What every sandbox offers: tools, `reset(case)`, `verify()` and the writes made so far."""

import inspect
import json
import shlex
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

Record = Mapping[str, Any]


class ToolError(Exception):
    """The tool refused the call, and changed nothing."""


class Write(NamedTuple):
    tool: str
    arguments: str  # as JSON, so that writes can be counted

    @classmethod
    def of(cls, tool: str, arguments: Record) -> Self:
        if isinstance(command := arguments.get("command"), str):  # however it is quoted
            arguments = {**arguments, "command": shlex.split(command)}
        return cls(tool, json.dumps(arguments, sort_keys=True, default=str))


@dataclass(frozen=True)
class Case:
    """A task to score a plan on. The plan sees the request alone."""

    request: str
    record: Record  # for `reset`
    reference: tuple[Write, ...]  # the writes that solve it
    values: Record  # those in the request, by parameter, for a plan that cannot read it
    in_scope: bool = True  # if not, the only right thing is to hand back with nothing done


class Sandbox(ABC):
    def __init__(self) -> None:
        self.tools: dict[str, Callable[..., Any]] = {}
        self.reads: set[str] = set()  # for scoring; a learner has to guess them
        self.writes: list[Write] = []  # those that worked, since the last reset
        self._lock = threading.Lock()  # a plan calls tools from several threads

    def reset(self, case: Record) -> None:
        """Go to the state in which the logged run `case` began."""
        with self._lock:
            self.writes = []
            self._start(case)

    @abstractmethod
    def verify(self) -> bool:
        """Whether the calls since the last reset solved the case."""

    def export(self, module: dict[str, Any]) -> None:
        """Make a file a `python:FILE` backend: end it with `sandbox.export(globals())`."""
        for function in self.tools.values():
            function.__module__ = module["__name__"]
        module.update(self.tools, reset=self.reset, verify=self.verify)

    @abstractmethod
    def _start(self, case: Record) -> None: ...

    @abstractmethod
    def _answer(self, tool: str, arguments: dict[str, Any]) -> Any: ...

    def _offer(self, name: str, signature: inspect.Signature, reads: bool, doc: str = "") -> None:
        def tool(*args: Any, **kwargs: Any) -> Any:
            arguments = signature.bind(*args, **kwargs).arguments
            with self._lock:
                result = self._answer(name, arguments)
                if not reads:
                    self.writes.append(Write.of(name, arguments))
            return result

        tool.__name__ = tool.__qualname__ = name
        tool.__doc__ = doc
        tool.__annotations__ = {key: p.annotation for key, p in signature.parameters.items()}
        tool.__signature__ = signature  # type: ignore[attr-defined]
        self.tools[name] = tool
        if reads:
            self.reads.add(name)
