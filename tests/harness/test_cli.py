import io
import json
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from bpop import Plan

EXAMPLE = Path(__file__).parents[2] / "docs" / "example"
TOOLS = f"python:{EXAMPLE / 'tools.py'}"
NASTY = [
    '<script>alert("x")</script>',
    "=SUM(A1)",
    "创建网络",
    'a"]; b\\N',
    "[bold]$x$&amp;",
    "\x1b[2J",
]


def stored_text(folder):
    return "".join(path.read_text(errors="replace") for path in folder.rglob("*") if path.is_file())


def test_help_imports_nothing_heavy():
    code = (
        "import sys, harness.cli; print({'numpy', 'pydantic', 'ray', 'mlflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_worked_example(cli, tmp_path):
    plan = cli("infer", EXAMPLE / "logs.jsonl", "--out", "release", "--json").json
    assert (plan["format"], plan["diagnostics"]["converged"]) == (3, True)
    slots = ("--set", "branch=main", "--set", "registry_token=t0p-s3cret")
    probed = cli("probe", "release", "--backend", TOOLS, *slots, "--out", "probed", "--json").json
    edges = {(edge["before"], edge["after"]): edge["evidence"] for edge in probed["edges"]}
    assert (edges["run_tests", "push_image"], ("lint", "run_tests") in edges) == ("probed", False)

    ran = cli("run", "probed", "--backend", TOOLS, *slots, "--json", "--timeline", "run.svg")
    assert (ran.code, ran.json["status"], ran.json["planner_calls"]) == (0, "success", 0)
    assert "run_tests" in (tmp_path / "run.svg").read_text()
    for secret in ("t0p-s3cret", "not-a-real-token"):
        assert secret not in stored_text(tmp_path) + ran.out + ran.err


def test_a_run_can_be_fed_back_through_standard_input(cli, monkeypatch):
    report = cli("run", "eip_slb_ecs", "--json").out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(report.encode())))
    order = Plan.model_validate(cli("infer", "-", "--json").json).order()
    assert order.precedes("CreateVpc", "RunInstances")
    assert not order.precedes("CreateVpc", "AllocateEipAddress")


def test_names_stay_text_in_every_output(cli, tmp_path):
    (tmp_path / "log.jsonl").write_text(json.dumps(NASTY))
    ended = cli("infer", "log.jsonl", "--out", ".")
    assert Plan.load("plan.json").actions == tuple(NASTY)
    assert all(name in ended.out for name in NASTY[:-1])
    assert "\x1b" not in ended.out
    drawn = {text.text for text in ElementTree.parse("graph.svg").iterfind(".//{*}text")}
    assert drawn >= set(NASTY[:-1])
    page, mermaid = (tmp_path / "report.html").read_text(), (tmp_path / "graph.mmd").read_text()
    assert ("<script" in page, "&lt;script&gt;" in page, "创建网络" in page) == (False, True, True)
    assert 'n3["a#34;#93;#59; b#92;N"]' in mermaid


def test_group_by_gives_a_plan_per_task(cli, tmp_path):
    runs = [
        {"task": {"kind": kind}, "calls": calls}
        for kind, calls in [("../x", ["a", "b"]), ("y", ["c"])]
    ]
    (tmp_path / "log.json").write_text(json.dumps(runs))
    plans = cli("infer", "log.json", "--group-by", "task.kind", "--out", "out", "--json").json
    assert {name: plan["actions"] for name, plan in plans.items()} == {
        "../x": ["a", "b"],
        "y": ["c"],
    }
    assert sorted(path.parent.name for path in tmp_path.glob("out/*/plan.json")) == ["x", "y"]


