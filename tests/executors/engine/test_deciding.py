import asyncio
import json
import stat

import pytest

import executors
from bpop import InputError, Plan, read_traces
from bpop.plan import terms as t
from executors.engine.virtual_time import run_in_virtual_time
from executors.journal.file import read_journal
from executors.planners import Step
from tests.executors.planners import test_llm
from tests.executors.refunds import (
    LINES,
    ORDER,
    PLAN,
    REQUEST,
    Scripted,
    Shop,
    equals,
    out,
    plan_of,
)

model = test_llm.model
REFUNDS = [(line, "new") for line in (0, 2, 3, 4)]
SMS = {"channel": "sms"}


def run(tools, plan=PLAN, **options):
    tools = getattr(tools, "tools", tools)
    defaults = {"request": REQUEST, "journals": None}
    return run_in_virtual_time(executors.run_async(plan, tools, **defaults | options))


def own(action):
    return Step(action, action, PLAN.inputs.get(action, {}))


@pytest.mark.parametrize("mode", ["expert", "hybrid", "explore"])
def test_a_plan_guards_loops_picks_polls_and_meets_its_goal(mode):
    report = run(shop := Shop(), slots=SMS, mode=mode)
    assert (report["status"], shop.writes, shop.polls) == ("success", [*REFUNDS, "sms"], 3)
    assert (report["skipped"], report["request"]) == (["escalate"], REQUEST)
    assert report["calls"][0]["params"] == {"order": "A-17"}
    assert report["planner_calls"] == (6 if mode == "explore" else 0)


@pytest.mark.parametrize("mode", ["expert", "explore"])
def test_a_step_that_ends_the_run_needs_no_goal(mode):
    shop = Shop(state="disputed")
    shop.fee = 9
    assert (run(shop, mode=mode)["status"], shop.writes) == ("success", ["escalated"])


def test_after_the_end_a_queued_step_is_dropped_but_a_begun_loop_finishes():
    calls = []

    async def call(what):
        calls.append(what)
        await asyncio.sleep(1 if what == "stop" else 2)

    named = {name: {"what": t.Constant(value=name)} for name in ("stop", "late")}
    plan = Plan(
        actions=("stop", "loop", "late"),
        tools=dict.fromkeys(("stop", "loop", "late"), "call"),
        seconds={"stop": 3, "loop": 2, "late": 1},
        inputs=named | {"loop": {"what": t.Item()}},
        rules={
            "stop": t.Rule(ends=True),
            "loop": t.Rule(for_each=t.Loop(over=t.Constant(value=[1, 2, 3]))),
        },
    )
    assert (run([call], plan, concurrency=2)["status"], calls) == ("success", ["stop", 1, 2, 3])


@pytest.mark.parametrize("mode", ["expert", "hybrid", "explore"])
@pytest.mark.parametrize(
    ("order", "traits", "reason", "writes"),
    [
        ({"state": "frozen"}, {}, '"frozen", which is new to the plan', []),
        ({"cards": [{"id": "a", "default": True}] * 2}, {}, "2 elements fit", []),
        ({"lines": 1002}, {}, "at most 1,000", []),
        ({}, {"declines": [2]}, "refund[1]: the plan expects that", REFUNDS[:2]),
        ({}, {"ready_after": 999}, 'after 60 s, reply != "done"', REFUNDS),
        ({"by": ["mail"]}, {}, "not among those on offer", REFUNDS),
        ({}, {"fee": 2}, "the goal is not met", [*REFUNDS, "sms"]),
    ],
)
def test_what_the_plan_does_not_know_is_handed_back(order, traits, reason, writes, mode):
    vars(shop := Shop(**order)).update(traits)
    report = run(shop, slots=SMS, concurrency=1, mode=mode)
    assert (report["status"], shop.writes) == ("handed_back", writes)
    assert reason in report["error"]
    assert report["known"]["results"]["get_order"] == shop.order
    assert report["known"]["slots"] == {"order": "A-17", "channel": "sms"}


def test_a_failure_stops_a_loop_and_is_no_hand_back():
    loop = t.Rule(for_each=t.Loop(over=t.Constant(value=[1, 0, 2])))
    plan = plan_of("invert", inputs={"invert": {"n": t.Item()}}, rules={"invert": loop})
    report = executors.run(plan, {"invert": lambda n: 1 / n}, concurrency=1, journals=None)
    assert (report["status"], len(report["calls"])) == ("failed", 2)
    assert report["error"].startswith("invert[1]: ZeroDivisionError")


def test_a_loops_calls_overlap_and_its_result_keeps_their_order():
    async def wait(seconds):
        await asyncio.sleep(seconds)
        return seconds

    plan = plan_of(
        "wait",
        "use",
        inputs={"wait": {"seconds": t.Item()}, "use": {"all": out("wait")}},
        rules={"wait": t.Rule(for_each=t.Loop(over=t.Slot(name="list", type="json")))},
    )

    async def use(all):
        return all

    for given in ([3, 1, 2], []):
        report = run([wait, use], plan, slots={"list": given})
        assert report["calls"][-1]["result"] == given
        assert report["seconds"] == pytest.approx(max(given, default=0))


