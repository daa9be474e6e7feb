"""Files that users have stored must open in every later release.

Each folder holds files as one format version wrote them. Add a folder for a new version, and never
change or regenerate an old one.
"""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import executors
from bpop import InputError, Plan, Posterior, read_traces
from bpop.files.storage import load_arrays, replacing, save_arrays
from bpop.inference.chain import Problem
from bpop.inference.checkpoint import load_checkpoint
from bpop.inference.sampling import finish, proceed
from bpop.inference.settings import Settings
from bpop.traces.log import Log
from executors.journal.file import read_journal
from harness.store import Store
from tests.executors.engine.test_resuming_sequences import EFFECTS, cluster
from tests.executors.proxy.shop import proxied
from tests.executors.proxy.test_trust import converse

EXAMPLE = Path(__file__).parents[2] / "docs/example/refunds"
SHOP = f"python:{EXAMPLE / 'tools.py'}"


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(Path(__file__).with_name("v1"), tmp_path / "v1")


def test_plan_and_posterior(v1):
    plan = Plan.load(v1 / "plan.json")
    assert json.loads(plan.to_json()).items() >= json.loads((v1 / "plan.json").read_text()).items()
    remade = Posterior.load(v1 / "posterior.npz").plan()
    remade.diagnostics["verdict"] = plan.diagnostics["verdict"]  # its wording is not stored
    assert remade == plan
    assert ("RunInstances", "AddBackendServers") in plan.data_edges


def test_checkpoint(v1):
    sampling = load_checkpoint(v1 / "checkpoint.npz")
    assert (sampling.sweeps, len(sampling.chains)) == (9, 2)
    problem = Problem(Log.of(["abcd", "acbd"]), Settings(chains=2, iterations=4000))
    while not sampling.stopped:
        sampling = proceed(problem, sampling)
    assert finish(problem, sampling).history.shape == (2, 40, 6)


def test_journal(v1, cli):
    report = cli("run", "--resume", "stored", "--journals", v1 / "runs", "--json").json
    assert (report["status"], len(report["calls"])) == ("success", 5)
    assert report["created"][0] == {"action": "CreateVpc", "id": "vpc-97b759faaf4d60c5"}


def test_probe_trials(v1, cli):
    ended = cli("probe", "simple_ecs", "--out", v1 / "probe", "--resume")
    assert (ended.code, ended.err.startswith("Trial 3")) == (0, True)


def test_sweep_results(v1):
    outcome = Store(v1 / "sweep").outcome(SimpleNamespace(id="stored"))
    assert (outcome.status, outcome.estimates["bpop_safe"].metrics["f1"]) == ("done", 1)


