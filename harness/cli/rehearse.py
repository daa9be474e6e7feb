"""`bpop rehearse`."""

import asyncio
import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from harness.cli import options
from harness.cli.plan_view import (
    GroupBy,
    Ignored,
    Keep,
    Reads,
    Writes,
    announce,
    check_keep,
    folders_for,
    keeping_rules,
    publish,
)
from harness.cli.reading import LogFiles, Reading, reads_logs
from harness.cli.shell import JsonFlag, progress_bar, say, stdout_to_stderr

if TYPE_CHECKING:
    from bpop.traces.model import Traces
    from executors.rehearsal.rehearser import Rehearsed
    from executors.rehearsal.session import Setup

MAX_SHOWN = 10


@reads_logs
def rehearse(
    files: LogFiles,
    backend: Annotated[str, typer.Option(help="The sandbox: python:FILE or mcp:TARGET.")],
    out: Annotated[Path, typer.Option(help="For the plan, its report and the trials.")] = Path(
        "results/rehearse"
    ),
    reset: Annotated[
        Path | None, typer.Option(help="A Python file with reset(case) and verify().")
    ] = None,
    trials: Annotated[int, typer.Option(min=1, help="The most trials to run.")] = 20_000,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the trials in --out.")
    ] = False,
    yes: options.Yes = False,
    as_json: JsonFlag = False,
    ignore: Ignored = None,
    reads: Reads = None,
    writes: Writes = None,
    rate: Annotated[float | None, typer.Option(min=0.001, help="Calls per second.")] = None,
    timeout: Annotated[float, typer.Option(min=0.001, help="Seconds for one call.")] = 300,
    seed: Annotated[int, typer.Option(help="For the sampler.")] = 0,
    endpoint: options.Endpoint = None,
    region: options.Region = None,
    *,
    group_by: GroupBy = None,
    keep: Keep = None,
    reading: Reading,
) -> None:
    """Replay the logged cases in a sandbox, and learn which writes are needed, and when."""
    from bpop.learning.options import Options
    from bpop.learning.replay import check
    from executors.probing.hooks import SandboxError
    from executors.rehearsal.session import Setup

    check_keep(keep, group_by)
    traces = reading.read(files)
    for note in traces.notes:
        say(note, stderr=True)
    kinds: dict[str, Any] = {"ignore": ignore or (), "reads": reads or (), "writes": writes or ()}
    setup = Setup(
        hooks=reset,
        trials=trials,
        out=out,
        resume=resume,
        learning=Options(marks=reading.marks, **kinds),
        seed=seed,
        rate=rate,
        timeout=timeout,
        endpoint=endpoint,
        region=region,
        group_by=group_by,
    )
    try:
        with stdout_to_stderr():
            found = asyncio.run(_drive(traces, backend, setup, yes))
    except SandboxError as error:
        say(f"{error}. The trials so far are kept; --resume goes on.", "red", stderr=True)
        raise typer.Exit(1) from None
    for name, folder in folders_for(out, list(found)).items():
        brief = announce(group_by, name, len(found))
        replay = partial(check, traces=traces, **kinds)
        plan = keeping_rules(found[name].plan, folder, keep, replay)
        found[name] = found[name]._replace(plan=plan)
        publish(folder, *found[name], stderr=as_json, brief=brief)
        _show(found[name].plan.diagnostics["rehearsal"], stderr=as_json, brief=brief)
    plans = {name: own.plan.to_dict() for name, own in found.items()}
    if as_json:
        print(json.dumps(plans if group_by else plans[""]))
    summaries = [own.plan.diagnostics["rehearsal"] for own in found.values()]
    raise typer.Exit(int(all(own["finished"] and not own["passed"] for own in summaries)))


async def _drive(
    traces: "Traces", backend: str, setup: "Setup", yes: bool
) -> dict[str, "Rehearsed"]:
    from executors.rehearsal.session import prepare

    async with prepare(traces, backend, setup) as session:
        if session.stage.backend.is_cloud:
            options.confirm(f"This makes up to {setup.trials:,} trials on {backend}.", yes)
        with progress_bar() as bar, options.on_interrupt(session.stop):
            task = bar.add_task("Rehearsing", total=None)
            session.stage.on_trial = lambda n: bar.update(task, description=f"Trial {n:,}")
            found = await session.run_all()
    for note in session.notes:
        say(note, "yellow", stderr=True)
    return found


def _show(summary: dict[str, Any], *, stderr: bool, brief: bool) -> None:
    from bpop.traces.model import listed

    def tell(text: str, style: str | None = None) -> None:
        say(text, style, stderr=stderr)

    if needless := [f"{tool} ({runs})" for tool, runs in summary["needless"].items()]:
        tell(f"Writes found needless, in so many runs: {listed(needless, 30)}.")
    if summary["unreplayable"]:
        tell(
            f"These successful runs fail when replayed: {listed(summary['unreplayable'])}.",
            "yellow",
        )
    for case, how in list(summary["failing"].items())[: 0 if brief else MAX_SHOWN]:
        tell(f"Still fails {case}: {how}", "yellow")
    if summary["finished"]:
        passes = f"The plan passes {summary['passed']} of {summary['cases']} logged cases"
        tell(
            f"{passes}, after {summary['trials']:,} trials.",
            "red" if summary["failing"] else "green",
        )
    else:
        tell(f"Stopped after {summary['trials']:,} trials; --resume goes on, with more --trials.")
