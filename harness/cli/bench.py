"""`bpop bench`."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bpop.errors import unknown
from harness.cli.shell import JsonFlag, new_app, say, show_table

if TYPE_CHECKING:
    from harness.bench import Table

app = new_app(help="Measure speed against baselines, in one run.", no_args_is_help=True)


@app.command()
def sampler(
    size: Annotated[
        list[int] | None, typer.Option(help="Only 12, 22, 41, 100, 246, 250 or 1000.")
    ] = None,
    seconds: Annotated[float, typer.Option(min=0.1, help="For each sampler to converge.")] = 30,
    as_json: JsonFlag = False,
    runs: Annotated[
        list[str] | None, typer.Option(help="Only runs drawn by uniform, successor or habit.")
    ] = None,
) -> None:
    """Plain NumPy and the three compiled samplers: speed and accuracy. About half an hour."""
    from harness.bench.sampler import CASES, RUNS, compare_samplers

    for stranger in set(size or ()) - set(CASES):
        raise unknown("size", stranger, map(str, CASES))
    for manner in set(runs or ()) - set(RUNS):
        raise unknown("kind of runs", manner, RUNS)
    _show([compare_samplers(size or CASES, seconds, _announce, runs or RUNS)], as_json)


@app.command()
def prior(
    family: Annotated[
        list[str] | None, typer.Option(help="Only these shapes of graph, or wfcommons recipes.")
    ] = None,
    size: Annotated[
        list[int] | None, typer.Option(min=4, max=1000, help="In place of 40, 100 and 250.")
    ] = None,
    only: Annotated[list[str] | None, typer.Option(help="Only named, unnamed or plain.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the graphs and their runs.")] = 0,
    plot: Annotated[Path | None, typer.Option(help="Draw the calibration to this SVG.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """The graph prior beside the plain one: accuracy, calibration and time. About six minutes."""
    from bpop.files.storage import write_file
    from harness.bench import prior as bench

    for stranger in set(family or ()) - set(bench.FAMILIES):
        raise unknown("family", stranger, bench.FAMILIES)
    for stranger in set(only or ()) - set(bench.CONTENDERS):
        raise unknown("prior", stranger, bench.CONTENDERS)
    accuracy, calibration = bench.compare_priors(
        family or bench.FAMILIES, size or bench.SIZES, only or bench.CONTENDERS, seed, _announce
    )
    _show([accuracy, calibration], as_json)
    if plot:
        write_file(plot, bench.calibration_plot(calibration))


@app.command()
def executor(
    repeats: Annotated[int, typer.Option(min=1, help="Of each makespan.")] = 5,
    as_json: JsonFlag = False,
) -> None:
    """Makespan against other schedulers, then throughput. About four minutes."""
    from harness.bench.executor import compare_executors

    _show(compare_executors(repeats, _announce), as_json)


@app.command()
def sweep(
    cells: Annotated[int, typer.Option(min=8)] = 96,
    iterations: Annotated[
        int, typer.Option(min=1, help="Per chain; four chains a cell.")
    ] = 4_000_000,
    as_json: JsonFlag = False,
) -> None:
    """The harness against a bare process pool, and two workers against one. About 11 minutes."""
    from harness.bench.sweep import compare_sweeps

    _show([compare_sweeps(cells, iterations, _announce)], as_json)


@app.command()
def learning(
    logs: Annotated[
        Path | None, typer.Argument(help="Logs to check on held-out tasks, in place of the timing.")
    ] = None,
    task_field: Annotated[str, typer.Option(help="The field that names a task.")] = "task_id",
    as_json: JsonFlag = False,
) -> None:
    """The speed of learning and of choosing a plan; or plans against tasks they have not seen."""
    from harness.bench.learning import by_task, choosing, scaling

    _show([by_task(logs, task_field)] if logs else [scaling(), choosing()], as_json)


@app.command()
def proxy(
    logs: Annotated[
        Path | None, typer.Argument(help="Conversations to replay reading ahead on, in its place.")
    ] = None,
    task_field: Annotated[str, typer.Option(help="The field that names a task.")] = "task_id",
    as_json: JsonFlag = False,
) -> None:
    """The proxy's delay and memory, and how it promotes plans. About three minutes."""
    from harness.bench.proxy import measure_proxy
    from harness.bench.reading_ahead import replay_reads

    _show([replay_reads(logs, task_field)] if logs else measure_proxy(_announce), as_json)


def _announce(stage: str) -> None:
    say(f"Measuring: {stage}", stderr=True)


def _show(tables: Iterable["Table"], as_json: bool) -> None:
    from harness.report import cell_text

    if as_json:
        return print(json.dumps([table._asdict() for table in tables]))
    for title, rows in tables:
        header = list(dict.fromkeys(key for row in rows for key in row))
        say(f"\n{title}")
        show_table(header, ([cell_text(row.get(key)) for key in header] for row in rows))
    return None
