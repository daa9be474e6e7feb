"""The paper's reversible-jump sampler: four moves in a shuffled cycle, from a draw of the prior."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bpop.inference.jit import compiled, inlined, kernel
from bpop.inference.latent import moves, priors
from bpop.inference.latent.likelihood import Likelihood, log_ratio, settle
from bpop.inference.latent.metropolis import (
    Draws,
    Free,
    conclude,
    decide_parameter,
    record,
    refresh,
)
from bpop.inference.latent.positions import Latent, keep, order_changed, relate_all

SWEEP = 100  # iterations per draw
CYCLE = 500
BETA_SPREAD = 0.1
EPSILON_SPREAD = 0.5
WALK, RHO, DIMENSION, BETA, EPSILON = range(5)

Cycle = NDArray[np.int64]


def new_cycle(size: int, free: Free) -> Cycle:
    """The moves of one cycle, in the paper's proportions."""
    weights = np.array([size, 2, max(3, size) * free.dimensions, 2 * free.beta, 2 * free.epsilon])
    counts = np.ceil(weights / weights.sum() * CYCLE).astype(np.int64)
    counts[WALK] -= counts.sum() - CYCLE
    return np.repeat(np.arange(len(weights)), counts)


@kernel
def run(
    latent: Latent, likelihood: Likelihood, rng: Generator, cycle: Cycle, done: int, draws: Draws
) -> None:
    """Fill `draws`, for a chain that has `done` sweeps behind it."""
    relate_all(latent)
    keep(latent)
    refresh(latent, likelihood)
    for draw in range(len(draws.values)):
        for move in cycle[open_sweep(cycle, done + draw, rng) :][:SWEEP]:
            log_odds = propose(latent, rng, move, priors.EPSILON_SHAPES)
            if move >= BETA:
                decide_parameter(latent, likelihood, rng, log_odds)
                continue
            reordered = order_changed(latent)
            if reordered:
                log_odds += log_ratio(likelihood, latent)
            accepted = moves.accepts(rng, log_odds)
            if reordered:
                settle(likelihood, latent.changed, accepted)
            conclude(latent, accepted)
        record(draws, draw, latent.current, refresh(latent, likelihood))


@compiled
def open_sweep(cycle: Cycle, sweep: int, rng: Generator) -> int:
    """Where in the cycle this sweep starts. The cycle is shuffled each time round."""
    start = sweep * SWEEP % CYCLE
    if start == 0:
        for last in range(CYCLE - 1, 0, -1):
            other = moves.pick(rng, last + 1)
            cycle[last], cycle[other] = cycle[other], cycle[last]
    return start


@inlined
def propose(
    latent: Latent, rng: Generator, move: int, epsilon_shapes: tuple[float, float]
) -> float:
    if move == WALK:
        return moves.walk_action(latent, rng)
    if move == DIMENSION:
        return moves.jump_dimension(latent, rng)
    if move == RHO:
        return moves.scale_rho(latent, rng)
    if move == BETA:
        return moves.scale_beta(latent, rng, BETA_SPREAD)
    return moves.shift_epsilon(latent, rng, EPSILON_SPREAD, epsilon_shapes)
