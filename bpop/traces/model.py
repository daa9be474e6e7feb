"""Runs as they were logged, before anything is left out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True)
class Call:
    action: str
    params: Mapping[str, Any] | None = None  # None where the log does not record them
    result: Any = None
    ok: bool = True
    start: float | None = None  # seconds
    end: float | None = None
    turn: int | None = None  # calls that a model issued together share one
    read_only: bool | None = None  # None where the log does not say
    answered: bool = True  # if not, it is not `ok` either: nothing shows how it ended
    inner: tuple["Call", ...] = ()  # the calls made within this one, as by a delegated agent


@dataclass(slots=True)
class Trace:
    calls: list[Call]
    id: str = ""
    status: str = "success"
    fields: Mapping[str, Any] = field(default_factory=dict)  # its record, but for the calls
    request: str | None = None  # what the agent was asked to do


class Traces(list[Trace]):
    """A list of traces, with `notes` on what was read and what was passed over."""

    def __init__(self, traces: Iterable[Trace] = (), notes: Iterable[str] = ()) -> None:
        super().__init__(traces)
        self.notes = list(notes)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[object], most: int = 8) -> str:
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
