"""`bpop serve`, message by message, between a host and servers that are both written by hand."""

import asyncio
import contextlib
import json
import subprocess
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

import bpop
import executors
from bpop.errors import InputError
from bpop.plan import terms as t
from bpop.plan.model import Plan
from executors import serving
from executors.backends.mcp import connection, link
from executors.backends.registry import CallError
from executors.engine.virtual_time import run_in_virtual_time
from executors.serving.reply import MAX_CHARACTERS
from tests.executors.serving.helpers import LOOK, ROOTS, TOKEN, Host, command, target


def conversation(host, way):
    seen = [host.greet(way), host.tools()]
    odd = {"half a pair": "\ud83d", "none": None, "large": 2**70}
    seen += [host.ask("tools/call", name="echo", arguments=odd, _meta={"trace": "t-1"})]
    seen += [host.ask("tools/call", name=name) for name in ("numbers", "roots", "sign_in", "no")]
    seen += [host.ask(method) for method in ("prompts/list", "resources/list", "ping", "what")]
    seen += [host.ask("resources/read", uri="made://one"), host.ask("vendor/extra", deep=[{}])]
    seen += [host.ask("logging/setLevel", level="debug"), host.call("log_in")]
    seen += [host.next(method="notifications/tools/list_changed"), host.call("private")]
    host.send(method="notifications/roots/list_changed")
    waiting = host.begin("tools/call", name="wait", _meta={"progressToken": "p"})
    seen += [host.next(method="notifications/message")]
    host.send(method="notifications/cancelled", params={"requestId": waiting, "reason": "Esc"})
    heard = host.value("heard")["messages"]
    return seen, [one for one in heard if not str(one.get("id")).startswith("bpop-")], host.kept


@pytest.mark.parametrize(
    ("way", "traits"),
    [
        ("2024-11-05", ""),
        ("2025-11-25", "both"),
        ("probe", ""),
        ("probe", "both"),
        ("pinned", "new"),
    ],
)
def test_each_side_gets_just_what_it_would_directly(served, way, traits):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command("one", traits), **pipes) as server:
        direct = conversation(Host(server.stdout, server.stdin), way)
        server.kill()
    with served(target(traits), LOOK, record="runs.jsonl") as host:
        through = conversation(host, way)
    assert [name for name in ("look", "start_task", "finish_task") if through[0][1].pop(name)]
    assert through == direct
    [run] = bpop.read_traces("runs.jsonl")
    assert (run.status, run.calls[1].result) == ("in_doubt", [1, 2])  # for the cancelled call


@pytest.mark.parametrize("trait", ["dies", "deaf", "declines-and-dies"])
@pytest.mark.parametrize("way", ["probe", "pinned"])
def test_a_server_that_cannot_bear_a_probe_serves_a_new_host(served, trait, way, monkeypatch):
    monkeypatch.setattr(connection, "PROBE_SECONDS", 0.1 if trait == "deaf" else 30)
    with served(target(trait), LOOK) as host:
        host.greet(way)
        assert {"look", "echo"} < host.tools().keys()
        assert host.value("look")["calls"][0]["result"] == [1, 2]
        assert host.call("echo").get("resultType") == ("complete" if way == "pinned" else None)


def test_a_server_that_lingers_after_a_probe_is_not_waited_for(served, monkeypatch):
    monkeypatch.setattr(connection, "PROBE_SECONDS", None)
    with served(target("lingers")) as host:
        assert host.greet("probe")["result"]["serverInfo"]["name"] == "one"


def test_an_old_host_can_use_a_server_that_knows_only_the_new_revision(served):
    with served(target("new")) as host:
        welcome = host.greet("2025-06-18")["result"]
        assert (welcome["protocolVersion"], welcome["serverInfo"]["name"]) == ("2025-06-18", "one")
        assert "outputSchema" not in host.tools()["numbers"]
        assert host.call("numbers")["structuredContent"] == {"result": [1, 2]}
        assert (host.value("roots"), host.ask("ping")["result"]) == (ROOTS, {})


@pytest.mark.parametrize("trait", ["dies", "new", "both"])
def test_a_run_needs_no_word_about_the_revision(trait):
    assert executors.run(LOOK, target(trait), journals=None)["calls"][0]["result"] == [1, 2]


