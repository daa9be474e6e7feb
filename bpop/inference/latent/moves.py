"""Proposals. Each edits the trial state, and returns the log of prior ratio × proposal ratio."""

import math

from numpy.random import Generator

from bpop.inference.bits import copy
from bpop.inference.jit import compiled, inlined
from bpop.inference.latent import priors
from bpop.inference.latent.positions import (
    MAX_DIMENSIONS,
    Latent,
    height,
    relate,
    relate_all,
    size_of,
)

IMPOSSIBLE = -math.inf


@inlined
def pick(rng: Generator, choices: int) -> int:
    return int(rng.random() * choices)


@inlined
def accepts(rng: Generator, log_ratio: float) -> bool:
    return log_ratio >= 0 or log_ratio > -rng.standard_exponential()


@inlined
def walk_action(latent: Latent, rng: Generator) -> float:
    """Add a draw from the prior to one action's position."""
    trial = latent.trial
    action, rho = pick(rng, size_of(latent)), trial.parameters.rho
    shared = math.sqrt(rho) * rng.standard_normal()
    for dimension in range(trial.parameters.dimensions):
        trial.position[dimension, action] += shared + math.sqrt(1 - rho) * rng.standard_normal()
    relate(latent, action)
    return priors.action_energy(latent.current, action) - priors.action_energy(trial, action)


@inlined
def lift_action(latent: Latent, rng: Generator, reach: float) -> float:
    """Move one action up or down, by the same amount in every dimension."""
    trial = latent.trial
    action = pick(rng, size_of(latent))
    lift = reach * math.sqrt(1 - trial.parameters.rho) * rng.standard_normal()
    for dimension in range(trial.parameters.dimensions):
        trial.position[dimension, action] += lift
    relate(latent, action)
    return priors.action_energy(latent.current, action) - priors.action_energy(trial, action)


@inlined
def redraw_coordinate(latent: Latent, rng: Generator, reach: float) -> float:
    """Refresh one coordinate from its conditional prior: wholly at a `reach` of 1, else in part."""
    trial = latent.trial
    dimensions = trial.parameters.dimensions
    action, dimension = pick(rng, size_of(latent)), pick(rng, dimensions)
    old = trial.position[dimension, action]
    others = height(trial, action) - old
    mean, deviation = priors.conditional(others, dimensions - 1, trial.parameters.rho)
    kept = math.sqrt(1 - reach**2) * (old - mean)
    trial.position[dimension, action] = mean + kept + reach * deviation * rng.standard_normal()
    relate(latent, action)
    return 0.0


@compiled
def scale_rho(latent: Latent, rng: Generator) -> float:
    """Multiply 1 − ρ by a factor between ½ and 2."""
    factor = 0.5 + 1.5 * rng.random()
    old, dimensions = latent.current.parameters.rho, latent.current.parameters.dimensions
    new = 1 - (1 - old) * factor
    if not 0 < new < 1:
        return IMPOSSIBLE
    latent.trial.parameters.rho = new
    squares, heights = priors.moments(latent.current, 0, size_of(latent))
    energy = priors.energy(squares, heights, dimensions, new)
    energy -= priors.energy(squares, heights, dimensions, old)
    volume = priors.log_volume(dimensions, new) - priors.log_volume(dimensions, old)
    return -energy - size_of(latent) * volume - math.log(factor)


@compiled
def scale_beta(latent: Latent, rng: Generator, spread: float) -> float:
    """A random walk on log β."""
    stride = spread * rng.standard_normal()
    old = latent.current.parameters.beta
    new = latent.trial.parameters.beta = old * math.exp(stride)
    return priors.BETA_SHAPE * stride - priors.BETA_RATE * (new - old)


@compiled
def shift_epsilon(
    latent: Latent, rng: Generator, spread: float, shapes: tuple[float, float]
) -> float:
    """A random walk on the log-odds of ε, under a Beta prior with these `shapes`."""
    old = latent.current.parameters.epsilon
    odds = old / (1 - old) * math.exp(spread * rng.standard_normal())
    new = latent.trial.parameters.epsilon = odds / (1 + odds)
    return shapes[0] * math.log(new / old) + shapes[1] * math.log((1 - new) / (1 - old))


@compiled
def jump_dimension(latent: Latent, rng: Generator) -> float:
    """Add a dimension drawn from its conditional prior, or drop a random one."""
    dimensions = latent.current.parameters.dimensions
    if dimensions == 1 or rng.random() < 0.5:
        if dimensions == MAX_DIMENSIONS:
            return IMPOSSIBLE
        _add_dimension(latent, rng)
        log_ratio = _log_birth_ratio(dimensions)
    else:
        # Dimensions are exchangeable, so the last may take the place of the one dropped.
        copy(latent.current.position[dimensions - 1], latent.trial.position[pick(rng, dimensions)])
        latent.trial.parameters.dimensions -= 1
        log_ratio = -_log_birth_ratio(dimensions - 1)
    relate_all(latent)
    return log_ratio


@compiled
def fade_dimension(latent: Latent, rng: Generator) -> float:
    """For warm-up: walk a little way along a continuous path between numbers of dimensions.

    With dozens of actions a dimension is almost never spare, nor a new one harmless, so
    `jump_dimension` stalls. Fading gives the other dimensions time to take over its work.
    """
    trial = latent.trial
    dimensions = trial.parameters.dimensions
    stride = (2 * rng.random() - 1) * 0.7 / math.sqrt(size_of(latent))
    fade = trial.parameters.fade + stride
    if fade < 0:
        if dimensions == MAX_DIMENSIONS:
            return IMPOSSIBLE
        _add_dimension(latent, rng)
    elif dimensions - fade < 1:
        return IMPOSSIBLE
    elif fade >= 1:
        trial.parameters.dimensions -= 1
    trial.parameters.fade = fade % 1
    relate_all(latent)
    return -stride * math.log(priors.MEAN_DIMENSIONS / dimensions)


@compiled
def _add_dimension(latent: Latent, rng: Generator) -> None:
    current = latent.current
    known = current.parameters.dimensions
    for action in range(size_of(latent)):
        mean, deviation = priors.conditional(height(current, action), known, current.parameters.rho)
        latent.trial.position[known, action] = mean + deviation * rng.standard_normal()
    latent.trial.parameters.dimensions += 1


@inlined
def _log_birth_ratio(dimensions: int) -> float:
    # From K = 1 a birth is certain and its reversal has probability ½. The paper inverts this.
    proposal = 0.5 if dimensions == 1 else 1.0
    return math.log(proposal * priors.MEAN_DIMENSIONS / (dimensions + 1))
