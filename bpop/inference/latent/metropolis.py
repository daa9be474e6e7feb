"""Accepting or rejecting a proposal, and recording the state: what the samplers share."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bpop.inference.bits import Bits, Floats, common, copy, words_for
from bpop.inference.jit import compiled, inlined
from bpop.inference.latent.likelihood import Likelihood, log_likelihood, overwrite, recount
from bpop.inference.latent.moves import accepts
from bpop.inference.latent.positions import Latent, State, discard, keep

VARIABLES = ("log_likelihood", "relations", "beta", "epsilon", "rho", "dimensions")


class Free(NamedTuple):
    """Which parameters are sampled."""

    beta: bool
    epsilon: bool
    dimensions: bool


class Schedule(NamedTuple):
    done: int  # sweeps so far
    warm_up: int  # in sweeps
    iterations: int  # per sweep


class Draws(NamedTuple):
    values: Floats  # [draw, VARIABLES]
    orders: Bits  # [draw, action]: its descendants


def new_draws(count: int, size: int) -> Draws:
    orders = np.zeros((count, size, words_for(size)), dtype=np.int64)
    return Draws(np.zeros((count, len(VARIABLES))), orders)


@inlined
def conclude(latent: Latent, accepted: bool) -> None:
    if accepted:
        keep(latent)
    else:
        discard(latent)


@compiled
def refresh(latent: Latent, likelihood: Likelihood) -> float:
    """Recompute the log-likelihood from nothing.

    Every sweep starts from here, so rounding cannot build up, and a chain gives the same bits
    wherever it is paused.
    """
    recount(likelihood.steps, latent.current, likelihood.current)
    overwrite(likelihood.current, likelihood.trial)
    return log_likelihood(likelihood.steps, likelihood.current, latent.current.parameters.epsilon)


@compiled
def decide_parameter(
    latent: Latent, likelihood: Likelihood, rng: Generator, log_ratio: float
) -> bool:
    """Finish a move of β or ε, either of which bears on every step."""
    steps, old, new = likelihood.steps, latent.current.parameters, latent.trial.parameters
    if new.beta != old.beta:
        recount(steps, latent.trial, likelihood.trial)
    log_ratio += log_likelihood(steps, likelihood.trial, new.epsilon)
    log_ratio -= log_likelihood(steps, likelihood.current, old.epsilon)
    accepted = accepts(rng, log_ratio)
    conclude(latent, accepted)
    if accepted:
        overwrite(likelihood.trial, likelihood.current)
    else:
        overwrite(likelihood.current, likelihood.trial)
    return accepted


@compiled
def record(draws: Draws, draw: int, state: State, log_likelihood: float) -> None:
    relations = 0
    for action in range(len(state.descendants)):
        copy(state.descendants[action], draws.orders[draw, action])
        relations += common(state.descendants[action], state.descendants[action])
    at = state.parameters
    values = (log_likelihood, float(relations), at.beta, at.epsilon, at.rho, float(at.dimensions))
    copy(values, draws.values[draw])
