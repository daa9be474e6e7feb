"""From logs to a run: the plan makes the right writes on a new case, or hands back."""

import random
from collections import Counter

import pytest

import bpop
import executors
from bpop.learning.assessment import held_out
from bpop.learning.drafts import procedure_of
from bpop.learning.options import Options
from bpop.plan.phrases import describe
from bpop.traces.selection import group_by
from executors.backends.python.backend import as_backend
from harness.agents import Habits, Procedure
from tests.bpop.learning.helpers import CASES, call, learn, run


@pytest.mark.parametrize(
    ("case", "code", "printed"),
    [
        ("both-branches", 0, ["DENIED"]),
        ("wrong-branch", 0, ["DENIED"]),
        ("gate-and-poll", 1, []),
        ("loop-cut-short", 0, ["CLOSED", *(f"REFUNDED l{n}" for n in range(1, 6))]),
        ("stale-constant", 0, ["MAIL TO real@customer.example 2026-12-18"]),
    ],
)
def test_the_small_cases(cli, case, code, printed):
    folder = CASES / "runs" / case
    inferred = cli("infer", folder / "logs.jsonl", "--out", "p", "--iterations", 2000)
    slots = ["--set", "order_id=new"] * (case != "gate-and-poll")
    ran = cli("run", "p", "--backend", f"python:{folder / 'tools.py'}", "--concurrency", 1, *slots)
    lines = [line for line in (ran.out + ran.err).splitlines() if line[:4].isupper()]
    assert (ran.code, sorted(line for line in lines if line[:4].isalpha())) == (code, printed)
    for shown in (inferred, ran):
        assert ("send_receipt.date" in shown.out + shown.err) == (case == "stale-constant")


def test_a_poll_waits_for_the_state_that_ended_it_in_the_logs():
    plan = learn(CASES / "runs/gate-and-poll/logs.jsonl")
    for last, expected in (("done", ("success", [("publish",)])), ("failed", ("handed_back", []))):
        states = iter(["running"] * 9 + [last])
        reads = {"run_tests": {"passed": True}, "status": lambda s=states: {"state": next(s)}}
        assert run(plan, reads) == expected


def test_a_choice_that_nothing_explains_is_asked_and_never_both():
    plan = learn(CASES / "logs/misread/choice_half_and_half.jsonl")
    assert run(plan, {"check": None}) == ("handed_back", [])
    for answer, made in ((True, "approve"), (False, "expire")):
        ended = run(plan, {"check": None}, slots={"run_approve": answer})
        assert ended == ("success", [("open",), (made,), ("close",)])


@pytest.mark.parametrize("copies", [1, 20])
def test_one_list_cannot_show_that_a_position_is_the_rule(copies):
    traces = list(bpop.read_traces(CASES / "logs/misread/position_from_one_run.jsonl")) * copies
    plan, reads = learn(traces), {"get_customer": {"bookings": ["N1", "N2", "BK9X4T"]}}
    assert run(plan, reads) == ("handed_back", [])
    assert run(plan, reads, slots={"booking_id": "gone"}) == ("handed_back", [])
    assert run(plan, reads, slots={"booking_id": "N1"})[1] == [("cancel_booking", "N1")]


@pytest.mark.parametrize("flat", [False, True])
def test_doubtful_constants_are_slots_or_are_pointed_out(flat):
    misread = CASES / "logs/misread"
    personal = learn(misread / "personal_constants.jsonl", flat=flat)
    for name in ("email", "date_of_birth", "card_number", "cvv"):
        assert name in personal.slots or name in " ".join(personal.warnings)
    assert flat or "card_5521" not in personal.to_json()
    year = learn(misread / "constant_from_result.jsonl", flat=flat)
    if flat:
        assert "write_note.text" in year.warnings[0] and "result of get_time" in year.warnings[0]
    else:
        assert run(year, {"get_time": {"datetime": "2032-01-01T08:00:00"}}) == ("handed_back", [])
    traces = bpop.read_traces(misread / "note_says_slot_one_run.jsonl")
    selection, knowledge, _ = procedure_of(traces, Options(flat=flat))
    assert ("they are slots" in " ".join(selection.notes)) == bool(knowledge.slots)


def offers(draw, size):
    prices = draw.sample(range(100, 999), size)
    return [{"offer_id": f"of-{draw.getrandbits(24):06x}", "price": price} for price in prices]


