"""Plans as tools, and how a connection's calls are recorded. test_serve.py has the real servers."""

import asyncio
import inspect
import json
import re
from contextlib import asynccontextmanager
from pathlib import Path

import anyio
import pytest
from mcp import Client, types
from mcp.shared.message import SessionMessage

import bpop
from bpop.errors import InputError
from bpop.plan import terms as t
from bpop.plan.model import Edge, Plan
from bpop.privacy.redact import Redactor
from executors.backends import Backend
from executors.backends.registry import CallError, Registry, Tool
from executors.serving import as_tool
from executors.serving.host import Host
from executors.serving.local import Local
from executors.serving.masking import masked_calls
from executors.serving.recording import check_recording
from executors.serving.schema import named_plan
from executors.serving.server import Gateway

ROOT = Path(__file__).parents[3]
GUEST = t.Slot(name="guest", contexts=(t.Context(after="for "),))
ROOM = t.Slot(name="room", ask=t.Choice(among=t.Output(action="list_rooms"), question="Which?"))
BOOK = Plan(
    name="book",
    actions=("register", "list_rooms", "reserve"),
    edges=(Edge(before="register", after="list_rooms"),),
    inputs={
        "register": {"guest": GUEST, "password": t.Slot(name="password", secret=True)},
        "reserve": {"guest": t.Output(action="register", path=("id",)), "room": ROOM},
    },
)
ANN = {"request": "Book a room for ann", "password": "open sesame"}
BOB = ANN | {"request": "Book a room for bob"}


class Hotel(Backend):
    secrets = ("hotel-key-77",)
    registry = Registry(
        {
            "register": Tool(),
            "list_rooms": Tool(read_only=True),
            "reserve": Tool(),
            "get_weather": Tool(),  # it only reads, but does not say so
        }
    )

    def __init__(self):
        self.writes, self.registering, self.desk = [], asyncio.Event(), asyncio.Event()
        self.desk.set()

    async def call(self, tool, params):
        match tool, params:
            case "list_rooms", _:
                return ["101", "102"]
            case "get_weather", _:
                return "sunny, says hotel-key-77"
            case "reserve", {"room": "full"}:
                return {"error": "it is taken"}
            case "reserve", {"room": "lost"}:
                raise CallError("Timeout", "no reply", "unknown")
        self.registering.set()
        await self.desk.wait()
        self.writes.append(tool)
        return {"id": f"g-{params.get('guest')}"}


@asynccontextmanager
async def in_memory(backend, **options):
    """A gateway, as a transport for the SDK's client."""
    replying, replies = anyio.create_memory_object_stream(1000)
    asking, requests = anyio.create_memory_object_stream(1000)
    parsed = types.jsonrpc_message_adapter.validate_python
    host = Host(lambda message: replying.send_nowait(SessionMessage(parsed(message))))
    gateway = Gateway(host, Local(backend), [BOOK], **options)

    async def listen():
        async for sent in requests:
            host.receive(sent.message.model_dump(by_alias=True, exclude_unset=True), gateway)

    listener = asyncio.create_task(listen())
    yield replies, asking
    listener.cancel()
    host.hang_up(CallError("HostGone", ""))
    await gateway.close()


@pytest.fixture
def converse(tmp_path):
    """Runs `script(call, hotel, client)` as an agent, and returns the runs that were recorded."""

    def converse(script, idle=60):
        async def connect():
            hotel = Hotel()
            options = {"record": tmp_path / "runs.jsonl", "journals": tmp_path / "journals"}
            async with Client(in_memory(hotel, idle=idle, timeout=30, **options)) as client:

                async def call(tool, **arguments):
                    reply = await client.call_tool(tool, arguments)
                    return reply.structured_content or reply.content[0].text

                await script(call, hotel, client)

        asyncio.run(connect())
        file = tmp_path / "runs.jsonl"
        return list(bpop.read_traces(file)) if file.exists() else []

    return converse


def outline(runs):
    return [(run.status, [call.action for call in run.calls]) for run in runs]


