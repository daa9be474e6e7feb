"""What a worker does with a job. Nothing here knows of Ray, or touches the sweep's folder."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from bpop.errors import InputError
from bpop.explanation import draw
from bpop.inference.chain import Problem
from bpop.inference.checkpoint import load_checkpoint, save_checkpoint
from bpop.inference.latent.metropolis import VARIABLES
from bpop.inference.metrics import score
from bpop.inference.posterior import Posterior
from bpop.inference.sampling import begin, finish, proceed, run_on, sample
from bpop.inference.settings import Settings
from bpop.order import PartialOrder
from bpop.traces.log import Log
from harness import simulated
from harness.agents import methods
from harness.agents.fold_jobs import FoldJob
from harness.agents.jobs import AgentJob
from harness.baselines import OutOfReach, mining, pairwise
from harness.baselines.queue_jump import queue_jump
from harness.config import PROBERS, REGISTRY
from harness.grid import POSTERIORS, Job
from harness.outcome import POSTERIOR, Estimate, Outcome, Paused, Series

HISTORY_POINTS = 25
RIGHT, EXTRA, MISSED, IMPLIED = "#15803d", "#ea580c", "#dc2626", "#94a3b8"

_BASELINES = {
    "majority": pairwise.majority,
    "intersection": pairwise.intersection,
    "inductive": mining.inductive,
    "heuristics": mining.heuristics,
}


def perform(
    job: Job | AgentJob | FoldJob, checkpoint: bytes | None = None, seconds: float = np.inf
) -> Outcome | Paused:
    """Do `job`. Chains go on from `checkpoint`, and pause again after about `seconds`."""
    try:
        if isinstance(job, AgentJob | FoldJob):
            return methods.perform(job)
        if job.has_chains:
            return _infer(job, checkpoint, seconds)
        return _refine(job) if job.task in PROBERS else _baseline(job)
    except OutOfReach as reason:
        return Outcome("skipped", str(reason))
    except Exception as error:
        return Outcome("failed", f"{type(error).__name__}: {error}")


def settings_of(job: Job) -> Settings:
    names = (field.name for field in fields(Settings) if field.name != "seed")
    return Settings(seed=job.seed, **{name: job.options[name] for name in names})


def _infer(job: Job, checkpoint: bytes | None, seconds: float) -> Outcome | Paused:
    problem = Problem(job.traces.log, settings_of(job))
    with _scratch_file(checkpoint) as path:
        try:
            sampling = load_checkpoint(path) if checkpoint else begin(problem)
        except InputError:  # a damaged checkpoint costs only time: the chain comes out the same
            sampling = begin(problem)
        pause_at, cap = sampling.seconds + seconds, job.options.get("max_iterations", 0)
        while not (sampling := run_on(problem, proceed(problem, sampling), cap)).stopped:
            if sampling.seconds >= pause_at:
                save_checkpoint(sampling, path)
                return Paused(path.read_bytes())
        posterior = finish(problem, sampling)
        posterior.save(path)
        files = {POSTERIOR: path.read_bytes()}

    found = posterior.diagnostics
    shared = {name: float(getattr(found, name)) for name in ("converged", "rhat", "ess", "seconds")}
    shared |= {"disagreement": found.disagreement, "iterations": found.iterations}
    estimates = {}
    for method, estimator in POSTERIORS[job.task].items():
        order = posterior.order(estimator, job.options["alpha"])
        by_alpha = _by_alpha(job, posterior) if estimator == "threshold" else {}
        estimates[method] = _assess(job, order, shared | by_alpha, _history(posterior))
        files |= _picture(job, method, order)
    return Outcome("done", found.verdict, estimates, files)


def _baseline(job: Job) -> Outcome:
    method = _prepare_baseline(job)
    method(Log.of([["a", "b"]]))  # importing and compiling are no part of a method's time
    log, started = job.traces.log, time.perf_counter()
    order = method(log)
    estimate = _assess(job, order, {"seconds": time.perf_counter() - started})
    return Outcome("done", "", {job.task: estimate}, _picture(job, job.task, order))


def _refine(job: Job) -> Outcome:
    traces, started = job.traces, time.perf_counter()
    # The same seed for every method, so that all start from the same plan.
    settings = replace(settings_of(job), seed=traces.seed)
    start = sample(traces.log, settings).order("safe", job.options["alpha"])
    probed = simulated.refine(
        job.task, traces.scenario, start, traces.runs, job.options["trials"], job.seed
    )
    measured = {"trials": probed.trials, "seconds": time.perf_counter() - started}
    estimate = _assess(job, probed.order, measured, probed.series)
    return Outcome("done", "", {job.task: estimate}, _picture(job, job.task, probed.order))


def _prepare_baseline(job: Job) -> Callable[[Log], PartialOrder]:
    if job.task == "queue_jump":
        options = {name: job.options[name] for name in ("iterations", "max_subsets", "alpha")}
        return partial(queue_jump, seed=job.seed, **options)
    if job.task == REGISTRY:
        return lambda _: simulated.registry_order(job.traces.scenario)
    return _BASELINES[job.task]


def _assess(
    job: Job, order: PartialOrder, measured: dict[str, float], series: Series | None = None
) -> Estimate:
    traces = job.traces
    metrics = score(order, traces.scenario.truth, traces.log)._asdict() | traces.describe()
    if "execution" in job.options:
        metrics |= simulated.execute(traces.scenario, order, job.options["execution"], job.seed)
    return Estimate(order.edges, metrics | measured, series or {})


def _by_alpha(job: Job, posterior: Posterior) -> dict[str, float]:
    metrics: dict[str, float] = {}
    for alpha in job.options["alphas"]:
        found = score(posterior.order("threshold", alpha), job.traces.scenario.truth, posterior.log)
        metrics |= {
            f"with_alpha_{alpha:g}/f1": found.f1,
            f"with_alpha_{alpha:g}/missed": found.missed,
        }
    return metrics


def _history(posterior: Posterior) -> Series:
    """The first chain, thinned to a few points."""
    values = posterior.history[0]
    draws = np.unique(np.linspace(0, len(values) - 1, HISTORY_POINTS).astype(int)).tolist()
    per_draw = posterior.diagnostics.iterations // len(values)
    return {
        f"mcmc/{name}": [(draw * per_draw, float(values[draw, column])) for draw in draws]
        for column, name in enumerate(VARIABLES)
        if name in posterior.diagnostics.variables
    }


def _picture(job: Job, method: str, order: PartialOrder) -> dict[str, bytes]:
    """The estimate laid over the truth."""
    truth = job.traces.scenario.truth
    true, found = set(truth.edges), set(order.edges)
    if len(true | found) > draw.MAX_DRAWN_EDGES:
        return {}

    def arrow(edge: tuple[str, str]) -> draw.Arrow:
        if edge in found:
            return draw.Arrow(*edge, colour=RIGHT if edge in true else EXTRA)
        return draw.Arrow(*edge, colour=IMPLIED if order.precedes(*edge) else MISSED, dashed=True)

    return {f"{method}.svg": draw.to_svg(truth.actions, map(arrow, sorted(true | found))).encode()}


@contextmanager
def _scratch_file(content: bytes | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scratch.npz")
        path.write_bytes(content or b"")
        yield path
