import asyncio
import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bpop import PartialOrder, Plan
from bpop.traces.synthetic import random_order, random_run
from executors.engine.spec import RunSpec
from executors.probing.prober import Prober
from executors.probing.sandbox import Sandbox
from executors.probing.search import Search, Trial
from harness.datasets.cloud import cloud_scenarios
from harness.datasets.protocols import TraceSet
from harness.grid import Job
from harness.work import perform


def enforcing(order, flaky=0.0):
    """The source of a backend whose actions fail unless their predecessors have run."""
    lines = [
        "import random",
        "rng, done, doomed = random.Random(0), set(), [None]",
        "def reset():",
        "    done.clear()",
        f"    doomed[0] = rng.choice({order.actions}) if rng.random() < {flaky} else None",
    ]
    for action in order.actions:
        needs = [before for before, after in order.edges if after == action]
        lines += [
            f"async def {action}():",
            f"    assert done.issuperset({needs}) and doomed[0] != {action!r}",
            f"    done.add({action!r})",
        ]
    return "\n".join(lines)


def probe(backend, plan, budget=500):
    prober = Prober(Sandbox(RunSpec(plan, backend)))

    async def drain():
        return [record async for record in prober.trials(budget)]

    asyncio.run(drain())
    return prober.plan()


def one_order(truth, rng):
    return Plan.from_order(PartialOrder.from_edges(pairwise(random_run(truth, rng))))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("density", [0.1, 0.2, 0.3])
def test_random_graphs_are_recovered_in_under_half_the_pairs(python_backend, density, seed):
    rng = np.random.default_rng(seed)
    truth = random_order(20, density, rng)
    probed = probe(python_backend(enforcing(truth)), one_order(truth, rng))
    assert probed.order() == truth
    assert {edge.evidence for edge in probed.edges} == {"probed"}
    assert probed.diagnostics["probe"]["trials"] < 190 / 2


def test_flaky_calls_are_not_taken_for_dependencies(python_backend):
    rng = np.random.default_rng(0)
    truth = random_order(20, 0.15, rng)
    assert probe(python_backend(enforcing(truth, 0.05)), one_order(truth, rng)).order() == truth


@settings(max_examples=25)
@given(st.integers(0, 999), st.booleans(), st.sampled_from([0.05, 0.4]))
def test_the_plan_is_safe_after_every_trial_however_flaky(seed, sighted, flaky):
    rng = np.random.default_rng(seed)
    truth = random_order(8, 0.3, rng)
    start = PartialOrder.from_edges(pairwise(random_run(truth, rng)), truth.actions)
    search = Search(start, PartialOrder.from_edges([], truth.actions), verified=False)
    while order := search.propose():
        failing = [a for at, a in enumerate(order) if a not in truth.frontier(order[at:])]
        failing += [order[-1]] * (rng.random() < flaky)
        search.observe(Trial(order, not failing, failing[0] if failing and sighted else None))
        assert not (truth.closure & ~search.order().closure).any()
    assert search.finished


def test_a_missing_or_backward_dependency_is_found(python_backend):
    truth = PartialOrder.from_edges(["ab", "cb", "de"])
    probed = probe(
        python_backend(enforcing(truth)),
        Plan.from_order(PartialOrder.from_edges(["ab", "ed"], "abcde")),
    )
    assert probed.order() == truth
    assert probed.diagnostics["probe"]["added"] == [["c", "b"], ["d", "e"]]


def test_a_failure_that_shows_only_in_a_later_call_is_traced_back(python_backend):
    backend = python_backend(
        """
        log = []
        def reset(): log.clear()
        def a(): log.append("a")
        def b(): log.append("b")
        def c(): assert log == ["a", "b"]
        """
    )
    chain = PartialOrder.from_edges(["ab", "bc"])
    probed = probe(backend, Plan.from_order(chain), budget=20)
    assert (probed.order(), probed.diagnostics["probe"]["finished"]) == (chain, True)


@pytest.mark.parametrize("name", cloud_scenarios())
def test_real_traces_and_thirty_blind_trials_give_the_true_graph(name):
    options = {"sampler": "tuned", "epsilon": 0.01, "utility": "successor", "dimensions": None}
    options |= {"chains": 2, "iterations": 200_000, "seconds": None, "alpha": 1 / 3, "trials": 30}
    outcome = perform(Job(TraceSet(cloud_scenarios()[name], "real", 0), "probe", options, ()))
    found = outcome.estimates["probe"]
    assert (found.series["by_trial/f1"][0][1] < 1, found.metrics["f1"]) == (True, 1)


def test_an_order_that_failed_is_never_allowed_again(python_backend):
    backend = python_backend(
        """
        log = []
        def reset(): log.clear()
        def a(): log.append("a")
        def b(): log.append("b")
        def c(): assert log  # either will do
        """
    )
    probed = probe(backend, Plan.from_order(PartialOrder.from_edges(["ab", "bc"])))
    assert [edge.after for edge in probed.edges] == ["c"]
    assert probed.diagnostics["probe"]["finished"]


@pytest.mark.parametrize("check", ["assert log == ['a', 'b']", "if log == ['a', 'b']: return True"])
def test_verify_may_assert_or_return(python_backend, check):
    lines = ["log = []", "def reset(): log.clear()", f"def verify():\n    {check}"]
    lines += [f"def {name}(): log.append('{name}')" for name in "ab"]
    probed = probe(
        python_backend("\n".join(lines)), Plan.from_order(PartialOrder.from_edges(["ab"]))
    )
    assert [(edge.before, edge.evidence) for edge in probed.edges] == [("a", "probed")]


def probed(cli, tmp_path, tools, actions, **parts):
    (tmp_path / "tools.py").write_text(tools)
    edges = [{"before": a, "after": b} for a, b in pairwise(actions)]
    plan = {"format": 2, "actions": list(actions), "edges": edges, **parts}
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    ended = cli("probe", "plan.json", "--backend", "python:tools.py", "--json")
    return ended.code, Plan.model_validate(ended.json).order()


STEPS = "made = []\ndef reset(): made.clear()\n" + "".join(
    f"def {name}(): made.append('{name}')\n" for name in "abcd"
)


def test_a_step_that_the_trials_skipped_keeps_its_relations(cli, tmp_path):
    never = {"when": {"kind": "empty", "of": {"kind": "constant", "value": "x"}}}
    _, order = probed(cli, tmp_path, STEPS, "abcd", rules={"b": never})
    assert set(order.edges) == {("a", "b"), ("b", "c"), ("b", "d")}


def test_no_order_that_a_probed_plan_allows_fails_for_a_need_of_either_of_two(cli, tmp_path):
    verify = "def verify(): return not made.index('a') < made.index('c') < made.index('b')\n"
    _, order = probed(cli, tmp_path, STEPS + verify, "abc")
    assert not order.admits("acb")


def test_a_plan_whose_first_call_always_fails_is_left_as_it_is(cli, tmp_path):
    code, order = probed(cli, tmp_path, STEPS + "def a(): return {'error': 'declined'}\n", "ab")
    assert (code, order.edges) == (1, [("a", "b")])
