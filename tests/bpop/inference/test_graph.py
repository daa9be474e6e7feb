"""The graph sampler, against posteriors summed over every graph."""

import math
from collections import Counter, defaultdict
from functools import cache
from itertools import combinations, permutations, product

import numpy as np
import pytest
from scipy.stats import beta

from bpop.errors import InputError
from bpop.inference.bits import pack, unpack
from bpop.inference.chain import Problem
from bpop.inference.graph import prior
from bpop.inference.graph.dag import empty_dag
from bpop.inference.graph.moves import new_edit, propose
from bpop.inference.graph.sampler import model_of
from bpop.inference.jit import kernel
from bpop.inference.latent import reference
from bpop.inference.sampling import sample
from bpop.inference.settings import Settings
from bpop.order import find_cycle, transitive_closure
from bpop.traces.concurrency import log_of
from bpop.traces.log import Log
from bpop.traces.synthetic import random_order, random_run
from harness.datasets import load_scenario
from harness.datasets.protocols import TraceSet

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
def test_the_posterior_is_that_of_enumeration(actions, runs, epsilon):
    precedence, mean_epsilon = exact_posterior(actions, runs, epsilon)
    log = Log.of(([actions[action] for action in run] for run in runs), actions)
    posterior = sample(log, Settings(sampler="graph", epsilon=epsilon, iterations=1_000_000))
    assert posterior.precedence == pytest.approx(precedence, abs=0.02)
    assert posterior.draws["epsilon"].mean() == pytest.approx(mean_epsilon, abs=0.001)


@kernel
def _propose_many(dag, candidates, rng, edit, flipped, ratios):
    for draw in range(len(ratios)):
        ratios[draw] = propose(dag, candidates, rng, edit)
        for edge in edit.edges[: edit.length[0]]:
            flipped[draw] ^= 1 << (edge[0] * len(dag.queue) + edge[1])


def test_each_proposal_ratio_is_that_of_the_frequencies():
    """Enumeration would hardly notice an error in a move that is seldom accepted."""
    candidates = model_of(Log.of(["abcdef", "acbedf", "adebcf"])).candidates
    rng = np.random.default_rng(0)

    def relation(edges):  # sets of edges are integers here
        return unpack(np.array([edges]), 36).reshape(6, 6)

    def proposals(edges):
        dag, flipped, ratios = empty_dag(6), np.zeros(400_000, dtype=np.int64), np.zeros(400_000)
        dag.neighbours[:] = pack(relation(edges).T), pack(relation(edges))
        _propose_many(dag, candidates, rng, new_edit(), flipped, ratios)
        return flipped[ratios > 0], ratios[ratios > 0]

    start = sum(1 << (6 * a + b) for a, b in [(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)])
    flipped, ratios = proposals(start)
    edits = [edit for edit in np.unique(flipped).tolist() if not find_cycle(relation(start ^ edit))]
    assert {edit.bit_count() for edit in edits} == {1, 2, 4, 6}
    for edit in edits:
        forth, back = ratios[flipped == edit], (proposals(start ^ edit)[0] == edit).sum()
        assert abs(forth.sum() - back) < 4.5 * math.sqrt(forth @ forth + back)


def test_names_suggest_kinds_and_never_an_order():
    runs = [[0, 1, 2, 3], [0, 2, 3, 1]]
    one, other = (
        sample(Log.of(([names[a] for a in run] for run in runs), names), Settings(sampler="graph"))
        for names in (["a", "m1", "m2", "m3"], ["z", "b30", "b2", "b1"])
    )
    assert np.array_equal(one.orders, other.orders)


@pytest.mark.parametrize("stem", ["", "fetch"])
def test_independent_actions_are_not_explained_away_as_noise(stem):
    rng = np.random.default_rng(0)
    actions = ["other" if stem else "0", *(f"{stem}{number}" for number in range(1, 30))]
    log = Log.of((rng.permutation(actions).tolist() for _ in range(20)), actions)
    assert sample(log, Settings(sampler="graph")).order("threshold").edges == []


@pytest.mark.parametrize("workflow", ["srasearch", "epigenomics"])
def test_a_workflow_is_recovered(workflow):
    traces = TraceSet(load_scenario(workflow), "wfcommons", 0, target=0.95)
    posterior = sample(traces.log, Settings(sampler="graph", epsilon=0.01, seconds=300))
    assert posterior.diagnostics.converged
    assert posterior.order("threshold") == traces.scenario.truth


def test_auto_chooses_the_graph_but_for_dimensions_and_very_many_runs():
    def chosen(log, **options):
        return Problem(log, Settings(sampler="auto", **options)).settings.sampler

    assert chosen(Log.of(["ab"] * 5000)) == "graph"
    assert chosen(Log.of(["ab"]), dimensions=2) == "tuned"
    assert chosen(Log.of(permutations("abcdefg"))) == "tuned"


def test_what_the_graph_sampler_cannot_take_is_refused(monkeypatch):
    with pytest.raises(InputError, match="no dimensions"):
        Settings(sampler="graph", dimensions=2)
    monkeypatch.setattr("bpop.inference.graph.sampler.MAX_CELLS", 15)
    with pytest.raises(InputError, match=r"6 distinct runs .* limit of 5 for 3 actions"):
        sample(Log.of(permutations("abc")), Settings(sampler="graph"))


@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 5), (8, 80), (64, 3), (70, 3)])
def test_each_draw_is_an_order_with_the_reference_likelihood(size, count):
    """Over several words of actions and of runs, with slips, gaps and repeated runs."""
    rng = np.random.default_rng(size)
    truth = random_order(size, 3 / size, rng)
    runs = [[a for a in random_run(truth, rng, 0.1) if rng.random() < 0.7] for _ in range(count)]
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


@pytest.mark.parametrize("first", ["get", "list"])
def test_calls_that_always_overlapped_are_not_ordered(first):
    """One run is too little to outweigh the prior, so `safe` sees to it."""
    log = log_of([first, "get#2", "get#3", "get#4"], [((0, 1, 2, 3), ((0, 1),) * 4)])
    assert sample(log, Settings(sampler="graph")).order("safe").edges == []
