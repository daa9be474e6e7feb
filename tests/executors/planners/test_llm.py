"""The LLM planner through the official SDK, against a scripted server on loopback."""

import asyncio
import contextlib
import json
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop.errors import InputError
from bpop.plan.model import Plan
from executors import planners
from executors.backends import BackendSpec
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.virtual_time import run_in_virtual_time
from executors.journal.file import read_journal
from executors.planners import PlannerError, PlannerSpec
from harness.datasets.plans import bundled_plans


@pytest.fixture
def model():
    """Replies with `model.script` in turn, and then with its last entry for ever.

    An entry is a body, a (status, headers, body), or a function of the request that gives either.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.requests.append(self.rfile.read(int(self.headers["content-length"])).decode())
            reply = server.script[min(len(server.requests), len(server.script)) - 1]
            server.times.append(time.monotonic())
            reply = reply(json.loads(server.requests[-1])) if callable(reply) else reply
            if reply == "hang up":
                return
            status, headers, reply = reply if isinstance(reply, tuple) else (200, {}, reply)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.send_header("content-type", "application/json")
            self.end_headers()
            with contextlib.suppress(ConnectionError):
                for _ in range(1000 if reply == "endless" else 0):
                    self.wfile.write(b" ")
                    time.sleep(0.02)
                self.wfile.write(json.dumps(reply).encode())

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}/v1"
        server.times = []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def says(**message):
    return {
        "choices": [{"message": {"role": "assistant", **message}}],
        "usage": {"total_tokens": 100},
    }


def calls(name, arguments="{}"):
    return says(tool_calls=[{"id": "1", "function": {"name": name, "arguments": arguments}}])


def fails(status, message, headers=None, **fields):
    return status, headers or {}, {"error": {"message": message, **fields}}


def sent(model, number=-1):
    return json.loads(model.requests[number])


def parse(model, **options):
    planner = PlannerSpec(model.url, "scripted", **options).open()
    return asyncio.run(planner.parse("one server", bundled_plans()))


def run_plan(model, plan, backend, mode="explore", max_steps=2, **options):
    planner = PlannerSpec(model.url, "scripted", max_steps=max_steps, **options)
    return asyncio.run(Run(RunSpec(plan, backend, mode, planner=planner)).execute())


INTENT = '{"plan": "simple_ecs", "slots": {"Amount": 1}}'
SOON = {"retry-after-ms": "1"}


def explore(model, tmp_path, name="simple_ecs", slots=None, **budget):
    planner = PlannerSpec(model.url, "scripted", **budget)
    plan, backend = bundled_plans()[name], BackendSpec(time_scale=1)
    spec = RunSpec(plan, backend, "explore", slots or {}, planner=planner, journals=tmp_path)
    return run_in_virtual_time(Run(spec).execute()), read_journal(spec.folder)


def test_a_model_plans_step_by_step_and_never_sees_a_secret(model, tmp_path):
    order = bundled_plans()["slb_ecs_rds"].order().linear_extension()
    model.script = [calls("CreateVpc", '{"CidrBlock": "10.0.0.0/8"}'), *map(calls, order[1:])]
    report, _ = explore(model, tmp_path, "slb_ecs_rds", {"AccountPassword": "open-sesame-1"})
    assert (report["status"], report["planner_calls"], report["tokens"]) == ("success", 12, 1200)
    assert report["calls"][0]["params"]["CidrBlock"] == "10.0.0.0/8"
    assert report["calls"][0]["result"]["VpcId"] in model.requests[1]
    assert "open-sesame" not in "".join(model.requests)


@pytest.mark.parametrize(
    "reply",
    [
        says(content="I would rather chat."),
        calls("DeleteEverything"),
        calls("CreateVpc", "{not json"),
        calls("CreateVpc", '{"Colour": "red"}'),
        calls("CreateVpc", '{"CidrBlock": 16}'),
        calls("RunInstances"),
        says(tool_calls=[7]),
        {"choices": []},
        [],
    ],
)
def test_bad_replies_call_nothing_and_end_with_the_budget(model, tmp_path, reply):
    model.script = [reply]
    report, journal = explore(model, tmp_path, max_steps=3)
    assert report["calls"] == []
    assert report["error"].startswith("the planner (scripted) used up its steps")
    assert [event["event"] for event in journal.events] == ["planned"] * 3
    assert (
        len(
            json.loads(json.loads(model.requests[-1])["messages"][1]["content"])[
                "problems_with_your_replies"
            ]
        )
        == 2
    )


def test_a_model_cannot_create_one_thing_twice_or_pass_its_tokens(model, tmp_path):
    model.script = [calls("CreateVpc"), calls("CreateVpc", '{"CidrBlock": "10.0.0.0/8"}')]
    report, _ = explore(model, tmp_path, max_tokens=250)
    assert (len(report["calls"]), report["planner_calls"]) == (1, 3)
    assert "used up its tokens" in report["error"]


def test_an_endless_reply_is_cut_off(model, tmp_path):
    model.script = ["endless"]
    report, _ = explore(model, tmp_path, timeout=0.3)
    assert (report["error"].endswith("its reply did not end"), report["tokens"]) == (True, None)


def test_expert_makes_one_call_for_a_request_and_none_with_set(model, cli):
    model.script = [says(content='{"plan": "simple_ecs", "slots": {"Amount": 2}}')]
    flags = (
        "--request",
        "two servers, AccountPassword=Hunter2xyz",
        "--llm-url",
        model.url,
        "--model",
        "scripted",
        "--json",
    )
    report = cli("run", *flags).json
    assert (report["planner_calls"], report["tokens"], len(report["created"][-1]["id"])) == (
        1,
        100,
        2,
    )
    assert cli("run", "simple_ecs", "--set", "Amount=1", *flags).json["planner_calls"] == 0
    assert (len(model.requests), "Hunter2" in model.requests[0]) == (1, False)


@pytest.mark.parametrize(
    "fault",
    [
        fails(429, "Rate limit reached", SOON),
        fails(503, "Overloaded", SOON),
        {"error": {"code": 502, "message": "The upstream provider failed"}},
        "hang up",
    ],
)
def test_a_passing_fault_does_not_end_the_run(model, tmp_path, fault):
    first, *rest = bundled_plans()["simple_ecs"].order().linear_extension()
    model.script = [calls(first), fault, *map(calls, rest)]
    report, _ = explore(model, tmp_path)
    assert (report["status"], report["planner_calls"], len(model.requests)) == ("success", 5, 6)


def test_a_retry_waits_as_long_as_it_is_asked_to(model):
    model.script = [fails(429, "Slow down", {"Retry-After": "1"}), says(content=INTENT)]
    assert parse(model).plan == "simple_ecs"
    assert model.times[1] - model.times[0] >= 1


@pytest.mark.parametrize(
    ("fault", "requests", "said"),
    [
        (fails(500, "Broken", SOON), 6, "HTTP 500: Broken, 6 times"),
        (fails(429, "Wait", {"Retry-After": "3600"}), 1, "3600 s is too long"),
        (fails(429, "Wait", {"Retry-After": formatdate(2**32, usegmt=True)}), 1, "too long"),
        (fails(429, "Check your plan", code="insufficient_quota"), 1, "Check your plan"),
        (fails(401, "Incorrect key sk-of-the-test"), 1, r"Incorrect key \[secret\]"),
        ({"error": {"message": "No such model"}}, 1, "No such model"),
    ],
)
def test_a_lasting_fault_is_named(model, monkeypatch, fault, requests, said):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-of-the-test")
    model.script = [fault]
    with pytest.raises(PlannerError, match=said):
        parse(model)
    assert len(model.requests) == requests


@pytest.mark.parametrize(
    ("choice", "said"),
    [
        (calls("CreateVpc")["choices"][0] | {"finish_reason": "length"}, "raise --reply-tokens"),
        ({"message": {}, "finish_reason": "content_filter"}, "content filter"),
        ({"message": {"refusal": "I cannot help."}}, "it refused: I cannot help."),
    ],
)
def test_a_cut_off_or_refused_reply_ends_the_run_with_its_cause(model, tmp_path, choice, said):
    model.script = [says() | {"choices": [choice]}]
    report, _ = explore(model, tmp_path)
    assert (said in report["error"], report["calls"]) == (True, [])
    assert (len(model.requests), report["tokens"]) == (1, 100)


def test_the_budget_holds_with_no_usage_and_no_count_is_made_up(model, tmp_path):
    model.script = [{"choices": [{"message": {"content": "Hmm."}}]}]
    report, _ = explore(model, tmp_path, max_tokens=10)
    assert (len(model.requests), report["tokens"]) == (1, None)
    assert "used up its tokens" in report["error"]


def test_extra_fields_and_the_reply_size_reach_the_request(model, cli):
    def strict(request):
        if request.get("reasoning_effort") != "none":
            return fails(400, "Function tools with reasoning_effort are not supported.")
        return says(content=INTENT)

    model.script = [strict]
    run = ("run", "--request", "a server", "--llm-url", model.url, "--model", "scripted")
    assert "--llm-field reasoning_effort=none" in " ".join(cli(*run).err.split())
    fields = ("--llm-field", "reasoning_effort=none", "--llm-field", "response_format=null")
    assert cli(*run, *fields, "--reply-tokens", 9000).code == 0
    assert (sent(model)["max_completion_tokens"], "response_format" in sent(model)) == (9000, False)


@pytest.mark.parametrize("text", ["top_p", "=1", "reasoning={broken", "messages=[]"])
def test_a_bad_extra_field_is_refused(text):
    with pytest.raises(InputError):
        PlannerSpec(extra=planners.read_fields([text]))


@pytest.mark.parametrize("field", ["temperature", "response_format", "max_completion_tokens"])
def test_a_field_that_the_model_refuses_is_given_up(model, caplog, field):
    refusal = fails(400, f"Unsupported parameter: '{field}'", param=field)
    model.script = [lambda request: refusal if field in request else says(content=INTENT)]
    assert parse(model, temperature=0.2).plan == "simple_ecs"
    assert ("max_tokens" in sent(model)) == (field == "max_completion_tokens")
    assert (len(model.requests), field in caplog.text) == (2, True)


@pytest.mark.parametrize(
    "content",
    [
        f"```json\n{INTENT}\n```",
        f"Here is {{the}} plan:\n```\n{INTENT}\n```\nAnything else?",
        f'<think>Or {{"plan": "eip_slb_ecs"}}?</think>Sure: {INTENT}',
        [{"type": "text", "text": INTENT}],
    ],
)
def test_json_is_found_in_a_fence_or_in_prose(model, content):
    model.script = [says(content=content)]
    assert parse(model)[:2] == ("simple_ecs", {"Amount": 1})


@pytest.mark.parametrize(
    "content", [f"```{INTENT}``` or ```{INTENT}```", '{"plan": "none of these", "slots": {}}']
)
def test_two_plans_or_none_is_no_intent(model, content):
    model.script = [says(content=content)]
    with pytest.raises(PlannerError, match="did not name one of"):
        parse(model)


def assert_portable(schema):
    """Gemini's rules: one type for every value, items for every array, and few keywords."""
    assert set(schema) <= {
        "type",
        "anyOf",
        "enum",
        "items",
        "properties",
        "required",
        "description",
    }
    assert isinstance(schema.get("type"), str) != ("anyOf" in schema)
    assert (schema.get("type") == "array") == ("items" in schema)
    assert all(isinstance(word, str) for word in schema.get("enum", ()))
    children = [*schema.get("anyOf", ()), *schema.get("properties", {}).values()]
    for child in children + [schema[key] for key in ("items",) if key in schema]:
        assert_portable(child)


