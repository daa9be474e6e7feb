"""From what a user gives to a rehearsal that is ready. The library and the command share it."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bpop.errors import InputError, unknown
from bpop.files.storage import PathLike, locked
from bpop.inference.settings import Settings
from bpop.learning.conventions import Conventions
from bpop.learning.options import Options
from bpop.plan.model import Plan
from bpop.privacy.redact import Redactor
from bpop.traces.model import Trace, Traces
from bpop.traces.readers import read_traces
from bpop.traces.selection import usable
from executors.backends import Backend, BackendSpec
from executors.backends.python.backend import as_backend, load_module
from executors.engine.options import limits_of
from executors.engine.retries import Patience
from executors.engine.spec import RunSpec
from executors.job import Target
from executors.probing.hooks import Hook, accepts, check_cloud, find_hook
from executors.rehearsal.rehearser import Rehearsed, Rehearser
from executors.rehearsal.stage import OutOfTrials, Stage, digest
from executors.rehearsal.subjects import subjects_of


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The keywords of `executors.rehearse`."""

    reset: Hook | None = None  # by default those of `hooks`, or else the backend's own
    verify: Hook | None = None
    hooks: PathLike | None = None  # a Python file
    trials: int = 20_000
    out: PathLike | None = None  # for the trials, so that they can be resumed
    resume: bool = False
    learning: Options = field(default_factory=Options)
    seed: int = 0
    rate: Any = None
    timeout: float = 300.0
    time_scale: float | None = None  # 0 takes no time over polls, for a sandbox with no clock
    endpoint: str | None = None
    region: str | None = None
    on_trial: Callable[[int], object] | None = None
    group_by: str | None = None  # a field of the records, or "auto"; there is then a plan for each


@dataclass
class Session:
    rehearsers: dict[str, Rehearser]  # by the name of a group, or "" if there is only one
    stage: Stage
    settings: Settings
    unlogged: list[str] = field(default_factory=list)  # the tools that no agent called
    notes: list[str] = field(default_factory=list)  # on the groups that give no plan

    @property
    def cases(self) -> list[Trace]:
        return [case for own in self.rehearsers.values() for case in own.cases]

    def stop(self) -> None:
        """End once the trial under way has."""
        self.stage.stopping = True

    async def run(self) -> Rehearsed:
        """For logs of one procedure. Raises `SandboxError` if `reset` does."""
        return (await self.run_all())[""]

    async def run_all(self) -> dict[str, Rehearsed]:
        stage, found = self.stage, {}
        try:
            with suppress(OutOfTrials):
                await next(iter(self.rehearsers.values())).check_verify(stage, self.cases)
            for name, rehearser in self.rehearsers.items():
                try:
                    found[name] = await rehearser.rehearse(stage, self.settings, self.unlogged)
                except InputError as error:
                    if not name:
                        raise
                    self.notes.append(f"No plan for {name}: {error}")
        finally:
            if stage.backend.is_cloud and stage.trials:  # the last trial's resources cost money too
                await stage.reset_for(self.cases[0])
        if not found:
            raise InputError(" ".join(["no group gives a plan.", *self.notes[:3]]))
        return {name: own.named(name) for name, own in found.items()}


async def rehearse_async(logs: Any, target: Target, setup: Setup) -> Any:
    """A plan or, with `setup.group_by`, one for each group by its name."""
    async with prepare(logs, target, setup) as session:
        plans = {name: own.plan for name, own in (await session.run_all()).items()}
    return plans if setup.group_by else plans[""]


@asynccontextmanager
async def prepare(logs: Any, target: Target, setup: Setup) -> AsyncIterator[Session]:
    """Raises `InputError` before any trial if the rehearsal cannot be made."""
    if setup.resume and setup.out is None:
        raise InputError("a rehearsal can be resumed only from its folder")
    hooks = load_module(Path(setup.hooks)) if setup.hooks else None
    named = (
        BackendSpec(target, setup.endpoint, setup.region, setup.seed)
        if isinstance(target, str)
        else None
    )
    check_cloud(bool(named and named.is_cloud), setup.reset or getattr(hooks, "reset", None))
    traces = read_traces(logs)
    setup = replace(setup, learning=setup.learning.settled(traces))
    rehearsers, notes = _rehearsers(traces, setup)
    runs = usable(traces, ignore=setup.learning.ignore, failed_too=True)
    async with AsyncExitStack() as stack:
        tools = list(dict.fromkeys(c.action for case in runs for c in case.calls))
        if named:
            backend = await stack.enter_async_context(named.open(tools, None, setup.timeout))
        else:
            backend = as_backend(target, tools)
        for tool in {t for own in rehearsers.values() for t in own.tools} - set(
            backend.registry.tools
        ):
            raise unknown("tool (leave it out with --ignore):", tool, backend.registry.tools)
        if setup.time_scale is not None:
            stack.callback(setattr, backend, "time_scale", backend.time_scale)
            backend.time_scale = setup.time_scale
        stage = _stage(backend, named or BackendSpec(backend.name), hooks, setup)
        if setup.out is not None:
            stack.enter_context(
                locked(Path(setup.out), f"a rehearsal is still going in {setup.out}")
            )
            logged = digest([[case.id, case.status, len(case.calls)] for case in runs])
            subject = f"{logged} {stage.template.backend.name.partition(':')[0]}"
            stage.keep_in(Path(setup.out), subject, resume=setup.resume)
        called = {call.action for trace in traces for call in trace.calls}
        unlogged = [] if backend.is_cloud else sorted(backend.registry.tools.keys() - called)
        yield Session(rehearsers, stage, Settings(sampler="auto", seed=setup.seed), unlogged, notes)


def _rehearsers(traces: Traces, setup: Setup) -> tuple[dict[str, Rehearser], list[str]]:
    found, notes = {}, []
    for name, subject in subjects_of(traces, setup.learning, setup.group_by).items():
        try:
            found[name] = Rehearser(subject)
        except InputError as error:
            if not name:
                raise
            notes.append(f"No plan for {name}: {error}")
    if not found:
        raise InputError(" ".join(["no group gives a plan.", *notes[:3]]))
    return found, notes


def _stage(backend: Backend, spec: BackendSpec, hooks: object, setup: Setup) -> Stage:
    reset = setup.reset or find_hook("reset", hooks, backend)
    verify = setup.verify or find_hook("verify", hooks, backend)
    if not reset or not verify or not accepts(reset, {}):
        raise InputError(
            "rehearsal needs reset(case), which puts the sandbox in the state in which a logged "
            "run began, and verify(); define them beside the tools, or in a file given with --reset"
        )
    template = RunSpec(
        Plan(actions=()),
        spec,
        limits=limits_of(setup.rate, None, backend.registry),
        patience=Patience(timeout=setup.timeout),
        journals=Path(setup.out, "runs").resolve() if backend.is_cloud and setup.out else None,
    )
    redact = Redactor(backend.secrets, setup.learning.marks)
    conventions = setup.learning.conventions or Conventions()
    return Stage(
        backend, template, reset, verify, setup.trials, redact, setup.on_trial, conventions
    )
