"""Freeing `tuned` chains that have settled on different numbers of dimensions.

With dozens of actions a chain can keep a spare dimension for tens of millions of iterations, and
tempering the likelihood does not shake it loose. One that has shed it, and fits as well, keeps it
off. So the others start again from that chain's state, and all of them warm up once more.
"""

from collections.abc import Sequence
from dataclasses import replace

from bpop.inference.bits import Floats
from bpop.inference.chain import Chain
from bpop.inference.latent.metropolis import VARIABLES

AS_WELL = 2.0  # standard deviations of the log-likelihood below the best chain's mean


def jammed(values: Floats) -> bool:
    """Whether two chains have no number of dimensions in common. `values` is [chain, draw, ...]."""
    dimensions = values[..., VARIABLES.index("dimensions")]
    return bool(dimensions.min(axis=1).max() > dimensions.max(axis=1).min())


def regroup(chains: Sequence[Chain], values: Floats) -> tuple[Chain, ...]:
    """Move to the fewest dimensions that fit. Each chain keeps its own random stream."""
    fits = values[..., VARIABLES.index("log_likelihood")]
    fitting = fits.mean(axis=1) >= fits.mean(axis=1).max() - AS_WELL * fits.std(axis=1).mean()
    dimensions = values[:, -1, VARIABLES.index("dimensions")]
    leader = min(fitting.nonzero()[0], key=lambda number: dimensions[number])
    return tuple(
        chain if fit and own == dimensions[leader] else replace(chain, point=chains[leader].point)
        for chain, fit, own in zip(chains, fitting, dimensions, strict=True)
    )
