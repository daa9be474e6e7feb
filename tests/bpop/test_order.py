import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop.errors import CycleError
from bpop.inference.estimate import assemble, estimate
from bpop.inference.metrics import score
from bpop.order import PartialOrder
from bpop.traces.log import Log
from bpop.traces.synthetic import Coverage, draw_until, random_order, random_run, select_until

rngs = st.integers(0, 10**6).map(np.random.default_rng)
orders = st.builds(random_order, st.integers(1, 14), st.floats(0, 1), rngs)
DIAMOND = PartialOrder.from_edges(["ab", "ac", "bd", "cd"])


@given(orders)
def test_closure_and_cover_agree_with_networkx(order):
    graph = order.to_networkx()
    closed = nx.transitive_closure_dag(graph)
    assert np.array_equal(nx.to_numpy_array(closed, order.actions) > 0, order.closure)
    assert set(nx.transitive_reduction(closed).edges) == set(order.edges)
    assert PartialOrder.from_networkx(closed) == order
    assert len(order.critical_path()) == nx.dag_longest_path_length(graph) + 1


def test_a_cycle_is_shown_and_survives_pickling():
    with pytest.raises(CycleError) as caught:
        PartialOrder.from_edges(["ab", "bc", "ca", "cd"])
    cycle = pickle.loads(pickle.dumps(caught.value)).cycle
    assert cycle[0] == cycle[-1]
    assert {a + b for a, b in nx.utils.pairwise(cycle)} == {"ab", "bc", "ca"}


def test_the_critical_path_follows_durations():
    assert DIAMOND.critical_path({"c": 5}) == ["a", "c", "d"]


@given(orders, rngs, st.floats(0, 1))
def test_synthetic_runs_are_valid_and_reach_their_target(order, rng, target):
    runs = select_until(order, draw_until(order, 1.0, rng), target, rng)
    assert all(order.admits(run) for run in runs)
    assert Coverage(order, runs).ip_cov >= target


def test_noise_breaks_the_order_at_its_rate():
    chain, rng = PartialOrder.from_edges(["ab"]), np.random.default_rng(0)
    broken = np.mean([not chain.admits(random_run(chain, rng, 0.2)) for _ in range(4000)])
    assert broken == pytest.approx(0.1, abs=0.015)  # half the jumps land on the right action


@given(orders, rngs, st.sampled_from(["safe", "threshold", "mode"]))
def test_every_estimator_gives_an_order_from_any_probabilities(order, rng, estimator):
    log = Log.of([random_run(order, rng, 0.3) for _ in range(3)], order.actions)
    found = estimate(log, rng.random(order.closure.shape), estimator)
    assert np.array_equal(
        PartialOrder.from_relation(log.actions, found.closure).closure, found.closure
    )


@given(orders, rngs)
def test_safe_misses_nothing_in_valid_runs_whatever_the_posterior(order, rng):
    log = Log.of([random_run(order, rng) for _ in range(3)], order.actions)
    assert score(estimate(log, rng.random(order.closure.shape)), order, log).missed == 0


def test_threshold_drops_the_weakest_edge_of_a_cycle():
    precedence = np.array([[0, 0.9, 0], [0, 0, 0.5], [0.6, 0, 0]])
    assert estimate(Log.of([], "abc"), precedence, "threshold").edges == [("a", "b"), ("c", "a")]


def test_mode_needs_more_than_threshold():
    precedence, log = np.array([[0, 0.4], [0.1, 0]]), Log.of([], "ab")
    assert estimate(log, precedence, "threshold").edges == [("a", "b")]
    assert estimate(log, precedence, "mode").edges == []


def test_an_independent_pair_is_not_ordered_through_a_third():
    assert assemble("abc", [(0, 1), (1, 2)], apart=[(0, 2)]).edges == [("a", "b")]


def test_scores_by_hand():
    found = PartialOrder.from_edges(["ab", "bc", "bd"])
    scores = score(found, DIAMOND, Log.of(["abcd", "abcd", "acbd"], DIAMOND.actions))
    assert scores == pytest.approx((4 / 7, 2 / 3, 1 / 2, 3, 0, 2 / 3, 1))
