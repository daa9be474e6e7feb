"""A run that is killed anywhere in a loop's body, or between pages, makes each effect once."""

import json
import shutil
import signal
import subprocess
import sys

import pytest

import executors
from bpop import InputError, Plan
from bpop.plan import terms as t
from executors import tool
from tests.executors.refunds import equals, out, plan_of

NODES = [{"id": f"n{n}", "old": n != 2} for n in range(5)]
LOOP = t.Loop(over=out("list_nodes", "nodes"), body="roll")
OLD = LOOP.model_copy(update={"where": equals(t.Item(path=("old",)), True)})
NODE = {"node": t.Item(path=("id",))}
PLAN = plan_of(
    *("list_nodes", "drain", "patch", "get_job", "undrain"),
    inputs={
        "drain": NODE,
        "patch": NODE,
        "get_job": {"job": t.Paired(action="patch")},
        "undrain": NODE,
    },
    rules={
        "list_nodes": t.Rule(
            pages=t.Pages(parameter="cursor", by=t.Reply(path=("next",)), items=("nodes",))
        ),
        "drain": t.Rule(for_each=LOOP),
        "patch": t.Rule(for_each=OLD),
        "get_job": t.Rule(for_each=OLD, until=t.Until(condition=equals(t.Reply(), "done"))),
        "undrain": t.Rule(for_each=LOOP),
    },
    writes=("drain", "patch", "undrain"),
)
EFFECTS = [f"{w} {n['id']}" for n in NODES for w in PLAN.writes if n["old"] or w != "patch"]


def cluster(effects):
    """`effects` maps each idempotency token to its effect, as a service would."""

    @tool(read_only=True)
    def list_nodes(cursor=None):
        start = int(cursor or 0)
        return {"nodes": NODES[start : start + 2], "next": str(start + 2) if start < 3 else None}

    @tool(read_only=True)
    def get_job(job):
        return "done"

    def writer(name):
        def write(node, idempotency_token):
            effects.setdefault(idempotency_token, f"{name} {node}")
            return f"job of {node}"

        return write

    return {"list_nodes": list_nodes, "get_job": get_job} | {w: writer(w) for w in PLAN.writes}


def test_resuming_from_every_line_of_the_journal(tmp_path):
    whole = {}
    report = executors.run(PLAN, cluster(whole), journals=tmp_path / "whole")
    assert (report["status"], [*whole.values()]) == ("success", EFFECTS)
    lines = (tmp_path / "whole" / report["id"] / "journal.jsonl").read_text().splitlines(True)
    for kept in range(1, len(lines) + 1):
        shutil.copytree(tmp_path / "whole", folder := tmp_path / str(kept))
        (folder / report["id"] / "journal.jsonl").write_text("".join(lines[:kept]))
        sent = [e["token"] for e in map(json.loads, lines[1:kept]) if e.get("token")]
        for arrived in (
            sent,
            sent[:-1]
            if '"intent"' in lines[kept - 1] and json.loads(lines[kept - 1])["token"]
            else sent,
        ):
            (folder / report["id"] / "journal.jsonl").write_text("".join(lines[:kept]))
            effects = {token: whole[token] for token in arrived}
            resumed = executors.run(None, cluster(effects), journals=folder, resume=report["id"])
            assert (resumed["status"], [*effects.values()]) == ("success", EFFECTS), kept


TOOLS = """
import os, pathlib, signal
from executors import tool
from tests.executors.engine.test_resuming_sequences import cluster

list_nodes, get_job = (cluster({})[name] for name in ("list_nodes", "get_job"))
list_nodes.__module__ = get_job.__module__ = __name__

def _write(effect):
    with open("effects", "a") as file:
        file.write(effect + "\\n")
    if effect == "undrain n1" and not pathlib.Path("killed").exists():
        pathlib.Path("killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "job"

def drain(node): return _write(f"drain {node}")
def patch(node): return _write(f"patch {node}")
def undrain(node): return _write(f"undrain {node}")
"""


def test_a_real_kill_leaves_a_write_with_no_token_to_the_operator(cli, tmp_path, pytestconfig):
    (tmp_path / "tools.py").write_text(
        f"import sys\nsys.path.append({str(pytestconfig.rootpath)!r})\n{TOOLS}"
    )
    PLAN.save("plan.json")
    command = ["run", "plan.json", "--backend", "python:tools.py", "--journals", "runs"]
    killed = subprocess.run([sys.executable, "-m", "harness.cli", *command], capture_output=True)
    assert killed.returncode == -signal.SIGKILL
    (folder,) = (tmp_path / "runs").iterdir()
    resume = ("run", "--resume", folder.name, "--journals", "runs", "--json")
    assert cli(*resume).json["in_doubt"] == ["undrain[1]"]
    assert cli(*resume, "--assume-done", "undrain[1]").json["status"] == "success"
    assert (tmp_path / "effects").read_text().splitlines() == EFFECTS


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (t.Rule(for_each=t.Loop(over=out("list_nodes"), body="roll")), "must walk one list"),
        (t.Rule(for_each=LOOP, when=t.Ran(action="patch")), "only its where and its inputs"),
    ],
)
def test_a_body_that_could_not_run_is_refused(rule, message):
    with pytest.raises(InputError, match=message):
        Plan(**dict(PLAN) | {"rules": PLAN.rules | {"undrain": rule}}).check()
