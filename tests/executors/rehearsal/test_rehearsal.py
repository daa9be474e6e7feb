import json
import uuid
from collections import Counter
from pathlib import Path

import pytest

import executors
from bpop import InputError
from executors.backends.python.backend import load_module
from harness.agents import Habits, Procedure

EXAMPLE = Path(__file__).parents[3] / "docs/example/refunds"
LOGS, TOOLS = EXAMPLE / "logs.jsonl", f"python:{EXAMPLE / 'tools.py'}"
SLOPPY = Habits(skips=0.3, needless=0.2, fails=0.1)


def test_the_tutorial(cli, tmp_path):
    request = (
        "--request",
        "Order A-2001 came broken. Refund my Amex.",
        "--backend",
        TOOLS,
        "--json",
    )
    assert "resend_invoice" in cli("infer", LOGS, "--out", "logged").out
    assert cli("check", "logged", LOGS, "--json").json["handed_back"] == 27
    assert list(cli("run", "logged", *request).json["needs"]) == ["run_resend_invoice"]

    rehearsed = cli("rehearse", LOGS, "--backend", TOOLS, "--out", "rehearsed", "--json")
    summary = rehearsed.json["diagnostics"]["rehearsal"]
    assert (rehearsed.code, summary["passed"], summary["needless"]) == (
        0,
        30,
        {"resend_invoice": 10},
    )
    page = (tmp_path / "rehearsed/report.html").read_text()
    assert "resend_invoice" in page and "for item in get_order.lines" in page
    report = cli("run", "rehearsed", *request).json
    shop = load_module(EXAMPLE / "tools.py")
    shop.reset({"order": "A-2001", "card": "Amex"})
    for made in report["calls"]:
        getattr(shop, made["action"])(**made["params"])
    assert (report["status"], report["planner_calls"], shop.verify()) == ("success", 0, True)
    assert "refund_line" in {made["action"] for made in report["calls"]}


@pytest.mark.parametrize(("seed", "flaky"), [(200, 0), (203, 0.05), (206, 0.05)])
def test_sloppy_agents_and_flaky_verdicts(seed, flaky):
    sandbox, judge = Procedure(seed, flaky=flaky), Procedure(seed)
    hooks = {"reset": sandbox.reset, "verify": sandbox.verify, "time_scale": 0}
    plan, outcomes = executors.rehearse(sandbox.logs(10, SLOPPY), sandbox.tools, **hooks), Counter()
    for case in judge.cases(20):
        judge.reset(case.record)
        status = executors.run(plan, judge.tools, request=case.request, journals=None)["status"]
        outcomes[status, Counter(judge.writes) == Counter(case.reference)] += 1
    assert (outcomes["success", True] >= 15, outcomes["success", False]) == (True, 0)


class Desk:
    """Tickets get a new id each time, and a password goes with every login."""

    def __init__(self):
        self.cases, self.tickets, self.lights = [], {}, False

    def reset(self, case):
        self.cases.append(case["id"])
        self.tickets, self.lights = {}, False

    def verify(self):
        return list(self.tickets.values()) == ["closed"] and not self.lights

    def open_ticket(self, password):
        self.tickets[name := f"t-{uuid.uuid4().hex[:9]}"] = "open"
        return f"Opened ticket {name} for you."

    def close_ticket(self, ticket_id):
        self.tickets[ticket_id] = self.tickets[ticket_id] and "closed"

    def toggle_lights(self):
        self.lights = not self.lights

    def rehearse(self, **options):
        def logged(n):
            ticket = f"t-{n}0c0ffee1"
            opened = {
                "params": {"password": "hunter2!x"},
                "result": f"Opened ticket {ticket} for you.",
            }
            closed = {"action": "close_ticket", "params": {"ticket_id": ticket}}
            calls = [{"action": "open_ticket", **opened}, *["toggle_lights"] * 2 * (n % 2), closed]
            return {"id": f"r{n}", "calls": calls}

        tools = [self.open_ticket, self.close_ticket, self.toggle_lights]
        hooks = {"reset": self.reset, "verify": self.verify}
        return executors.rehearse([logged(n) for n in range(6)], tools, **hooks | options)


def test_new_ids_are_followed_and_a_write_taken_back_is_dropped(tmp_path):
    desk = Desk()
    plan = desk.rehearse(out=tmp_path)
    assert plan.actions == ("open_ticket", "close_ticket")
    assert plan.diagnostics["rehearsal"]["passed"] == 6
    assert set(desk.cases) == {f"r{n}" for n in range(6)}
    assert "hunter2" not in plan.to_json() + (tmp_path / "rehearsal.jsonl").read_text()


def test_a_budget_holds_and_resuming_repeats_no_trial(tmp_path):
    shop, resets = load_module(EXAMPLE / "tools.py"), []
    options = {"out": tmp_path, "reset": lambda case: resets.append(shop.reset(case))}
    partial = executors.rehearse(LOGS, shop, trials=100, **options)
    assert (len(resets), partial.diagnostics["rehearsal"]["finished"]) == (100, False)
    assert "stopped before" in partial.warnings[-1]
    with (tmp_path / "rehearsal.jsonl").open("a") as stream:
        stream.write('{"key": "cut sh')
    summary = executors.rehearse(LOGS, shop, resume=True, **options).diagnostics["rehearsal"]
    assert (summary["passed"], len(resets)) == (30, summary["trials"])

    (tmp_path / "other.jsonl").write_text("".join(LOGS.read_text().splitlines(True)[:9]))
    with pytest.raises(InputError, match="of other logs"):
        executors.rehearse(tmp_path / "other.jsonl", shop, resume=True, **options)


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"verify": lambda: True}, "holds when nothing is done"),
        ({"verify": lambda: False}, "no successful run passes"),
        ({"reset": lambda: None}, r"needs reset\(case\)"),
    ],
)
def test_a_sandbox_that_could_teach_nothing_is_refused(hooks, message):
    with pytest.raises(InputError, match=message):
        Desk().rehearse(**hooks)


def test_a_real_cloud_needs_a_reset_and_a_confirmation(cli, tmp_path, moto_url):
    run = [{"action": "ec2:CreateVpc", "params": {"CidrBlock": "10.0.0.0/16"}}]
    (tmp_path / "log.jsonl").write_text(json.dumps({"calls": run}))
    (tmp_path / "hooks.py").write_text("def reset(case): 1 / 0\ndef verify(): return True\n")
    command = ("rehearse", "log.jsonl", "--backend", "aws", "--endpoint", moto_url)
    assert "--reset FILE" in cli(*command).err
    assert "--yes" in cli(*command, "--reset", "hooks.py").err
    ended = cli(*command, "--reset", "hooks.py", "--yes")
    assert (ended.code, "reset() raised ZeroDivisionError" in ended.err) == (1, True)
