"""`bpop run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError
from executors.defaults import JOURNALS
from executors.defaults import MANY_RUNS as MANY_RUNS
from executors.defaults import PATIENCE as PATIENCE
from harness.cli import options
from harness.cli.shell import JsonFlag, option_in, say

if TYPE_CHECKING:
    from bpop.plan.model import Plan

PICTURES = (".svg", ".png", ".pdf")


def run(
    plan: Annotated[
        str | None,
        typer.Argument(help="A plan, a folder of plans, or a bundled name such as slb_ecs_rds."),
    ] = None,
    mode: Annotated[
        str | None, typer.Option(help="expert (the default), hybrid or explore.")
    ] = None,
    backend: options.BackendName = None,
    assignments: options.Assignments = None,
    request: Annotated[
        str | None,
        typer.Option(
            help="What is asked. It must match a logged wording, or else a model reads it."
        ),
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Show sources, conditions and the schedule; call nothing."),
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
    reply_tokens: Annotated[
        int, option_in("Planner", "Tokens for one reply, reasoning included.", min=1)
    ] = 4096,
    llm_fields: Annotated[
        list[str] | None,
        option_in(
            "Planner",
            "An extra field of each request, such as reasoning_effort=none.",
            "--llm-field",
            metavar="NAME=VALUE",
        ),
    ] = None,
    plan_tools_only: Annotated[
        bool,
        option_in("Planner", "Offer the model no tool that the plan lacks.", "--plan-tools-only"),
    ] = False,
    now: Annotated[
        str | None,
        typer.Option(help="The time from which the request's dates count.", metavar="TIME"),
    ] = None,
    any_wording: Annotated[
        bool,
        typer.Option(
            "--any-wording", help="Take the slots from any request, and ignore the rest of it."
        ),
    ] = False,
    preview: Annotated[
        bool, option_in("Approval", "Make the reads, show the writes, and make none.", "--preview")
    ] = False,
    approve: Annotated[
        bool, option_in("Approval", "Ask before each batch of writes.", "--approve")
    ] = False,
    reads: Annotated[
        list[str] | None,
        option_in(
            "Approval", "A tool that changes nothing, so a preview may call it.", metavar="PATTERN"
        ),
    ] = None,
) -> None:
    """Run a plan: each action starts as soon as those it depends on are done."""
    from executors.engine.options import Options
    from executors.job import EDITED
    from executors.planners import read_fields
    from harness.cli.run_session import ask_about, carry_out

    if timeline and timeline.suffix.lower() not in PICTURES:
        raise InputError(f"{timeline}: a timeline's name must end in {', '.join(PICTURES)}")
    chosen = Options(
        request=request,
        now=now,
        any_wording=any_wording,
        slots=options.read_assignments(assignments),
        mode=mode,
        strict=strict,
        dry_run=dry_run,
        preview=preview,
        approve=ask_about if approve else None,
        reads=reads or (),
        rate=options.read_numbers("rate", rates, float),
        concurrency=options.read_numbers("concurrency", concurrencies, int),
        timeout=timeout,
        attempts=attempts,
        ray=ray,
        journals=journals,
        resume=resume,
        assume_done=_results(assume_done),
        assume_failed=assume_failed or (),
        llm_url=llm_url,
        model=models,
        temperature=temperatures,
        max_steps=max_steps,
        max_tokens=max_tokens,
        reply_tokens=reply_tokens,
        llm_fields=read_fields(llm_fields),
        plan_tools_only=plan_tools_only,
        runs=runs,
        patience=patience,
        traces=traces,
        endpoint=endpoint,
        region=region,
        seed=options.read_seed(seed),
        faults=faults,
    )
    if resume and plan:
        say(f"Note: {EDITED}; --set NAME=VALUE overrides a constant.", "yellow", stderr=True)
    where = ["--journals", str(journals)] * (journals != JOURNALS) + ["--ray", str(ray)] * bool(ray)
    where += ["--approve"] * approve
    plans = None if resume else _plans(plan, request)
    reports = carry_out(plans, backend, chosen, where, yes=yes, as_json=as_json)
    if reports and reports[-1]["id"] and timeline:
        from harness.report.timeline import save_timeline

        save_timeline(reports[-1], timeline)
    raise typer.Exit(
        int(bool(reports) and all(r["status"] not in ("success", "preview") for r in reports))
    )


def _plans(source: str | None, request: str | None) -> dict[str, "Plan"]:
    from bpop.plan.folder import name_of
    from harness.datasets.plans import bundled_plans, load_plans

    if not source and not request:
        raise InputError(f"name a plan file or one of: {', '.join(bundled_plans())}")
    if not source:
        return bundled_plans()
    plans = load_plans(source)
    return (
        {
            key: own.model_copy(update={"name": own.name or name_of(key)})
            for key, own in plans.items()
        }
        if len(plans) == 1
        else plans
    )


def _results(texts: list[str] | None) -> dict[str, Any]:
    from bpop.files.text import parse_json

    parts = (text.partition("=") for text in texts or ())
    return {
        name: parse_json(result or "null", f"--assume-done {name}") for name, _, result in parts
    }
