import asyncio
import itertools
import re
import subprocess
import sys
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import executors
from bpop import InputError, Plan
from bpop.plan import terms as t
from executors.backends import Backend, BackendSpec
from executors.backends.registry import Registry, Tool
from executors.engine.virtual_time import run_in_virtual_time
from tests.executors.refunds import out, plan_of

run = partial(executors.run, journals=None)


def add(a: int, b: int = 1):
    """Add."""
    return a + b


class Calculator:
    def add(self, a: int):
        return a + 1


def langchains():
    from langchain_core.tools import tool

    return tool(add)


def langchains_async():
    from langchain_core.tools import tool

    @tool
    async def add(a: int):
        """Add."""
        return a + 1

    return add


@pytest.mark.parametrize(
    "make",
    [
        lambda: add,
        lambda: Calculator().add,
        lambda: partial(add, b=1),
        lambda: SimpleNamespace(name="add", description="Add.", function=add),
        lambda: SimpleNamespace(metadata=SimpleNamespace(name="add", description=""), fn=add),
        langchains,
        langchains_async,
    ],
)
def test_every_form_of_tool(make):
    module = type(sys)("tools")
    module.add = tool = make()
    for tools in ([tool], {"add": tool}, module):
        assert run(plan_of("add"), tools, slots={"a": "2"})["calls"][0]["result"] == 3


@pytest.mark.parametrize(
    ("tools", "options", "message"),
    [
        ([lambda: 1], {}, "has no name"),
        ([add, add], {}, "two tools are named add"),
        ({"add": 3}, {}, "cannot be called"),
        (add, {}, "a module, a list or a mapping"),
        ([add], {"slots": {"a": 2.5}}, "does not fit: a: "),
        ([add], {"slots": {"a": 2}, "rate": {"ad": 1}}, "did you mean 'add'"),
        (
            {"add": SimpleNamespace(name="add", description="", fn=add, needs_approval=True)},
            {},
            "sets needs_approval",
        ),
        ([add], {"resume": "x"}, "only from its journal"),
    ],
)
def test_bad_input_is_refused_before_any_call(tools, options, message):
    with pytest.raises(InputError, match=message):
        run(plan_of("add"), tools, **options)


def test_a_path_in_a_notebook_with_events_and_a_dry_run(tmp_path):
    plan_of("add").save(tmp_path / "plan.json")
    events = []

    async def cell():
        return run(tmp_path, [add], slots={"a": 1}, on_event=events.append)

    assert asyncio.run(cell())["status"] == "success"
    assert run(tmp_path / "plan.json", [add], slots={"a": 1}, dry_run=True)["calls"] == []
    assert [event["event"] for event in events] == ["intent", "done"]


def test_running_imports_nothing_heavy():
    code = (
        "import sys, bpop, executors\n"
        "executors.run(bpop.Plan(actions=('a',)), {'a': lambda: 1}, journals=None)\n"
        "print({'ray', 'mlflow', 'numba', 'pm4py', 'mcp', 'boto3'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@dataclass
class Order:
    id: int
    day: date


def test_arguments_are_rebuilt_as_annotated():
    def use(order: "Order", day: str, id: str, ids: set[int]):
        assert (order, day, id, ids) == (Order(7, date(2030, 1, 2)), "2030-01-02", "7", {7})

    sources = {"order": out("get"), "day": out("get", "day"), "id": out("get", "id")}
    plan = plan_of("get", "use", inputs={"use": sources | {"ids": t.Array(items=(sources["id"],))}})
    assert run(plan, {"get": lambda: Order(7, date(2030, 1, 2)), "use": use})["error"] is None


def test_a_generator_runs_to_its_end_or_is_left_in_doubt():
    def plain():
        yield from "ab"

    async def flowing():
        yield 1

    def endless():
        yield from itertools.count()

    report = run(plan_of("plain", "flowing", "endless"), [plain, flowing, endless])
    assert [call["result"] for call in report["calls"]] == [["a", "b"], [1], None]
    assert (report["in_doubt"], "100,000" in report["error"]) == (["endless"], True)


@pytest.mark.parametrize(
    ("declared", "status"),
    [({}, "failed"), ({"read_only": True}, "success"), ({"idempotent": True}, "success")],
)
def test_only_a_declaration_makes_a_lost_call_safe_to_repeat(declared, status):
    tries = itertools.count()

    @executors.tool(**declared)
    async def get_order():
        if not next(tries):
            raise ConnectionResetError

    work = executors.run_async(plan_of("get_order"), [get_order], journals=None)
    assert run_in_virtual_time(work)["status"] == status


def test_a_users_own_token_is_sent_and_a_logged_one_is_not():
    plan = plan_of("pay", inputs={"pay": {"idempotency_token": t.Constant(value="logged")}})
    tools = {"pay": lambda idempotency_token: idempotency_token}
    assert len(run(plan, tools)["calls"][0]["result"]) == 36
    for name in ("idempotency_token", "pay.idempotency_token"):
        assert run(plan, tools, slots={name: "mine"})["calls"][0]["result"] == "mine"


class Server(Backend):
    registry = Registry({"write": Tool(queue="server"), "read": Tool(read_only=True)})

    def __init__(self):
        self.log = []

    async def open(self):
        self.log.append("open")

    async def close(self):
        self.log.append("close")

    async def call(self, tool, params):
        await asyncio.sleep(1)
        self.log.append(tool)


def test_a_backend_is_closed_by_whoever_opened_it(monkeypatch):
    server = Server()
    monkeypatch.setattr(BackendSpec, "open", lambda *_: server)
    run_in_virtual_time(executors.run_async(plan_of("read"), server, journals=None))
    with pytest.raises(InputError, match="unknown action"):
        run(plan_of("fly"), "sim")
    assert server.log == ["read", "open", "close"]


def test_writes_that_share_a_queue_take_turns_across_runs_and_are_not_timed_while_they_wait():
    async def three_runs():
        plan, server = Plan(actions=("write", "read")), Server()
        start = partial(executors.run_async, plan, server, journals=None, timeout=1.5)
        return await asyncio.gather(start(), start(), start())

    reports = run_in_virtual_time(three_runs())
    assert [(r["status"], r["seconds"]) for r in reports] == [("success", n) for n in (1, 2, 3)]


@pytest.mark.parametrize("how", ["stop", "cancel"])
def test_a_stopped_run_lets_its_call_finish_and_resumes(tmp_path, how):
    plan, server = plan_of("write", "read"), Server()

    async def scenario():
        stop = asyncio.Event()
        first = asyncio.create_task(executors.run_async(plan, server, journals=tmp_path, stop=stop))
        await asyncio.sleep(0.5)
        stop.set() if how == "stop" else first.cancel()
        await asyncio.wait([first])
        assert first.cancelled() or first.result()["status"] == "interrupted"
        assert server.log == ["write"]
        (folder,) = tmp_path.iterdir()
        return await executors.run_async(plan, server, journals=tmp_path, resume=folder.name)

    report = run_in_virtual_time(scenario())
    assert (report["status"], report["warnings"], server.log) == ("success", [], ["write", "read"])


def test_the_example_in_the_docs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "library.md").read_text()
    code, printed = re.findall(r"```(?:python|text)\n(.*?)```", page, re.DOTALL)[:2]
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out == printed
