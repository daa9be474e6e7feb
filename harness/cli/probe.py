"""`bpop probe`."""

import asyncio
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from harness.cli import options
from harness.cli.shell import JsonFlag, say, stdout_to_stderr

if TYPE_CHECKING:
    from executors.probing.prober import Prober


def probe(
    plan: Annotated[str, typer.Argument(help="A plan file, or a bundled name.")],
    backend: options.BackendName = None,
    assignments: options.Assignments = None,
    out: Annotated[Path, typer.Option(help="For plan.json and the trials.")] = Path(
        "results/probe"
    ),
    trials: Annotated[int, typer.Option(min=1, help="The most trials to run.")] = 200,
    parallel: Annotated[int, typer.Option(min=1, help="Trials at once, on the simulator.")] = 1,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the trials in --out.")
    ] = False,
    reset: Annotated[
        Path | None, typer.Option(help="A Python file with reset() and, if you like, verify().")
    ] = None,
    yes: options.Yes = False,
    as_json: JsonFlag = False,
    rates: options.Rates = None,
    endpoint: options.Endpoint = None,
    region: options.Region = None,
    seed: options.Seed = None,
    faults: options.Faults = 0.0,
    request: Annotated[
        str | None, typer.Option(help="The request, for a plan that reads one.")
    ] = None,
    spot_checks: Annotated[
        int, typer.Option(min=0, help="Random orders that the result must pass at the end.")
    ] = 12,
) -> None:
    """Try a plan's doubtful edges the other way round in a sandbox, and keep those that matter."""
    from executors.backends import BackendSpec
    from executors.engine.limits import Limiter
    from executors.engine.spec import RunSpec
    from executors.engine.virtual_time import run_in_virtual_time
    from executors.job import check_cloud_plan
    from executors.probing.prober import Prober
    from executors.probing.sandbox import Sandbox
    from harness.datasets.plans import load_plan
    from harness.report.plan import save_plan

    target = BackendSpec(
        backend or "sim", endpoint, region, options.read_seed(seed), faults, time_scale=1
    )
    journals = (out / "runs").resolve() if target.is_cloud else None
    slots = options.read_assignments(assignments)
    spec = RunSpec(
        load_plan(plan, request), target, slots=slots, journals=journals, request=request
    )
    if not backend:
        check_cloud_plan(spec, target.registry(spec.tools))
    with stdout_to_stderr():  # a Python backend may print, and standard output is ours
        sandbox = Sandbox(spec, reset)
        simulated = sandbox.isolated  # then no call is real, and no time need be
        if not simulated:
            sandbox.limiter = Limiter(options.read_limits(rates, None, sandbox.registry))
        if target.is_cloud:
            options.confirm(f"This runs the plan up to {trials} times on {target.name}.", yes)
        if not sandbox.can_reset:
            _warn("There is no reset(): one trial's leftovers can hide a dependency from the next.")
        out.mkdir(parents=True, exist_ok=True)
        prober = Prober(sandbox, spot_checks=spot_checks)
        prober.keep_in(out, resume=resume)
        sound = (run_in_virtual_time if simulated else asyncio.run)(
            _drive(prober, trials, parallel)
        )

    probed = prober.plan()
    for note in save_plan(out, probed)[1]:
        _warn(note)
    _show(probed.diagnostics["probe"], out, stderr=as_json)
    if as_json:
        print(json.dumps(probed.to_dict()))
    raise typer.Exit(int(not sound or not prober.search.successes))


async def _drive(prober: "Prober", budget: int, parallel: int) -> bool:
    from executors.probing.sandbox import SandboxError

    try:
        with options.on_interrupt(prober.stop):
            async for record in prober.trials(budget, parallel):
                outcome = "success" if record["ok"] else record["error"]
                say(f"Trial {len(prober.records)}: {outcome}", stderr=True)
        if prober.sandbox.spec.backend.is_cloud:
            await prober.sandbox.reset()  # the last trial's resources cost money too
    except SandboxError as error:
        say(error, "red", stderr=True)
        return False
    finally:
        await prober.sandbox.close()
    return True


def _show(summary: dict[str, Any], out: Path, *, stderr: bool) -> None:
    def tell(text: str, style: str | None = None) -> None:
        say(text, style, stderr=stderr)

    for verb in ("removed", "added"):
        for before, after in summary[verb]:
            tell(f"{verb.title()}: {before} -> {after}")
    for moment in ("before", "after"):
        path = summary[f"critical_path_{moment}"]
        tell(f"Critical path {moment} ({path['seconds']:.3g} s): {' -> '.join(path['actions'])}")
    if summary["removed"] and not summary["verified"]:
        _warn(
            "There is no verify(), so probing found only what the backend enforces. A policy, such "
            "as a firewall rule before servers, may be among the removed relations: read them."
        )
    if summary["finished"]:
        tell(f"Every edge is settled, after {summary['trials']} trials.", "green")
    elif summary["successes"]:
        tell(
            f"Stopped after {summary['trials']} trials. Untested edges are kept; --resume goes on."
        )
    else:
        tell(f"None of {summary['trials']} trials succeeded, so the plan is unchanged.", "red")
    tell(f"Plan: {out / 'plan.json'}")


def _warn(text: str) -> None:
    say(f"Warning: {text}", "yellow", stderr=True)
