"""`bpop run`."""

import asyncio
import json
import sys
from contextlib import ExitStack, redirect_stdout
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError
from harness.cli import options
from harness.cli.shell import JsonFlag, option_in, say

if TYPE_CHECKING:
    from bpop.plan import Plan
    from executors.planners import Intent, PlannerSpec

MANY_RUNS, PATIENCE = 50, 5
JOURNALS = Path(".bpop/runs")
PICTURES = (".svg", ".png", ".pdf")


def run(
    plan: Annotated[
        str | None, typer.Argument(help="A plan file, or a bundled name such as slb_ecs_rds.")
    ] = None,
    mode: Annotated[
        str | None, typer.Option(help="expert (the default), hybrid or explore.")
    ] = None,
    backend: options.BackendName = None,
    assignments: options.Assignments = None,
    request: Annotated[
        str | None, typer.Option(help="Text from which the planner picks the plan and slots.")
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Show each input's source and the schedule; call nothing."),
    ] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Add no edge, even one that the data flow needs.")
    ] = False,
    yes: options.Yes = False,
    as_json: JsonFlag = False,
    timeline: Annotated[Path | None, typer.Option(help="Draw the run, as SVG, PNG or PDF.")] = None,
    rates: options.Rates = None,
    concurrencies: options.Concurrencies = None,
    timeout: Annotated[float, option_in("Limits", "Seconds for one call.", min=0.001)] = 300,
    attempts: Annotated[
        int, option_in("Limits", "Tries of a throttled call.", min=1, max=1000)
    ] = 10,
    ray: Annotated[
        str | None,
        option_in("Limits", "Run in a cluster's shared engine.", metavar="local|ADDRESS"),
    ] = None,
    resume: Annotated[str | None, option_in("Recovery", "Go on with a run.", metavar="ID")] = None,
    assume_done: Annotated[
        list[str] | None,
        option_in("Recovery", "A call in doubt took effect.", metavar="ACTION[=JSON]"),
    ] = None,
    assume_failed: Annotated[
        list[str] | None, option_in("Recovery", "A call in doubt had none.", metavar="ACTION")
    ] = None,
    journals: Annotated[Path, option_in("Recovery", "Where runs are kept.")] = JOURNALS,
    llm_url: Annotated[str | None, option_in("Planner", "An OpenAI-compatible endpoint.")] = None,
    models: Annotated[
        list[str] | None, option_in("Planner", "With none, the planner is rule-based.", "--model")
    ] = None,
    temperatures: Annotated[
        list[float] | None,
        option_in("Planner", "Explore tries each with each model.", "--temperature"),
    ] = None,
    max_steps: Annotated[
        int | None,
        option_in("Planner", "Planner calls per run; 20 + 2 per action by default.", min=1),
    ] = None,
    max_tokens: Annotated[int, option_in("Planner", "Tokens per run.", min=1)] = 200_000,
    runs: Annotated[
        int | None, option_in("Explore", "How many runs to make, at most.", min=1)
    ] = None,
    patience: Annotated[
        int | None,
        option_in("Explore", "Go on until this many runs in a row show nothing new.", min=1),
    ] = None,
    traces: Annotated[
        Path | None, option_in("Explore", "Add each run to this JSON Lines file.")
    ] = None,
    endpoint: options.Endpoint = None,
    region: options.Region = None,
    seed: options.Seed = None,
    faults: options.Faults = 0.0,
) -> None:
    """Run a plan: each action starts as soon as those it depends on are done."""
    from executors.backends import BackendSpec
    from executors.caller import Patience
    from executors.spec import RunSpec
    from harness.cli import run_view
    from harness.cli.run_session import Session

    if timeline and timeline.suffix.lower() not in PICTURES:
        raise InputError(f"{timeline}: a timeline's name must end in {', '.join(PICTURES)}")
    if (assume_done or assume_failed) and not resume:
        raise InputError("--assume-done and --assume-failed go with --resume")
    slots, seed = options.read_assignments(assignments), options.read_seed(seed)
    planners = _planners(llm_url, models, temperatures, seed=seed, max_tokens=max_tokens)
    if resume:
        spec = RunSpec.resumed(journals.resolve(), resume, slots)
        asked = {
            "name": backend and BackendSpec(backend).name,
            "endpoint": endpoint,
            "region": region,
        }
        for key, value in asked.items():
            if value and value != (began := getattr(spec.backend, key)):
                raise InputError(f"the run {resume} began on {began}, and must end there")
        done, failed = _results(assume_done), tuple(assume_failed or ())
        spec = replace(spec, mode=mode or spec.mode, assume_done=done, assume_failed=failed)
    else:
        target = BackendSpec(backend or "sim", endpoint, region, seed, faults)
        chosen, intent = _choose(plan, request, slots, planners[0])
        slots = (intent.slots if intent else {}) | slots
        spec = RunSpec(chosen, target, mode or "expert", slots, strict, intent=intent)
    steps = max_steps or 20 + 2 * len(spec.plan.actions)
    planners = [replace(planner, max_steps=steps) for planner in planners]
    limit = Patience(attempts=attempts, timeout=timeout)
    spec = replace(spec, planner=planners[0], patience=limit, journals=journals.resolve())
    patience = patience or (PATIENCE if len(planners) > 1 and not runs else None)
    runs = runs or (MANY_RUNS if patience else 1)
    if runs > 1 and (spec.mode != "explore" or resume):
        raise InputError("several runs, models or temperatures are for a new run in --mode explore")

    # A Python backend may print, and standard output is ours.
    with redirect_stdout(sys.stderr):
        opened = None if dry_run else spec.backend.open(spec.tools, spec.folder)
        registry = opened.registry if opened else spec.backend.registry(spec.tools)
        program = spec.program(registry)
    if rates or concurrencies:
        spec = replace(spec, limits=options.read_limits(rates, concurrencies, registry))
    spec = replace(spec, slots=program.slots)  # an actor would read its own environment
    if dry_run:
        preview = run_view.dry_run(program)
        return print(json.dumps(preview)) if as_json else run_view.show_dry_run(preview)
    if spec.backend.is_cloud:
        run_view.show_order(spec, program, runs)
        options.confirm(
            f"This calls {spec.backend.name}, and may create resources that cost money.", yes
        )

    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr))
        if ray:
            from executors.cluster import connect

            stack.enter_context(connect(None if ray == "local" else ray))
        session = Session(
            spec.limits, traces, remote=bool(ray), backend=opened if runs == 1 else None
        )
        try:
            work = (
                session.one(spec)
                if runs == 1
                else session.many(spec, planners, runs, patience or runs)
            )
            reports = asyncio.run(work)
        except ConnectionError as error:
            say(error, "red", stderr=True)
            raise typer.Exit(1) from None
    where = ["--journals", str(journals)] * (journals != JOURNALS) + ["--ray", str(ray)] * bool(ray)
    for report in reports:
        if runs == 1 or spec.backend.is_cloud or report["status"] != "success":
            run_view.show_report(report, where, stderr=as_json)
    if as_json:
        print(json.dumps(reports if runs > 1 else reports[0]))
    if timeline:
        from harness.report.timeline import save_timeline

        save_timeline(reports[-1], timeline)
    raise typer.Exit(int(all(report["status"] != "success" for report in reports)))


