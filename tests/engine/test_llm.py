"""The LLM planner through the official SDK, against a scripted server on loopback."""

import contextlib
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from executors.backends import BackendSpec
from executors.engine import Run
from executors.journal import read_journal
from executors.planners import PlannerSpec
from executors.spec import RunSpec
from executors.virtual_time import run_in_virtual_time
from harness.datasets.plans import bundled_plans


@pytest.fixture
def model():
    """Replies with `model.script` in turn, and then with its last entry for ever."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.requests.append(self.rfile.read(int(self.headers["content-length"])).decode())
            reply = server.script[min(len(server.requests), len(server.script)) - 1]
            self.send_response(200)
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
        calls("RunInstances"),
        says(tool_calls=[7]),
        {"choices": []},
        [],
    ],
)
def test_bad_replies_call_nothing_and_end_with_the_budget(model, tmp_path, reply):
    model.script = [reply]
    report, journal = explore(model, tmp_path, max_steps=3)
    assert (report["calls"], report["error"]) == ([], "the planner (scripted) used up its steps")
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
    assert report["error"].endswith("used up its tokens")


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
