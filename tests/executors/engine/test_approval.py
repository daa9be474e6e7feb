"""Previews and approval: no write is made that was not shown."""

import io
import sys
from pathlib import Path

import pytest

import executors
from bpop import InputError
from bpop.plan.terms import Constant
from executors.planners import Reply, Step

TEXT = """
any_request()
read.get_order(id=slot.id)
for item in get_order.lines:
    if item.damaged == True:
        write.refund(line=item.id, password=slot.password)
        write.restock(line=item.id)
write.open_ticket(order=slot.id)
if open_ticket.urgent == True:
    write.page(ticket=open_ticket.id, team="ops")
"""
SLOTS = {"id": "A-1", "password": "hunter2-hunter2"}
LINES = [{"id": 1, "damaged": True}, {"id": 2, "damaged": False}, {"id": 3, "damaged": True}]
KNOWN = [
    *(
        pair
        for line in (1, 3)
        for pair in [
            ("refund", {"line": line, "password": "[secret]"}),
            ("restock", {"line": line}),
        ]
    ),
    ("open_ticket", {"order": "A-1"}),
]


class Shop:
    def __init__(self, folder, *, declared=True):
        self.made, self.plan = [], folder / "shop.plan"
        self.plan.write_text(TEXT)
        self.tools = {
            name: self.writer(name) for name in ("refund", "restock", "open_ticket", "page", "wipe")
        }
        self.tools["get_order"] = executors.tool(read_only=declared)(lambda id: {"lines": LINES})
        self.journals = folder / "runs"

    def writer(self, name):
        return lambda **params: self.made.append(name) or {"id": "T-9", "urgent": True}

    def run(self, **options):
        return executors.run(self.plan, self.tools, slots=SLOTS, journals=self.journals, **options)


def pairs(writes):
    return [(write["action"], write["params"]) for write in writes]


def test_a_preview_makes_the_reads_and_lists_the_writes(tmp_path):
    report = (shop := Shop(tmp_path)).run(preview=True)
    assert (report["status"], shop.made, shop.journals.exists()) == ("preview", [], False)
    *exact, last = report["writes"]
    assert pairs(exact) == KNOWN
    assert (last["params"], last["later"]) == ({"team": "ops"}, {"ticket": "open_ticket.id"})
    assert last["conditions"] == ["if open_ticket.urgent == True"]


def test_a_preview_calls_no_tool_on_the_strength_of_its_name(tmp_path):
    shop = Shop(tmp_path, declared=False)
    with pytest.raises(InputError, match="--reads get_order"):
        shop.run(preview=True)
    assert (shop.run(preview=True, reads="*")["status"], shop.made) == ("preview", [])


def test_a_preview_of_a_run_that_would_hand_back_says_so(tmp_path):
    shop = Shop(tmp_path)
    shop.plan.write_text(TEXT.replace("order=slot.id", "order=get_order.gone"))
    report = shop.run(preview=True)
    assert (report["status"], report["writes"], "has no gone" in report["error"]) == (
        "handed_back",
        [],
        True,
    )


def test_approval_is_asked_once_for_all_that_is_known(tmp_path):
    shop, asked = Shop(tmp_path, declared=False), []

    async def approve(writes):
        asked.append((pairs(writes), len(shop.made)))
        return True

    assert shop.run(approve=approve)["status"] == "success"
    assert asked == [(KNOWN, 0), ([("page", {"ticket": "T-9", "team": "ops"})], 5)]


@pytest.mark.parametrize("mode", ["expert", "hybrid"])
def test_a_refusal_hands_back_and_can_be_resumed(tmp_path, mode):
    shop, answers, asked = Shop(tmp_path), iter(["no", True, False, True]), []

    def approve(writes):
        asked.append(len(writes))
        return next(answers)

    report = shop.run(approve=approve, mode=mode)
    assert (report["status"], report["resumable"], shop.made) == ("handed_back", True, [])
    with pytest.raises(InputError, match="asks before it writes"):
        shop.run(resume=report["id"])
    assert shop.run(approve=approve, resume=report["id"])["pending"] == ["page"]
    assert shop.run(approve=approve, resume=report["id"])["status"] == "success"
    assert (asked, shop.made) == ([5, 5, 1, 1], [name for name, _ in KNOWN] + ["page"])


def test_an_approver_that_fails_approves_nothing(tmp_path):
    report = (shop := Shop(tmp_path)).run(approve=lambda _: 1 / 0)
    assert (report["status"], shop.made, "ZeroDivision" in report["error"]) == (
        "handed_back",
        [],
        True,
    )


def test_a_write_that_a_planner_adds_needs_approval_too(tmp_path):
    class Eager:
        async def next_step(self, *_):
            return Reply(Step("wipe", "wipe", {"all": Constant(value=True)}))

    shop, asked = Shop(tmp_path), []
    report = shop.run(mode="explore", planner=Eager(), approve=asked.append)
    assert (report["status"], shop.made) == ("handed_back", [])
    assert pairs(asked[0])[0] == ("wipe", {"all": True})


def test_on_the_command_line(cli, monkeypatch):
    case = Path(__file__).parents[2] / "cases/plans/date-window"
    Path("p.plan").write_text(
        "any_request()\nread.get_order(order_id=slot.id)\nwrite.issue_refund(order_id=slot.id)"
    )
    ended = cli("run", "p.plan", "--set", "id=ORD-1")
    assert (ended.code, "needs a backend" in ended.err, "CreateVpc" in ended.err) == (
        2,
        True,
        False,
    )
    run = ("run", "p.plan", "--set", "id=ORD-1", "--backend", f"python:{case / 'tools.py'}")
    monkeypatch.setattr(sys, "stdin", io.StringIO("no\ny\n"))
    assert cli(*run, "--preview").code == 2
    ended = cli(*run, "--preview", "--reads", "get_*")
    assert (ended.code, 'write.issue_refund(order_id="ORD-1")' in ended.out) == (0, True)
    ended = cli(*run, "--approve")
    assert (ended.code, "not approved" in ended.out) == (1, True)
    hint = ended.out.partition("To go on from here: bpop ")[2].split()
    resumed = cli(*hint[:3])  # it asks again, even without the flag
    assert (resumed.code, "About to write" in resumed.err) == (0, True)