@pytest.mark.parametrize(
    "choose",
    [lambda own: own[0], lambda own: own[-1], lambda own: min(own, key=lambda o: o["price"])],
)
def test_different_lists_show_a_position_or_an_extreme(choose):
    draw = random.Random(0)
    lists = [offers(draw, draw.randint(2, 4)) for _ in range(12)]
    plan = learn([[call("search", own), call("book", id=choose(own)["offer_id"])] for own in lists])
    new = offers(draw, 9)
    assert run(plan, {"search": new}) == ("success", [("book", choose(new)["offer_id"])])


def test_what_stood_in_the_request_is_read_from_it_though_it_never_varied():
    calls = [call("find", {"id": "C1001"}, phone="555-0102"), call("wake", id="C1001")]
    plan = learn([{"request": "No signal. Phone number: 555-0102.", "calls": calls}] * 3)
    reads = {"find": lambda phone: {"id": f"of {phone}"}}
    done = ("success", [("wake", "of 777-31")])
    assert run(plan, reads, request="No signal. Phone number: 777-31") == done
    assert run(plan, reads, request="Phone number: 777-31", any_wording=True) == done
    assert run(plan, reads, request="No signal.") == ("handed_back", [])
    assert "555" not in plan.to_json()


def test_a_requests_word_is_found_inside_arguments():
    def logged(name):
        calls = [call("save", path=f"notes/{name}.md"), call("commit", message=f"Ship {name}")]
        return {"request": f"Ship release {name} today", "calls": calls}

    plan = learn([logged(f"R-{n}") for n in (103, 217, 55)])
    made = [("save", "notes/R-9.md"), ("commit", "Ship R-9")]
    assert run(plan, request="Ship release R-9 today") == ("success", made)
    assert run(plan, request="Ship release R-9 tomorrow") == ("handed_back", [])
    assert run(plan, request="Ship release R-9 now", any_wording=True) == ("success", made)


def test_a_threshold_hands_back_where_the_logs_leave_it_open():
    amounts = [*range(11, 130, 7), *range(390, 900, 31)]
    plan = learn([[call("get", {"amount": n}), *["hold"] * (n > 250), "log"] for n in amounts])
    ended = {amount: run(plan, {"get": {"amount": amount}}) for amount in (5, 250, 5000, "n/a")}
    assert ended[5] == ("success", [("log",)])
    assert ended[5000] == ("success", [("hold",), ("log",)])
    assert ended[250] == ended["n/a"] == ("handed_back", [])


def test_a_rare_step_stays_only_if_a_rule_explains_it():
    def logged(n):
        flagged = n % 15 == 0
        return [
            call("get", {"flagged": flagged}),
            *["freeze"] * flagged,
            *["chat"] * (n == 7),
            "log",
        ]

    plan = learn([logged(n) for n in range(45)], min_support=0.9)
    assert run(plan, {"get": {"flagged": True}}) == ("success", [("freeze",), ("log",)])
    assert "chat" not in plan.actions and "chat (2%)" in plan.warnings[-1]


def test_a_rule_never_reads_a_records_other_fields():
    logs = [{"kind": kind, "calls": ["open", kind]} for kind in ("approve", "deny") * 20]
    assert run(learn(logs)) == ("handed_back", [])


def test_steps_are_told_apart_by_their_constants():
    def logged(has):
        missing = [name for name in ("sms", "storage") if name not in has]
        return [
            call("check", f"Allowed: {', '.join(has)}."),
            *(call("grant", what=m) for m in missing),
        ]

    plan = learn(
        [logged(["phone", *has]) for has in ([], ["sms"], ["storage"], ["sms", "storage"]) * 6]
    )
    assert {"grant(sms)", "grant(storage)"} < {*plan.actions}
    assert run(plan, {"check": "Allowed: phone, sms."}) == ("success", [("grant", "storage")])


def device(missing, locked, weak):
    """A missing card hides its lock."""
    state = {"missing": missing, "locked": locked, "weak": weak}

    def card():
        return "Card: " + ("missing" if state["missing"] else "locked" if locked else "fine")

    def signal():
        return {"bars": "few" if any(state.values()) else "full"}

    calls = [call("check_card", card())]
    if missing:
        state["missing"] = False
        calls += [call("reseat"), call("check_card", card())]
    if locked:
        return [*calls, call("escalate")]
    calls += [call("get_signal", signal()), call("greet")]
    if weak:
        state["weak"] = False
        calls += [call("boost")]
    return [*calls, call("bill"), call("get_signal", signal())]


