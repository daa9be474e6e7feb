"""Runs that could go wrong without a word, or with a traceback, as a user would meet them."""

import json
import resource
import signal
import subprocess
import sys
import textwrap
from itertools import pairwise
from pathlib import Path

import pytest

RUN = ("run", "plan.json", "--backend", "python:tools.py")


@pytest.fixture
def case(cli):
    """Write a file of tools, and a plan that calls `actions` in turn."""

    def write(source, *actions, **plan):
        Path("tools.py").write_text(textwrap.dedent(source))
        edges = [{"before": before, "after": after} for before, after in pairwise(actions)]
        document = {"format": 1, "actions": actions, "edges": edges} | plan
        Path("plan.json").write_text(json.dumps(document))

    return write


def fields_of(action, *names):
    return {name: {"kind": "output", "action": action, "path": [name]} for name in names}


def in_a_process(*arguments, **options):
    command = [sys.executable, "-m", "harness.cli", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_a_tool_that_blocks_the_loop_is_named_and_costs_no_other_its_reply(cli, case):
    source = """
        import asyncio, time
        async def b(): await asyncio.sleep(0.05)
        async def a(): time.sleep(0.7)
    """
    case(source, "b", "a", edges=[])
    ended = cli(*RUN, "--timeout", 0.4)
    assert (ended.code, "a blocked the event loop" in ended.err) == (0, True)


@pytest.mark.parametrize(
    "order",
    [
        "@dataclasses.dataclass\nclass Order: id: str",
        "class Order(pydantic.BaseModel): id: str",
        "class Order(typing.NamedTuple): id: str",
    ],
)
def test_a_path_reaches_into_an_object(cli, case, order):
    source = f"import dataclasses, pydantic, typing\n{order}\ndef a(): return Order(id='o-1')\n"
    case(source + "def b(id): return id", "a", "b", inputs={"b": fields_of("a", "id")})
    assert cli(*RUN, "--json").json["calls"][1]["result"] == "o-1"


def test_results_reach_the_next_tool_as_values_even_through_the_journal(cli, case):
    source = """
        import datetime, decimal, pathlib, numpy as np
        DAY, PRICE = datetime.date(2030, 1, 2), decimal.Decimal("1.10")
        def a(): return dict(data=b"abc", ids={"x"}, n=np.int64(7), ok=np.bool_(False), day=DAY,
                             price=PRICE)
        def b(data, ids, n, ok, day, price):
            assert pathlib.Path("mended").exists()
            assert [data, ids, n, ok, day, str(price)] == [b"abc", {"x"}, 7, False, DAY, "1.10"]
    """
    inputs = {"b": fields_of("a", "data", "ids", "n", "ok", "day", "price")}
    case(source, "a", "b", inputs=inputs)
    first = cli(*RUN, "--json").json
    Path("mended").touch()
    assert (first["status"], cli("run", "--resume", first["id"]).code) == ("failed", 0)
    assert cli(*RUN).code == 0


@pytest.mark.parametrize("result", [{"error": "card declined"}, "Error: card declined"])
def test_a_result_that_says_it_failed_fails_the_call(cli, case, result):
    case(f"def charge(): return {result!r}\ndef ship(): print('SHIPPED')", "charge", "ship")
    ended = cli(*RUN)
    assert (ended.code, "card declined" in ended.out, "SHIPPED" in ended.err) == (1, True, False)
    assert "Trial 1: charge: ErrorResult" in cli("probe", *RUN[1:], "--trials", 1).err
    with Path("tools.py").open("a") as tools:
        tools.write("\ncharge.errors_are_data = True")
    assert cli(*RUN).code == 0


def test_a_full_disk_halts_the_run_and_leaves_it_resumable(cli, case):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (16_384, 16_384))

    case("def a(): return 'x' * 50_000\ndef b(): print('WENT ON')", "a", "b")
    ended = in_a_process(*RUN, preexec_fn=small_disk)
    assert (ended.returncode, "Traceback" in ended.stderr) == (1, False)
    assert "WENT ON" not in ended.stderr
    assert "the journal cannot be written" in ended.stdout
    remedy = ended.stdout.split("If it did:")[1].split("[")[0].split()[1:]
    assert cli(*remedy[:3], "--json").json["in_doubt"] == ["a"]
    assert cli(*remedy).code == 0


