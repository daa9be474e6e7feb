"""Everything that defines a run, as one value that can cross to an actor."""

import json
import secrets
import time
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from bpop.bindings import Constant, Inputs, Slot, Source, rewrite
from bpop.errors import InputError, unknown
from bpop.plan import Plan
from bpop.redact import MASK, Redactor
from executors.backends import BackendSpec
from executors.caller import Patience
from executors.journal import read_journal
from executors.limits import Limit, Limits
from executors.planners import Intent, PlannerSpec
from executors.program import Program, bind
from executors.registry import Registry

MODES = ("expert", "hybrid", "explore")


def new_id() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"


@dataclass(frozen=True)
class RunSpec:
    plan: Plan
    backend: BackendSpec = field(default_factory=BackendSpec)
    mode: str = "expert"
    slots: dict[str, Any] = field(default_factory=dict, repr=False)
    strict: bool = False  # take the plan's order as it is, even where it lacks a needed edge
    planner: PlannerSpec = field(default_factory=PlannerSpec)
    limits: Limits = field(default_factory=Limits)
    patience: Patience = field(default_factory=Patience)
    intent: Intent | None = field(default=None, repr=False)  # if a planner read a request
    id: str = field(default_factory=new_id)
    journals: Path | None = None  # None keeps no journal
    # The operator's word on calls in doubt, when resuming:
    assume_done: dict[str, Any] = field(default_factory=dict, repr=False)  # with their results
    assume_failed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise unknown("mode", self.mode, MODES)

    @property
    def folder(self) -> Path | None:
        return self.journals / self.id if self.journals else None

    @property
    def tools(self) -> list[str]:
        return [self.plan.tool(action) for action in self.plan.actions]

    def program(self, registry: Registry) -> Program:
        simulated = self.backend.name == "sim"
        return bind(self.plan, registry, self.slots, strict=self.strict, invent_secrets=simulated)

    def header(self, program: Program, region: str | None, redact: Redactor) -> dict[str, Any]:
        """What the journal keeps, so that `resumed` can rebuild this."""
        inputs = {action: without_secrets(own, redact) for action, own in self.plan.inputs.items()}
        plan = self.plan.model_copy(
            update={"inputs": inputs, "precedence": None, "diagnostics": {}}
        )
        return {
            "plan": plan.model_dump(mode="json"),
            "backend": redact(asdict(replace(self.backend, region=region))),
            "limits": asdict(self.limits),
            "mode": self.mode,
            "strict": self.strict,
            "slots": redact(program.shown_slots),
        }

    @classmethod
    def resumed(cls, journals: Path, run_id: str, slots: dict[str, Any]) -> Self:
        """The run in `journals / run_id`. Secrets were not kept, so `slots` gives them again."""
        header = read_journal(journals / run_id).header
        try:
            kept = {
                name: value for name, value in header["slots"].items() if MASK not in str(value)
            }
            limits = header["limits"]
            stored = cls(
                Plan.model_validate(header["plan"]),
                BackendSpec(**header["backend"]),
                header["mode"],
                slots | kept,
                header["strict"],
                limits=Limits(
                    Limit(**limits["overall"]),
                    {s: Limit(**own) for s, own in limits["services"].items()},
                ),
                id=run_id,
                journals=journals,
            )
        except (KeyError, TypeError, ValidationError) as error:
            raise InputError(f"the journal of {run_id}, line 1: damaged: {error}") from None
        for name in set(slots) & set(kept):
            if slots[name] not in (kept[name], json.dumps(kept[name])):
                raise InputError(f"the run began with {name}={kept[name]}, and must end with it")
        return stored


def without_secrets(inputs: Inputs, redact: Redactor) -> Inputs:
    """A hand-written plan may hold a secret as a constant or a default. It becomes a slot."""

    def hide(name: str, leaf: Source) -> Source:
        if isinstance(leaf, Slot) and leaf.default is not None:
            literal = {name: leaf.default, leaf.name: leaf.default}
            if leaf.secret or redact(literal) != literal:
                return leaf.model_copy(update={"default": None, "secret": True})
        if isinstance(leaf, Constant) and redact({name: leaf.value}) != {name: leaf.value}:
            return Slot(
                name=name, type="string" if isinstance(leaf.value, str) else "json", secret=True
            )
        return leaf

    return rewrite(inputs, hide)
