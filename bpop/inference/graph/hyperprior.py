"""The numbers in the prior, which are inferred with the graph. Each has the prior Exp(1).

- Four start the urns of common kinds, one for each choice. Their ratios say how strongly edges are
  favoured. Their sum says how much names help: near 0, all the members of a kind choose alike.
- Given "many", degree d has a probability in proportion to d^−tail, with one tail for each side.
- An edge that skips s depths has one in proportion to exp(−decay · s). A second decay is for edges
  that do not descend, which correct a depth that was wrongly found.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bpop.inference.bits import Floats, members
from bpop.inference.graph.dag import CHILDREN, PARENTS, Dag
from bpop.inference.graph.prior import COMMON, MANY, Degrees, log_spans
from bpop.inference.jit import compiled
from bpop.inference.latent.moves import accepts

TAILS = MANY + 1  # where they start among the hyperparameters; the urn comes first
DECAYS = TAILS + 2
FIRST = (1.0,) * (DECAYS + 2)
FAINTEST = 200.0  # nats; beyond that, an edge's weight could round to 0
MOVES = 2  # of each, per sweep
STRIDE = 3.0  # the longest, on a logarithmic scale; most are far shorter


@compiled
def adopt(degrees: Degrees, dag: Dag, hyper: Floats) -> None:
    for which in range(len(hyper)):
        _try(degrees, dag, which, hyper[which])


@compiled
def move(degrees: Degrees, dag: Dag, hyper: Floats, rng: Generator) -> None:
    """Walk on the logarithm of each hyperparameter in turn."""
    for which in range(len(hyper)):
        fit = _try(degrees, dag, which, hyper[which])
        for _ in range(MOVES):
            step = STRIDE * (2 * rng.random() - 1) ** 3
            trial = hyper[which] * math.exp(step)
            trial_fit = _try(degrees, dag, which, trial)
            if accepts(rng, trial_fit - fit + hyper[which] - trial + step):
                hyper[which], fit = trial, trial_fit
        _try(degrees, dag, which, hyper[which])


@compiled
def _try(degrees: Degrees, dag: Dag, which: int, value: float) -> float:
    """Set the weights by one hyperparameter, and return the part of the log-prior that it sways."""
    if which < TAILS:
        return _try_urn(degrees, which, value)
    if which < DECAYS:
        return _try_tail(degrees, which - TAILS, value)
    return _try_decay(degrees, dag, 1 if which == DECAYS else -1, value)


@compiled
def _try_urn(degrees: Degrees, choice: int, start: float) -> float:
    urn, common = degrees.weights.urn[COMMON], degrees.prior.kinds.common
    urn[choice] = start
    total = fit = 0.0
    for weight in urn:
        total += weight
    size, each, unanimous = 0, 0.0, 0.0  # most urns are as large as the last, and unanimous
    for own in range(len(common)):
        for other in range(len(common) if common[own] else 0):
            for part in range(4):
                drawn = degrees.drawn[part >> 1, own, other, part & 1]
                count, draws = drawn[choice], drawn[0] + drawn[1] + drawn[2] + drawn[MANY]
                if draws and draws != size:
                    size, each, unanimous = (
                        draws,
                        _log_rising(total, draws),
                        _log_rising(start, draws),
                    )
                if draws:
                    fit += (unanimous if count == size else _log_rising(start, count)) - each
    return fit


@compiled
def _try_tail(degrees: Degrees, side: int, tail: float) -> float:
    growth, total = degrees.weights.growth[side], 1.0
    share = 1.0  # of each degree in turn, against MANY
    for degree in range(MANY + 1, len(growth)):
        fall = ((degree - 1) / degree) ** tail
        growth[degree] = degree * fall
        share *= fall
        total += share
    growth[MANY] = MANY / total

    fit = 0.0
    for by_kind in degrees.degree[side]:
        for degree in by_kind:
            if degree >= MANY:
                fit -= tail * math.log(degree / MANY) + math.log(total)
    return fit


@compiled
def _try_decay(degrees: Degrees, dag: Dag, way: int, decay: float) -> float:
    fade = degrees.weights.fade
    for distance in range(1, len(fade) // 2 + (way < 0)):
        fade[way * distance] = math.exp(-min(decay * distance, FAINTEST))
    for kind in range(len(degrees.held)):
        _normalise(degrees.weights.scale[PARENTS, kind], fade, degrees.held[kind], -1)
        _normalise(degrees.weights.scale[CHILDREN, kind], fade, degrees.held[kind], 1)

    fit = 0.0
    for child in range(dag.neighbours.shape[1]):
        for parent in members(dag.neighbours[PARENTS, child]):
            fit += log_spans(degrees, parent, child)
    return fit


@compiled
def _normalise(scale: Floats, fade: Floats, held: NDArray[np.bool_], step: int) -> None:
    """Fill `scale` for neighbours that lie at the depths `held`, and most often `step` away."""
    for own in range(len(scale)):
        scale[own] = 0.0
    for other in range(len(held)):
        if held[other]:
            for own in range(len(scale)):
                scale[own] += fade[step * (other - own) - 1]
    for own in range(len(scale)):
        scale[own] = 1 / math.sqrt(scale[own])


@compiled
def _log_rising(start: float, count: int) -> float:
    """Of start · (start + 1) · …, with `count` factors."""
    return math.lgamma(start + count) - math.lgamma(start) if count else 0.0