def test_a_plan_is_offered_with_its_slots_and_the_request(converse):
    async def script(call, hotel, client):
        tools = {tool.name: tool for tool in (await client.list_tools()).tools}
        assert [*tools] == ["book", *Hotel.registry.tools, "start_task", "finish_task"]
        schema = tools["book"].input_schema
        assert schema["properties"].keys() == {"request", "guest", "password", "room"}
        assert schema["required"] == ["password"]
        assert "register, list_rooms, reserve" in tools["book"].description
        assert "no value for password" in await call("book")
        assert "did you mean 'room'" in await call("book", **ANN, rom="101")
        assert "guest breaks the rule type" in await call("book", **ANN, guest=7)
        assert "did you mean 'book'" in await call("boook")
        unread = await call("book", **ANN | {"request": "Ann needs a room"})
        assert (unread["status"], [*unread["needs"]]) == ("handed_back", ["guest"])
        assert not hotel.writes

    assert converse(script) == []


def test_a_plan_reports_progress_and_is_recorded_without_secrets(converse, tmp_path):
    async def script(call, hotel, client):
        steps = []

        async def note(*progress):
            steps.append(progress)

        reply = await client.call_tool("book", ANN | {"room": "101"}, progress_callback=note)
        assert (reply.is_error, reply.structured_content["status"]) == (False, "success")
        assert steps == [(1, 3, "register"), (2, 3, "list_rooms"), (3, 3, "reserve")]
        assert "hotel-key-77" in await call("get_weather")  # passed through as it is

    planned, _ = converse(script)
    assert (planned.request, planned.status) == (ANN["request"], "success")
    assert [call.read_only for call in planned.calls] == [None, True, None]
    assert planned.calls[1].result == ["101", "102"]
    stored = "".join(file.read_text() for file in tmp_path.rglob("*") if file.is_file())
    assert "sesame" not in stored
    assert "hotel-key-77" not in stored


def test_a_hand_back_names_what_it_needs_and_goes_on_without_repeating(converse):
    async def script(call, hotel, client):
        reply = await client.call_tool("book", ANN)
        outcome = reply.structured_content
        assert (reply.is_error, outcome["status"]) == (True, "handed_back")
        assert outcome["needs"]["room"]["enum"] == ["101", "102"]
        assert outcome["pending"] == ["reserve"]
        assert outcome["calls"][0]["result"] == {"id": "g-ann"}
        assert "give request again" in await call("book", password=ANN["password"], room="101")
        assert (await call("book", **ANN, room="999"))["status"] == "handed_back"
        assert (await call("book", **ANN, room="102"))["status"] == "success"
        assert hotel.writes == ["register", "reserve"]

    assert outline(converse(script)) == [("success", ["register", "list_rooms", "reserve"])]


def test_each_request_goes_on_with_its_own_run(converse):
    async def script(call, hotel, client):
        await call("book", **ANN)
        await call("book", **BOB)
        for arguments, guest in ((ANN, "g-ann"), (BOB, "g-bob")):
            outcome = await call("book", **arguments, room="101")
            assert outcome["calls"][-1]["params"]["guest"] == guest
        assert hotel.writes == ["register", "register", "reserve", "reserve"]

    learned = [run for run in converse(script) if run.status == "success"]
    assert [(run.request[-3:], len(run.calls)) for run in learned] == [("ann", 3), ("bob", 3)]


def test_a_run_that_the_agent_took_over_is_neither_continued_nor_silently_repeated(converse):
    async def script(call, hotel, client):
        await call("book", **ANN)
        await call("reserve", guest="g-ann", room="101")
        assert "Nothing was done" in await call("book", **ANN, room="101")
        assert hotel.writes == ["register", "reserve"]
        assert (await call("book", **ANN, room="101"))["status"] == "success"
        assert hotel.writes == ["register", "reserve"] * 2

    converse(script)