@pytest.fixture(scope="module")
def device_plan():
    return learn([device(n & 1, n % 6 < 2, n & 4) for n in range(48)])


def test_a_guard_reads_again_after_a_write_and_an_ending_stops_the_rest(device_plan):
    cards = iter(["Card: missing", "Card: locked"])
    reads = {"check_card": lambda: next(cards), "get_signal": {"bars": "few"}}
    assert run(device_plan, reads) == ("success", [("reseat",), ("escalate",)])


def test_a_run_that_misses_the_goal_hands_back(device_plan):
    status, writes = run(device_plan, {"check_card": "Card: fine", "get_signal": {"bars": "few"}})
    assert (status, ("boost",) in writes) == ("handed_back", True)


def test_a_value_comes_from_whichever_lookup_the_request_allows():
    def logged(n):
        user, email, code = f"usr-{n}f00d", f"u{n}@shop.example", f"K{n:04}"
        find = (
            call("find_by_email", user, email=email)
            if n % 2
            else call("find_by_code", user, code=code)
        )
        return {
            "request": f"I am {email if n % 2 else code}.",
            "calls": [find, call("close", id=user)],
        }

    plan = learn([logged(n) for n in range(12)])
    reads = {"find_by_email": "by e-mail", "find_by_code": "by code"}
    assert run(plan, reads, request="I am a@b.example") == ("success", [("close", "by e-mail")])
    assert run(plan, reads, request="I am K7777") == ("success", [("close", "by code")])


def test_a_write_that_was_taken_back_is_no_poll():
    def logged(n):
        back = [call("toggle", "now off")] * (n % 8 == 0)
        return [call("get", {"on": False}), *back, call("toggle", "now on")]

    assert not any(rule.until for rule in learn([logged(n) for n in range(24)]).rules.values())


def test_secrets_reach_no_rule():
    def logged(n):
        key = "sk-" + "ab"[n % 2] * 24
        return [call("get", {"api_key": key, "note": f"uses {key}"}), *["rotate"] * (n % 2), "log"]

    assert "sk-" not in learn([logged(n) for n in range(30)]).to_json()


@pytest.mark.parametrize("seed", range(200, 206))
def test_random_procedures(seed):
    sandbox = Procedure(seed)
    plan, backend = learn(sandbox.logs(40, Habits())), as_backend(sandbox.tools)
    backend.time_scale, outcomes = 0, Counter()
    for case in sandbox.cases(20):
        sandbox.reset(case.record)
        status = executors.run(plan, backend, request=case.request, journals=None)["status"]
        exact = sandbox.verify() and Counter(sandbox.writes) == Counter(case.reference)
        outcomes[status, exact] += 1
    assert (outcomes["success", True] >= 17, outcomes["success", False]) == (True, 0)


def test_check_tells_the_four_outcomes_apart(cli, tmp_path):
    def logged(name, eligible, *writes):
        look = [call("check", {"eligible": eligible}, order_id="o")] * (eligible is not None)
        return {"id": name, "calls": [*look, *(call(w, order_id="o") for w in writes), "close"]}

    plan = learn(CASES / "runs/both-branches/logs.jsonl")
    runs = [
        logged("same", True, "refund"),
        logged("different", False, "refund"),
        logged("handed_back", "maybe", "deny"),
        logged("unsettled", None, "deny"),
    ]
    verdicts = bpop.check(plan, runs).verdicts
    assert [verdict.outcome for verdict in verdicts] == [run["id"] for run in runs]
    assert verdicts[1].reason == 'the plan would call deny(order_id="o"), and the agent did not'

    logs = CASES / "runs/both-branches/logs.jsonl"
    learn(logs, flat=True).save(tmp_path / "plan.json")
    ended = cli("check", "plan.json", logs, "--json")
    assert (ended.code, ended.json["runs"], ended.json["different"]) == (1, 12, 12)


def test_held_out_runs_show_up_a_flat_plan():
    traces = bpop.read_traces(CASES / "runs/both-branches/logs.jsonl")
    assert held_out(traces, Options()).counts["same"] == 12
    assert held_out(traces, Options(flat=True)).counts["same"] <= 2