def test_a_question_goes_to_the_planner_once():
    report = run(shop := Shop(), planner=(planner := Scripted(channel="mail")))
    assert (shop.writes[-1], report["planner_calls"], report["tokens"]) == ("mail", 1, 7)
    (question,) = planner.questions
    assert (question.request, question.wanted) == (REQUEST, {"channel": {"enum": ["mail", "sms"]}})


@pytest.mark.parametrize(
    "first", [{}, {"planner": Scripted(channel="fax")}, {"slots": {"channel": "fax"}}]
)
def test_an_open_question_is_answered_on_resuming(tmp_path, first):
    report = run(shop := Shop(), journals=tmp_path, **first)
    assert (report["status"], report["pending"]) == ("handed_back", ["notify", "get_balance"])
    assert report["needs"] == {"channel": {"enum": ["mail", "sms"]}}
    again = {"journals": tmp_path, "resume": report["id"]}
    assert run(shop, slots=SMS, **again)["status"] == "success"
    assert (shop.writes, shop.polls) == ([*REFUNDS, "sms"], 3)
    with pytest.raises(InputError, match="began with channel=sms"):
        run(shop, slots={"channel": "mail"}, **again)
    with pytest.raises(InputError, match="another request"):
        run(shop, request="Refund order B-2.", **again)


@pytest.mark.parametrize("request_text", [None, "Refund it.", "Not order A-1 but order A-2."])
def test_a_slot_that_the_request_does_not_state_is_refused_before_any_call(request_text):
    with pytest.raises(InputError, match=r"no value for order: .*--request"):
        run(Shop(), request=request_text)


def test_a_kill_at_any_point_repeats_no_write_and_no_question(tmp_path):
    whole = run(Shop(), planner=Scripted(**SMS), journals=tmp_path, concurrency=2)
    journal = tmp_path / whole["id"] / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    for kept in range(1, len(lines)):
        journal.write_text("".join(lines[:kept]))
        past = read_journal(journal.parent).events
        shop, planner = Shop(), Scripted(**SMS)
        again = {"journals": tmp_path, "resume": whole["id"], "planner": planner}
        report = run(shop, **again)
        if report["in_doubt"]:
            assert (report["status"], shop.writes) == ("failed", [])
            results = {call["step"]: call["result"] for call in whole["calls"]}
            report = run(shop, assume_done={s: results[s] for s in report["in_doubt"]}, **again)
        sent = [e["params"] for e in past if e.get("tool") in ("refund", "notify")]
        earlier = [p.get("channel") or (p["line"], p["card"]) for p in sent]
        assert (report["status"], earlier + shop.writes) == ("success", [*REFUNDS, "sms"])
        assert len(planner.questions) + sum(e["event"] == "answered" for e in past) == 1


def test_resuming_does_not_get_past_a_failed_expectation(tmp_path):
    shop = Shop()
    shop.declines = [0]
    report = run(shop, slots=SMS, journals=tmp_path, concurrency=1)
    report = run(shop, journals=tmp_path, resume=report["id"])
    assert (report["status"], shop.writes) == ("handed_back", REFUNDS[:1])


def test_a_resumed_loop_is_judged_before_it_goes_on(tmp_path):
    made = []

    async def work(n):
        made.append(n)
        return n if n else 1 / n

    each = t.Rule(for_each=t.Loop(over=t.Constant(value=[0, 1])), expect=equals(t.Reply(), 0))
    plan = plan_of("work", inputs={"work": {"n": t.Item()}}, rules={"work": each})

    async def late(n):
        await asyncio.sleep(1)
        return await work(n)

    first = run({"work": late}, plan, journals=tmp_path)
    again = run([work], plan, journals=tmp_path, resume=first["id"])
    assert (again["status"], made) == ("handed_back", [0, 1])


@pytest.mark.parametrize("reads", [out("login", "password"), t.Item(path=("password",))])
def test_a_masked_value_decides_nothing_after_resuming(tmp_path, reads):
    wiped = []
    matches = equals(reads, "hunter-22")
    if isinstance(reads, t.Item):
        matches = t.Not(of=t.Empty(of=t.Each(over=out("login", "all"), make=reads, where=matches)))
    plan = plan_of(
        *("login", "ask", "wipe"),
        inputs={"ask": {"x": t.Slot(name="x", ask=t.Choice())}},
        rules={"wipe": t.Rule(when=t.Not(of=matches))},
    )
    account = {"password": "hunter-22"}
    tools = {
        "login": lambda: account | {"all": [account]},
        "ask": lambda x: x,
        "wipe": lambda: wiped.append(1),
    }
    first = executors.run(plan, tools, journals=tmp_path)
    report = executors.run(plan, tools, journals=tmp_path, resume=first["id"], slots={"x": 1})
    assert (report["status"], "held a secret" in report["error"], wiped) == (
        "handed_back",
        True,
        [],
    )


