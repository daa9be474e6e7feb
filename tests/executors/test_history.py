"""`bpop runs`."""

import json
import random
import shutil
from pathlib import Path

import executors
from executors.history.summary import rise_in

TEXT = """
wording("Refund order {id}", id=code())
read.get_order(id=slot.id)
expect(among(reply.status, "paid"))
write.refund(id=slot.id)
"""
FORMATS = Path(__file__).parents[1] / "formats"


def get_order(id):
    return {"status": "lost" if id.startswith("L") else "paid"}


def refund(id):
    if id.startswith("F"):
        raise ValueError("the bank is closed")


def test_runs_are_counted_by_plan_with_their_reasons(cli):
    assert "No runs" in cli("runs").out
    Path("refunds.plan").write_text(TEXT)
    requests = [
        f"Refund order {kind}-{n}"
        for kind, count in zip("PFL", (20, 1, 8), strict=True)
        for n in range(count)
    ]
    requests += [
        "Cancel <b>order A-1 for Ann",
        "cancel <b>order B-22 for Bo Li.",
        "Log in with password=hunter2-x",
    ]
    for request in requests:
        executors.run("refunds.plan", [get_order, refund], request=request)
    summary = cli("runs", "--json", "--html", "runs.html").json
    (plan,) = summary["plans"]
    counts = [plan[key] for key in ("name", "alone", "handed_back", "failed", "turns_spared")]
    assert counts == ["refunds", 20, 8, 1, 40]
    assert [(own["runs"], "lost" in own["example"]) for own in plan["reasons"]] == [
        (8, True),
        (1, False),
    ]
    assert (summary["unmatched"], [own["runs"] for own in summary["recurring"]]) == (3, [2])
    assert "Hand-backs have risen: 80% of the last 10" in cli("runs").out
    page = Path("runs.html").read_text()
    assert ("&lt;b&gt;order" in page, "<b>order" in page) == (True, False)
    assert "hunter2" not in Path(".bpop/runs/refused.jsonl").read_text()

    for outcome in Path(".bpop/runs").glob("*/outcome.json"):  # as an earlier release left them
        outcome.unlink()
    (plan,) = cli("runs", ".", "--json").json["plans"]
    assert (plan["alone"], plan["runs"]) == (20, 29)


def test_stored_journals_and_recordings_are_read_and_damage_is_named(cli):
    for version in ("v1", "v2", "v3"):
        shutil.copytree(FORMATS / version / "runs/stored", f"all/{version}")
    Path("all/torn").mkdir()
    Path("all/torn/journal.jsonl").write_text("{\n")
    Path("all/recording.jsonl").write_text((FORMATS / "v2/recording.jsonl").read_text() + '{"form')
    summary = cli("runs", "all", "--json").json
    assert (summary["runs"], len(summary["unread"])) == (4, 2)
    assert sum(plan["alone"] for plan in summary["plans"]) == 0
    assert cli("runs", "gone").code == 2


def test_a_run_in_a_journal_and_in_a_recording_counts_once(cli):
    Path("refunds.plan").write_text(TEXT)
    report = executors.run("refunds.plan", [get_order, refund], request="Refund order P-1")
    Path("served.jsonl").write_text(json.dumps(report | {"id": "other", "journal": report["id"]}))
    assert cli("runs", ".", "--json").json["runs"] == 1


def test_a_steady_rate_is_seldom_called_a_rise():
    rng = random.Random(0)
    alarms = sum(bool(rise_in([rng.random() < 0.2 for _ in range(250)])) for _ in range(500))
    assert alarms <= 5
