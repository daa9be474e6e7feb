"""From what a user asks for to reports. `executors.run` and `bpop run` both come through here.

async with prepare(plan, tools, Options(request=text)) as job:  # all is checked, nothing called
    report = await job.run()
"""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from bpop.errors import InputError
from bpop.files.storage import PathLike
from bpop.plan import folder
from bpop.plan.model import Plan
from bpop.privacy.redact import MASK
from bpop.traces.model import listed
from executors.backends import GIVEN, Backend, BackendSpec
from executors.backends.python.backend import PythonBackend, as_backend
from executors.backends.python.callables import Tools
from executors.backends.registry import Registry
from executors.backends.threads import in_thread
from executors.choosing import Refused, choose
from executors.engine.approval import NoApprover, Oversight
from executors.engine.explore import explore
from executors.engine.options import Options, limits_of
from executors.engine.retries import Patience
from executors.engine.spec import RunSpec
from executors.engine.summary import Report
from executors.journal.outcomes import keep_refusal
from executors.planners import PlannerSpec
from executors.program.binding import Program
from executors.program.preview import dry_run
from executors.runner import Runner

Plans = Plan | PathLike | Mapping[str, Plan]  # of several, the request picks one
Target = str | Backend | Tools

EDITED = "the run goes on with the plan in its journal, so edits to the plan are not used"


@dataclass
class Job:
    """A plan that is ready to run, once or, in Explore, many times."""

    spec: RunSpec
    program: Program
    backend: Backend | None  # open; None where each run is to open its own
    options: Options
    warnings: list[str]  # beside the plan's own

    @property
    def planners(self) -> list[PlannerSpec]:
        return self.options.planners(len(self.spec.plan.actions))

    def preview(self) -> dict[str, Any]:
        preview = dry_run(self.program)
        return preview | {"warnings": preview["warnings"] + self.warnings}

    async def run(self) -> Report:
        """The one report, or the last of many.

        If this is cancelled, the calls in flight end first; if twice, they are left in doubt.
        """
        options = self.options
        runner = Runner(
            self.spec.limits,
            None if options.traces is None else Path(options.traces),
            remote=bool(options.ray),
            backend=self.backend,
            planner=options.own_planner,
            oversight=options.oversight,
        )
        stopping = asyncio.ensure_future((options.stop or asyncio.Event()).wait())
        stopping.add_done_callback(lambda _: runner.interrupt())
        if options.stop and options.stop.is_set():
            runner.interrupt()
        running = asyncio.ensure_future(self._run_on(runner))
        try:
            report = await asyncio.shield(running)
        except asyncio.CancelledError:
            runner.interrupt()
            await running
            raise
        finally:
            stopping.cancel()
        report["warnings"] += self.warnings
        return report

    async def _run_on(self, runner: Runner) -> Report:
        execute = partial(runner.execute, on_event=self.options.on_event, program=self.program)
        runs, patience = self.options.repeats()
        if runs == 1:
            return await execute(self.spec)
        many = explore(self.spec, self.planners, execute, runs=runs, patience=patience)
        return [report async for report, _ in many][-1]


@asynccontextmanager
async def prepare(
    plan: Plans | None, target: Target | None, options: Options
) -> AsyncIterator[Job]:
    """Raises `InputError`; `Refused` for a request that is not understood; or `PlannerError`."""
    spec = _resumed(target, options) if options.resume else await _fresh(plan, target, options)
    if spec.needs_approval and not options.approve and not options.dry_run:
        raise NoApprover(f"the run {spec.id} asks before it writes, so resume it with approve")
    patience = Patience(attempts=options.attempts, timeout=options.timeout)
    planner = options.planners(len(spec.plan.actions))[0]
    spec = replace(spec, planner=planner, patience=patience)
    many = options.repeats()[0] > 1
    if many and (spec.mode != "explore" or options.resume):
        raise InputError("several runs, models or temperatures are for a new run in --mode explore")
    async with AsyncExitStack() as stack:
        backend = await _open(spec, target, options, stack)
        registry = backend.registry if backend else spec.backend.registry(spec.tools)
        if target is None and not options.resume:
            check_cloud_plan(spec, registry)
        if options.preview and options.oversight:
            spec = _for_preview(spec, registry, options.oversight)
        program = spec.program(registry)
        spec = replace(spec, slots=program.slots)  # an actor would read its own environment
        if options.rate is not None or options.concurrency is not None:
            spec = replace(spec, limits=limits_of(options.rate, options.concurrency, registry))
        if isinstance(target, str | None) and (options.ray or many):
            await stack.aclose()  # each run opens its own
            backend = None
        edited = (
            options.resume and isinstance(plan, Plan | str | Path) and _differs(plan, spec.plan)
        )
        if options.ray and not options.dry_run:
            from executors.cluster import connect

            stack.enter_context(connect(None if options.ray == "local" else options.ray))
        yield Job(spec, program, backend, options, [EDITED] if edited else [])


