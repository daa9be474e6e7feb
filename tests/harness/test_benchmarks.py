from pathlib import Path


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


def test_the_learning_benchmark_checks_every_run_once_on_a_plan_that_has_not_seen_it(cli):
    logs = Path(__file__).parents[2] / "docs/example/logs.jsonl"
    ((row,),) = (
        t["rows"] for t in cli("bench", "learning", logs, "--task-field", "id", "--json").json
    )
    assert (row["tasks"], row["same"], row["different"]) == (21, 21, 0)
