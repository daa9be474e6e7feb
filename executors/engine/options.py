"""The keywords of `executors.run`, and the `RunSpec` that they describe."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from itertools import product
from pathlib import Path
from typing import Any

from bpop.errors import InputError, unknown
from bpop.files.storage import PathLike
from executors.backends.registry import Registry
from executors.defaults import JOURNALS, MANY_RUNS, PATIENCE
from executors.engine.approval import Approver, Oversight
from executors.engine.limits import Limit, Limits
from executors.journal.ledger import Event
from executors.planners import Planner, PlannerSpec

OVERALL = "*"  # in a mapping of limits


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each is the flag of `bpop run` of the same name; docs/library.md has the exceptions."""

    request: str | None = field(default=None, repr=False)
    slots: Mapping[str, Any] | None = field(default=None, repr=False)
    now: datetime | date | str | None = None  # from which the request's dates count
    any_wording: bool = False
    mode: str | None = None  # expert, or what the resumed run had
    strict: bool = False
    dry_run: bool = False
    preview: bool = False
    approve: Approver | None = None
    reads: Sequence[str] | str = ()
    on_event: Callable[[Event], object] | None = None
    stop: asyncio.Event | None = None  # once it is set, the run is interrupted
    # Limits: one number, or one for each tool or service.
    rate: float | Mapping[str, float] | None = None
    concurrency: int | Mapping[str, int] | None = None
    timeout: float = 300.0
    attempts: int = 10
    ray: str | None = None
    # Recovery
    journals: PathLike | None = JOURNALS  # None keeps no journal
    resume: str | None = None
    assume_done: Mapping[str, Any] | None = field(default=None, repr=False)
    assume_failed: Sequence[str] = ()
    # The planner: a model, or `planner` in its place.
    llm_url: str | None = field(default=None, repr=False)
    model: str | Sequence[str] | None = None
    temperature: float | Sequence[float] | None = None
    max_steps: int | None = None
    max_tokens: int = PlannerSpec.max_tokens
    reply_tokens: int = PlannerSpec.reply_tokens
    llm_fields: Mapping[str, Any] | None = field(default=None, repr=False)
    plan_tools_only: bool = False
    planner: Planner | PlannerSpec | None = None
    # Explore
    runs: int | None = None
    patience: int | None = None
    traces: PathLike | None = None
    # For a backend that is given by name.
    endpoint: str | None = None
    region: str | None = None
    seed: int = 0
    faults: float = 0.0

    def __post_init__(self) -> None:
        if (self.assume_done or self.assume_failed) and not self.resume:
            raise InputError("--assume-done and --assume-failed go with --resume")
        if self.resume and self.journals is None:
            raise InputError("a run can be resumed only from its journal")
        if not isinstance(self.request, str | None):
            raise InputError(f"a request is text, not a {type(self.request).__name__}")
        if self.approve is not None and not callable(self.approve):
            raise InputError("approve takes a function, which is given the next writes")
        if self.approve and self.ray:
            raise InputError("approval cannot cross to Ray; leave out one of the two")
        if self.preview and (self.resume or self.dry_run or self.ray or self.mode == "explore"):
            raise InputError("a preview goes with none of --resume, --dry-run, --ray and explore")
        if self.ray and self.own_planner:
            raise InputError("a planner object cannot cross to Ray; give llm_url and model")

    @property
    def folder(self) -> Path | None:
        return None if self.journals is None or self.preview else Path(self.journals).resolve()

    @property
    def oversight(self) -> Oversight | None:
        reads = [self.reads] if isinstance(self.reads, str) else self.reads
        if self.preview or self.approve:
            return Oversight(None if self.preview else self.approve, reads)
        return None

    @property
    def own_planner(self) -> Planner | None:
        return None if isinstance(self.planner, PlannerSpec) else self.planner

    @property
    def has_model(self) -> bool:
        """Whether there is a planner that can read a request."""
        return (
            hasattr(self.own_planner, "parse")
            if self.own_planner
            else bool(self.planners()[0].model)
        )

    def time(self) -> str:
        """`now`, or else the present, as ISO text."""
        try:
            now = datetime.fromisoformat(str(self.now)) if self.now else datetime.now().astimezone()
        except ValueError:
            raise InputError(f"now is {self.now!r}; write it as in 2026-03-31T14:05") from None
        return now.isoformat(timespec="seconds")

    def planners(self, actions: int = 0) -> list[PlannerSpec]:
        """One for each model and temperature. The default budget grows with the `actions`."""
        if isinstance(self.planner, PlannerSpec):
            return [replace(self.planner, max_steps=self.max_steps or self.planner.max_steps)]
        return [
            PlannerSpec(
                self.llm_url,
                model,
                temperature,
                seed=self.seed,
                max_steps=self.max_steps or 20 + 2 * actions,
                max_tokens=self.max_tokens,
                reply_tokens=self.reply_tokens,
                extra=self.llm_fields or {},
                plan_tools_only=self.plan_tools_only,
            )
            for model, temperature in product(_several(self.model), _several(self.temperature))
        ]

    def repeats(self) -> tuple[int, int]:
        """The most runs to make, and how many in a row may show nothing new."""
        takes_turns = len(self.planners()) > 1 and not self.runs
        patience = self.patience or (PATIENCE if takes_turns else None)
        runs = self.runs or (MANY_RUNS if patience else 1)
        return runs, patience or runs


def limits_of(rate: Any, concurrency: Any, registry: Registry) -> Limits:
    """Each is None, a number, or a mapping from tools, services and `OVERALL` to numbers."""
    services = sorted({tool.service for tool in registry.tools.values()})
    chosen: dict[str, dict[str, Any]] = {OVERALL: {}}
    for kind, given in (("rate", rate), ("concurrency", concurrency)):
        for name, number in (given if isinstance(given, Mapping) else {OVERALL: given}).items():
            if name != OVERALL and name not in services and name not in registry.tools:
                raise unknown("service or tool", name, [*services, *registry.tools])
            chosen.setdefault(name, {})[kind] = number
    return Limits(Limit(**chosen.pop(OVERALL)), {n: Limit(**own) for n, own in chosen.items()})


def _several(given: Any) -> Sequence[Any]:
    return (given or [None]) if isinstance(given, list | tuple) else [given]