def test_every_schema_that_is_sent_is_typed(model, tmp_path):
    model.script = [says(content=INTENT), calls("bpop_give_up")]
    parse(model)
    assert_portable(sent(model)["response_format"]["json_schema"]["schema"])
    explore(model, tmp_path)
    offered = {t["function"]["name"]: t["function"]["parameters"] for t in sent(model)["tools"]}
    for schema in offered.values():
        assert_portable(schema)
    types = {name: own["type"] for name, own in offered["RunInstances"]["properties"].items()}
    assert (types["Amount"], types["VSwitchId"]) == ("integer", "string")


_LEAVES = st.sampled_from(
    [
        *({}, True, {"type": "array"}, {"type": ["integer", "null"]}, {"const": 3}),
        *({"enum": ["a", None]}, {"$ref": "#"}, {"$ref": "#/nowhere"}, {"$ref": "other.json"}),
    ]
)


@given(
    st.recursive(
        _LEAVES,
        lambda inner: st.one_of(
            st.builds(lambda one: {"type": "array", "items": one, "minItems": 1}, inner),
            st.builds(lambda some: {"oneOf": some}, st.lists(inner, max_size=3)),
            st.builds(lambda own: {"properties": own}, st.dictionaries(st.text(), inner)),
        ),
        max_leaves=8,
    )
)
def test_any_schema_can_be_made_portable(schema):
    from executors.planners.schemas import plain, spelled_out

    assert_portable(spelled_out(plain(schema)))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("called", ["sqs_CreateQueue", "sqs:CreateQueue"])
