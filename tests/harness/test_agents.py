"""The agents experiment: its inputs, its scoring, and a small sweep of it."""

import json
import subprocess
import sys

import pandas as pd
import pytest

import bpop
from bpop import InputError, Plan
from bpop.plan.bindings import Slot
from harness.agents import Procedure, methods, scoring
from harness.agents.jobs import expand_agents
from harness.agents.recordings import read_recordings
from harness.config import load_config


def jobs(*overrides):
    return expand_agents(load_config("procedures", ["seeds=[0]", "agents.cases=10", *overrides]))


def test_without_its_inputs_the_sweep_says_what_to_get(cli, tmp_path):
    for overrides in ([], ["agents.logs=gone.jsonl"]):
        ended = cli("sweep", "agents", *overrides)
        assert (ended.code, "sierra-research/tau2-bench" in ended.err) == (2, True)
    assert not (tmp_path / "results").exists()
    with pytest.raises(InputError, match="did you mean 'procedures:flaky'"):
        jobs("scenarios=procedures:flakey")


def test_identity_covers_what_bears_on_a_result():
    base = {job.id for job in jobs()}
    assert len(base) == 4 * 2 * 4
    assert len(base - {job.id for job in jobs("agents.trials=5")}) == 4 * 2
    assert base > {job.id for job in jobs("agents.runs=10", "output_dir=elsewhere")}
    assert not base & {job.id for job in jobs("agents.cases=11")}


def test_a_result_file_of_the_benchmark_is_read_as_runs(tmp_path):
    call = {"id": "c", "name": "get_bill", "arguments": {"id": "B1"}, "requestor": "assistant"}
    messages = [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "id": "c", "content": '{"due": 5}', "error": False},
        {"role": "assistant", "content": "###STOP###", "tool_calls": None},
    ]
    results = {
        "info": {"agent_info": {"llm": "model"}},
        "tasks": [{"id": "t", "ticket": "Help."}],
        "simulations": [
            {"task_id": "t", "reward_info": {"reward": reward}, "messages": messages}
            for reward in (1.0, 0.0)
        ],
    }
    (tmp_path / "results.json").write_text(json.dumps(results, indent=1))
    passed, failed = bpop.read_traces(read_recordings(str(tmp_path)))
    assert (passed.status, failed.status) == ("success", "failed")
    assert [(c.action, c.params, c.result) for c in passed.calls] == [
        ("get_bill", {"id": "B1"}, {"due": 5})
    ]
    (tmp_path / "runs.jsonl").write_text('\n{"ticket": "Help."}\n')
    with pytest.raises(InputError, match="line 2: a run needs the keys task_id"):
        read_recordings(str(tmp_path))


def test_a_plan_that_only_closes_the_ticket_is_caught():
    sandbox = Procedure(0, ["flag"])
    inputs = {"close_ticket": {"ticket_id": Slot(name="ticket_id")}}
    plan, cases = Plan(actions=("close_ticket",), inputs=inputs), sandbox.cases(20)
    nothing_to_do = sum(len(case.reference) == 1 for case in cases) / len(cases)
    told = scoring.means([scoring.run_plan(plan, sandbox, case, told=True) for case in cases])
    assert 0 < told["passed"] == told["exact"] == nothing_to_do < 1
    assert told["false_success"] == pytest.approx(1 - nothing_to_do)
    untold = scoring.run_plan(plan, sandbox, cases[0])
    assert (untold["handed_back"], untold["false_success"], untold["calls"]) == (1, 0, 0)


def test_the_learner_is_not_shown_what_names_a_case(monkeypatch):
    def infer(runs, **_):
        assert [run["case"] for run in runs] == list(range(5))
        assert {key for run in runs for key in run} == {"request", "success", "calls", "case"}
        raise InputError("too few runs")

    monkeypatch.setattr(bpop, "infer", infer)
    (job,) = jobs("scenarios=procedures", "methods=logs", "agents.runs=5")
    outcome = methods.perform(job)
    assert outcome.note == "no plan was learned: too few runs"
    assert outcome.estimates["logs"].metrics["handed_back"] == 1


def test_a_small_sweep_reaches_the_csv_the_report_and_mlflow(tmp_path):
    from mlflow import MlflowClient

    grid = ["scenarios=procedures", "seeds=[5]", "agents.runs=12", "agents.cases=10"]
    command = [sys.executable, "-m", "harness.sweep", "procedures", *grid, "ray.workers=1"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=400)
    table = pd.read_csv(tmp_path / "results/procedures/results.csv", index_col="method")
    assert table.passed["flat"] < 0.5 < min(table.passed["logs"], table.passed["rehearsed"])
    assert (table.passed["recorded"], table.trials["rehearsed"] > 0) == (1, True)
    assert "False successes" in (tmp_path / "results/procedures/report.html").read_text()

    client = MlflowClient(f"sqlite:///{tmp_path}/mlruns/mlflow.db")
    experiment = client.get_experiment_by_name("procedures").experiment_id
    (run,) = client.search_runs([experiment], "params.method = 'logs'")
    assert run.data.metrics["passed"] == table.passed["logs"]
    assert Plan.load(client.download_artifacts(run.info.run_id, "plan.json")).decides
