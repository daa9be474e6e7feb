"""A log of several procedures, and what `bpop infer` says of its plans."""

import json

import pytest

import bpop
import executors
from bpop.plan.folder import load_plans
from tests.bpop.learning.helpers import call, learn, write_log


def invoice(n):
    name, matches = f"INV-{100 + n}", n % 3 > 0
    look = call("get_invoice", {"matches": matches}, id=name)
    calls = [look, call("approve" if matches else "flag", id=name)]
    return {"request": f"Please process invoice {name}.", "calls": calls}


def shelf(n):
    name, bare = f"B-{100 + n}", n % 2 == 0
    calls = [call("get_bin", {"bare": bare}, id=name), *[call("refill", id=name)] * bare]
    return {"request": f"Refill bin {name} if it is bare.", "calls": calls}


def leaver(n):
    address = f"user{n}@example.com"
    return {"request": f"Offboard {address}", "calls": [call("suspend", email=address)]}


MIXED = [logged(n) for n in range(18) for logged in (invoice, shelf, leaver)]


def office(made):
    def writer(name):
        return lambda **params: made.append((name, *params.values()))

    reads = {"get_invoice": lambda id: {"matches": False}, "get_bin": lambda id: {"bare": False}}
    return reads | {name: writer(name) for name in ("approve", "flag", "refill", "suspend")}


def test_each_procedure_keeps_its_branches_and_a_request_finds_its_plan(cli):
    inferred = cli("infer", write_log(MIXED), "--group-by", "auto", "--iterations", 400)
    assert inferred.code == 0
    assert len(load_plans("results/infer")) == 3
    for request, status, writes in (
        ("process invoice inv-7", "success", [("flag", "INV-7")]),
        ("Refill bin B-7 if it is bare", "success", []),
        ("Could you offboard kim@example.org?", "success", [("suspend", "kim@example.org")]),
        ("Onboard kim@example.org", "handed_back", []),
    ):
        made = []
        report = executors.run("results/infer", office(made), request=request, journals=None)
        assert (report["status"], made) == (status, writes)
    checked = cli("check", "results/infer", "runs.jsonl", "--json").json
    assert checked["alone"] == len(MIXED)


def test_without_the_flag_the_first_line_says_that_there_are_several(cli):
    said = cli("infer", write_log(MIXED), "--iterations", 400).out
    assert "3 procedures" in said.splitlines()[0] and "--group-by auto" in said.splitlines()[0]


def test_a_plans_wordings_hold_no_logged_value():
    stored = json.dumps([plan.to_dict()["wordings"] for plan in bpop.infer_plans(MIXED).values()])
    assert "Offboard {email}" in stored
    assert not any(value in stored for value in ("user1", "INV-10", "B-10"))


def assessment(cli, runs):
    return cli("infer", write_log(runs), "--iterations", 400, "--json").json["diagnostics"]


def test_the_verdict_counts_cases_and_bounds_the_errors(cli):
    found = assessment(cli, [invoice(n) for n in range(75)])
    assert (found["cases"], found["held_out"]["alone"]) == (75, 60)
    assert found["assessment"]["sound"]
    assert "at most 4.9 %" in found["assessment"]["evidence"][-1]


def test_copies_of_a_few_cases_prove_no_more_than_those_do(cli):
    found = assessment(cli, [invoice(n % 6) for n in range(120)])
    assert (found["cases"], found["assessment"]["sound"]) == (6, False)
    assert "more cases" in " ".join(found["assessment"]["advice"])


def test_a_plan_that_differs_from_its_own_logs_is_not_called_sound(cli):
    runs = [invoice(n) for n in range(75)]
    ended = cli("infer", write_log(runs), "--flat", "--iterations", 400)
    assert ended.out.startswith("Not safe to run unattended")


@pytest.mark.parametrize(("chosen", "counts"), [(0, (12, 0)), (None, (0, 12))])
def test_check_counts_apart_what_the_record_had_to_answer(chosen, counts):
    def logged(n):
        seats = [f"seat-{n}{k}c0ffee" for k in range(4)]
        seat = seats[n * n % 7 % 4 if chosen is None else chosen]
        return [call("list_seats", seats), call("book", seat=seat)]

    runs = [logged(n) for n in range(12)]
    totals = bpop.check(learn(runs), runs).totals
    assert (totals["alone"], totals["answered"]) == counts
