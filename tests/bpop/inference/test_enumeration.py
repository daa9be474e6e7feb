"""The graph sampler, against posteriors summed over every graph."""

import math
from collections import Counter, defaultdict
from functools import cache
from itertools import combinations, permutations, product

import numpy as np
import pytest
from scipy.special import poch
from scipy.stats import beta, expon, qmc

from bpop.inference.graph.prior import Prior, kinds_of
from bpop.inference.sampling import sample, solve
from bpop.inference.settings import Settings
from bpop.order import transitive_closure
from bpop.traces.log import Log
from harness.bench.prior import PlainProblem

KINDS = {
    ("a1", "a2", "a3", "a4", "a5"): ((0, 1, 2, 3, 4),),
    ("split", "map1", "map2", "map3", "merge"): ((0,), (1, 2, 3), (4,)),
}
DEPTHS = (0, 1, 1, 2, 3)  # whatever the runs, so that the prior is summed only once
HYPER = expon.ppf(qmc.Sobol(4, seed=0).random(4096)).T  # draws from the hyperprior


@cache
def every_dag(size):
    pairs = list(combinations(range(size), 2))
    return {
        frozenset((ranking[i], ranking[j]) for (i, j), on in zip(pairs, flags, strict=True) if on)
        for ranking in permutations(range(size))
        for flags in product((False, True), repeat=len(pairs))
    }


def prior_weight(edges, kinds):
    """The formula of `prior` written out, and averaged over the hyperprior."""
    weight, urns, many, skips = 1.0, [], ([], []), []
    for above, below, learned in blocks_of(kinds):
        block = tuple(sorted(edge for edge in edges if edge[0] in above and edge[1] in below))
        own = block_weight(block, above, below, learned)
        weight *= own[0]
        for whole, part in zip((urns, *many, skips), own[1:], strict=True):
            whole += part
    weight *= mean_of_urns(tuple(sorted(urns))) * mean_of_skips(tuple(sorted(skips)))
    return weight * math.prod(mean_of_tail(tuple(sorted(degrees))) for degrees in many)


@cache
def blocks_of(kinds):
    """The parents, the children, and whether the urn of each is a learned one."""
    common = [kind for kind in kinds if 3 <= len(kind) < len(DEPTHS)]
    pool = tuple(action for kind in kinds if kind not in common for action in kind)
    blocks = [(a, b, (a in common, b in common)) for a, b in product(kinds, repeat=2)]
    return [*(block for block in blocks if any(block[2])), (pool, pool, (False, False))]


@cache
def block_weight(block, above, below, learned):
    """The part that no hyperparameter sways, and then what the others read."""
    weight, urns, many, skips = 1.0, [], [], []
    for end, members in enumerate((above, below)):
        degrees = [sum(edge[end] == action for edge in block) for action in members]
        ends = Counter(DEPTHS[edge[end]] for edge in block).values()
        weight *= math.prod(map(math.factorial, degrees))
        weight /= math.sqrt(math.prod(map(math.factorial, ends)))
        choices = defaultdict(lambda: [0, 0, 0, 0])
        for action, degree in zip(members, degrees, strict=True):
            gaps = [DEPTHS[other] - DEPTHS[action] for other in (below, above)[end]]
            choices[min(gaps) >= 0 if end else max(gaps) <= 0][min(degree, 3)] += 1
        for drawn in choices.values():
            weight *= 1 if learned[end] else math.prod(map(math.factorial, drawn))
            urns += [tuple(drawn)] * learned[end]
        many.append([degree for degree in degrees if degree >= 3])
    for child in below:
        depths = [DEPTHS[parent] for parent, own in block if own == child]
        if nearest := depths.count(DEPTHS[child] - 1):
            weight *= nearest / len(depths)
            depths.remove(DEPTHS[child] - 1)
        skips += [(depth, DEPTHS[child], above, below) for depth in depths]
    return weight, urns, *many, skips


@cache
def urn_chance(drawn):
    return poch(HYPER, np.c_[list(drawn)]).prod(axis=0) / poch(HYPER.sum(axis=0), sum(drawn))


@cache
def mean_of_urns(urns):
    return np.mean(math.prod(map(urn_chance, urns)))