def _planners(
    url: str | None, models: list[str] | None, temperatures: list[float] | None, **shared: int
) -> list["PlannerSpec"]:
    from executors.planners import PlannerSpec

    return [
        PlannerSpec(url, model, temperature, **shared)
        for model, temperature in product(models or (None,), temperatures or (None,))
    ]


def _choose(
    source: str | None, request: str | None, slots: dict[str, str], planner: "PlannerSpec"
) -> tuple["Plan", "Intent | None"]:
    """The plan, with what the planner read in the request. It is asked only if it must be."""
    from executors.planners import PlannerError
    from harness.datasets.plans import bundled_plans, load_plan

    if source and (slots or not request):
        return load_plan(source), None
    if not request:
        raise InputError(f"name a plan file or one of: {', '.join(bundled_plans())}")
    plans = {source: load_plan(source)} if source else bundled_plans()
    try:
        intent = asyncio.run(planner.open().parse(request, plans))
    except PlannerError as error:
        say(f"The planner failed, and nothing was called: {error}", "red", stderr=True)
        raise typer.Exit(1) from None
    say(f"The planner ({planner.name}) chose {intent.plan}.", stderr=True)
    return plans[intent.plan], intent


def _results(texts: list[str] | None) -> dict[str, Any]:
    from bpop.text import parse_json

    parts = (text.partition("=") for text in texts or ())
    return {
        name: parse_json(result or "null", f"--assume-done {name}") for name, _, result in parts
    }
