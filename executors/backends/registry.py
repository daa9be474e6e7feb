"""What the engine knows of a backend's actions. All cloud knowledge is data of this shape."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Literal, Protocol

from bpop.plan.bindings import Inputs, Source, Unbound, resolve
from bpop.plan.model import Plan

# What became of a call that failed:
#   refused  nothing happened, and the same call would fail again
#   busy     nothing happened, and it may work later
#   unknown  it may have taken effect
Fate = Literal["refused", "busy", "unknown"]


class CallError(Exception):
    def __init__(
        self, code: str, message: str, fate: Fate = "refused", retry_after: float = 0.0
    ) -> None:
        super().__init__(code, message, fate, retry_after)
        self.code, self.message, self.fate, self.retry_after = code, message, fate, retry_after

    def __str__(self) -> str:
        return f"{self.code}: {self.message}" if self.message else self.code


class Waiter(Protocol):
    """How to tell that what a call began has finished: by polling `tool`."""

    @property
    def tool(self) -> str: ...

    def request(self, params: dict[str, Any], result: Any) -> dict[str, Any]:
        """The poll's parameters, given the awaited call's. Raises `Unbound`."""

    def pending(self, request: dict[str, Any], reply: Any) -> str | None:
        """None once ready, else why not. Raises `CallError` if it will never be ready.

        `reply` is the poll's result or its refusal, a `CallError`.
        """


@dataclass(frozen=True)
class Wait:
    """Poll `tool` until `status`, one value or a list of them, is `ready`.

    The sources read three producers: the awaited call's "params" and "result", and the "poll".
    """

    tool: str
    inputs: Inputs
    status: Source
    ready: str
    broken: tuple[str, ...] = ()  # statuses that will never become ready

    def request(self, params: dict[str, Any], result: Any) -> dict[str, Any]:
        known = {"params": params, "result": result}
        return {name: resolve(source, known, {}) for name, source in self.inputs.items()}

    def pending(self, request: dict[str, Any], reply: Any) -> str | None:
        if isinstance(reply, CallError):
            raise reply
        try:
            status = resolve(self.status, {"poll": reply}, {})
        except Unbound:
            return "it is not listed yet"
        seen = set(map(str, status if isinstance(status, list) else [status]))
        if seen == {self.ready}:
            return None
        why = f"its status is {', '.join(sorted(seen)) or 'unknown'}, not {self.ready}"
        if seen & set(self.broken):
            raise CallError("NotReady", why)
        return why


@dataclass(frozen=True)
class Tool:
    service: str = "default"
    description: str = ""
    inputs: Inputs = field(default_factory=dict)  # used where the plan gives no source
    required: tuple[str, ...] = ()
    accepted: tuple[str, ...] | None = None  # None accepts any parameter
    after: tuple[str, ...] = ()  # tools that the API wants called first, though no data flows
    token: str | None = None  # the parameter that makes a repeat harmless
    read_only: bool = False  # as the tool declares it; never a guess
    creates: Source | None = None  # the new resource's id, read from "result" or "params"
    wait: Waiter | None = None
    schema: Mapping[str, Any] | None = None  # the JSON schema of the parameters, as one object
    idempotent: bool = False  # declared: a second call with the same parameters changes nothing
    errors_are_data: bool = False  # a result that reads like a failure is none
    queue: str | None = None  # the calls of tools that share one go one at a time

    @property
    def repeatable(self) -> bool:
        """Whether a call that may have taken effect can be sent again."""
        return self.read_only or self.idempotent or self.token is not None


@dataclass(frozen=True)
class Registry:
    tools: Mapping[str, Tool]
    busy_codes: tuple[str, ...] = ()  # shell patterns
    not_yet_codes: tuple[str, ...] = ()  # a poll's errors that only mean "ask again"
    # Given the plan with all its sources and the slots' values; raises `InputError`.
    check: Callable[[Plan, Mapping[str, Any]], None] | None = None

    def error(self, code: str, message: str, http_status: int) -> CallError:
        """Classify an error that a service sent."""
        if http_status == 429 or _matches(code, self.busy_codes):
            return CallError(code, message, "busy")
        return CallError(code, message, "unknown" if http_status >= 500 else "refused")

    def means_not_yet(self, error: CallError) -> bool:
        return error.fate != "refused" or _matches(error.code, self.not_yet_codes)


def _matches(code: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(code, pattern) for pattern in patterns)