@cache
def mean_of_tail(degrees):
    total = sum(degree ** -HYPER[0] for degree in range(3, len(DEPTHS) + 3))
    return np.mean(math.prod(degree ** -HYPER[0] / total for degree in degrees))


@cache
def skip_chance(skip):
    def fade(upper, lower):
        return np.exp(-abs(lower - upper - 1) * HYPER[int(lower > upper)])

    upper, lower, above, below = skip
    down = sum(fade(upper, depth) for depth in {DEPTHS[action] for action in below})
    up = sum(fade(depth, lower) for depth in {DEPTHS[action] for action in above})
    return fade(upper, lower) / np.sqrt(down * up)


@cache
def mean_of_skips(skips):
    return np.mean(math.prod(map(skip_chance, skips)))


@cache
def every_closure(size):
    """The graphs that have each closure."""
    graphs = defaultdict(list)
    for edges in every_dag(size):
        relation = np.zeros((size, size), dtype=bool)
        for edge in edges:
            relation[edge] = True
        graphs[transitive_closure(relation).tobytes()].append(edges)
    return graphs


@cache
def every_order(actions, plain):
    """The closures, and the prior weight of each."""
    size, graphs = len(actions), every_closure(len(actions))
    weights = [
        sum(size ** -len(edges) if plain else prior_weight(edges, KINDS[actions]) for edges in own)
        for own in graphs.values()
    ]
    return np.frombuffer(b"".join(graphs), dtype=bool).reshape(-1, size, size), np.array(weights)


def exact_posterior(actions, runs, epsilon, plain=False):
    """The probability of each pair, and the mean of ε."""
    closures, weights = every_order(actions, plain)
    quantiles = beta(1, 19).ppf(np.r_[0.5:400] / 400)
    grid = np.array([epsilon]) if epsilon != "infer" else quantiles
    joint = np.outer(weights, np.ones(len(grid)))
    for run in runs:
        for step in range(len(run)):
            frontier = ~closures[:, run[step:]][:, :, run[step:]].any(axis=1)
            share = frontier[:, :1] / frontier.sum(axis=1, keepdims=True)
            joint *= (1 - grid) * share + grid / frontier.shape[1]
    joint /= joint.sum()
    return np.tensordot(joint.sum(axis=1), closures, 1), joint.sum(axis=0) @ grid


NOISY = [[0, 1, 2, 3, 4]] * 3 + [[0, 2, 1, 3, 4], [4, 0, 1, 2, 3], [1, 0, 3, 2, 4]]
INCOMPLETE = [[0, 1, 4], [0, 4], [2, 3], [3, 1, 4], [0, 2], [4, 3], [1], []]
CASES = {
    "mostly prior": ([[0, 4]] * 4, "infer"),
    "clean": ([[0, 1, 2, 3, 4], [0, 2, 1, 3, 4], [0, 3, 1, 2, 4]], 0.01),
    "noisy": (NOISY, "infer"),
    "incomplete": (INCOMPLETE, "infer"),
    "noisy and incomplete": (NOISY + INCOMPLETE, 0.2),
}


@pytest.mark.parametrize(("runs", "epsilon"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("actions", KINDS, ids=["one kind", "three kinds"])
def test_the_posterior_is_that_of_enumeration(actions, runs, epsilon, monkeypatch):
    prior = Prior(kinds_of(actions), np.array(DEPTHS))
    monkeypatch.setattr("bpop.inference.chain.surveyed", lambda _, own: own._replace(prior=prior))
    precedence, mean_epsilon = exact_posterior(actions, runs, epsilon)
    log = Log.of(([actions[action] for action in run] for run in runs), actions)
    posterior = sample(log, Settings(sampler="graph", epsilon=epsilon, iterations=1_000_000))
    assert posterior.precedence == pytest.approx(precedence, abs=0.02)
    assert posterior.draws["epsilon"].mean() == pytest.approx(mean_epsilon, abs=0.002)


def test_the_plain_posterior_is_that_of_enumeration():
    actions = next(iter(KINDS))
    log = Log.of(([actions[action] for action in run] for run in NOISY), actions)
    posterior = solve(PlainProblem(log, Settings(sampler="graph", iterations=500_000)))
    precedence, _ = exact_posterior(actions, NOISY, "infer", plain=True)
    assert posterior.precedence == pytest.approx(precedence, abs=0.02)
