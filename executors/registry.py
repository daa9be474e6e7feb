"""What the engine knows of a backend's actions. All cloud knowledge is data of this shape."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Literal

from bpop.bindings import Inputs, Source

# What became of a call that failed:
#   refused  nothing happened, and the same call would fail again
#   busy     nothing happened, and it may work later
#   unknown  it may have taken effect
Fate = Literal["refused", "busy", "unknown"]


class CallError(Exception):
    def __init__(self, code: str, message: str, fate: Fate = "refused") -> None:
        super().__init__(code, message, fate)
        self.code, self.message, self.fate = code, message, fate

    def __str__(self) -> str:
        return f"{self.code}: {self.message}" if self.message else self.code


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


@dataclass(frozen=True)
class Tool:
    service: str = "default"
    description: str = ""
    inputs: Inputs = field(default_factory=dict)  # used where the plan gives no source
    required: tuple[str, ...] = ()
    accepted: tuple[str, ...] | None = None  # None accepts any parameter
    after: tuple[str, ...] = ()  # tools that the API wants called first, though no data flows
    token: str | None = None  # the parameter that makes a repeat harmless
    read_only: bool = False
    creates: Source | None = None  # the new resource's id, read from "result"
    wait: Wait | None = None


@dataclass(frozen=True)
class Registry:
    tools: Mapping[str, Tool]
    busy_codes: tuple[str, ...] = ()  # shell patterns
    not_yet_codes: tuple[str, ...] = ()  # a poll's errors that only mean "ask again"

    def error(self, code: str, message: str, http_status: int) -> CallError:
        """Classify an error that a service sent."""
        if http_status == 429 or _matches(code, self.busy_codes):
            return CallError(code, message, "busy")
        return CallError(code, message, "unknown" if http_status >= 500 else "refused")

    def means_not_yet(self, error: CallError) -> bool:
        return error.fate != "refused" or _matches(error.code, self.not_yet_codes)


def _matches(code: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(code, pattern) for pattern in patterns)
