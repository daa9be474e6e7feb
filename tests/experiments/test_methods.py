import pytest

from bpop import PartialOrder
from bpop.traces.log import Log
from harness.baselines import OutOfReach, mining, pairwise
from harness.baselines.queue_jump import queue_jump
from harness.config import load_config
from harness.datasets.cloud import cloud_scenarios
from harness.grid import expand
from harness.simulated import execute
from harness.work import perform

DIAMOND = PartialOrder.from_edges(["ab", "ac", "bd", "cd"])
LOG = Log.of(["abcd", "acbd"] * 5)


def jump(log):
    return queue_jump(log, seed=0, iterations=50_000, max_subsets=1000, alpha=1 / 3)


@pytest.mark.parametrize(
    "method", [pairwise.majority, pairwise.intersection, mining.inductive, mining.heuristics, jump]
)
def test_every_baseline_finds_a_diamond(method):
    assert method(LOG) == DIAMOND


def test_one_stray_run_breaks_intersection_but_not_majority():
    log = Log.of(["ab"] * 9 + ["ba"])
    assert (pairwise.intersection(log).edges, pairwise.majority(log).edges) == ([], [("a", "b")])


def test_queue_jump_says_when_counting_is_out_of_reach():
    with pytest.raises(OutOfReach, match="over 1,000 subsets"):
        jump(Log.of(["abcdefghijklmn", "nmlkjihgfedcba"]))


def test_at_full_coverage_safe_plans_need_no_fallback():
    config = load_config(
        "execution", ["ip_cov=1.0", "seeds=[0]", "methods=bpop_safe", "iterations=200000"]
    )
    for job in expand(config):
        metrics = perform(job).estimates["bpop_safe"].metrics
        assert (
            metrics["missed"],
            metrics["hybrid/task_fallback"],
            metrics["expert/violations"],
        ) == (0, 0, 0)
        assert (metrics["expert/success"], "expert/tokens" in metrics) == (1, False)


def test_a_missing_edge_shows_in_the_execution_metrics():
    scenario = cloud_scenarios()["simple_ecs"]
    edges = [edge for edge in scenario.truth.edges if edge != ("CreateVSwitch", "RunInstances")]
    options = {"modes": ["expert", "hybrid"], "llm_url": None, "llm_model": None}
    metrics = execute(scenario, PartialOrder.from_edges(edges, scenario.truth.actions), options, 0)
    assert (metrics["expert/completeness"], metrics["hybrid/completeness"]) == (0, 1)
    assert (metrics["hybrid/task_fallback"], metrics["hybrid/fallback_layer"]) == (1, 4)