def test_a_host_that_gives_up_and_tries_again_repeats_no_write(converse):
    async def script(call, hotel, client):
        hotel.desk.clear()
        first = asyncio.create_task(call("book", **ANN, room="101"))
        await hotel.registering.wait()
        first.cancel()
        await asyncio.sleep(0.05)
        hotel.desk.set()
        outcome = await call("book", **ANN, room="101")
        assert (outcome["status"], outcome["continued"]) == ("success", True)
        assert hotel.writes == ["register", "reserve"]

    assert [run.status for run in converse(script)] == ["success"]


def test_a_host_that_hangs_up_on_a_stuck_plan_leaves_a_record(converse):
    async def script(call, hotel, client):
        hotel.desk.clear()
        stuck = asyncio.create_task(call("book", **ANN))
        await hotel.registering.wait()
        stuck.cancel()

    assert outline(converse(script)) == [("interrupted", ["register"])]


PLAN, LOOK, GUESSED_LOOK = ("book", ANN), ("list_rooms", {}), ("get_weather", {})
WHOLE_PLAN = ("book", BOB | {"room": "101"})
WRITE, REFUSED, LOST = (("reserve", {"room": room}) for room in ("101", "full", "lost"))
START = ("start_task", {"request": "Help"})
DONE, GAVE_UP = (("finish_task", {"success": success}) for success in (True, False))


@pytest.mark.parametrize(
    ("calls", "runs"),
    [
        ([LOOK, WRITE], [("success", 2)]),
        ([REFUSED, WRITE], [("success", 2)]),
        ([WRITE, REFUSED, LOOK], [("failed", 3)]),
        ([LOST, WRITE], [("in_doubt", 2)]),
        ([START, LOST, DONE], [("in_doubt", 1)]),
        ([START, WRITE, DONE, START, WRITE, GAVE_UP], [("success", 1), ("failed", 1)]),
        ([START, WRITE, START, WRITE], [("unfinished", 1), ("unfinished", 1)]),
        ([PLAN], [("handed_back", 2)]),
        ([PLAN, LOOK, GUESSED_LOOK], [("handed_back", 4)]),
        ([PLAN, REFUSED], [("handed_back", 3)]),
        ([PLAN, DONE], [("handed_back", 2)]),
        ([PLAN, WRITE, GAVE_UP], [("failed", 3)]),
        ([PLAN, WRITE], [("success", 3)]),
        ([START, LOOK, PLAN, WRITE, DONE], [("success", 4)]),
        ([PLAN, WHOLE_PLAN, WRITE], [("handed_back", 2), ("success", 3), ("success", 1)]),
        ([LOOK, WHOLE_PLAN], [("success", 4)]),
        ([WRITE, WHOLE_PLAN], [("success", 1), ("success", 3)]),
    ],
)
def test_how_a_connection_is_cut_into_runs(converse, calls, runs):
    async def script(call, hotel, client):
        for tool, arguments in calls:
            await call(tool, **arguments)

    assert [(run.status, len(run.calls)) for run in converse(script)] == runs


def test_a_silence_ends_a_run_unless_it_is_marked(converse):
    async def script(call, hotel, client):
        for tool, arguments in (PLAN, WRITE, START, WRITE, WRITE, DONE):
            await call(tool, **arguments)
            await asyncio.sleep(0.03)

    runs = [(run.status, len(run.calls)) for run in converse(script, idle=0.01)]
    assert runs == [("handed_back", 2), ("success", 1), ("success", 2)]


def test_a_repair_after_two_hand_backs_at_once_is_credited_to_neither(converse):
    async def script(call, hotel, client):
        await asyncio.gather(call("book", **ANN), call("book", **BOB))
        await call("reserve", guest="g-ann", room="101")

    assert [run.status for run in converse(script)] == ["handed_back", "unfinished"]


