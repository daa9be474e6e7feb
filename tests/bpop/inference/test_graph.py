"""The graph sampler, against posteriors summed over every graph."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from functools import cache
from itertools import combinations, permutations, product

import numpy as np
import pytest
from scipy.special import poch
from scipy.stats import beta, expon, qmc

from bpop.errors import InputError
from bpop.inference.bits import pack, unpack
from bpop.inference.chain import Problem
from bpop.inference.diagnostics import settled
from bpop.inference.estimate import estimate
from bpop.inference.graph.dag import empty_dag
from bpop.inference.graph.moves import new_edit, propose
from bpop.inference.graph.sampler import model_of
from bpop.inference.jit import kernel
from bpop.inference.latent import reference
from bpop.inference.metrics import score
from bpop.inference.posterior import Posterior
from bpop.inference.sampling import begin, finish, proceed, sample, solve
from bpop.inference.settings import Settings
from bpop.order import find_cycle, transitive_closure
from bpop.traces.concurrency import log_of
from bpop.traces.log import Log
from bpop.traces.synthetic import banded_order, random_order, random_run
from harness.bench.prior import PlainProblem
from harness.datasets import load_scenario
from harness.datasets.protocols import TraceSet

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
    monkeypatch.setattr("bpop.inference.graph.sampler.survey", lambda _: np.array(DEPTHS))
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


def banded(size):
    rng = np.random.default_rng(0)
    truth = banded_order(size, rng)
    truth = replace(truth, actions=tuple(f"task{number}" for number in range(size)))
    return truth, Log.of((random_run(truth, rng, 0.01) for _ in range(50)), truth.actions)


def test_the_survey_finds_how_deep_each_action_lies():
    truth, rng = load_scenario("montage").truth, np.random.default_rng(0)
    log = Log.of((random_run(truth, rng, 0.01) for _ in range(200)), truth.actions)
    stages = ["Project", "DiffFit", "ConcatFit", "BgModel", "Background", "Imgtbl", "Add", "Viewer"]
    expected = [stages.index(action[1:].split("_")[0]) for action in truth.actions]
    assert model_of(log).prior.depth.tolist() == expected


def test_names_that_say_nothing_do_no_worse_than_the_plain_prior():
    truth, log = banded(80)
    problems = (
        kind(log, Settings(sampler="graph", iterations=300_000)) for kind in (Problem, PlainProblem)
    )
    default, plain = (score(solve(own).order("threshold"), truth, log) for own in problems)
    assert default.f1 > max(plain.f1, 0.9)


def test_sampling_stops_at_the_same_draw_once_the_plan_has_settled(monkeypatch, tmp_path):
    monkeypatch.setattr("bpop.inference.sampling.PATIENCE", 1)
    problem = Problem(banded(40)[1], Settings(sampler="graph", seconds=600))
    posterior = solve(problem)
    found = posterior.diagnostics
    assert (found.stopped, found.converged) == ("settled", False)
    assert found.verdict.startswith("The plan settled") and "NOT converged: R-hat" in found.verdict
    posterior.save(tmp_path / "p.npz")
    assert Posterior.load(tmp_path / "p.npz").diagnostics == found

    monkeypatch.setattr("bpop.inference.sampling.STEP_SECONDS", 0.02)  # as on a slow, lone core
    sampling = begin(problem)
    while not sampling.stopped:
        sampling = proceed(problem, sampling)
    assert np.array_equal(finish(problem, sampling).orders, posterior.orders)


def test_chains_that_give_different_plans_have_not_settled():
    log, orders = Log.of(["ab"] * 9 + ["ba"]), np.zeros((4, 100, 2, 1), dtype=np.int64)
    orders[:2, :, 0] = 0b10
    assert not settled(log, orders)
    orders[2:, :50, 0] = 0b10  # their probabilities still differ, but their plans do not
    assert settled(log, orders)


@pytest.mark.parametrize(
    ("odd_run", "probability", "kept"),
    [("cab", 0.05, True), ("cab", 0, False), ("acb", 0.05, False)],
)
def test_safe_keeps_a_doubtful_pair_that_only_a_slip_reverses(odd_run, probability, kept):
    """`c` surely needs `a`. A run that ignores this does not show that `c` can do without `b`."""
    log = Log.of(["abc", "bac"] * 5 + [odd_run], "abc")
    precedence = np.array([[0, 0, 1], [0, 0, probability], [0, 0, 0]])
    assert estimate(log, precedence).precedes("b", "c") == kept
    assert not estimate(log, precedence, "threshold").precedes("b", "c")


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
