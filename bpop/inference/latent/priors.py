"""The priors.

Each position is N(0, Σ) with Σ = (1−ρ)I + ρ11ᵀ; ρ ~ U(0, 1); β ~ Gamma(2, 1); and the number of
dimensions is Poisson(3) given that it is at least 1.
"""

import math

from bpop.inference.jit import inlined
from bpop.inference.latent.positions import State, height

MEAN_DIMENSIONS = 3.0
BETA_SHAPE, BETA_RATE = 2.0, 1.0
EPSILON_SHAPES = (1.0, 19.0)  # a Beta with mean 0.05, worth twenty steps of data


@inlined
def conditional(total: float, known: int, rho: float) -> tuple[float, float]:
    """The mean and deviation of one coordinate, given the `total` of `known` others."""
    pull = rho / (1 + (known - 1) * rho)
    return pull * total, math.sqrt(1 - known * rho * pull)


@inlined
def moments(state: State, first: int, last: int) -> tuple[float, float]:
    """All that the prior reads of some actions: their squared coordinates and squared heights."""
    squares = heights = 0.0
    for action in range(first, last):
        heights += height(state, action) ** 2
        for dimension in range(state.parameters.dimensions):
            squares += state.position[dimension, action] ** 2
    return squares, heights


@inlined
def energy(squares: float, heights: float, dimensions: int, rho: float) -> float:
    """½ Σ uᵀ Σ⁻¹ u, from the `moments`."""
    return (squares - heights * rho / (1 + (dimensions - 1) * rho)) / (2 * (1 - rho))


@inlined
def log_volume(dimensions: int, rho: float) -> float:
    """½ log |Σ|."""
    return ((dimensions - 1) * math.log1p(-rho) + math.log1p((dimensions - 1) * rho)) / 2


@inlined
def action_energy(state: State, action: int) -> float:
    squares, heights = moments(state, action, action + 1)
    return energy(squares, heights, state.parameters.dimensions, state.parameters.rho)
