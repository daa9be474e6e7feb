"""The graph sampler, against posteriors summed over every graph."""

import math
from collections import Counter, defaultdict
from functools import cache
from itertools import combinations, permutations, product

import numpy as np
import pytest
from scipy.stats import beta

from bpop.inference import reference
from bpop.inference.bits import unpack
from bpop.inference.graph import prior
from bpop.inference.sampling import sample
from bpop.inference.settings import Settings
from bpop.order import transitive_closure
from bpop.traces.log import Log
from bpop.traces.synthetic import random_order, random_run

KINDS = {
    ("a1", "a2", "a3", "a4", "a5"): [{0, 1, 2, 3, 4}],
    ("split", "map1", "map2", "map3", "merge"): [{0}, {1, 2, 3}, {4}],
}


@cache
def every_dag(size):
    pairs = list(combinations(range(size), 2))
    return {
        frozenset((ranking[i], ranking[j]) for (i, j), on in zip(pairs, flags, strict=True) if on)
        for ranking in permutations(range(size))
        for flags in product((False, True), repeat=len(pairs))
    }


def prior_weight(edges, kinds):
    """The formula of `prior`, written out. `kinds` lists the members of each."""
    size, weight = sum(map(len, kinds)), 1.0
    rare = [kind for kind in kinds if not 3 <= len(kind) < size]
    pool = set().union(*rare)
    blocks = [
        pair for pair in product(kinds, repeat=2) if pair[0] not in rare or pair[1] not in rare
    ]
    tail = sum(1 / degree for degree in range(3, size + 3))
    for above, below in [*blocks, (pool, pool)]:
        block = [edge for edge in edges if edge[0] in above and edge[1] in below]
        weight /= math.factorial(len(block))
        for end, members in enumerate((above, below)):
            urn = prior.URN[0 if members <= pool else 1].tolist()
            for action in members:
                degree = sum(edge[end] == action for edge in block)
                weight *= urn[min(degree, 3)] * math.factorial(degree)
                weight /= degree * tail if degree >= 3 else 1
                urn[min(degree, 3)] += 1
    for end in (0, 1):
        for action, degree in Counter(edge[end] for edge in edges).items():
            weight *= math.prod(prior.BONUS[int(action not in pool), :degree].tolist())
    return weight


@cache
def every_order(actions):
    """The closures, and the prior weight of each."""
    kinds, weights = KINDS[actions], defaultdict(float)
    for edges in every_dag(len(actions)):
        relation = np.zeros((len(actions), len(actions)), dtype=bool)
        for edge in edges:
            relation[edge] = True
        weights[transitive_closure(relation).tobytes()] += prior_weight(edges, kinds)
    closures = np.frombuffer(b"".join(weights), dtype=bool).reshape(-1, *relation.shape)
    return closures, np.array(list(weights.values()))


def exact_posterior(actions, runs, epsilon):
    """The probability of each pair, and the mean of ε."""
    closures, weights = every_order(actions)
    quantiles = beta(1, 19 + prior.CLEAN_RUNS * len(actions)).ppf(np.r_[0.5:400] / 400)
    grid = np.array([epsilon]) if epsilon != "infer" else quantiles
    joint = np.outer(weights, np.ones(len(grid)))
    for run in runs:
        for step in range(len(run)):
            frontier = ~closures[:, run[step:]][:, :, run[step:]].any(axis=1)
            share = frontier[:, :1] / frontier.sum(axis=1, keepdims=True)
            joint *= (1 - grid) * share + grid / frontier.shape[1]
    joint /= joint.sum()
    return np.tensordot(joint.sum(axis=1), closures, 1), joint.sum(axis=0) @ grid


RUNS = {
    "one pair": [[0, 4]] * 4,
    "clean": [[0, 1, 2, 3, 4], [0, 2, 1, 3, 4], [0, 3, 1, 2, 4]],
    "noisy": [[0, 1, 2, 3, 4]] * 3 + [[0, 2, 1, 3, 4], [4, 0, 1, 2, 3], [1, 0, 3, 2, 4]],
    "incomplete": [[0, 1, 4], [0, 4], [2, 3], [3, 1, 4], [0, 2], [4, 3], [1], []],
}


@pytest.mark.parametrize("epsilon", [0.01, 0.2, "infer"])
@pytest.mark.parametrize("runs", RUNS)
@pytest.mark.parametrize("actions", KINDS, ids=["one kind", "three kinds"])
def test_the_posterior_is_that_of_enumeration(actions, runs, epsilon):
    precedence, mean_epsilon = exact_posterior(actions, RUNS[runs], epsilon)
    log = Log.of(([actions[action] for action in run] for run in RUNS[runs]), actions)
    posterior = sample(log, Settings(sampler="graph", epsilon=epsilon, iterations=1_000_000))
    assert posterior.precedence == pytest.approx(precedence, abs=0.02)
    assert posterior.draws["epsilon"].mean() == pytest.approx(mean_epsilon, abs=0.003)


@pytest.mark.parametrize("size", [1, 2, 9, 64, 70])
def test_each_draw_is_an_order_with_the_reference_likelihood(size):
    """Over several words of actions, with slips, gaps and repeated runs."""
    rng = np.random.default_rng(size)
    truth = random_order(size, 3 / size, rng)
    runs = [[a for a in random_run(truth, rng, 0.1) if rng.random() < 0.7] for _ in range(5)]
    log = Log.of(runs + runs[:2], truth.actions)
    posterior = sample(log, Settings(sampler="graph", chains=1, iterations=1))
    draws = posterior.draws
    for draw, closure in enumerate(unpack(posterior.orders[0], size)):
        assert not closure.diagonal().any()
        assert np.array_equal(transitive_closure(closure), closure)
        fits = [
            reference.log_likelihood(closure, run, 0, draws["epsilon"][0, draw])
            for run in log.orders
        ]
        assert draws["log_likelihood"][0, draw] == pytest.approx(log.weights @ fits, abs=1e-9)