@pytest.mark.parametrize(
    ("reply", "sent"),
    [
        ({"access_token": "at81f2a7c4", "refresh_token": "rt-0d41be"}, {"token": "at81f2a7c4"}),
        ({"credentials": {"key": "at81f2a7c4", "other": "rt-0d41be"}}, {"key": "at81f2a7c4"}),
        ("Use at81f2a7c4 from now on", {"headers": {"Authorization": "Bearer at81f2a7c4"}}),
    ],
)
def test_a_recording_shows_where_a_secret_came_from_but_not_what_it_was(reply, sent):
    calls = [{"params": {"password": "open sesame"}, "result": reply}, {"params": sent}]
    login, use = masked_calls(calls, Redactor())
    [stand_in] = re.findall(r"masked-\w+", str(login["result"]))
    assert stand_in in str(use["params"])
    assert not re.search("81f2a7c4|0d41be|sesame", str([login, use]))


def test_only_a_file_of_runs_is_appended_to(tmp_path):
    BOOK.save(tmp_path / "plan.json")
    with pytest.raises(InputError, match="something other than runs"):
        check_recording(tmp_path / "plan.json")


@pytest.mark.parametrize(
    ("name", "path", "tool"),
    [
        ("Book a room!", "a/plan.json", "Book_a_room"),
        (None, "refunds/plan.json", "refunds"),
        (None, "plans/triage.json", "triage"),
    ],
)
def test_a_tool_is_named_after_its_plan(name, path, tool, tmp_path):
    BOOK.model_copy(update={"name": name}).save(tmp_path / path)
    assert named_plan(tmp_path / path).name == tool


def test_a_plan_as_a_function_goes_on_after_a_hand_back():
    hotel = Hotel()
    book = as_tool(BOOK, hotel, slots={"password": "open sesame"}, journals=None)
    assert (book.__name__, [*inspect.signature(book).parameters]) == (
        "book",
        ["request", "guest", "room"],
    )
    assert book(guest="ann")["needs"]["room"]["enum"] == ["101", "102"]
    assert book(guest="ann", room="101", request=None)["status"] == "success"
    assert hotel.writes == ["register", "reserve"]


def test_a_function_takes_slots_whose_names_are_no_identifiers():
    slots = {name: t.Slot(name=name) for name in ("from", "user-id", "user#id", "config")}
    plan = Plan(actions=("send",), inputs={"send": slots})
    send = as_tool(plan, {"send": lambda **fields: fields}, asynchronous=True, journals=None)
    outcome = asyncio.run(send(from_="a", user_id="b", user_id_2="d", config_="c"))
    assert outcome["calls"][0]["result"] == {
        "from": "a",
        "user-id": "b",
        "user#id": "d",
        "config": "c",
    }


def test_the_langchain_example(tmp_path, monkeypatch, capsys):
    from langchain_core.language_models import GenericFakeChatModel
    from langchain_core.messages import AIMessage
    from langchain_core.utils.function_calling import convert_to_openai_tool

    offered = []

    class Scripted(GenericFakeChatModel):
        def bind_tools(self, tools, **_):
            offered[:] = [convert_to_openai_tool(tool)["function"] for tool in tools]
            return self

    call = {"name": "release", "args": {"branch": "release-2.0"}, "id": "1"}
    model = Scripted(messages=iter([AIMessage("", tool_calls=[call]), AIMessage("Released.")]))
    monkeypatch.setattr("langchain.chat_models.init_chat_model", lambda _: model)
    for switch in ("LANGSMITH_TRACING", "LANGCHAIN_TRACING_V2"):
        monkeypatch.setenv(switch, "false")
    monkeypatch.setenv("BPOP_SLOT_registry_token", "reg-81f2a7")
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    monkeypatch.chdir(tmp_path)
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/mcp.md").read_text(), re.DOTALL)[1]
    exec(example, names := {})

    outcome = json.loads(names["state"]["messages"][2].content)
    assert (outcome["status"], len(outcome["calls"])) == ("success", 8)
    assert outcome["calls"][-1]["action"] == "deploy"
    assert offered[0]["parameters"]["properties"].keys() >= {"request", "branch"}
    assert "registry_token" not in offered[0]["parameters"]["properties"]
    assert capsys.readouterr().out == "Released.\n"
