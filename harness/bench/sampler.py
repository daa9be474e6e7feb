"""The plain-NumPy sampler, the same one compiled, and the tuned one, on synthetic traces."""

import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bpop.inference.settings import SAMPLERS, Settings
from bpop.metrics import score
from bpop.order import PartialOrder
from bpop.traces.log import Log
from harness.bench import Table, in_fresh_process

EPSILON = 0.01
CASES = {
    12: "slb_ecs_rds",
    22: "srasearch",
    41: "epigenomics",
    100: "epigenomics:103",
    250: "epigenomics:255",
}
NUMPY_SECONDS = 5  # enough to time it; converging would take it hours


def compare_samplers(
    sizes: Iterable[int], seconds: float, announce: Callable[[str], object]
) -> Table:
    rows = []
    for size in sizes:
        truth, log = in_fresh_process(_case, size)
        announce(f"{len(truth.actions)} actions")
        own = [
            in_fresh_process(_measure, name, truth, log, seconds)
            for name in ("numpy", *SAMPLERS[::-1])
        ]
        rows += [row | {"× numpy": row["iterations/s"] / own[0]["iterations/s"]} for row in own]
    return Table(f"Rates are per core. Four chains get {seconds:g} s to converge.", rows)


def _case(size: int) -> tuple[PartialOrder, Log]:
    """Traces to an IP-Cov of 0.95 or, for the large cases, 50 with 1 % noise."""
    from harness.datasets import load_scenario
    from harness.datasets.protocols import TraceSet

    scenario = load_scenario(CASES[size])
    if size < 100:
        return scenario.truth, TraceSet(scenario, "wfcommons", 0, target=0.95).log
    return scenario.truth, TraceSet(scenario, "noise", 0, size=50, noise=0.01).log


def _measure(sampler: str, truth: PartialOrder, log: Log, seconds: float) -> dict[str, Any]:
    import resource

    figures = (
        _plain(log, min(seconds, NUMPY_SECONDS))
        if sampler == "numpy"
        else _compiled(sampler, truth, log, seconds)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    blank = dict.fromkeys(("iterations/s", "ESS/s", "converged in s", "R-hat", "F1"))
    megabytes = peak // (2**20 if sys.platform == "darwin" else 2**10)
    return (
        {"actions": len(log.actions), "sampler": sampler} | blank | figures | {"peak MB": megabytes}
    )


def _plain(log: Log, seconds: float) -> dict[str, Any]:
    from bpop.inference.reference import chain

    runs = [
        run for run, count in zip(log.orders, log.weights, strict=True) for _ in range(int(count))
    ]
    states = chain(len(log.actions), runs, EPSILON, np.random.default_rng(0))
    next(states)
    started, iterations = time.process_time(), 0
    while time.process_time() - started < seconds:
        next(states)
        iterations += 1
    return {"iterations/s": iterations / (time.process_time() - started)}


def _compiled(sampler: str, truth: PartialOrder, log: Log, seconds: float) -> dict[str, Any]:
    from bpop.inference.sampling import sample

    sample(Log.of([["a", "b"]]), Settings(sampler=sampler, iterations=1))  # compiles and imports
    clock, processor = time.perf_counter(), time.process_time()
    posterior = sample(log, Settings(sampler=sampler, epsilon=EPSILON, seconds=seconds))
    clock, processor = time.perf_counter() - clock, time.process_time() - processor
    found = posterior.diagnostics
    return {
        "iterations/s": found.iterations * found.chains / processor,
        "ESS/s": found.ess / processor,
        "converged in s": clock if found.converged else None,
        "R-hat": found.rhat,
        "F1": score(posterior.order("threshold"), truth, log).f1,
    }