def test_a_newer_format_is_refused_by_name(v1):
    for name, load in (("posterior", Posterior.load), ("checkpoint", load_checkpoint)):
        header, arrays = load_arrays(v1 / f"{name}.npz", name, 1)
        save_arrays(v1 / "newer.npz", header | {"format": 7}, arrays)
        with pytest.raises(InputError, match=f"this {name} has format 7"):
            load(v1 / "newer.npz")
    (v1 / "journal.jsonl").write_text('{"format": 7}\n')
    with pytest.raises(InputError, match="this journal has format 7"):
        read_journal(v1)


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "p.npz", header=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="not a posterior"):
        Posterior.load(tmp_path / "p.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="full"), replacing(tmp_path / "file") as stream:
        stream.write(b"new")
        raise OSError("the disk is full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.fixture
def v2(tmp_path):
    return shutil.copytree(Path(__file__).with_name("v2"), tmp_path / "v2")


def test_a_plan_and_a_posterior_that_decide(v2):
    plan = Plan.load(v2 / "plan.json")
    assert json.loads(plan.to_json()) == json.loads((v2 / "plan.json").read_text())
    assert Posterior.load(v2 / "posterior.npz").plan().rules == plan.rules
    request = "Order A-2001 came broken. Refund my Amex."
    report = executors.run(plan, SHOP, request=request, journals=None)
    assert (report["status"], report["calls"][-1]["params"]["line_id"][:6]) == ("success", "A-2001")


def test_a_checkpoint_of_the_graph_sampler(v2):
    sampling = load_checkpoint(v2 / "checkpoint.npz")
    problem = Problem(
        Log.of(["abcd", "acbd"]), Settings(sampler="graph", chains=2, iterations=4000)
    )
    while not sampling.stopped:
        sampling = proceed(problem, sampling)
    assert finish(problem, sampling).order().edges == [
        ("a", "b"),
        ("a", "c"),
        ("b", "d"),
        ("c", "d"),
    ]


def test_draws_under_an_earlier_prior_count_as_warm_up(v2):
    header, arrays = load_arrays(v2 / "checkpoint.npz", "checkpoint", 2)
    save_arrays(v2 / "later.npz", header | {"warm_up": 1}, arrays)
    assert load_checkpoint(v2 / "later.npz").warm_up == header["sweeps"] > 1


def test_a_journal_that_handed_back(v2, cli):
    resume = ("run", "--resume", "stored", "--journals", v2 / "runs", "--json")
    assert list(cli(*resume).json["needs"]) == ["ImageId"]
    report = cli(*resume, "--set", "ImageId=img").json
    assert (report["status"], len(report["calls"])) == ("success", 5)


def test_rehearsal_trials(v2):
    made = []
    options = {"out": v2 / "rehearsal", "resume": True, "trials": 8, "on_trial": made.append}
    executors.rehearse(EXAMPLE / "logs.jsonl", SHOP, **options)
    assert made == [7, 8]


def test_a_recording(v2):
    (trace,) = read_traces(v2 / "recording.jsonl")
    assert (trace.request, trace.status) == ("Trace order A-17", "success")
    assert (trace.calls[0].action, trace.calls[0].read_only) == ("get_order", True)


@pytest.fixture
def v3(tmp_path):
    return shutil.copytree(Path(__file__).with_name("v3"), tmp_path / "v3")


def test_a_plan_and_a_posterior_with_wordings(v3):
    plan = Plan.load(v3 / "plan.json")
    assert json.loads(plan.to_json()) == json.loads((v3 / "plan.json").read_text())
    assert Posterior.load(v3 / "posterior.npz").plan().wordings == plan.wordings
    requests = ("Order A-2001 came broken. Refund my Amex.", "Where is order A-2001?")
    reports = [executors.run(plan, SHOP, request=own, journals=None) for own in requests]
    assert [report["status"] for report in reports] == ["success", "handed_back"]


def test_a_checkpoint_with_hyperparameters(v3):
    sampling = load_checkpoint(v3 / "checkpoint.npz")
    assert [len(set(chain.point.hyper)) for chain in sampling.chains] == [8, 8]
    log = Log.of(["abcd", "acbd"] * 5)
    problem = Problem(log, Settings(sampler="graph", chains=2, iterations=4000))
    while not sampling.stopped:
        sampling = proceed(problem, sampling)
    posterior = finish(problem, sampling)
    assert posterior.history.shape == (2, 25, 6)
    assert posterior.order("threshold").edges == [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]


def test_a_journal_that_stops_inside_a_body_after_several_pages(v3):
    effects = {}
    report = executors.run(None, cluster(effects), journals=v3 / "runs", resume="stored")
    assert (report["status"], [*effects.values()]) == ("success", EFFECTS[4:])


def test_a_plan_as_text(v3):
    text, stored = Plan.load(v3 / "plan.plan"), Plan.load(v3 / "plan.json")
    assert (text.rules, text.inputs, text.wordings) == (
        stored.rules,
        stored.inputs,
        stored.wordings,
    )


def test_how_runs_ended(v3, cli):
    summary = cli("runs", v3 / "history/runs", "--json").json
    (plan,) = summary["plans"]
    assert (summary["runs"], summary["unread"]) == (9, [])
    assert (plan["alone"], plan["handed_back"], len(plan["shadow"]["disagreements"])) == (2, 1, 3)


def test_what_the_proxy_recorded(v3):
    runs = read_traces(v3 / "history/recording.jsonl")
    assert [len(run.calls) for run in runs] == [5, 5, 5, 3, 3, 3, 3]
    assert (runs[0].request, runs[0].status) == ("Refund order A-10", "success")


def test_a_plan_that_was_sent_back_to_the_shadow_stays_there(v3):
    plan = (v3 / "history/refunds.plan").read_text()
    for folder, acts in ((v3 / "history", False), (v3, True)):
        with proxied(folder, plan=plan, trust=["all"]) as (url, _):
            assert converse(url, folder)[0] is acts
