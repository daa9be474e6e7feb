from pathlib import Path

import numpy as np
import pytest

from bpop import PartialOrder
from bpop.inference.graph.prior import kinds_of
from harness.bench.prior import SHAPES, calibration_of, tally


def test_the_benchmark_shows_each_sampler_and_the_baseline(cli):
    options = ("--size", 12, "--seconds", 0.2, "--runs", "uniform", "--json")
    (table,) = cli("bench", "sampler", *options).json
    rows = {row["sampler"]: row for row in table["rows"]}
    assert list(rows) == ["numpy", "paper", "tuned", "graph", "graph, scrambled", "intersection"]
    assert rows["numpy"]["× numpy"] == 1
    assert rows["graph"]["safe missed"] == rows["intersection"]["missed"] == 0  # the runs are clean


def test_an_unknown_kind_of_runs_is_refused(cli):
    ended = cli("bench", "sampler", "--runs", "habits")
    assert (ended.code, "habit" in ended.err) == (2, True)


def test_the_benchmark_of_priors_shows_the_plain_one_and_plots_the_calibration(cli, tmp_path):
    options = ("--family", "layered", "--size", 9, "--plot", tmp_path / "plot.svg", "--json")
    accuracy, calibration = cli("bench", "prior", *options).json
    assert [row["prior"] for row in accuracy["rows"]] == ["named", "unnamed", "plain"]
    assert min(row["F1"] for row in accuracy["rows"]) > 0.8
    assert sum(row["pairs"] for row in calibration["rows"]) == 3 * 9 * 8
    assert ">plain</text>" in (tmp_path / "plot.svg").read_text()
    ended = cli("bench", "prior", "--family", "layers")
    assert (ended.code, "layered" in ended.err) == (2, True)


def test_calibration_sets_each_probability_beside_the_share_that_is_true():
    truth = PartialOrder.from_edges([("a", "b")], "abc")
    counts = tally(np.array([[0, 0.6, 0.5], [0, 0, 0], [0, 0, 0]]), truth)
    rows = calibration_of({"plain": [counts, counts]}).rows
    assert [[*row.values()][1:] for row in rows] == [[8, 0, 0], [4, pytest.approx(0.55), 0.5]]


@pytest.mark.parametrize(
    ("shape", "most_parents", "roots", "leaves"),
    [
        ("banded", 2, 1, None),
        ("layered", 3, None, None),
        ("series-parallel", 5, 1, 1),
        ("out-tree", 1, 1, None),
        ("in-tree", None, None, 1),
    ],
)
def test_each_shape_has_its_degrees_and_telling_names(shape, most_parents, roots, leaves):
    order = SHAPES[shape](200, np.random.default_rng(0))
    parents, children = order.cover.sum(axis=0), order.cover.sum(axis=1)
    assert most_parents in (None, parents.max())
    assert roots in (None, (parents == 0).sum()) and leaves in (None, (children == 0).sum())
    assert kinds_of(order.actions).common.sum() >= 3


def test_the_learning_benchmark_checks_every_run_once_on_a_plan_that_has_not_seen_it(cli):
    logs = Path(__file__).parents[2] / "docs/example/logs.jsonl"
    ((row,),) = (
        t["rows"] for t in cli("bench", "learning", logs, "--task-field", "id", "--json").json
    )
    assert (row["tasks"], row["same"], row["different"]) == (21, 21, 0)