def test_third_party_samples(cli, samples):
    refused = {
        "srasearch-chameleon-10a-001": "no real start times",
        "inspect_tool_error": "with 0 calls",
        "jaeger_agent": "with 0 calls",
    }
    plans = {}
    for path in sorted(set(samples.iterdir()) - {samples / "SOURCES.tsv"}):
        ended = cli("infer", path, "--json", "--iterations", "50000")
        if path.stem in refused:
            assert (ended.code, refused[path.stem] in ended.err) == (2, True)
        else:
            plans[path.name] = [ended.json[key] for key in ("actions", "edges", "precedence")]
    for log in ("running-example", "roadtraffic100traces"):
        assert plans[f"{log}.csv"] == plans[f"{log}.xes"]
    assert plans["anthropic_parallel_tool_use.json"][1] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("infer gone.csv", "gone.csv: No such file"),
        ("infer cyclic.json", "no run here"),
        ("infer x --estimator best", "safe, threshold, mode"),
        ("run cyclic.json", "cycle: a -> b -> a"),
        ("run newer.json", "has format 99"),
        ("run simple_ec", "did you mean 'simple_ecs'"),
        ("run simple_ecs --backend gcp", "sim, aliyun, aws"),
        ("run simple_ecs --backend python:gone.py", "no such file"),
        ("run simple_ecs --rate 0", "above 0"),
        ("run simple_ecs --rate nosuch=3", "unknown service"),
        ("run simple_ecs --backend aliyun", "needs ALIBABA_CLOUD_ACCESS_KEY_ID"),
        ("run aws_web_service --backend aws --region us-east-1", "no AWS credentials"),
        ("run --resume nope", "no run 'nope'"),
        ("probe simple_ecs --backend aliyun --yes", "--reset FILE"),
        ("ui", "no sweep has been logged"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(cli, tmp_path, monkeypatch, arguments, message):
    for name in ("ALIBABA_CLOUD_ACCESS_KEY_ID", "AWS_ACCESS_KEY_ID", "AWS_PROFILE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    edges = [{"before": "a", "after": "b"}, {"before": "b", "after": "a"}]
    (tmp_path / "cyclic.json").write_text(
        json.dumps({"format": 1, "actions": ["a", "b"], "edges": edges})
    )
    (tmp_path / "newer.json").write_text('{"format": 99}')
    ended = cli(*arguments.split())
    assert (ended.code, ended.out) == (2, "")
    assert message in ended.err


def test_a_real_cloud_needs_a_yes_and_its_secrets_but_a_dry_run_calls_nothing(cli, aliyun_keys):
    from executors.backends.aliyun.sim_server import SimServer

    with SimServer() as server:
        run = ("run", "slb_ecs_rds", "--backend", "aliyun", "--endpoint", server.url)
        password = ("--set", "AccountPassword=Sw0rdfish!")
        assert "no value for AccountPassword" in cli(*run, "--yes").err
        assert "Pass --yes" in cli(*run, *password).err
        preview = cli(*run, *password, "--dry-run")
        assert ("VpcId = CreateVpc.VpcId" in preview.out, "Sw0rdfish" in preview.out) == (
            True,
            False,
        )
        assert server.arrivals == []
        assert cli(*run, *password, "--yes").code == 0


SLOW = """
import pathlib, time
def first(): return {"value": "k3y-from-login"}
def second():
    with pathlib.Path("calls").open("a") as calls: calls.write("second\\n")
    print("started", flush=True)
    time.sleep(1)
def third(): pass
def uses(api_key): assert api_key == "k3y-from-login"
"""


def start_slow_run(folder, last="third", **more):
    (folder / "tools.py").write_text(SLOW)
    edges = [{"before": "first", "after": "second"}, {"before": "second", "after": last}]
    plan = {"format": 1, "actions": ["first", "second", last], "edges": edges, **more}
    (folder / "plan.json").write_text(json.dumps(plan))
    command = [
        sys.executable,
        "-m",
        "harness.cli",
        "run",
        "plan.json",
        "--backend",
        "python:tools.py",
        "--json",
    ]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert any("started" in line for line in process.stderr)
    return process, next(folder.glob(".bpop/runs/*")).name


def test_ctrl_c_lets_the_call_finish_and_the_run_resume(cli, tmp_path):
    process, run_id = start_slow_run(tmp_path)
    assert "still going" in cli("run", "--resume", run_id).err
    process.send_signal(signal.SIGINT)
    report = json.loads(process.communicate()[0])
    assert (process.returncode, report["status"], len(report["created"])) == (1, "interrupted", 2)
    assert cli("run", "--resume", run_id).code == 0
    assert (tmp_path / "calls").read_text() == "second\n"


def test_after_a_crash_the_operator_settles_doubts_and_secrets(cli, tmp_path):
    key = {"kind": "output", "action": "first", "path": ["value"]}
    process, run_id = start_slow_run(tmp_path, "uses", inputs={"uses": {"api_key": key}})
    process.kill()
    process.communicate()
    resume = ("run", "--resume", run_id, "--json")
    assert cli(*resume).json["in_doubt"] == ["second"]
    assert "needs a secret" in cli(*resume, "--assume-done", "second").json["error"]
    assert cli(*resume, "--assume-done", 'first={"value": "k3y-from-login"}').code == 0
    assert (tmp_path / "calls").read_text() == "second\n"
    assert "k3y-from-login" not in stored_text(tmp_path / ".bpop")


def test_explore_records_traces_that_infer_reads(cli):
    assert (
        cli("run", "simple_ecs", "--mode", "explore", "--runs", 3, "--traces", "t.jsonl").code == 0
    )
    assert "Read 3 runs" in cli("infer", "t.jsonl").err


def test_probing_stops_resumes_and_runs_in_parallel(cli):
    first = cli("probe", "slb_ecs_rds", "--trials", 3, "--json").json["diagnostics"]["probe"]
    assert (first["trials"], first["finished"]) == (3, False)
    assert "another plan" in cli("probe", "simple_ecs", "--resume").err
    ended = cli("probe", "slb_ecs_rds", "--resume", "--parallel", 3, "--json")
    assert ("Trial 4:" in ended.err, "Trial 3:" in ended.err) == (True, False)
    assert sum(edge["evidence"] == "probed" for edge in ended.json["edges"]) == 3


def test_probing_without_verify_warns_and_lists_what_it_removed(cli, tmp_path):
    (tmp_path / "tools.py").write_text("def a(): pass\ndef b(): pass\ndef c(): pass\n")
    edges = [{"before": "a", "after": "b"}, {"before": "b", "after": "c", "evidence": "pinned"}]
    (tmp_path / "plan.json").write_text(
        json.dumps({"format": 1, "actions": list("abc"), "edges": edges})
    )
    ended = cli("probe", "plan.json", "--backend", "python:tools.py")
    assert "Removed: a -> b\nRemoved: a -> c\nCritical" in ended.out
    assert ("no verify()" in ended.err, "no reset()" in ended.err) == (True, True)