def test_retail_plans_walk_the_orders_and_ask_only_for_the_choice(samples):
    traces = bpop.read_traces(samples.with_name("agents") / "retail.jsonl")
    runs = group_by(traces, "auto")["return_delivered_order_items"]
    plan = learn(runs)
    assert describe(plan.rules["get_order_details"].for_each.over) == "get_user_details.orders"
    checked = bpop.check(plan, runs)
    assert (checked.counts["different"], checked.questions <= 2) == (0, True)


def test_an_exception_in_the_logs_hands_back_where_its_likeliest_cause_shows():
    def logged(n):
        order = {"total": 100 + 7 * n, "gift": n == 3, "risk": "high" if n == 9 else "low"}
        return [
            call("get", order),
            *[call("refund", amount=order["total"] - 5 * (n == 3))] * (n != 9),
        ]

    plan, usual = (
        learn([logged(n) for n in range(30)]),
        {"total": 180, "gift": False, "risk": "low"},
    )
    assert run(plan, {"get": usual}) == ("success", [("refund", 180)])
    assert run(plan, {"get": usual | {"gift": True}}) == ("handed_back", [])
    assert run(plan, {"get": usual | {"risk": "high"}})[1] == []


def test_an_optional_parameter_follows_its_rule():
    def logged(rush):
        return [
            call("get", {"rush": rush}),
            call("ship", by="air", **({"first": 1} if rush else {})),
        ]

    plan = learn([logged(n % 4 == 0) for n in range(20)])
    assert run(plan, {"get": {"rush": True}})[1] == [("ship", "air", 1)]
    assert run(plan, {"get": {"rush": False}})[1] == [("ship", "air")]


def test_a_loop_calls_once_for_a_key_that_the_agent_called_once_for():
    def logged(n):
        owners = [f"usr-{n}{k}beef" for k in (0, 1, 0, 2)[: 2 + n % 3]]
        notified = (call("notify", user=owner) for owner in dict.fromkeys(owners))
        return [call("list_files", [{"owner": owner} for owner in owners]), *notified]

    files = [{"owner": owner} for owner in "abab"]
    _, writes = run(learn([logged(n) for n in range(12)]), {"list_files": files})
    assert sorted(writes) == [("notify", "a"), ("notify", "b")]


def test_a_write_waits_for_the_poll_of_its_element():
    def logged(n):
        jobs = [f"job-{n}{k}beef" for k in range(2 + n % 2)]
        states = [*["running"] * (1 + n % 2), "done"]
        each = (
            [
                *(call("get_job", {"state": state}, id=job) for state in states),
                call("publish", id=job),
            ]
            for job in jobs
        )
        return [call("list_jobs", jobs), *(own for calls in each for own in calls)]

    assert learn([logged(n) for n in range(10)]).order().precedes("get_job", "publish")


def test_a_request_is_not_read_against_its_sense():
    def logged(n):
        ids = [f"INV-{n}0{k}" for k in range(1 + n % 3)]
        return {"request": f"Void {', '.join(ids)}", "calls": [call("void", id=own) for own in ids]}

    plan = learn([logged(n) for n in range(1, 10)])
    assert sorted(run(plan, request="Please void INV-1 and INV-2")[1]) == [
        ("void", f"INV-{n}") for n in (1, 2)
    ]
    for request in ("Do not void INV-1", "Void INV-1 but not INV-2", "Where is INV-1?"):
        assert run(plan, request=request) == ("handed_back", [])


def test_a_secret_in_the_request_is_no_context():
    def logged(name):
        return {
            "request": f"password is hunterSECRETpw, add {name}",
            "calls": [call("add", user=name)],
        }

    assert (
        "secretpw" not in learn([logged(n) for n in ("ann", "bob", "cyd", "dee")]).to_json().lower()
    )


def test_a_customers_name_is_no_rule():
    def logged(name):
        return [call("get", {"last_name": name}), *["refund"] * (name == "Sanchez"), "log"]

    assert "anchez" not in learn([logged(name) for name in ("Sanchez", "Kim") * 10]).to_json()


def test_a_phrase_that_requests_quote_is_not_guessed_from_one_of_its_words():
    def logged(opening, reason):
        return {"request": f"{opening} {reason}", "calls": [call("cancel", reason=reason)]}

    openings = ["Sorry", "Cancel it", "Alas", "Stop", "That was", "Undo", "Oops", "Hello there"]
    reasons = ["ordered by mistake", "not needed"]
    plan = learn([logged(opening, reason) for opening in openings for reason in reasons] * 2)
    assert run(plan, request="It was ordered by my son and came late") == ("handed_back", [])
