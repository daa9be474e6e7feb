"""An agent looks only at what it needs. What it left unread, or never met, must not be guessed."""

import pytest

from bpop.explanation.text import text_of
from tests.bpop.learning.helpers import call, learn, logs, run


def test_a_write_that_was_made_without_looking_keeps_its_own_reason():
    def logged(n, draw):
        amount = draw.randint(1, 20) if n % 3 == 0 else draw.randint(30, 900)
        dispute = call("get_dispute", {"amount": amount, "open": n % 7 > 0})
        if n % 7 == 0:
            return [dispute]
        if amount < 25:
            return [dispute, "accept"]
        parcel = call("get_parcel", {"delivered": n % 2 == 0})
        return [dispute, parcel, "contest" if n % 2 == 0 else "accept"]

    plan = learn(logs(logged, 48))
    for amount, write in ((5, "accept"), (500, "contest")):
        results = {
            "get_dispute": {"amount": amount, "open": True},
            "get_parcel": {"delivered": True},
        }
        assert run(plan, results) == ("success", [(write,)])


def nudging(told):
    """The agent does not look up those who have replied. If `told`, a result names them."""

    def logged(n, draw):
        people = [f"U{n}0{at}7" for at in range(draw.randint(4, 6))]
        replied = draw.sample(people, 2)
        calls = [call("get_thread", {"members": people, "replied": replied * told})]
        for person in (own for own in people if own not in replied):
            away = draw.random() < 0.3
            calls += [call("get_user", {"away": away}, user=person)]
            calls += [call("nudge", user=person)] * (not away)
        return calls

    thread = {"members": ["U9001", "U9002", "U9003"], "replied": ["U9002"] * told}
    results = {"get_thread": thread, "get_user": lambda user: {"away": user == "U9003"}}
    return run(learn(logs(logged, 30)), results)


def test_elements_that_were_never_read_are_passed_over_for_their_reason():
    assert nudging(told=True) == ("success", [("nudge", "U9001")])


def test_elements_that_were_never_read_for_no_known_reason_hand_back():
    assert nudging(told=False) == ("handed_back", [])


def test_an_element_whose_id_was_never_looked_up_was_not_taken():
    def logged(n, draw):
        people = [{"login": f"u{n}0{at}7"} for at in range(4)]
        calls = [call("list_team", people)]
        for login in (own["login"] for own in draw.sample(people, draw.randint(1, 4))):
            calls += [call("find_user", {"id": f"ID-{login[::-1]}"}, login=login)]
            calls += [call("invite", id=f"ID-{login[::-1]}")]
        return calls

    team = [{"login": "u9001"}, {"login": "u9002"}]
    results = {"list_team": team, "find_user": lambda login: {"id": f"ID-{login}"}}
    assert run(learn(logs(logged, 20)), results) == ("handed_back", [])


@pytest.mark.parametrize(
    ("closed", "new", "outcome"),
    [
        (True, False, ("success", [("warn",)])),
        (False, True, ("success", [("append",)])),
        (True, True, ("handed_back", [])),
    ],
)
def test_two_reasons_that_never_met_hand_back_where_they_do(closed, new, outcome):
    def logged(n, _):
        closed, new = n % 3 == 0, n % 3 == 1
        reads = [call("get_project", {"closed": closed}), call("get_row", {"new": new})]
        return [*reads, "warn" if closed else "append" if new else "update"]

    results = {"get_project": {"closed": closed}, "get_row": {"new": new}}
    assert run(learn(logs(logged, 36)), results) == outcome


def test_a_poll_may_be_wrapped_in_lists_and_read_once_too_often():
    def reply(state):
        return {"Reservations": [{"Instances": [{"State": state}]}]}

    def logged(n, _):
        states = ["stopping"] * (n % 3) + ["stopped"] * (1 + (n % 5 == 0))
        return ["stop", *(call("describe", reply(state)) for state in states), "resize"]

    states = iter(["stopping"] * 4 + ["stopped"])
    outcome = run(learn(logs(logged)), {"describe": lambda: reply(next(states))})
    assert (outcome, list(states)) == (("success", [("stop",), ("resize",)]), [])


def test_a_search_that_is_made_again_after_a_write_is_no_poll():
    def logged(n, _):
        found = call("search", [{"id": f"C-{n}001", "status": "Lead"}], name=f"name{n}")
        again = [found] * (n == 1) + [call("delete", id=f"C-{n}001")]
        return [found, *again, *[found | {"result": []}] * (n == 2)]

    assert "until" not in text_of(learn(logs(logged)))


