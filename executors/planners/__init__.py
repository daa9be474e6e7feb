"""Planners: one call turns a request into a plan and slots; later calls choose one step each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from bpop.bindings import Inputs
from bpop.errors import InputError
from bpop.plan import Plan
from bpop.redact import Redactor
from executors.ledger import Ledger
from executors.program import Program
from executors.registry import Registry

RULE_BASED = "rule-based"
ASSIGNMENT = re.compile(r"([\w.]+)=(\S+)")  # in a request
_URL = re.compile(r"https?://([^/\s@]*@)?([\w.-]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?(/\S*)?")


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


class PlannerError(Exception):
    """The planner cannot be reached, or gave no usable intent."""


class Planner(Protocol):
    async def parse(self, request: str, plans: Mapping[str, Plan]) -> Intent: ...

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
    timeout: float = 120.0  # for one whole reply

    def __post_init__(self) -> None:
        if bool(self.url) != bool(self.model):
            raise InputError("an LLM planner needs both an llm-url and a model")
        if self.url and not _URL.fullmatch(self.url):
            raise InputError("the llm-url must look like http://localhost:8000/v1")

    @property
    def name(self) -> str:
        return self.model or RULE_BASED

    def open(self) -> Planner:
        if self.model:
            from executors.planners.llm import LlmPlanner

            return LlmPlanner(self)
        from executors.planners.rules import RulePlanner

        return RulePlanner(self.seed)
