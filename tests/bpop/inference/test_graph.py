"""The graph sampler: its proposals, what it finds, and when it stops."""

import math
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np
import pytest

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
from bpop.order import PartialOrder, find_cycle, transitive_closure
from bpop.traces.concurrency import log_of
from bpop.traces.log import Log
from bpop.traces.synthetic import banded_order, random_order, random_run
from harness.bench.prior import PlainProblem
from harness.datasets import load_scenario
from harness.datasets.protocols import TraceSet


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
    assert Problem(log, Settings()).model.prior.depth.tolist() == expected


def test_the_survey_goes_on_until_wide_layers_are_sorted_out():
    """It starts with an edge for most pairs of neighbouring layers, and sheds them one by one."""
    lanes = [[f"{stage}{lane}" for stage in "abcd"] for lane in range(150)]
    truth = PartialOrder.from_edges(edge for lane in lanes for edge in pairwise(lane))
    rng = np.random.default_rng(0)
    log = Log.of((random_run(truth, rng, 0.01) for _ in range(50)), truth.actions)
    expected = ["abcd".index(action[0]) for action in truth.actions]
    assert Problem(log, Settings()).model.prior.depth.tolist() == expected


def test_only_names_whose_actions_work_side_by_side_are_kinds():
    maps, steps = ["map1", "map2", "map3"], ["step1", "step2", "step3"]
    log = Log.of([*order, *steps] for order in list(permutations(maps)) * 4)
    kinds = Problem(log, Settings()).model.prior.kinds
    assert kinds.common[kinds.of].tolist() == [True] * 3 + [False] * 3


def test_a_wide_fan_and_two_joins_are_found():
    """No one edge of the fan pays for itself, and one join could pass for the other's child."""
    maps, rng = [f"map{number}" for number in range(100)], np.random.default_rng(0)
    edges = [edge for own in maps for edge in (("split", own), (own, "join"), (own, "count"))]
    truth = PartialOrder.from_edges(edges)
    log = Log.of((random_run(truth, rng, 0.01) for _ in range(50)), truth.actions)
    assert sample(log, Settings(sampler="graph", iterations=200_000)).order("threshold") == truth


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
    ("odd_runs", "probability", "kept"),
    [
        (["cab"] * 3, 0.05, True),
        (["cab"], 0, False),
        (["acb"], 0.05, True),
        (["acb"] * 3, 0.05, False),
    ],
)
def test_safe_keeps_a_doubtful_pair_that_few_runs_or_slips_reverse(odd_runs, probability, kept):
    """`c` surely needs `a`. A run that ignores this does not show that `c` can do without `b`."""
    log = Log.of(["abc", "bac"] * 20 + odd_runs, "abc")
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