def test_aws_tools_keep_their_names_and_types(model, moto_url, called):
    name = {"QueueName": {"kind": "constant", "value": "jobs"}}
    plan = Plan(actions=("make",), tools={"make": "sqs:CreateQueue"}, inputs={"make": name})
    model.script = [calls(called, '{"QueueName": null, "tags": {"team": "web"}}')]
    report = run_plan(model, plan, BackendSpec("aws", moto_url))
    assert report["calls"][0]["params"] == {"QueueName": "jobs", "tags": {"team": "web"}}
    function = sent(model)["tools"][0]["function"]
    assert json.loads(sent(model)["messages"][1]["content"])["goals"] == [function["name"]]
    assert function["name"] == "sqs_CreateQueue"
    assert function["parameters"]["properties"]["tags"] == {"type": "object"}


def test_at_most_128_tools_are_offered_and_the_plans_come_first(model, python_backend):
    backend = python_backend("".join(f"def f{n}(): pass\n" for n in range(130)))
    model.script = [calls("f129")]
    assert run_plan(model, Plan(actions=("f129",)), backend)["status"] == "success"
    assert len(sent(model)["tools"]) == 128


def test_a_model_can_be_confined_to_the_plans_tools(model, python_backend):
    backend = python_backend("def deploy(): pass\ndef wipe_database(): pass")
    model.script = [calls("wipe_database"), calls("deploy")]
    report = run_plan(model, Plan(actions=("deploy",)), backend, plan_tools_only=True)
    assert [call["action"] for call in report["calls"]] == ["deploy"]
    assert [t["function"]["name"] for t in sent(model)["tools"]] == ["deploy", "bpop_give_up"]