def test_a_planner_earns_the_goal_by_mending_the_world():
    shop = Shop()
    shop.fee = 2
    report = run(shop, slots=SMS, mode="hybrid", planner=Scripted(own("waive_fee")))
    assert (report["status"], shop.writes) == ("success", [*REFUNDS, "sms"])
    assert [call["result"] for call in report["calls"][-3:]] == [2, None, 0]


def test_a_model_picks_answers_and_mends_over_http(model):
    shop = Shop(cards=[{"id": "old", "default": True}, {"id": "new", "default": True}])
    shop.fee = 2
    model.script = [
        test_llm.calls("refund", '{"line": 0, "card": "new"}'),
        test_llm.says(content=json.dumps({"values": SMS})),
        test_llm.calls("waive_fee"),
    ]
    options = {"mode": "hybrid", "llm_url": model.url, "model": "scripted", "journals": None}
    report = executors.run(PLAN, shop.tools, request=REQUEST, **options)
    assert (report["status"], shop.writes) == ("success", [*REFUNDS, "sms"])
    assert (report["planner_calls"], report["tokens"]) == (3, 300)
    assert ("2 elements fit" in model.requests[0], "not met" in model.requests[2]) == (True, True)


def test_a_planner_may_choose_where_a_pick_cannot():
    shop = Shop(cards=[{"id": "old", "default": True}, {"id": "new", "default": True}])
    chosen = {"line": t.Constant(value=0), "card": t.Constant(value="new")}
    report = run(shop, slots=SMS, mode="hybrid", planner=Scripted(Step("refund", "refund", chosen)))
    assert (report["status"], shop.writes) == ("success", [*REFUNDS, "sms"])


@pytest.mark.parametrize(
    ("order", "traits", "writes"),
    [
        ({"state": "frozen"}, {}, []),
        ({}, {"declines": [0]}, REFUNDS[:1]),
        ({}, {"fee": 2}, [*REFUNDS, "sms"]),
    ],
)
def test_a_planner_gets_round_no_condition(order, traits, writes):
    vars(shop := Shop(**order)).update(traits)
    extra = Step("refund#2", "refund", {"line": t.Constant(value=1), "card": ORDER})
    planner = Scripted(extra, *map(own, PLAN.actions[::-1]))
    report = run(shop, slots=SMS, mode="hybrid", planner=planner, concurrency=1)
    assert (report["status"], shop.writes, planner.steps) == ("handed_back", writes, [])


def test_a_planner_cannot_pass_a_check_by_asking_about_something_else():
    async def get_tests(build):
        return build == "other"

    inputs, gate = {"build": t.Constant(value="ours")}, t.Rule(expect=equals(t.Reply(), True))
    plan = plan_of("get_tests", inputs={"get_tests": inputs}, rules={"get_tests": gate})
    planner = Scripted(Step("get_tests", "get_tests", {"build": t.Constant(value="other")}))
    assert run([get_tests], plan, mode="hybrid", planner=planner)["status"] == "handed_back"
    assert "may not be changed" in planner.complaints[0]


def test_marks_and_the_request_are_masked_and_a_report_is_a_trace(tmp_path):
    plan = PLAN.model_copy(update={"marks": {"order": True}})
    report = run(Shop(), plan, slots=SMS, journals=tmp_path, traces=tmp_path / "runs.jsonl")
    journal = tmp_path / report["id"] / "journal.jsonl"
    assert "A-17" not in json.dumps(report) + journal.read_text()
    assert (
        read_journal(journal.parent).header["format"],
        stat.S_IMODE(journal.stat().st_mode),
    ) == (2, 0o600)
    (trace,) = read_traces(tmp_path / "runs.jsonl")
    assert trace.request == "Please refund order [secret]."
    assert len(trace.calls) == len(report["calls"])


def test_a_secret_that_a_loop_reads_is_masked_from_the_first(tmp_path):
    plan = plan_of(
        *("get_order", "use"),
        inputs={"use": {"password": t.Item()}},
        rules={"use": t.Rule(for_each=t.Loop(over=LINES))},
    )
    tools = {"get_order": lambda: {"lines": ["w0rd-one"]}, "use": lambda password: None}
    report = executors.run(plan, tools, journals=tmp_path)
    assert "w0rd" not in (tmp_path / report["id"] / "journal.jsonl").read_text()


def test_the_command_shows_conditions_warnings_and_questions(cli, tmp_path):
    PLAN.model_copy(update={"diagnostics": {"warnings": ["few runs"]}}).save("plan.json")
    (tmp_path / "tools.py").write_text(
        "from tests.executors import refunds\n"
        "globals().update({f.__name__: f for f in refunds.Shop().tools})"
    )
    command = ("run", "plan.json", "--backend", "python:tools.py", "--request", REQUEST)
    preview = cli(*command, "--dry-run").out
    for words in ('escalate: if among(get_order.state, "disputed"', "Goal:", "asked", "few runs"):
        assert words in preview
    ended = cli(*command)
    assert (ended.code, "few runs" in ended.err) == (1, True)
    assert 'channel is one of: "mail", "sms"' in ended.out
    resume = ended.out.splitlines()[-1].split("bpop ")[1].replace("VALUE", "sms")
    assert cli(*resume.split()).code == 0
