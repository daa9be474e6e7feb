"""Running several chains until they converge or the plan settles, or their iterations or time end.

`Sampling` is a value too. `proceed` takes it at most about a second further, so a caller can stop,
show progress or write a checkpoint between any two calls. The draws are judged at fixed numbers of
sweeps, so a seed gives one result on any machine unless the time budget cuts in.
"""

import math
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from bpop.inference import jams
from bpop.inference.bits import Bits
from bpop.inference.chain import Chain, Problem, advance, new_chain
from bpop.inference.diagnostics import MIN_ESS, Diagnostics, Stop, diagnose, settled, statistics
from bpop.inference.graph import sampler as graph
from bpop.inference.latent import tuned
from bpop.inference.posterior import Posterior
from bpop.inference.settings import Settings
from bpop.traces.log import Log

STEP_SECONDS = 0.25
LONGEST_STEP = 1.0  # later steps are longer, since each must first restore its chains
CHECK_GROWTH = 1.2
LEAST_SWEEPS = 16
CHEAP_WORK = 500_000  # small problems get about this many iterations, needed or not
PATIENCE = (
    2_000_000  # iterations that `graph` chains get to converge, before a settled plan will do
)

Mapper = Callable[[Callable[[Chain], Chain], Iterable[Chain]], Iterable[Chain]]


@dataclass(frozen=True)
class Sampling:
    chains: tuple[Chain, ...]
    warm_up: int  # sweeps
    milestone: int  # the sweep at which to check convergence, or to stop
    seconds: float = 0.0
    stopped: Stop | None = None

    @property
    def sweeps(self) -> int:
        return self.chains[0].sweeps


def sample(
    log: Log, settings: Settings, on_progress: Callable[[float], object] | None = None
) -> Posterior:
    """Infer on this machine's cores, reporting the share done. Ctrl-C returns what there is."""
    return solve(Problem(log, settings), on_progress)


def solve(problem: Problem, on_progress: Callable[[float], object] | None = None) -> Posterior:
    sampling = begin(problem)
    with ThreadPoolExecutor(min(problem.settings.chains, os.cpu_count() or 1)) as threads:
        try:
            while not sampling.stopped:
                sampling = proceed(problem, sampling, threads.map)
                if on_progress:
                    on_progress(share_done(problem, sampling))
        except KeyboardInterrupt:
            if not sampling.sweeps:
                raise
            sampling = replace(sampling, stopped=sampling.stopped or "interrupted")
    return finish(problem, sampling)


