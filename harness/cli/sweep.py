"""`bpop sweep` and `bpop ui`."""

import os
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from bpop.errors import InputError
from harness.cli.shell import JsonFlag, progress_bar, say, show_table

MAX_LINKS = 10
LOG_SECONDS = 15  # between lines of progress, where there is no terminal for a bar


def sweep(
    config: Annotated[str, typer.Argument(help="A YAML file, or a bundled name such as cloud.")],
    overrides: Annotated[list[str] | None, typer.Argument(help="Settings as key=value.")] = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Set earlier results aside and start over.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run an experiment grid on Ray, into MLflow and a report. Running it again resumes it."""
    from harness.config import load_config

    loaded = load_config(config, overrides)
    from harness.runner import run_sweep

    started = logged = time.monotonic()
    with progress_bar() as bar:
        task = bar.add_task("Preparing", total=None)

        def progress(stage: str, done: int, total: int) -> None:
            nonlocal logged
            bar.update(
                task, description=f"{stage}: {done}/{total} jobs", completed=done, total=total
            )
            if bar.disable and done and time.monotonic() - logged > LOG_SECONDS:
                logged = time.monotonic()
                left = (logged - started) * (total - done) / done
                say(f"{stage}: {done}/{total} jobs, about {left:.0f} s left", stderr=True)

        try:
            finished = run_sweep(loaded, fresh=fresh, progress=progress)
        except KeyboardInterrupt:
            say("Interrupted. Run the same command to go on.", "yellow", stderr=True)
            raise

    from harness.agents.jobs import passed_over
    from harness.report import cell_text
    from harness.results import caveats, summarise

    results, summary = finished.results, summarise(finished.results)
    table = summary.reset_index()
    rows = ([*map(cell_text, row)] for row in table.itertuples(index=False))
    show_table(list(table.columns), rows, names=summary.index.nlevels, stderr=as_json)
    for line in (*passed_over(loaded), *caveats(results)):
        say(line, stderr=as_json)
    reused = f", reusing {finished.reused} finished jobs" if finished.reused else ""
    say(f"Took {time.monotonic() - started:.0f} s{reused}.", stderr=as_json)
    say(f"Report: {Path(loaded.output_dir, 'report.html')}", stderr=as_json)
    if finished.tracking_problem:
        warning = f"MLflow is behind ({finished.tracking_problem}). The next run logs the rest."
        say(warning, "yellow", stderr=True)
    elif not loaded.tracking_uri:
        say("Compare in MLflow: bpop ui", stderr=as_json)
    if as_json:
        print(results.to_json(orient="records"))
    raise typer.Exit(int((results.status == "failed").any()))


def ui(
    port: Annotated[int, typer.Option(min=1, max=65535)] = 5000,
    tracking_uri: Annotated[
        str | None, typer.Option(help="A database other than the one in mlruns/.")
    ] = None,
) -> None:
    """Open MLflow's UI on the sweeps run from this folder."""
    from harness.overview import links
    from harness.tracking import resolve_uri, sqlite_file

    uri = resolve_uri(tracking_uri)
    if (database := sqlite_file(uri)) and not database.exists():
        raise InputError(f"{database}: no sweep has been logged here; try `bpop sweep smoke`")
    say(f"MLflow will be at http://127.0.0.1:{port} in a few seconds. Ctrl-C stops it.")
    for name, path in list(links(uri).items())[:MAX_LINKS] if database else ():
        say(f"Compare the methods of {name}: http://127.0.0.1:{port}{path}")
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")  # a dozen idle processes
    server = ["server", "--backend-store-uri", uri, "--host", "127.0.0.1", "--port", str(port)]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", *server, "--workers", "1"])