def test_a_loop_within_a_loop_is_not_made_in_phases():
    """To evict the pods of every node before rebooting any would take the service down."""

    def logged(n, draw):
        nodes = [
            {"name": f"node-{n}0{at}", "pods": [{"id": f"pod-{n}0{at}{k}"} for k in range(2)]}
            for at in range(draw.randint(2, 4))
        ]
        calls = [call("list_nodes", nodes)]
        for node in nodes:
            calls += [call("evict", pod=pod["id"]) for pod in node["pods"]]
            calls += [call("reboot", node=node["name"])]
        return {"request": "Reboot the cluster.", "calls": calls}

    nodes = [{"name": f"node-90{at}", "pods": [{"id": f"pod-90{at}"}]} for at in range(2)]
    outcome = run(learn(logs(logged)), {"list_nodes": nodes}, request="Reboot the cluster.")
    assert outcome == ("handed_back", [])


def test_a_route_that_the_request_rules_out_is_not_taken():
    def logged(n, _):
        who = ("guests", "invitees", "attendees", "listeners", "listeners")[n % 5]
        tool = "list_present" if n % 5 > 1 else "list_invited"
        people = [f"P-{n}0{at}" for at in range(1 + n % 4)]
        calls = [call(tool, [{"id": own} for own in people]), call("send", to=people)]
        return {"request": f"Send the notes of the last meeting to the {who}.", "calls": calls}

    results = {
        "list_invited": [{"id": "P-901"}, {"id": "P-902"}],
        "list_present": [{"id": "P-901"}],
    }
    plan, request = learn(logs(logged, 30)), "Send the notes of the last meeting to the {}."
    assert run(plan, results, request=request.format("attendees"))[1] == [("send", ["P-901"])]
    assert run(plan, results, request=request.format("guests")) == ("handed_back", [])


def test_a_category_that_never_decided_a_case_hands_back():
    """No order of medium risk was ever unpaid, so the logs do not say whether to charge one."""

    def logged(n, _):
        risk = ("low", "low", "high", "medium")[n % 4]
        paid = risk == "medium" or n % 3 == 0
        charges = ["charge"] * (risk == "low" and not paid)
        return [call("get_order", {"risk": risk, "paid": paid}), *charges, "close"]

    plan = learn(logs(logged, 48))
    for paid, outcome in ((True, ("success", [("close",)])), (False, ("handed_back", []))):
        assert run(plan, {"get_order": {"risk": "medium", "paid": paid}}) == outcome


def test_a_common_write_is_not_left_out_with_a_rare_one_that_it_never_met():
    def logged(n, draw):
        session = {"idle": n % 2 == 0}
        rare = n in (1, 3)
        write = "page" if rare else "end" if session["idle"] else "cancel"
        return ["note", call("get_session", session), write]

    assert "cancel" in learn(logs(logged, 24)).actions


def test_a_read_is_not_made_with_an_empty_argument():
    def logged(n, _):
        order = f"PO-{n}001" * (n % 4 > 0)
        reads = [call("get_order", {"note": n}, id=order)] * (bool(order) and n % 5 > 0)
        return [call("get_bill", {"order": order}), *reads, "approve"]

    def get_order(id):
        raise LookupError(f"no order {id}")

    results = {"get_bill": {"order": ""}, "get_order": get_order}
    assert run(learn(logs(logged, 20)), results) == ("success", [("approve",)])


def test_a_write_that_goes_by_a_skipped_read_hands_back_in_that_reads_gap():
    def logged(n, draw):
        age = draw.randint(41, 90) if n % 4 == 0 else draw.randint(1, 27)
        claim, late = call("get_claim", {"age": age}), n % 3 > 0
        if age > 28:
            return [claim, "reject"]
        return [claim, call("get_train", {"late": late}), "pay" if late else "reject"]

    results = {"get_claim": {"age": 33}, "get_train": {"late": True}}
    assert run(learn(logs(logged, 48)), results) == ("handed_back", [])


def test_an_argument_has_another_value_where_its_source_was_not_read():
    def logged(n, _):
        donor = call("get_donor", {"early": n % 3 == 0, "seen": n % 7 > 0})
        if n % 7 == 0:
            return [donor]
        if n % 3 == 0:
            return [donor, call("defer", reason="interval")]
        test = ("iron", "sugar")[n % 2]
        return [donor, call("get_test", {"failed": test}), call("defer", reason=f"low_{test}")]

    results = {"get_donor": {"early": True, "seen": True}, "get_test": {"failed": "iron"}}
    assert run(learn(logs(logged, 42)), results) == ("success", [("defer", "interval")])