def begin(problem: Problem) -> Sampling:
    settings = problem.settings
    chains = tuple(new_chain(problem, number) for number in range(settings.chains))
    if settings.iterations:
        sweeps = max(math.ceil(settings.iterations / problem.sweep_length), LEAST_SWEEPS)
        return Sampling(chains, warm_up=sweeps // 2, milestone=sweeps)
    if settings.sampler == "graph":
        patience = math.ceil(PATIENCE / problem.sweep_length)
        first = min(max(patience, 2 * graph.WARM_UP), 2 * graph.WARM_UP + MIN_ESS)
        return Sampling(chains, max(graph.WARM_UP, first // 3), milestone=first)
    warm_up = tuned.warm_up_length(problem.size) // problem.sweep_length
    cheap = CHEAP_WORK // (problem.sweep_length + len(problem.steps.runs))
    return Sampling(chains, warm_up, milestone=warm_up + max(warm_up // 2, MIN_ESS, cheap))


def proceed(problem: Problem, sampling: Sampling, mapper: Mapper = map) -> Sampling:
    advance(problem, sampling.chains[0], 0, 0)  # compiling and importing stay off the clock
    statistics()
    started = time.perf_counter()
    seconds = min(max(sampling.seconds / 10, STEP_SECONDS), LONGEST_STEP)
    pace = int(seconds * sampling.sweeps / sampling.seconds) if sampling.seconds else 0
    sweeps = max(1, min(pace, 8 * sampling.sweeps, problem.capacity))
    sweeps = min(sweeps, sampling.milestone - sampling.sweeps)
    chains = mapper(
        lambda chain: advance(problem, chain, sweeps, sampling.warm_up), sampling.chains
    )
    later = _check(problem, replace(sampling, chains=tuple(chains)))
    return _ration(problem, replace(later, seconds=later.seconds + time.perf_counter() - started))


def run_on(problem: Problem, sampling: Sampling, most_iterations: int) -> Sampling:
    """Go on where the iterations ended before the chains converged, up to a cap per chain."""
    most = most_iterations // problem.sweep_length
    if sampling.stopped != "iterations" or sampling.sweeps >= most:
        return sampling
    if _diagnose(problem, sampling).converged:
        return sampling
    later = _try_again(problem, sampling, spent=sampling.sweeps / most)
    return replace(later, milestone=min(later.milestone, most), stopped=None)


def finish(problem: Problem, sampling: Sampling) -> Posterior:
    history = np.stack([chain.history.values for chain in sampling.chains])
    orders = _orders(problem, sampling)
    return Posterior(problem.log, problem.settings, _diagnose(problem, sampling), history, orders)


def share_done(problem: Problem, sampling: Sampling) -> float:
    """Of the iterations or the time budget. Converging or settling may end the run sooner."""
    if problem.settings.iterations:
        return sampling.sweeps / sampling.milestone
    return min(1.0, sampling.seconds / problem.budget)


def _check(problem: Problem, sampling: Sampling) -> Sampling:
    """At a milestone, stop or set the next."""
    if sampling.sweeps < sampling.milestone:
        return sampling
    if problem.settings.iterations:
        return replace(sampling, stopped="iterations")
    if _diagnose(problem, sampling).converged:
        return replace(sampling, stopped="converged")
    patient = sampling.sweeps * problem.sweep_length < PATIENCE
    may_settle = problem.settings.sampler == "graph" and not patient
    if may_settle and settled(problem.log, _orders(problem, sampling)):
        return replace(sampling, stopped="settled")
    return _try_again(problem, sampling, share_done(problem, sampling))


def _try_again(problem: Problem, sampling: Sampling, spent: float) -> Sampling:
    """Set the next milestone. Jammed chains warm up again, if that leaves time to draw."""
    values = np.stack([chain.history.values[_kept(problem, sampling)] for chain in sampling.chains])
    if problem.settings.sampler == "tuned" and spent < 1 / 4 and jams.jammed(values):
        chains, warm_up = jams.regroup(sampling.chains, values), 2 * sampling.sweeps
        return replace(sampling, chains=chains, warm_up=warm_up, milestone=warm_up * 5 // 4)
    return replace(sampling, milestone=math.ceil(sampling.sweeps * CHECK_GROWTH))


def _ration(problem: Problem, sampling: Sampling) -> Sampling:
    """Keep to the time budget, and leave half of it for draws."""
    if problem.settings.iterations or sampling.stopped:
        return sampling
    spent = share_done(problem, sampling)
    if spent >= 0.5 and sampling.warm_up > sampling.sweeps:
        return replace(sampling, warm_up=sampling.sweeps, milestone=sampling.sweeps + MIN_ESS)
    return replace(sampling, stopped="time" if spent == 1 else None)


def _kept(problem: Problem, sampling: Sampling) -> slice:
    """The draws after burn-in: warm-up, or the first third of a run that went on much longer."""
    burn_in = max(sampling.warm_up, sampling.sweeps // 3)
    if burn_in >= sampling.sweeps:  # interrupted in warm-up, which is then all there is
        burn_in = sampling.sweeps // 2
    held = len(sampling.chains[0].history.values)
    return slice(min(math.ceil(burn_in / problem.stride(sampling.sweeps)), held - 1), None)


def _orders(problem: Problem, sampling: Sampling) -> Bits:
    return np.stack([chain.history.orders[_kept(problem, sampling)] for chain in sampling.chains])


def _diagnose(problem: Problem, sampling: Sampling) -> Diagnostics:
    kept = _kept(problem, sampling)
    diagnostics = diagnose(
        np.stack([chain.history.values[kept] for chain in sampling.chains]),
        _orders(problem, sampling),
        stopped=sampling.stopped or "converged",
        iterations=sampling.sweeps * problem.sweep_length,
        seconds=sampling.seconds,
    )
    warmed_up = sampling.sweeps > sampling.warm_up
    return replace(diagnostics, converged=diagnostics.converged and warmed_up)
