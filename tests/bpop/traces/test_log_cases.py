"""The logs in tests/cases/logs, each in a shape that some agent or tracer really writes."""

import csv
import json
import random
from pathlib import Path

import pytest

import executors
from bpop import InputError, infer, read_traces
from bpop.traces.selection import select, usable

CASES = Path(__file__).parents[2] / "cases" / "logs"
with (CASES / "EXPECTED.tsv").open() as listing:
    ROWS = list(csv.DictReader(listing, delimiter="\t"))
DIAMONDS = {
    r["file"]: r["flags"].split() for r in ROWS if r["the right result"][:11] == "THE DIAMOND"
}
DIAMOND = {
    ("open_order", "reserve_stock"),
    ("open_order", "charge_card"),
    ("reserve_stock", "ship_order"),
    ("charge_card", "ship_order"),
}


def plan_of(traces, **options):
    return infer(traces, iterations=4_000, chains=2, **options).plan()


def edges_of(traces):
    return set(plan_of(traces).order().edges)


def counts(traces):
    calls = [call for trace in traces for call in trace.calls]
    return len(traces), len(calls), sum(not call.ok for call in calls)


def notes_of(name):
    return " ".join(select(read_traces(CASES / "misread" / name)).notes)


@pytest.mark.parametrize("name", DIAMONDS)
def test_the_diamond_is_learned_and_runs(name, tmp_path, monkeypatch):
    flag, value = DIAMONDS[name] or ("", "")
    traces = read_traces(CASES / name, case=value if flag == "--case" else None)
    ignore = [value] if flag == "--ignore" else []
    chosen = usable(traces, ignore=ignore)
    assert counts(chosen) == (3, 12, 0)
    assert "Left out 1 failed call: charge_card (1)." in chosen.notes

    plan = plan_of(traces, ignore=ignore)
    assert set(plan.order().edges) == DIAMOND
    assert list(plan.slots) == ["item"]
    monkeypatch.chdir(tmp_path)
    report = executors.run(plan, f"python:{CASES / 'tools.py'}", slots={"item": "vase"})
    assert report["status"] == "success"
    assert report["calls"][-1]["params"] == {"hold_id": "hold-1", "charge_id": "chg-1"}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ocel2.json", "this is OCEL"),
        ("sweagent_text_actions", "actions in plain text"),
        ("cloudtrail.json", "CloudTrail .* --case userIdentity.principalId"),
    ],
)
def test_a_refusal_says_what_the_file_is(name, message):
    with pytest.raises(InputError, match=message):
        read_traces(CASES / "formats" / name)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("run_pass_false.jsonl", "Success was decided by pass. Left out 1 failed call"),
        ("run_pass_false.jsonl", "Left out 4 unsuccessful runs"),
        ("call_never_answered.jsonl", "Left out 3 unanswered calls: ship_order (3)."),
        ("span_notes", "Passed over 7 spans"),
        ("span_agent_as_tool.json", "--ignore ask_shop_agent"),
        ("torn_tail", "1 torn last line"),
        ("subagents", "6 calls by delegated agents"),
        ("mixed_folder", "Nothing says whether a run succeeded"),
    ],
)
def test_what_is_left_out_is_noted_once(name, note):
    assert notes_of(name).count(note) == 1


@pytest.mark.parametrize(
    ("name", "found"),
    [("run_pass_false.jsonl", (7, 21, 1)), ("responses_custom_tool_call.jsonl", (3, 13, 1))],
)
def test_other_logs_of_the_diamond(name, found):
    traces = read_traces(CASES / "misread" / name)
    assert counts(traces) == found
    assert edges_of(traces) == DIAMOND


@pytest.mark.parametrize(
    ("name", "options", "calls", "edges"),
    [
        ("custom_lifecycle.csv", {}, 9, "Logged>Working Working>Done"),
        ("two_columns.csv", {}, 12, "cut>sand cut>drill sand>paint drill>paint"),
        ("date_heading.csv", {"time": "dd-MM-yyyy:HH.mm"}, 9, "cut>sand sand>paint"),
    ],
)
def test_tables(name, options, calls, edges):
    traces = read_traces(CASES / "misread" / name, **options)
    assert counts(traces) == (3, calls, 0)
    assert edges_of(traces) == {tuple(edge.split(">")) for edge in edges.split()}


def test_secrets_in_commands_reach_no_file(cli, tmp_path):
    log = CASES / "misread" / "shell_secrets.jsonl"
    ended = cli("infer", log, "--out", "plan", "--iterations", 2_000, "--chains", 2)
    assert ended.code == 0
    assert "FAKEFAKE" not in ended.out + ended.err
    assert not [file for file in (tmp_path / "plan").iterdir() if b"FAKEFAKE" in file.read_bytes()]
    inputs = json.loads((tmp_path / "plan" / "plan.json").read_text())["inputs"]
    assert [own["command"].get("secret") for own in inputs.values()] == [True] * 6


JUNK = (None, True, 7, -1.5, 1e400, "", "x", "{", [], [None], [[]], {}, {"type": []}, ["a", {}])


def damaged(value, rng):
    """`value` with one of its parts, at any depth, removed or replaced."""
    if not value or not isinstance(value, dict | list) or rng.random() < 0.08:
        return rng.choice(JUNK)
    copy = value.copy()
    key = rng.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    if rng.random() < 0.1:
        del copy[key]
    else:
        copy[key] = damaged(copy[key], rng)
    return copy


def values_in(path):
    text = path.read_text()
    return [json.loads(line) for line in (text.splitlines() if path.suffix == ".jsonl" else [text])]


AGENTS = [f"agents/{path.name}" for path in sorted(CASES.glob("agents/*")) if path.is_dir()]


@pytest.mark.parametrize("name", [name for name in (*DIAMONDS, *AGENTS) if "torn" not in name])
def test_a_damaged_log_is_read_or_refused_but_never_crashes(name):
    path = min(CASES.glob(f"{name}/*.json*"), default=CASES / name)
    values, rng, read = values_in(path), random.Random(name), 0
    for _ in range(25):
        try:
            log = damaged(values, rng)
            usable(read_traces(log if isinstance(log, list) else [log], case="userIdentity.type"))
            read += 1
        except InputError:
            pass
    assert read
