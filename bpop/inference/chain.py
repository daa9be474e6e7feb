"""A chain as a value: `advance` takes one and returns a later one, random state included.

Threads, Ray actors and checkpoints all drive that one function. Its result depends only on the
total number of sweeps, never on how they were divided among calls.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bpop.inference.bits import words_for
from bpop.inference.graph import sampler as graph
from bpop.inference.graph.screen import Screen, new_screen
from bpop.inference.graph.survey import surveyed
from bpop.inference.latent import paper, start, tuned
from bpop.inference.latent.choices import Steps, steps_of
from bpop.inference.latent.likelihood import new_likelihood
from bpop.inference.latent.metropolis import Draws, Free, Schedule, new_draws
from bpop.inference.latent.positions import Point, new_latent, point_of
from bpop.inference.settings import Settings, check_size
from bpop.order import PartialOrder
from bpop.traces.log import Log

MAX_DRAWS = 50_000
MAX_HISTORY_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Problem:
    """What all the chains of one inference share."""

    log: Log
    settings: Settings

    def __post_init__(self) -> None:
        check_size(self.size)
        if self.settings.sampler == "auto":
            sampler = best_sampler(self.log, self.settings)
            object.__setattr__(self, "settings", replace(self.settings, sampler=sampler))

    @property
    def size(self) -> int:
        return len(self.log.actions)

    @cached_property
    def steps(self) -> Steps:
        return steps_of(self.log)

    @cached_property
    def consensus(self) -> PartialOrder:
        return start.consensus(self.log, self.steps)

    @cached_property
    def model(self) -> graph.Model:
        return surveyed(self.log, graph.model_of(self.log))

    @property
    def free(self) -> Free:
        chosen = self.settings
        return Free(chosen.utility == "successor", chosen.epsilon == "infer", not chosen.dimensions)

    @property
    def sweep_length(self) -> int:
        if self.settings.sampler == "graph":
            return graph.sweep_length(self.size)
        return paper.SWEEP if self.settings.sampler == "paper" else tuned.sweep_length(self.size)

    @property
    def budget(self) -> float:
        """Seconds of sampling, where no number of iterations is given."""
        if self.settings.sampler == "graph":
            by_size = self.size / 2 + len(self.log.orders) / 1000
            return self.settings.seconds or min(max(by_size, 8.0), 90.0)
        by_size = min(self.size**2 / 30, 0.8 * self.size) + len(self.steps.runs) / 1000
        return self.settings.seconds or min(max(by_size, 8.0), 200.0)

    @property
    def capacity(self) -> int:
        """The most draws that a chain holds."""
        return min(MAX_DRAWS, MAX_HISTORY_BYTES // (8 * self.size * words_for(self.size)))

    def stride(self, sweeps: int) -> int:
        """After `sweeps`, a chain holds the draws of those sweeps that are multiples of this."""
        return 1 << (max(sweeps - 1, 0) // self.capacity).bit_length()


@dataclass(frozen=True)
class Chain:
    point: Point | graph.Graph
    tuning: tuple[np.ndarray, ...]  # the sampler's own arrays
    random: dict[str, Any]
    sweeps: int
    history: Draws


def best_sampler(log: Log, settings: Settings) -> str:
    """What `auto` means: `graph`, unless dimensions are asked for or there are very many runs.

    `tuned` merges the steps that runs share, and over few actions they share nearly all.
    """
    size, runs = len(log.actions), len(log.orders)
    merging_pays = (runs > 3_000 and size <= 30) or runs * size > graph.MAX_CELLS
    return "tuned" if settings.dimensions or merging_pays else "graph"


def new_chain(problem: Problem, number: int) -> Chain:
    settings = problem.settings
    rng = np.random.default_rng([settings.seed, number])
    point: Point | graph.Graph
    tuning: tuple[np.ndarray, ...]
    if settings.sampler == "graph":
        point = graph.Graph(problem.model.start, start.FIRST_EPSILON)
        tuning = new_screen(problem.model.runs)
    elif settings.sampler == "paper":
        point = start.from_prior(problem.size, settings.dimensions, rng)
        tuning = (paper.new_cycle(problem.size, problem.free),)
    else:
        point = start.near(problem.consensus, problem.log, settings.dimensions, rng)
        tuning = tuned.new_tuning(problem.log)
    if settings.epsilon != "infer":
        point = point._replace(epsilon=settings.epsilon)
    if isinstance(point, Point) and not problem.free.beta:
        point = point._replace(beta=0.0)
    return Chain(point, tuning, dict(rng.bit_generator.state), 0, new_draws(0, problem.size))


def advance(problem: Problem, chain: Chain, sweeps: int, warm_up: int) -> Chain:
    """`chain` after `sweeps` more. It adapts during its first `warm_up` sweeps, and never after."""
    rng = np.random.default_rng()
    rng.bit_generator.state = chain.random
    tuning = tuple(array.copy() for array in chain.tuning)
    draws = new_draws(sweeps, problem.size)
    schedule = Schedule(chain.sweeps, warm_up, problem.sweep_length)
    point = _run(problem, chain.point, tuning, rng, schedule, draws)

    total = chain.sweeps + sweeps
    stride = problem.stride(total)
    older = slice(None, None, stride // problem.stride(chain.sweeps))
    newer = slice(-chain.sweeps % stride, None, stride)
    history = Draws(
        np.concatenate([chain.history.values[older], draws.values[newer]]),
        np.concatenate([chain.history.orders[older], draws.orders[newer]]),
    )
    return Chain(point, tuning, dict(rng.bit_generator.state), total, history)


def _run(
    problem: Problem,
    point: Point | graph.Graph,
    tuning: tuple[np.ndarray, ...],
    rng: np.random.Generator,
    schedule: Schedule,
    draws: Draws,
) -> Point | graph.Graph:
    """Fill `draws`, adapt `tuning` in place, and return the last state."""
    if isinstance(point, graph.Graph):
        return graph.run(problem.model, point, Screen(*tuning), rng, problem.free, schedule, draws)
    latent, likelihood = new_latent(point), new_likelihood(problem.steps)
    if problem.settings.sampler == "paper":
        paper.run(latent, likelihood, rng, tuning[0], schedule.done, draws)
    else:
        tuned.run(latent, likelihood, rng, tuned.Tuning(*tuning), problem.free, schedule, draws)
    return point_of(latent.current)
