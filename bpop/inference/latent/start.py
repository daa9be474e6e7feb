"""Where chains begin."""

from statistics import NormalDist

import numpy as np
from numpy.random import Generator

from bpop.inference.estimate import assemble, ranked
from bpop.inference.latent import priors
from bpop.inference.latent.choices import Steps
from bpop.inference.latent.likelihood import order_log_likelihood
from bpop.inference.latent.positions import Point
from bpop.order import PartialOrder, Relation
from bpop.traces.log import Log

TOLERANCES = (0.0, 0.025, 0.05, 0.1, 0.2)
FIRST_EPSILON = 0.02
MOST_DIMENSIONS = 8
# With too few dimensions, actions block each other's way and a chain jams. Spare ones fade out.
SPARE_DIMENSIONS = 2


def from_prior(size: int, dimensions: int | None, rng: Generator) -> Point:
    while not dimensions:
        dimensions = rng.poisson(priors.MEAN_DIMENSIONS)
    rho, beta = rng.random(), rng.gamma(priors.BETA_SHAPE, 1 / priors.BETA_RATE)
    shared, own = rng.standard_normal(size), rng.standard_normal((dimensions, size))
    return Point(np.sqrt(rho) * shared + np.sqrt(1 - rho) * own, rho, beta, FIRST_EPSILON)


def consensus(log: Log, steps: Steps) -> PartialOrder:
    """The likeliest of a few orders, each made of the pairs that few enough runs reverse."""
    seen, against = log.before > 0, log.before.T
    candidates = {
        wanted.tobytes(): wanted
        for wanted in (seen & (against <= share * (log.before + against)) for share in TOLERANCES)
    }
    orders = (assemble(log.actions, ranked(c, log.before - against)) for c in candidates.values())
    return max(orders, key=lambda order: order_log_likelihood(steps, order, 0.5, FIRST_EPSILON))


def near(order: PartialOrder, log: Log, dimensions: int | None, rng: Generator) -> Point:
    """A random point that induces `order`, or as nearly as a few dimensions can.

    Each dimension is a linear extension that reverses as many critical pairs as it can of those
    that no earlier one has. Once all are reversed, the extensions intersect in `order`.
    """
    size = len(order.actions)
    critical = _critical_pairs(order)
    cover = ranked(order.cover, log.before)
    waiting = critical.copy()
    ranks: list[np.ndarray] = []
    enough = dimensions or MOST_DIMENSIONS + SPARE_DIMENSIONS
    while len(ranks) < enough:
        urgency = (1 + log.before) * (1 + rng.random((size, size)))
        extension = assemble(order.actions, cover + ranked(waiting, urgency))
        rank = np.argsort(np.argsort(extension.closure.sum(axis=0) + rng.random(size)))
        ranks.append(rank)
        waiting &= rank[:, None] > rank
        if dimensions is None and log.before[waiting].sum() <= 0.1 * size:
            enough = min(enough, len(ranks) + SPARE_DIMENSIONS)
    scores = np.array([NormalDist().inv_cdf(1 - (rank + 0.5) / size) for rank in range(size)])
    return Point(scores[np.array(ranks)], rng.uniform(0.2, 0.8), rng.uniform(0.2, 2), FIRST_EPSILON)


def _critical_pairs(order: PartialOrder) -> Relation:
    """Incomparable (i, j) where i has all the ancestors of j, and j all the descendants of i."""
    related = order.closure.astype(np.float32)
    unrelated = 1 - related
    return order.incomparable & (unrelated.T @ related == 0) & (related @ unrelated.T == 0)
