"""Free text, retries, skipped reads and requests that state one value in several ways."""

import pytest

from tests.bpop.learning.helpers import call, learn, logs, run, write_log


def test_a_list_argument_that_is_empty_is_nothing_to_do():
    def logged(n, draw):
        inside = [f"u-{n}0{k}" for k in range(draw.randint(1, 4))]
        new = [f"u-{n}9{k}" for k in range(n % 3)]
        size = {"limit": 100} if n % 4 == 0 else {}
        reads = [call("list_team", inside[:2] + new, **size), call("list_members", inside)]
        return reads + [call("invite", users=new)] * bool(new)

    plan = learn(logs(logged, 18))
    for members, writes in ((["u-1"], [("invite", ["u-2"])]), (["u-2", "u-1"], [])):
        results = {"list_team": ["u-1", "u-2"], "list_members": members}
        assert run(plan, results) == ("success", writes)


def test_a_text_lists_elements_and_spells_numbers():
    def logged(n, draw):
        checks = [{"name": f"job-{n}{k}", "ok": k > n % 3} for k in range(4 + n % 4)]
        failed = ", ".join(own["name"] for own in checks if not own["ok"])
        cost, runs = draw.randint(10_000, 90_000) / 10, draw.randint(10, 99)
        text = f"Failed: {failed}. It cost ${cost:,.2f} in {runs} runs."
        return [
            call("get_build", {"checks": checks, "cost": cost, "runs": runs}),
            call("say", text=text),
        ]

    checks = [{"name": name, "ok": name == "b-2"} for name in ("a-1", "b-2", "c-3")]
    ended = run(learn(logs(logged, 14)), {"get_build": {"checks": checks, "cost": 1e4, "runs": 7}})
    assert ended == ("success", [("say", "Failed: a-1, c-3. It cost $10,000.00 in 7 runs.")])


def test_a_text_is_not_used_where_agents_always_said_something_else():
    def logged(n, draw):
        cause = "weather" if n % 2 else draw.choice(["crew", "engine", "traffic"])
        unique = f"Only a short wait, case {draw.getrandbits(30)} of the desk"
        text = draw.choice(["Declined for weather reasons today.", "It was the weather, sadly."])
        return [
            call("get_flight", {"cause": cause}),
            call("remark", text=text if n % 2 else unique),
        ]

    assert "text" in learn(logs(logged, 16)).slots


def test_a_condition_on_a_read_that_was_skipped_is_no_crash():
    def logged(n, draw):
        rooms = [{"id": f"r-{n}0{k}", "free": k == 1 and n % 3 == 1} for k in range(3)]
        calls = [call("get_guest", {"banned": n % 3 == 0})]
        if n % 3:
            calls.append(call("list_rooms", draw.sample(rooms, 3)))
        return [*calls, call("book", room=f"r-{n}01") if n % 3 == 1 else "decline"]

    results = {"get_guest": {"banned": False}, "list_rooms": [{"id": "r-1", "free": False}]}
    assert run(learn(logs(logged, 30)), results) == ("success", [("decline",)])


def test_what_held_only_where_nothing_was_done_is_no_goal():
    def logged(n, _):
        old, new = ({"locked": n % 3 == 0, "street": own} for own in ("Old Mill", f"New Way{n}"))
        again = [call("get_user", new)] * (n % 2)
        work = [call("move", to=f"T-{n}00"), *again, "notify"] * bool(n % 3)
        return {"request": f"Move to T-{n}00", "calls": [call("get_user", old), *work]}

    assert learn(logs(logged, 24)).goal is None