@pytest.mark.parametrize(("way", "status"), [("2025-11-25", "success"), ("probe", "failed")])
def test_a_question_within_a_plan_is_put_to_the_host_or_stops_the_plan(served, way, status):
    with served(target("both"), Plan(name="where", actions=("roots",))) as host:
        host.greet(way)
        outcome = host.call("where")["structuredContent"]
        assert (outcome["status"] == "success") == (status == "success")
        assert outcome["calls"][0]["result"] == (ROOTS if status == "success" else None)


def test_the_agents_calls_do_not_wait_for_each_other(served):
    with served(target()) as host:
        host.greet()
        waiting = [host.begin("tools/call", name="wait") for _ in range(5)]
        for _ in waiting:
            host.next(method="notifications/message")
        assert host.value("release") == 5
        assert all("result" in host.next(id=key) for key in waiting)


def test_a_call_that_times_out_is_cancelled_and_the_server_lives_on(served):
    with served(target(), timeout=0.05) as host:
        host.greet()
        assert "may have taken effect" in host.call("wait")["content"][0]["text"]
        assert "result" in host.ask("ping")
        while (reply := host.call("release")).get("isError"):  # on a busy machine
            pass
        assert reply["content"][0]["text"] == "0"


@pytest.mark.parametrize(("token", "ends"), [(7, 55), ("7", 30)])
def test_a_timeout_counts_from_the_calls_last_progress(token, ends):
    async def wait():
        host, loop = serving.Host(lambda _: None), asyncio.get_running_loop()
        progress = {"method": "notifications/progress", "params": {"progressToken": token}}
        loop.call_later(25, host.notify, progress)
        with pytest.raises(CallError, match="no reply in 30 s"):
            async with host.waiting({"params": {"_meta": {"progressToken": 7}}}, 30):
                await asyncio.sleep(1000)
        return loop.time()

    assert run_in_virtual_time(wait()) == ends


