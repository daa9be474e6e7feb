import pandas as pd
import pytest

from bpop import PartialOrder
from bpop.traces.log import Log
from harness.baselines import OutOfReach, mining, pairwise
from harness.baselines.queue_jump import queue_jump
from harness.config import load_config
from harness.datasets.cloud import cloud_scenarios
from harness.grid import expand
from harness.outcome import Paused
from harness.report.paper import beside_paper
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


def metrics_of(config, *overrides):
    jobs = expand(load_config(config, list(overrides)))
    return [perform(job).estimates[job.entries[0].method].metrics for job in jobs]


def test_a_cell_runs_on_until_it_converges_within_its_cap():
    cell = ["scenarios=eip_slb_ecs", "ip_cov=1.0", "methods=bpop", "iterations=4000"]
    (short,), (capped,), (long,) = (
        metrics_of("smoke", *cell, f"max_iterations={cap}") for cap in ("null", 8000, 10**7)
    )
    assert [m["converged"] for m in (short, capped, long)] == [0, 0, 1]
    assert short["iterations"] < capped["iterations"] <= 8000 < long["iterations"] < 10**7

    (job,) = expand(load_config("smoke", [*cell, f"max_iterations={10**7}"]))
    result = perform(job, None, 0)
    while isinstance(result, Paused):
        result = perform(job, result.checkpoint, 0)
    assert result.estimates["bpop"].metrics | {"seconds": 0} == long | {"seconds": 0}


def test_the_graph_prior_is_a_method():
    (found,) = metrics_of("noise", "scenarios=eip_slb_ecs", "seeds=[0]", "methods=graph_safe")
    assert (found["converged"], found["f1"] > 0.8) == (1, True)


def test_what_probing_owes_to_the_registry_and_to_verify():
    cell = ["scenarios=simple_ecs", "seeds=[0]", "iterations=20000"]
    found = metrics_of("probe", *cell, "methods=[registry,probe_unverified,probe]")
    assert [m["missed"] for m in found] == [1, 1, 0]  # no call fails for a late firewall rule


def test_the_papers_figures_stand_beside_the_papers_estimator():
    def rows(scenarios, target):
        cell = {
            "ip_cov_target": target,
            "epsilon": 0.01,
            "feasibility": 1,
            "with_alpha_0.5/f1": 0.7,
        }
        return pd.DataFrame(
            cell | {"scenario": scenario, "method": method, "f1": f1}
            for scenario in scenarios
            for method, f1 in (("bpop", 0.5), ("bpop_safe", 1.0))
        )

    cloud = rows(cloud_scenarios(), 1.0)
    assert beside_paper(cloud, "cloud")[0].loc["1"].tolist() == pytest.approx([0.5, 0.946, -0.446])
    assert (
        beside_paper(cloud, "cloud", alpha=0.5)
        == beside_paper(cloud, "cloud", sampler="graph")
        == []
    )
    (workflows,) = beside_paper(rows(["srasearch", "epigenomics"], 0.95), "wfcommons")
    assert workflows.ours.to_dict() == {"srasearch, α 0.50": 0.7, "epigenomics, α 0.33": 0.5}
