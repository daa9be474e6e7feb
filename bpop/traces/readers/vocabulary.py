"""What a dialect reports. It says where the fields are, and leaves the rest to the pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

Node = dict[str, Any]  # a message, one of its parts, or a span

UNTIL_ANSWERED = (
    object()
)  # as a reply: calls logged one by one, issued together if none is answered


class Said(NamedTuple):
    role: str  # "user" for the person who asks
    content: Any = None


class Asked(NamedTuple):
    id: Any
    name: Any
    arguments: Any
    reply: Any = None  # calls of one reply were issued together; by default, those of one message
    echo: bool = False  # it may only repeat a call that was logged with this id


class Answered(NamedTuple):
    id: Any
    result: Any
    failed: bool = False
    name: Any = None
    id_is_a_guess: bool = False  # it may be the message's own, and not the call's


class Declared(NamedTuple):
    name: str
    read_only: bool


class Restarted(NamedTuple):
    """What follows is another run."""


class Resultless(NamedTuple):
    """This format records no results, so a missing one says nothing."""


class Skipped(NamedTuple):
    """A call that is present, and is not read."""

    why: str


Event = Said | Asked | Answered | Declared | Restarted | Resultless | Skipped


@dataclass(slots=True)
class Span:
    """None stands for what this record does not say; a later one of the same span may."""

    trace: Any
    id: Any
    parent: Any = None
    kind: str | None = None  # "tool", "agent", or any other word
    name: Any = None
    input: Any = None
    output: Any = None
    failed: bool | None = None
    start: Any = None  # a date, or a count since 1970 in any unit
    end: Any = None
    fields: Mapping[str, Any] | None = None  # those of a root become the run's
    parameters: Sequence[str] | None = None  # the tool's, in order
    call: Any = None  # the id that the model gave this call
    error: Any = None  # the type of what it raised, or else the message