def test_one_command_gets_the_whole_environment_and_its_secrets_are_masked(served, monkeypatch):
    variables = {"SHOP_KEY": TOKEN, "JIRA_PROJECT_KEY": "PLATFORM", "BPOP_SLOT_pin": "4711"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with served(target(), record="runs.jsonl") as host:
        host.greet()
        seen = [host.value("variable", name=name)[0] for name in variables]
    assert seen == [TOKEN, "PLATFORM", None]
    [run] = bpop.read_traces("runs.jsonl")
    assert [call.result for call in run.calls[:2]] == [["[secret]"], ["PLATFORM"]]


def test_a_server_that_fails_for_want_of_a_key_is_told_of_with_what_was_withheld(monkeypatch):
    monkeypatch.setenv("BRAVE_API_KEY", TOKEN)
    with pytest.raises(InputError, match=r"it last said: no key; BPOP withheld .*BRAVE_API_KEY"):
        executors.run(LOOK, "mcp:sh -c 'echo no key >&2'", journals=None)


def test_a_sole_server_that_dies_at_the_greeting_ends_bpop_too(served):
    with pytest.raises(InputError, match="no key"), served("mcp:sh -c 'echo no key >&2'") as host:
        assert "no key" in host.greet()["error"]["message"]


def test_a_restarted_server_is_greeted_as_the_host_greeted_it(served):
    with served(target()) as host:
        host.greet("2025-03-26")
        before = host.value("heard")
        assert "may have taken effect" in host.call("crash")["content"][0]["text"]
        after = host.value("heard")
        assert (after["pid"] != before["pid"], after["messages"][:2]) == (
            True,
            before["messages"][:2],
        )


def test_a_restarted_http_server_gets_a_new_session(served):
    @contextlib.contextmanager
    def web():
        with subprocess.Popen(command("web", "http"), stdout=subprocess.PIPE) as server:
            server.stdout.readline()
            try:
                yield server.pid
            finally:
                server.kill()

    with contextlib.ExitStack() as stack:
        with web() as pid:
            url = f"mcp:http://127.0.0.1:{Path('web.port').read_text()}/mcp"
            host = stack.enter_context(served(url))
            assert host.greet()["result"]["instructions"] == "Ask web first."
            assert host.value("heard")["pid"] == pid
        with web() as pid:
            assert host.value("heard")["pid"] == pid
            assert host.ask("tools/call", name="sign_in")["error"]["data"]["elicitations"]


def test_a_plan_is_offered_once_its_tools_are_there(served):
    with served(target(), Plan(name="inside", actions=("private",))) as host:
        host.greet()
        assert "inside" not in host.tools()
        assert "private" in host.call("inside")["content"][0]["text"]
        host.call("log_in")
        assert host.value("inside")["status"] == "success"


def test_with_no_host_the_set_up_is_checked(served):
    with served(target(), LOOK):
        pass
    with pytest.raises(InputError, match="private"), served(target(), Plan(actions=("private",))):
        pass


def test_a_servers_tool_keeps_its_name(served):
    with served(target("marks"), LOOK.model_copy(update={"name": "echo"}), record="r") as host:
        host.greet()
        assert {"start_task", "bpop_start_task", "echo", "bpop_echo"} < host.tools().keys()
        assert host.call("start_task")["_meta"]["by"] == "one"
        assert host.value("bpop_echo")["status"] == "success"


def test_a_server_with_no_tools_is_served(served):
    with served(target("no-tools"), record="runs.jsonl") as host:
        assert "tools" in host.greet()["result"]["capabilities"]
        assert [*host.tools()] == ["start_task", "finish_task"]
        assert host.ask("prompts/list")["result"]["prompts"]


def test_lines_that_are_no_requests_break_nothing(served):
    with served(target()) as host:
        host.greet()
        host.writing.write(b'\xff{\n7\n\n{"id": []}\n{"id": 99, "result": {}}\n')
        host.writing.write(b'[{"jsonrpc": "2.0", "id": "in a batch", "method": "ping"}]\n')
        host.writing.flush()
        assert host.next(id="in a batch")["result"] == {}
        assert [message["error"]["code"] for message in host.kept] == [-32700] * 2


def test_a_plans_reply_is_bounded_and_shows_a_picture_as_one(served):
    text = t.Output(action="document")
    plan = Plan(name="copy", actions=("document", "echo", "picture"), inputs={"echo": {"a": text}})
    with served(target(), plan) as host:
        host.greet()
        words, picture = host.call("copy")["content"]
        assert picture == host.call("picture")["content"][0]
    assert len(words["text"]) <= MAX_CHARACTERS
    calls = {call["action"]: call for call in json.loads(words["text"])["calls"]}
    assert calls["echo"]["params"] == {"a": "[as returned by document]"}
    assert calls["document"]["result"].endswith("more characters]")


def test_the_transport_for_windows_relays_too(served, monkeypatch):
    monkeypatch.setattr(link, "sys", SimpleNamespace(platform="win32"))
    with served(target()) as host:
        host.greet()
        assert host.value("roots") == ROOTS
        assert "UTF-8" in host.call("echo", text="\ud83d")["content"][0]["text"]
        assert "may have taken effect" in host.call("crash")["content"][0]["text"]
        assert host.value("numbers") == [1, 2]


def test_a_new_host_reaches_a_server_of_the_sdk_over_http(served):
    """The server refuses a request whose headers do not repeat its method, name and region."""
    import socket

    import uvicorn
    from mcp.server import MCPServer
    from pydantic import Field

    shop = MCPServer("shop", log_level="CRITICAL")

    @shop.tool()
    def stock(region: str = Field(json_schema_extra={"x-mcp-header": "Region"})) -> str:
        return region * 600_000

    listener = socket.create_server(("127.0.0.1", 0))
    web = uvicorn.Server(uvicorn.Config(shop.streamable_http_app(), log_config=None))
    threading.Thread(target=web.run, args=[[listener]], daemon=True).start()
    url = f"mcp:http://127.0.0.1:{listener.getsockname()[1]}/mcp"
    try:
        with served(url, Plan(name="count", actions=("stock",))) as host:
            assert "2026-07-28" in host.greet("probe")["result"]["supportedVersions"]
            assert host.call("stock", region="eu")["content"][0]["text"] == "eu" * 600_000
            assert host.value("count", region="eu")["status"] == "success"
            assert host.ask("what")["error"]["code"] == -32601
    finally:
        web.should_exit = True
