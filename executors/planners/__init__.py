"""Planners. One call reads a request, answers for a step's asked slots, or chooses one step.

Start with `Planner` below. `llm` asks a model, and `rules` serves where there is none.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from bpop.errors import InputError
from bpop.plan.bindings import Inputs
from bpop.plan.model import Plan
from bpop.privacy.redact import Redactor
from executors.backends.registry import Registry
from executors.journal.ledger import Ledger
from executors.program.binding import Program

RULE_BASED = "rule-based"
ASSIGNMENT = re.compile(r"([\w.]+)=(\S+)")  # in a request
_URL = re.compile(r"https?://([^/\s@]*@)?([\w.-]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?(/\S*)?")
_OWN_FIELDS = ("model", "messages", "tools", "stream")  # of a request, which `extra` may not set


@dataclass
class Situation:
    """What a planner may look at."""

    goals: Sequence[str]  # the actions that it is to get done
    program: Program
    registry: Registry
    ledger: Ledger
    redact: Redactor
    follows_plan: bool  # whether the plan's order is any guide; in Explore it is not
    since: int  # the calls in the ledger before the planner took over
    complaints: list[str] = field(default_factory=list)  # about its earlier replies
    obstacles: list[str] = field(default_factory=list)  # why the plan handed back, if it did

    @property
    def pending(self) -> list[str]:
        return self.program.pending(self.ledger.blackboard)


class Step(NamedTuple):
    action: str
    tool: str
    inputs: Inputs


class Reply(NamedTuple):
    step: Step | None = None  # with neither a step nor a complaint, the planner has given up
    complaint: str = ""  # why the reply was unusable
    tokens: int | None = None  # as the model reported them


class Intent(NamedTuple):
    plan: str
    slots: dict[str, Any]
    tokens: int | None = None
    undone: str = ""  # what the request asks for and the plan would not do


class Question(NamedTuple):
    """The slots that a step is waiting for, by name."""

    request: str | None
    step: str
    tool: str
    description: str
    wanted: dict[str, dict[str, Any]]  # each one's JSON schema, from `bpop.plan.steps.questions`
    known: dict[str, Any]  # the results so far, already masked


class Answer(NamedTuple):
    values: dict[str, Any]  # lacks each slot that the planner could not fill
    tokens: int | None = None


class PlannerError(Exception):
    """The planner cannot be reached, or its reply is of no use though it cost `tokens`."""

    def __init__(self, message: str = "", tokens: int | None = None) -> None:
        super().__init__(message)
        self.tokens = tokens


class NoPlan(PlannerError):
    """The planner has read the request, and names none of the plans."""


class Planner(Protocol):
    async def parse(self, request: str, plans: Mapping[str, Plan]) -> Intent: ...

    async def answer(self, question: Question, tokens_left: int) -> Answer: ...

    async def next_step(self, situation: Situation, tokens_left: int) -> Reply: ...


@dataclass(frozen=True)
class PlannerSpec:
    """A model at an OpenAI-compatible `url` or, with neither, the rule-based planner."""

    url: str | None = None
    model: str | None = None
    temperature: float | None = None
    seed: int = 0
    max_steps: int = 40
    max_tokens: int = 200_000
    timeout: float = 120.0  # for one whole reply, and again for all the waits between its attempts
    reply_tokens: int = 4096  # for one reply, reasoning included
    # More fields for each request. None takes a field out.
    extra: Mapping[str, Any] = field(default_factory=dict, hash=False, repr=False)
    plan_tools_only: bool = False

    def __post_init__(self) -> None:
        if bool(self.url) != bool(self.model):
            raise InputError("an LLM planner needs both an llm-url and a model")
        if self.url and not _URL.fullmatch(self.url):
            raise InputError("the llm-url must look like http://localhost:8000/v1")
        if taken := [name for name in _OWN_FIELDS if name in self.extra]:
            raise InputError(f"the request's field {taken[0]!r} is the planner's own to set")

    @property
    def name(self) -> str:
        return self.model or RULE_BASED

    def open(self) -> Planner:
        if self.model:
            from executors.planners.llm import LlmPlanner

            return LlmPlanner(self)
        from executors.planners.rules import RulePlanner

        return RulePlanner(self.seed)


def read_fields(texts: Iterable[str] | None) -> dict[str, Any]:
    """`PlannerSpec.extra` from `NAME=VALUE` words. A value that is not JSON is text.

    >>> read_fields(["reasoning_effort=none", "top_p=0.9"])
    {'reasoning_effort': 'none', 'top_p': 0.9}
    """
    fields = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not name or not equals:
            raise InputError("--llm-field takes NAME=VALUE")
        try:
            fields[name] = json.loads(value)
        except (ValueError, RecursionError):
            if value.startswith(("{", "[")):
                raise InputError(f"--llm-field {name}: the value is not valid JSON") from None
            fields[name] = value
    return fields
