"""Who may read a request for a plan: a wording, a model, or the calling agent."""

import json

import pytest

import bpop
import executors
from executors.serving import as_tool
from tests.bpop.learning.helpers import CASES, learn
from tests.bpop.learning.test_mixed_logs import MIXED, office
from tests.executors.planners import test_llm

model = test_llm.model
REWORDED = "kim@example.org is leaving us, so shut their account"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plans")
    for name, plan in bpop.infer_plans(MIXED).items():
        plan.save(folder / name / "plan.json")
    return folder


def ask(folder, model, request, **reply):
    model.script, made = [test_llm.says(content=json.dumps(reply))], []
    options = {"llm_url": model.url, "model": "scripted", "journals": None}
    return executors.run(folder, office(made), request=request, **options), made


def test_a_request_in_a_logged_wording_needs_no_model(folder, model):
    report, made = ask(folder, model, "Offboard kim@example.org")
    assert (report["status"], made, model.requests) == (
        "success",
        [("suspend", "kim@example.org")],
        [],
    )


def test_a_model_reads_any_other_in_one_call_and_is_shown_what_each_plan_writes(folder, model):
    slots = {"email": "kim@example.org"}
    report, made = ask(folder, model, REWORDED, plan="suspend", slots=slots, undone="")
    assert (report["planner_calls"], report["tokens"], made) == (
        1,
        100,
        [("suspend", *slots.values())],
    )
    offered = json.loads(test_llm.sent(model)["messages"][1]["content"])["plans"]["suspend"]
    assert (offered["asked_as"], offered["writes"]) == (
        ["Offboard {email}"],
        ["suspend(email=slot.email)"],
    )


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        ({"plan": "none of these"}, "found no plan"),
        ({"undone": "and keep their mail"}, "would leave undone: and keep their mail"),
        ({"slots": {"email": "boss@example.org"}}, "not in the request"),
        ({"slots": {}}, "does not state email"),
    ],
)
def test_a_models_reading_is_not_taken_on_trust(folder, model, reply, reason):
    usual = {"plan": "suspend", "slots": {"email": "kim@example.org"}, "undone": ""}
    report, made = ask(folder, model, REWORDED, **usual | reply)
    assert (report["status"], made, reason in report["error"]) == ("handed_back", [], True)


def test_a_calling_agent_is_told_what_is_written_and_which_slots_would_do(folder):
    made = []
    tool = as_tool(folder, office(made), journals=None)
    assert "suspend(email=slot.email)" in tool.__doc__
    assert tool(request=REWORDED)["status"] == "handed_back"
    assert list(tool(request=REWORDED, plan="suspend")["needs"]) == ["email"]
    assert made == []
    ended = tool(request=REWORDED, plan="suspend", slots={"email": "kim@example.org"})
    assert (ended["status"], made) == ("success", [("suspend", "kim@example.org")])


def test_an_agent_may_settle_a_pick_only_once_the_plan_has_failed_to():
    example = CASES.parents[1] / "docs/example/refunds"
    plan = learn(example / "logs.jsonl", ignore=["resend_invoice"])
    tool = as_tool(plan, f"python:{example / 'tools.py'}", journals=None)
    request = "Order A-2001 came broken. Refund my card."
    assert "leave out card_id" in tool(request=request, card_id="any")["error"]
    card = tool(request=request)["needs"]["card_id"]["enum"][0]
    ended = tool(request=request, card_id=card)
    assert (ended["status"], ended["calls"][-1]["params"]["card_id"]) == ("success", card)


def test_a_mixed_log_is_rehearsed_and_a_read_that_no_agent_made_is_tried():
    """Agents refill the bare bins, and never show how they knew."""
    made, case = [], {}

    def get_level(id):
        return {"bare": int(id[2:]) % 2 == 0}

    def reset(record):
        made.clear()
        case.update(
            writes=[
                (c["action"], *c["params"].values())
                for c in record["calls"]
                if not c["action"].startswith("get_")
            ]
        )

    logs = [run for run in MIXED if "invoice" not in run["request"]]
    logs = json.loads(json.dumps(logs).replace('"bare": true', "").replace('"bare": false', ""))
    tools = office(made) | {"get_bin": lambda id: {}, "get_level": get_level}
    hooks = {"reset": reset, "verify": lambda: made == case["writes"]}
    plans = executors.rehearse(logs, tools, group_by="auto", **hooks)
    assert sorted(plans) == ["refill", "suspend"]
    for name, writes in (("B-500", [("refill", "B-500")]), ("B-501", [])):
        made.clear()
        request = f"Refill bin {name} if it is bare."
        report = executors.run(plans, tools, request=request, journals=None)
        assert (report["status"], made) == ("success", writes)
