"""What Ray, MLflow and the report cost, against the same chains in a bare process pool."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from harness.bench import Table, fresh_processes, in_fresh_process
from harness.config import Config
from harness.grid import Job, expand

WORKERS = 2


def compare_sweeps(cells: int, iterations: int, announce: Callable[[str], object]) -> Table:
    config = Config(
        name="bench",
        scenarios=["slb_ecs_rds"],
        seeds=list(range(cells)),
        methods=["bpop"],
        iterations=iterations,
    )
    jobs = expand(config)
    in_fresh_process(_chains_alone, jobs[0])  # fills the cache of compiled code

    announce("bare pool")
    started = time.perf_counter()
    with fresh_processes(WORKERS) as pool:
        cell_seconds = sum(pool.map(_chains_alone, jobs)) / cells
    bare = time.perf_counter() - started
    rows: list[dict[str, Any]] = [
        {"runner": "bare pool", "workers": WORKERS, "cells": cells, "seconds": bare}
    ]
    for workers in (WORKERS, 1):
        announce(f"harness, {workers} of {WORKERS} workers")
        share = cells * workers // WORKERS  # the same work per worker, so start-up weighs the same
        seconds, driver = in_fresh_process(
            _harness, replace(config, seeds=config.seeds[:share]), workers
        )
        rows.append(
            {"runner": "harness", "workers": workers, "cells": share, "seconds": seconds}
            | {"× bare throughput": share / seconds / (cells / bare), "driver s/cell": driver}
            | {"workers one driver feeds": int(cell_seconds / driver)}
        )
    return Table(f"Cells of {cell_seconds:.1f} s each. Start-up and the report are included.", rows)


def _chains_alone(job: Job) -> float:
    from bpop.inference.chain import Problem
    from bpop.inference.sampling import begin, finish, proceed
    from harness.work import settings_of

    problem = Problem(job.traces.log, settings_of(job))
    sampling = begin(problem)
    while not sampling.stopped:
        sampling = proceed(problem, sampling)
    return finish(problem, sampling).diagnostics.seconds


def _harness(config: Config, workers: int) -> tuple[float, float]:
    """Seconds in all, and the driver's processor seconds per cell once it is under way."""
    started, spent = time.perf_counter(), []
    from harness.runner import run_sweep

    def note(stage: str, done: int, total: int) -> None:
        if stage == "Running" and done >= total // 2:
            spent.append(time.process_time())

    with tempfile.TemporaryDirectory() as folder:
        config.output_dir, config.tracking_uri = folder, f"sqlite:///{folder}/mlflow.db"
        config.ray.workers = workers
        run_sweep(config, progress=note)
    return time.perf_counter() - started, (spent[-1] - spent[0]) / (len(spent) - 1)