WANTED = {
    "order": {"enum": ["A1", "A2"]},
    "items": {"type": "array", "items": {"enum": [1, 2, 3]}, "minItems": 1},
    "note": {"type": "string", "description": "What should the customer be told?"},
}


def answer(planner):
    known = {"orders": ["A1", "A2"]}
    question = planners.Question(
        "Refund it. password=Hunter2x", "undo", "refund", "", WANTED, known
    )
    return asyncio.run(planner.open().answer(question, 1000))


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ({"order": "A2", "items": [1, 3], "note": "Sorry."}, {"order", "items", "note"}),
        ({"order": "A2", "other": 1}, {"order"}),
        ({"order": "A3", "items": [1, 4], "note": 7}, set()),
        ({"order": None, "items": 1, "note": "It is [secret]"}, set()),
        ("I cannot tell", set()),
    ],
)
def test_one_call_answers_a_steps_slots_with_only_values_that_fit(model, values, kept):
    model.script = [says(content=json.dumps({"values": values}))]
    assert answer(PlannerSpec(model.url, "scripted")) == ({k: values[k] for k in kept}, 100)
    (request,) = model.requests
    assert ("A1" in request, "Hunter2x" in request) == (True, False)
    assert_portable(sent(model)["response_format"]["json_schema"]["schema"])


def test_the_rule_based_planner_answers_nothing():
    assert answer(PlannerSpec()) == ({}, None)


SHOP = """
    paid = []
    def list_orders(): return ["A1", "A2"]
    def pay(order: str, note: str): paid.append(order)
    def get_balance(): return {"paid": len(paid)}
"""
ORDERS = {"kind": "output", "action": "list_orders"}


def test_a_model_may_take_a_step_that_loops_and_asks(model, python_backend):
    note = {"kind": "slot", "name": "note", "ask": {"text": True}}
    plan = Plan(
        actions=("list_orders", "pay"),
        inputs={"pay": {"order": {"kind": "item"}, "note": note}},
        rules={"pay": {"for_each": {"over": ORDERS}}},
    )
    model.script = [calls("list_orders"), calls("pay"), says(content='{"values": {"note": "Hi"}}')]
    report = run_plan(model, plan, python_backend(SHOP), max_steps=3)
    assert (report["status"], report["tokens"]) == ("success", 300)
    assert [call["params"] for call in report["calls"][1:]] == [
        {"order": order, "note": "Hi"} for order in ("A1", "A2")
    ]


def test_a_model_is_told_why_the_plan_handed_back_however_often_it_errs(model, python_backend):
    paid = {"kind": "output", "action": "get_balance", "path": ["paid"]}
    goal = {"kind": "equal", "left": paid, "right": {"kind": "constant", "value": 1}}
    model.script = [*[calls("nothing")] * 3, calls("pay", '{"order": "A1", "note": "Hi"}')]
    plan = Plan(actions=("get_balance",), goal=goal)
    report = run_plan(model, plan, python_backend(SHOP), "hybrid", max_steps=4)
    (obstacle,) = json.loads(sent(model)["messages"][1]["content"])["obstacles"]
    assert (report["status"], "the goal is not met" in obstacle) == ("success", True)


@pytest.mark.parametrize("rest", [{}, {"slots": None}])
def test_a_plan_may_be_named_with_no_slots(model, rest):
    model.script = [says(content=json.dumps({"plan": "simple_ecs"} | rest))]
    assert parse(model).plan == "simple_ecs"


def test_a_cap_that_is_too_large_is_not_taken_for_a_refused_field(model, caplog):
    model.script = [fails(400, "'max_tokens' or 'max_completion_tokens' is too large: 4096")]
    with pytest.raises(PlannerError, match="try a smaller --reply-tokens"):
        parse(model)
    assert (len(model.requests), "refuses" in caplog.text) == (1, False)
