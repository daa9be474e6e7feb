"""Everything that defines a run, as one value that can cross to an actor."""

import secrets
import time
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from bpop.errors import InputError, unknown
from bpop.plan.bindings import Slot, walk
from bpop.plan.model import Plan
from bpop.privacy.redact import MASK, Redactor
from executors.backends import BackendSpec
from executors.backends.conversion import kinds_in, plain, with_kinds
from executors.backends.registry import Registry
from executors.engine.limits import Limit, Limits
from executors.engine.retries import Patience
from executors.journal.file import read_journal
from executors.journal.ledger import Ledger
from executors.journal.writer import without_secrets
from executors.planners import Intent, PlannerSpec
from executors.program.binding import Program, bind
from executors.program.slots import could_mean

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
    request: str | None = field(default=None, repr=False)
    now: str = field(default_factory=lambda: datetime.now().astimezone().isoformat("T", "seconds"))
    needs_approval: bool = False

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
        return bind(
            self.plan,
            registry,
            self.slots,
            strict=self.strict,
            invent_secrets=self.backend.name == "sim",
            request=self.request,
            now=self.now,
        )

    def header(self, program: Program, region: str | None, redact: Redactor) -> dict[str, Any]:
        """What the journal keeps, so that `resumed` can rebuild this."""
        inputs = {action: without_secrets(own, redact) for action, own in self.plan.inputs.items()}
        warnings = {"warnings": redact(self.plan.warnings)} if self.plan.warnings else {}
        plan = self.plan.model_copy(
            update={"inputs": inputs, "precedence": None, "diagnostics": warnings}
        )
        backend = asdict(self.backend) | {"name": self.backend.shown, "region": region}
        slots = program.shown_slots
        header = {
            "format": max(plan.least_format, 1 if self.backend.in_format_1 else 2),
            "plan": plan.model_dump(mode="json"),
            "backend": redact(backend),
            "limits": asdict(self.limits),
            "mode": self.mode,
            "strict": self.strict,
            "slots": redact(plain(slots)),
            "kinds": {name: kinds for name in slots if (kinds := kinds_in(slots[name]))},
        }
        header |= {"now": self.now} if header["format"] == 3 else {}
        header |= {"needs_approval": True} if self.needs_approval else {}
        return header | ({"request": redact(self.request)} if self.request else {})

    @classmethod
    def resumed(cls, journals: Path, run_id: str, slots: dict[str, Any]) -> Self:
        """The run in `journals / run_id`. Secrets were not kept, so `slots` gives them again.

        It may also answer a question, or override a constant, that no call has depended on.
        """
        header, events, _ = read_journal(journals / run_id)
        try:
            kinds, limits = header.get("kinds", {}), header["limits"]
            kept = {
                name: with_kinds(value, kinds.get(name, []))
                for name, value in header["slots"].items()
                if MASK not in str(value)
            }
            stored = cls(
                Plan.model_validate(header["plan"]),
                BackendSpec(**header["backend"]),
                header["mode"],
                strict=header["strict"],
                limits=Limits(
                    Limit(**limits["overall"]),
                    {s: Limit(**own) for s, own in limits["services"].items()},
                ),
                id=run_id,
                journals=journals,
                request=header.get("request"),
                needs_approval=bool(header.get("needs_approval")),
            )
            stored = replace(stored, now=header.get("now", stored.now))
        except (KeyError, TypeError, AttributeError, ValidationError) as error:
            raise InputError(f"the journal of {run_id}, line 1: damaged: {error}") from None
        ledger = Ledger.of(events, f"the journal of {run_id}")
        fixed = {name: v for name, v in ledger.answers.items() if MASK not in str(v)} | kept
        for name in set(slots) & set(fixed):
            if could_mean(slots[name], fixed[name]):
                kept[name] = fixed[name]
            elif _may_change(name, stored.plan, ledger):
                kept.pop(name, None)
            else:
                raise InputError(f"the run began with {name}={fixed[name]}, and must end with it")
        return replace(stored, slots=slots | kept)


def _may_change(name: str, plan: Plan, ledger: Ledger) -> bool:
    """Whether `name` is an answer or an override on which nothing that the run did rests."""
    acted = {call.step or call.action for call in ledger.calls if call.state != "failed"}
    if slot := plan.slots.get(name):
        settled = {*acted, *ledger.skipped, *ledger.blackboard}
        nodes = (node for step in settled for term in plan.terms(step) for node in walk(term))
        return bool(slot.ask) and not any(isinstance(n, Slot) and n.name == name for n in nodes)
    takers = {
        action
        for action, inputs in plan.inputs.items()
        for parameter in inputs
        if name in (parameter, f"{action}.{parameter}")
    }
    return bool(takers) and takers.isdisjoint(acted)
