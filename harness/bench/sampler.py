"""The samplers side by side on synthetic runs: their speed, and what they find."""

import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from bpop.inference.metrics import score
from bpop.inference.settings import Settings
from bpop.order import PartialOrder
from bpop.traces.log import Log
from bpop.traces.synthetic import random_habit, random_run
from harness.bench import Table, in_fresh_process

EPSILON = 0.01
CASES = {
    12: "slb_ecs_rds",
    22: "srasearch",
    41: "epigenomics",
    100: "epigenomics:103",
    246: "montage:255",
    250: "epigenomics:255",
    1000: "epigenomics:1000",
}
RUNS = ("uniform", "successor", "habit")  # how a run chooses among the actions that are ready
SCRAMBLED = "graph, scrambled"  # names that suggest no kinds
NUMPY_SECONDS = 5  # enough to time it; converging would take it hours
NUMPY_ACTIONS = 300  # beyond which one iteration takes longer than that
COLUMNS = ("iterations/s", "ESS/s", "converged in s", "R-hat", "F1", "missed", "safe missed")


def compare_samplers(
    sizes: Iterable[int],
    seconds: float,
    announce: Callable[[str], object],
    runs: Iterable[str] = ("uniform",),
) -> Table:
    rows = []
    for size, manner in product(sizes, runs):
        truth, log = in_fresh_process(_case, size, manner)
        announce(f"{len(truth.actions)} actions, {manner} runs")
        label = {"actions": len(truth.actions), "runs": manner}
        own = {
            name: in_fresh_process(_measure, name, truth, log, seconds)
            for name in _contenders(size, manner)
        }
        for name, figures in own.items():
            rate = figures["iterations/s"]
            ratio = rate / own["numpy"]["iterations/s"] if rate and "numpy" in own else None
            rows.append(label | {"sampler": name} | figures | {"× numpy": ratio})
    title = (
        f"Synthetic runs. Rates are per core, and four chains get {seconds:g} s to converge. "
        "F1 and missed dependencies are those of `threshold`."
    )
    return Table(title, rows)


def _contenders(size: int, manner: str) -> list[str]:
    if manner != "uniform":  # `paper` has the posterior of `tuned`, and these runs test models
        return ["tuned", "graph", "intersection"]
    plain = ["numpy"] if size <= NUMPY_ACTIONS else []
    return [*plain, "paper", "tuned", "graph", SCRAMBLED, "intersection"]


def _case(size: int, manner: str) -> tuple[PartialOrder, Log]:
    """50 runs with 1 % noise or, for small uniform cases, clean runs to an IP-Cov of 0.95."""
    from harness.datasets import load_scenario
    from harness.datasets.protocols import TraceSet

    scenario = load_scenario(CASES[size])
    truth = scenario.truth
    if manner == "uniform" and size < 100:
        return truth, TraceSet(scenario, "wfcommons", 0, target=0.95).log
    if manner == "uniform":
        return truth, TraceSet(scenario, "noise", 0, size=50, noise=EPSILON).log
    rng = np.random.default_rng(0)
    beta, habit = (1.0, None) if manner == "successor" else (0.0, random_habit(truth, rng))
    runs = (random_run(truth, rng, EPSILON, beta=beta, habit=habit) for _ in range(50))
    return truth, Log.of(runs, truth.actions)


def _measure(contender: str, truth: PartialOrder, log: Log, seconds: float) -> dict[str, Any]:
    import resource

    if contender == "numpy":
        figures = _plain(log, min(seconds, NUMPY_SECONDS))
    elif contender == "intersection":
        figures = _intersection(truth, log)
    else:
        figures = _compiled(contender, truth, log, seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak // (2**20 if sys.platform == "darwin" else 2**10)
    return dict.fromkeys(COLUMNS) | figures | {"peak MB": megabytes}


def _intersection(truth: PartialOrder, log: Log) -> dict[str, Any]:
    from harness.baselines.pairwise import intersection

    scores = score(intersection(log), truth, log)
    return {"F1": scores.f1, "missed": scores.missed}


def _plain(log: Log, seconds: float) -> dict[str, Any]:
    from bpop.inference.latent.reference import chain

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


def _compiled(contender: str, truth: PartialOrder, log: Log, seconds: float) -> dict[str, Any]:
    from bpop.inference.sampling import sample

    sampler, seen = contender, log
    if contender == SCRAMBLED:
        numbers = np.random.default_rng(0).permutation(len(log.actions))
        sampler, seen = "graph", replace(log, actions=tuple(f"task{n}" for n in numbers))
    sample(Log.of([["a", "b"]]), Settings(sampler=sampler, iterations=1))  # compiles and imports
    clock, processor = time.perf_counter(), time.process_time()
    posterior = sample(seen, Settings(sampler=sampler, epsilon=EPSILON, seconds=seconds))
    clock, processor = time.perf_counter() - clock, time.process_time() - processor
    posterior, found = replace(posterior, log=log), posterior.diagnostics
    scores = score(posterior.order("threshold"), truth, log)
    return {
        "iterations/s": found.iterations * found.chains / processor,
        "ESS/s": found.ess / processor,
        "converged in s": clock if found.converged else None,
        "R-hat": found.rhat,
        "F1": scores.f1,
        "missed": scores.missed,
        "safe missed": score(posterior.order("safe"), truth, log).missed,
    }
