"""The default sampler. Its posterior is the paper's, and it gets there far sooner.

- Most moves shift one coordinate or lift one action, so they change a relation or two at most.
- A few swap two parallel branches, which joins modes that small moves cannot.
- `screen` rejects nearly all bad moves before the likelihood is touched.
- Warm-up learns the screen and the strides of β and ε, and fades spare dimensions out.

After warm-up nothing adapts, and every move leaves the posterior invariant.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bpop.inference.bits import Floats
from bpop.inference.jit import compiled, inlined, kernel
from bpop.inference.latent import moves, priors, screen
from bpop.inference.latent.branches import swap_branches
from bpop.inference.latent.likelihood import Likelihood, log_ratio, settle
from bpop.inference.latent.metropolis import (
    Draws,
    Free,
    Schedule,
    conclude,
    decide_parameter,
    record,
    refresh,
)
from bpop.inference.latent.positions import Latent, keep, order_changed, relate_all, size_of
from bpop.traces.log import Log

FADING_SHARE = 0.8  # of warm-up; the rest lets the last dimension settle
TARGET_ACCEPTANCE = 0.44  # the best rate for a random walk in one variable


class Tuning(NamedTuple):
    worth: Floats
    spreads: Floats  # of the walks on β and ε


def new_tuning(log: Log) -> Tuning:
    return Tuning(screen.first_worth(log), np.array([0.5, 0.5]))


def sweep_length(size: int) -> int:
    """Iterations per draw: enough that the passes over every step for β and ε cost little."""
    return 100 * min(max(size // 4, 1), 50)


def warm_up_length(size: int) -> int:
    """Iterations of warm-up for a run that is given no length."""
    return 20_000 + 25 * size**3


@kernel
def run(
    latent: Latent,
    likelihood: Likelihood,
    rng: Generator,
    tuning: Tuning,
    free: Free,
    schedule: Schedule,
    draws: Draws,
) -> None:
    """Fill `draws`, one per sweep."""
    relate_all(latent)
    keep(latent)
    refresh(latent, likelihood)
    for draw in range(len(draws.values)):
        sweep = schedule.done + draw
        warming = sweep < schedule.warm_up
        fading = sweep < FADING_SHARE * schedule.warm_up
        if latent.current.parameters.fade > 0 and not fading:
            _stop_fading(latent)
        _move_parameters(latent, likelihood, rng, tuning.spreads, free, warming)
        for _ in range(schedule.iterations):
            log_odds = _propose(latent, rng, free.dimensions, fading)
            if order_changed(latent):
                accepted = _judge_order(latent, likelihood, rng, tuning.worth, log_odds, warming)
            else:
                accepted = moves.accepts(rng, log_odds)
            conclude(latent, accepted)
        record(draws, draw, latent.current, refresh(latent, likelihood))


@inlined
def _propose(latent: Latent, rng: Generator, dimensions_free: bool, fading: bool) -> float:
    # A move of ρ or K reads every action, so it comes no oftener than one action's turn.
    turn = rng.random() * (size_of(latent) + 1)
    if turn < 0.3:
        return moves.scale_rho(latent, rng)
    if dimensions_free and turn < 0.3 + min(1.0, 25 / size_of(latent)):
        return moves.fade_dimension(latent, rng) if fading else moves.jump_dimension(latent, rng)
    kind, reach = rng.random(), 0.25 + 0.75 * rng.random()
    if kind < 0.03:
        return swap_branches(latent, rng)
    if kind < 0.13:
        return moves.lift_action(latent, rng, 0.7 * reach)
    return moves.redraw_coordinate(latent, rng, reach)


@inlined
def _judge_order(
    latent: Latent,
    likelihood: Likelihood,
    rng: Generator,
    worth: Floats,
    log_odds: float,
    warming: bool,
) -> bool:
    appraisal = screen.appraise(latent, worth)
    guess = screen.guess(appraisal)
    if not moves.accepts(rng, log_odds + guess):
        return False
    truth = log_ratio(likelihood, latent)
    if warming:
        screen.learn(latent, worth, appraisal, truth)
    accepted = moves.accepts(rng, truth - guess)
    settle(likelihood, latent.changed, accepted)
    return accepted


@compiled
def _move_parameters(
    latent: Latent,
    likelihood: Likelihood,
    rng: Generator,
    spreads: Floats,
    free: Free,
    warming: bool,
) -> None:
    for which, is_free in enumerate((free.beta, free.epsilon)):
        if not is_free:
            continue
        if which == 0:
            log_odds = moves.scale_beta(latent, rng, spreads[which])
        else:
            log_odds = moves.shift_epsilon(latent, rng, spreads[which], priors.EPSILON_SHAPES)
        accepted = decide_parameter(latent, likelihood, rng, log_odds)
        if warming:
            spreads[which] *= math.exp(0.2 * (accepted - TARGET_ACCEPTANCE))


@compiled
def _stop_fading(latent: Latent) -> None:
    """Make the last dimension whole where it is read, which leaves the order as it is."""
    trial = latent.trial
    for action in range(size_of(latent)):
        trial.position[trial.parameters.dimensions - 1, action] = trial.last[action]
    trial.parameters.fade = 0.0
    relate_all(latent)
    keep(latent)