def test_a_childs_output_stays_out_of_the_json(case):
    case("import subprocess\ndef a(): subprocess.run(['echo', 'child'])", "a")
    ended = in_a_process(*RUN, "--json")
    assert (json.loads(ended.stdout)["status"], "child" in ended.stderr) == ("success", True)


def test_a_limit_may_name_a_tool(cli, case):
    tools = dict.fromkeys(["m1", "m2"], "mail")
    source = "import time\ndef mail(): time.sleep(0.05)\ndef crm(): pass"
    case(source, "m1", "m2", "crm", tools=tools, edges=[])
    calls = cli(*RUN, "--rate", "mail=50", "--concurrency", "mail=1", "--json").json["calls"]
    assert [call["step"] for call in calls] == ["m1", "crm", "m2"]
    assert calls[2]["start"] >= calls[0]["end"]


def test_resuming_says_that_edits_are_not_used_and_keeps_an_override(cli, case):
    old = {"a": {"mode": {"kind": "constant", "value": "old"}}}
    case("def a(mode): raise ValueError('bad mode ' + mode)", "a", inputs=old)
    resume = ("--resume", cli(*RUN, "--json").json["id"])
    assert "the plan in its journal" in cli("run", "plan.json", *resume).err
    assert "bad mode new" in cli("run", *resume, "--set", "mode=new").out
    assert "bad mode new" in cli("run", *resume).out
    assert "bad mode newer" in cli("run", *resume, "--set", "mode=newer").out
    assert next(Path().glob(".bpop/runs/*/journal.jsonl")).read_text().startswith('{"format": 1')


def test_a_secret_is_masked_as_a_key_and_in_a_repr(cli, case):
    source = """
        def a(password): return {password: 1}
        def b(password): raise ValueError(f"login failed: {password!r}")
    """
    case(source, "a", "b")
    ended = cli(*RUN, "--set", "password=FAKE\\é1234")
    journal = next(Path().glob(".bpop/runs/*/journal.jsonl")).read_text()
    assert ("login failed" in ended.out, "FAKE" in ended.out + ended.err + journal) == (True, False)


def test_slots_follow_annotations(cli, case):
    case("def clean(wipe: bool, version, n: int): return [wipe, version, n]", "clean")
    slots = ("--set", "version=1.10", "--set", "n=007")
    report = cli(*RUN, *slots, "--set", "wipe=False", "--json").json
    assert json.dumps(report["calls"][0]["result"]) == '[false, "1.10", 7]'
    assert cli("run", "--resume", report["id"], *slots, "--set", "wipe=False").code == 0
    refused = cli(*RUN, *slots, "--set", "wipe=perhaps")
    assert (refused.code, "wipe takes true or false" in refused.err) == (2, True)


def test_optional_text_stays_text(cli, case):
    case("def a(label: str | None): return [label]", "a")
    assert cli(*RUN, "--set", "label=true", "--json").json["calls"][0]["result"] == ["true"]


def test_a_dry_run_lists_the_edges_of_a_long_plan_once(cli, case, monkeypatch):
    from bpop import PartialOrder

    listings, edges = [], PartialOrder.edges.fget
    monkeypatch.setattr(PartialOrder, "edges", property(lambda o: listings.append(o) or edges(o)))
    actions = [f"a{number}" for number in range(100)]
    case("def f(): pass", *actions, tools=dict.fromkeys(actions, "f"))
    assert cli(*RUN, "--dry-run", "--json").json["schedule"][-1]["after"] == ["a98"]
    assert len(listings) == 1


def test_logged_names_find_their_functions(cli, case):
    source = "def get_order(): pass\ndef crm_update(): pass\ndef verify(): pass"
    case(source, "get-order", "crm.update")
    assert [c["action"] for c in cli(*RUN, "--json").json["calls"]] == ["get-order", "crm.update"]
    case(source, "get-order", "verify")
    assert "verify is reserved" in cli(*RUN).err


def test_an_imported_function_is_a_tool_only_if_the_plan_calls_it(cli, case):
    from executors.backends import BackendSpec

    case("from os import getcwd, remove\ndef own(): pass", "getcwd")
    assert cli(*RUN).code == 0
    assert set(BackendSpec("python:tools.py").registry(["getcwd"]).tools) == {"own", "getcwd"}