def check_cloud_plan(spec: RunSpec, registry: Registry) -> None:
    """With no backend named, the simulator is used, which is of no use to other plans."""
    if registry.tools.keys().isdisjoint(spec.tools):
        raise InputError(
            f"this plan calls {listed(dict.fromkeys(spec.tools), 3)}, so it needs a backend that "
            "has its tools: pass --backend python:FILE, --backend mcp:COMMAND or --backend aws"
        )


def _for_preview(spec: RunSpec, registry: Registry, oversight: Oversight) -> RunSpec:
    """With its writes named, so that it makes all the reads that it can before it stops."""
    plan = spec.plan
    spec.program(registry)  # this refuses a tool that the backend lacks
    plan = plan.model_copy(update={"writes": oversight.writes_of(plan, registry)})
    spec = replace(spec, plan=plan, mode="expert")
    oversight.check_reads(plan, registry)
    return spec


def load_plan(plan: Plan | PathLike) -> Plan:
    """`plan` itself, or the one in a file, or in a folder."""
    if isinstance(plan, Plan):
        return plan
    return Plan.load(folder.plan_file(plan))


def load_plans(plans: Plans | None) -> Mapping[str, Plan]:
    if isinstance(plans, Plan):
        return {plans.name or "plan": plans}
    return plans or {} if isinstance(plans, Mapping | None) else folder.load_plans(plans)


async def _fresh(plans: Plans | None, target: Target | None, options: Options) -> RunSpec:
    backend, now = _named("sim" if target is None else target, options), options.time()
    try:
        plan, slots, intent = await choose(load_plans(plans), options, now)
    except Refused as refusal:
        if options.folder and not options.dry_run:
            keep_refusal(options.folder, refusal.report)
        raise
    if not plan.name and isinstance(plans, str | Path):
        plan = plan.model_copy(update={"name": folder.name_of(plans)})
    return RunSpec(
        plan,
        backend,
        options.mode or "expert",
        slots,
        options.strict,
        intent=intent,
        journals=options.folder,
        request=options.request,
        now=now,
        needs_approval=bool(options.approve),
    )


def _resumed(target: Target | None, options: Options) -> RunSpec:
    run_id, request = options.resume or "", options.request
    spec = RunSpec.resumed(options.folder or Path(), run_id, dict(options.slots or {}))
    began = backend = spec.backend
    asked = {"endpoint": options.endpoint, "region": options.region}
    if target is not None:
        backend = replace(began, name=_named(target, options).name)
        # Objects that a program passes have no name to compare.
        if began.name not in GIVEN and (isinstance(target, str) or began.is_cloud):
            asked["name"] = backend.shown
    elif MASK in began.name:
        raise InputError(f"the backend of {run_id} held a secret; give --backend again")
    for key, value in asked.items():
        if value and value != getattr(began, key):
            raise InputError(f"the run {run_id} began on {getattr(began, key)}, and must end there")
    if request and spec.request and not _is_unmasked(request, spec.request):
        raise InputError(f"the run {run_id} began with another request, and must end with it")
    return replace(
        spec,
        backend=backend,
        mode=options.mode or spec.mode,
        request=request or spec.request,
        assume_done=dict(options.assume_done or {}),
        assume_failed=tuple(options.assume_failed),
    )


def _is_unmasked(text: str, masked: str) -> bool:
    """Whether `text` is `masked` with something in the place of each mask."""
    first, *rest = masked.split(MASK)
    at = len(first) if text.startswith(first) else -1
    for part in rest[:-1]:
        at = text.find(part, at) + len(part) if at >= 0 and part in text[at:] else -1
    return at >= 0 and (text[at:].endswith(rest[-1]) if rest else text == first)


def _named(target: Target, options: Options) -> BackendSpec:
    if isinstance(target, str):
        return BackendSpec(target, options.endpoint, options.region, options.seed, options.faults)
    return BackendSpec(target.name if isinstance(target, Backend) else PythonBackend.name)


async def _open(
    spec: RunSpec, target: Target | None, options: Options, stack: AsyncExitStack
) -> Backend | None:
    """None for a dry run on a cloud, which takes no credentials."""
    if not isinstance(target, str | None):
        backend = as_backend(target, spec.tools)
        if options.ray and not isinstance(backend, PythonBackend):
            raise InputError("an open backend cannot cross to Ray; give its name")
        return backend
    if options.dry_run and spec.backend.is_cloud:
        return None

    def make() -> Backend:
        return spec.backend.open(spec.tools, spec.folder, options.timeout)

    # A server is slow to start. A file of tools may need the main thread, for signals.
    return await stack.enter_async_context(await in_thread(make) if spec.backend.is_mcp else make())


def _differs(plans: Plan | PathLike, kept: Plan) -> bool:
    def essence(plan: Plan) -> dict[str, Any]:
        parts = {"actions", "edges", "inputs", "tools", "rules", "goal"}
        return plan.without_contexts().model_dump(mode="json", include=parts)

    return essence(kept) not in map(essence, load_plans(plans).values())