@pytest.mark.parametrize(
    ("value", "parts"),
    [
        (
            lambda n: f"{n + 10} Elm{'abcdefghijklmnopqrstuvwx'[n]} Road",
            lambda own: {"street": own},
        ),
        (
            lambda n: f"An{'abcdefghijklmnopqrstuvwx'[n]} Li{'abcdefghijklmnopqrstuvwx'[n]}",
            lambda own: dict(zip(("first", "last"), own.split(), strict=True)),
        ),
    ],
)
def test_a_value_is_one_hole_also_where_no_call_took_it_so(value, parts):
    def logged(n, _):
        known = {"new": n % 2 == 0, "name": value(n) if n % 2 and value(n)[0] == "A" else None}
        calls = [call("get_user", known, id=f"U-{n}00")]
        calls += [call("save", **parts(value(n)))] * known["new"]
        return {"request": f"File {value(n)} under U-{n}00", "calls": calls}

    plan, results = learn(logs(logged, 20)), {"get_user": {"new": True, "name": None}}
    ended = run(plan, results, request=f"File {value(23)} under U-900")
    assert ended == ("success", [("save", *parts(value(23)).values())])


def test_a_tool_that_is_used_like_a_read_is_pointed_out(cli):
    def logged(n, _):
        rates = [{"id": f"r-{n}0{k}", "price": (n + k) % 3} for k in range(3)]
        return [call("quote_rates", rates), call("users_list", []), call("add_note", [])]

    out = cli("infer", write_log(logs(logged, 6)), "--out", "plan").out
    assert "Taken to write: quote_rates. Name any" in " ".join(out.split())


def test_a_write_that_agents_tried_again_is_no_poll():
    def logged(n, _):
        refusals = [call("create_user", {"state": "busy"}, name=f"u-{n}00")] * (n % 3 + 1)
        return [*refusals, call("create_user", {"state": "made"}, name=f"u-{n}00"), "notify"]

    plan = learn(logs(logged, 12))
    assert not any(plan.rule(action).until for action in plan.actions)


def test_a_loop_that_some_runs_end_with_gives_a_plan_that_runs():
    def logged(n, _):
        user = {"seated": n % 2 == 0, "groups": [f"g-{n}0{k}" for k in range(1 + n % 3)]}
        joins = [call("join", group=own) for own in user["groups"]]
        return [call("get_user", user), *(joins if user["seated"] else ["undo", "open_ticket"])]

    user = {"seated": True, "groups": ["g-1", "g-2"]}
    ended = run(learn(logs(logged, 20)), {"get_user": user})
    assert ended == ("success", [("join", "g-1"), ("join", "g-2")])


def test_a_value_is_one_slot_in_a_form_and_in_a_sentence():
    def logged(n, _):
        wordings = ("claim: C-{}\nnote: none", "claim_id: C-{}\nnote: none", "Settle claim C-{}")
        return {
            "request": wordings[n % 3].format(n + 100),
            "calls": [call("pay", id=f"C-{n + 100}")],
        }

    plan = learn(logs(logged, 12))
    assert len(plan.slots) == 1
    assert run(plan, request="Settle claim C-7") == ("success", [("pay", "C-7")])
    assert run(plan, request="Settle claim C-7 and waive it") == ("handed_back", [])


def test_a_text_never_lists_no_elements():
    def logged(n, _):
        checks = [{"name": f"job-{n}{k}", "ok": k >= n % 4} for k in range(4 + n % 3)]
        failed = ", ".join(own["name"] for own in checks if not own["ok"])
        text = f"Failed: {failed}" if failed else "All checks passed"
        return [call("list_checks", checks), call("say", text=text)]

    assert run(learn(logs(logged, 24)), {"list_checks": [{"name": "a-1", "ok": True}]})[1] in (
        [],
        [("say", "All checks passed")],
    )


@pytest.mark.parametrize("per_dollar", [100, 7])
def test_a_number_in_a_text_is_worked_out_or_asked_and_never_frozen(per_dollar):
    def logged(n, _):
        paid = (799, 1299, 1850)[n % 3]
        text = f"We have refunded ${paid / per_dollar:.2f} to you."
        calls = [call("get_charge", {"paid": paid}), call("mail", body=text)]
        return {"request": "Refund the charge", "calls": calls}

    ended = run(
        learn(logs(logged, 24)), {"get_charge": {"paid": 2499}}, request="Refund the charge"
    )
    sent = [("mail", "We have refunded $24.99 to you.")]
    assert ended == (("success", sent) if per_dollar == 100 else ("handed_back", []))
