import asyncio
from dataclasses import replace

import pytest

import executors
from bpop import InputError, PartialOrder, Plan
from bpop.plan.bindings import Constant, Slot
from bpop.plan.model import Edge
from executors.backends import BackendSpec
from executors.engine.caller import Patience
from executors.engine.explore import explore
from executors.engine.limits import Limit, Limits
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.virtual_time import run_in_virtual_time
from executors.planners import PlannerSpec
from executors.program.binding import Text
from harness.datasets.cloud import cloud_scenarios
from harness.datasets.plans import bundled_plans

SIM = BackendSpec(time_scale=1)


def run(plan, backend=SIM, **options):
    return run_in_virtual_time(Run(RunSpec(plan, backend, **options)).execute())


def without(plan, action):
    """`plan` with nothing ahead of `action`."""
    return plan.model_copy(update={"edges": tuple(e for e in plan.edges if e.after != action)})


@pytest.mark.parametrize("mode", ["expert", "hybrid", "explore"])
@pytest.mark.parametrize("name", cloud_scenarios())
def test_every_scenario_succeeds(name, mode):
    plan = bundled_plans()[name]
    report = run(plan, mode=mode, strict=True)
    assert (report["status"], report["fallbacks"], report["tokens"]) == ("success", [], None)
    assert report["planner_calls"] == (len(plan.actions) if mode == "explore" else 0)
    assert report["planner"] == "rule-based"


@pytest.mark.parametrize("action", ["CreateVSwitch", "AddBackendServers", "CreateAccount"])
def test_without_a_needed_edge_expert_halts_and_hybrid_completes(action):
    plan = without(bundled_plans()["slb_ecs_rds"], action)
    halted, mended = run(plan, strict=True), run(plan, mode="hybrid", strict=True)
    assert (halted["status"], f"{action}: MissingInput" in halted["error"]) == ("failed", True)
    assert (mended["status"], mended["fallbacks"]) == ("success", [[action]])
    assert {call["by"] for call in mended["calls"] if call["ok"]} >= {"planner"}
    assert sorted(c["step"] for c in mended["calls"] if c["ok"]) == sorted(plan.actions)
    assert run(plan)["status"] == "success"  # unless strict, the edge is put back


def test_hybrid_returns_to_the_plan():
    plan = without(bundled_plans()["simple_ecs"], "CreateVSwitch")
    assert run(plan, mode="hybrid", strict=True)["calls"][-1]["by"] == "plan"


def test_hybrid_gives_up_on_an_error_that_no_order_mends():
    report = run(bundled_plans()["simple_ecs"], mode="hybrid", slots={"ZoneId": "mars-1"})
    assert "InvalidZoneId.NotFound" in report["error"]
    assert "gave up" in report["error"]


@pytest.mark.parametrize(
    ("changes", "slots", "message"),
    [
        ({"actions": ("CreateVpc", "Fly"), "edges": (), "inputs": {}}, {}, "unknown action 'Fly'"),
        (
            {"actions": ("CreateVSwitch",), "edges": (), "inputs": {}},
            {},
            "needs the result of CreateVpc",
        ),
        ({"edges": (Edge(before="RunInstances", after="CreateVpc"),)}, {}, "against its data flow"),
        ({}, {"Zone": "x"}, "unknown slot 'Zone'.*ZoneId"),
        ({}, {"Amount": Text("two")}, "Amount takes JSON"),
    ],
)
def test_a_bad_plan_is_refused_before_any_call(changes, slots, message):
    with pytest.raises(InputError, match=message):
        Run(RunSpec(bundled_plans()["simple_ecs"].model_copy(update=changes), slots=slots))


TOOLS = """
    import asyncio
    from json import dumps

    tries = []

    class Busy(Exception):
        retryable = True

    def make(name: str, size=1):
        return {"id": name * size}

    async def slow():
        await asyncio.sleep(5)

    async def broken():
        await asyncio.sleep(1)
        raise ValueError("no")

    async def busy():
        tries.append(1)
        if len(tries) < 3:
            raise Busy
        return len(tries)

    async def lost(idempotency_token):
        tries.append(idempotency_token)
        if len(tries) < 2:
            raise ConnectionResetError
        return tries
"""


def test_python_functions_are_actions(python_backend):
    backend, plan = python_backend(TOOLS), Plan(actions=("make",))
    report = executors.run(plan, backend.name, slots={"name": "7"}, journals=None)
    assert report["calls"][0]["result"] == {"id": "7"}
    assert set(backend.open([]).registry.tools) == {"make", "slow", "broken", "busy", "lost"}
    with pytest.raises(InputError, match="no value for name"):
        executors.run(plan, backend.name)


def test_a_halt_lets_calls_in_flight_finish_and_lists_them(python_backend):
    plan = Plan.from_order(PartialOrder.from_edges([("slow", "busy")], ["slow", "broken", "busy"]))
    report = run(plan, python_backend(TOOLS))
    assert (report["status"], report["error"]) == ("failed", "broken: ValueError: no")
    assert [change["action"] for change in report["created"]] == ["slow"]


def test_only_what_is_safe_to_repeat_is_retried(python_backend):
    backend = python_backend(TOOLS)
    assert run(Plan(actions=("busy",)), backend)["calls"][0]["result"] == 3
    first, second = run(Plan(actions=("lost",)), backend)["calls"][0]["result"]
    assert first == second
    timed_out = run(Plan(actions=("slow",)), backend, mode="hybrid", patience=Patience(timeout=1))
    assert (timed_out["in_doubt"], timed_out["planner_calls"]) == (["slow"], 0)


def test_a_resource_that_is_never_ready_is_still_listed():
    report = run(bundled_plans()["simple_ecs"], mode="hybrid", patience=Patience(ready_timeout=10))
    assert "RunInstances: NotReady" in report["error"]
    assert report["created"][-1]["id"][0].startswith("i-")


def test_exploring_ends_when_no_new_pair_appears():
    spec = RunSpec(bundled_plans()["simple_ecs"], SIM, "explore")

    async def flips():
        runs = explore(spec, [PlannerSpec()], lambda s: Run(s).execute(), runs=99, patience=12)
        return [flipped async for _, flipped in runs]

    seen = run_in_virtual_time(flips())
    assert seen[-13:] == [3] * 13
    assert seen[-14] < 3


def test_an_interrupted_run_resumes_without_repeating(tmp_path):
    spec = RunSpec(bundled_plans()["slb_ecs_rds"], SIM, journals=tmp_path)

    async def interrupted():
        first = Run(spec)
        asyncio.get_running_loop().call_later(12, first.interrupt)
        return await first.execute()

    assert run_in_virtual_time(interrupted())["status"] == "interrupted"
    with (spec.folder / "journal.jsonl").open("a") as journal:
        journal.write('{"event": "int')  # as a crash might leave it
    second = Run(RunSpec.resumed(tmp_path, spec.id, {}))
    report = run_in_virtual_time(second.execute())
    assert (report["status"], len(report["calls"])) == ("success", 12)
    assert len(second.backend.simulator.state["resources"]) == 6
    with pytest.raises(InputError, match="not in doubt"):
        run_in_virtual_time(Run(replace(spec, assume_failed=("CreateVpc",))).execute())


def test_a_clients_own_timeout_leaves_a_call_in_doubt(python_backend):
    backend = python_backend(
        "import subprocess\nasync def a(): raise subprocess.TimeoutExpired('x', 1)"
    )
    assert run(Plan(actions=("a",)), backend, mode="hybrid")["in_doubt"] == ["a"]


def test_a_resumed_run_keeps_its_slots_and_limits(tmp_path):
    limits = Limits(Limit(concurrency=2), {"ecs": Limit(concurrency=1)})
    run(bundled_plans()["simple_ecs"], limits=limits, id="r", journals=tmp_path)
    assert RunSpec.resumed(tmp_path, "r", {}).limits == limits
    with pytest.raises(InputError, match="began with RegionId=cn-hangzhou"):
        RunSpec.resumed(tmp_path, "r", {"RegionId": "cn-beijing"})


def test_a_secret_written_into_a_plan_stays_out_of_the_journal(python_backend, tmp_path):
    inputs = {
        "x": Slot(name="pw", secret=True, default="first-secret"),
        "password": Constant(value="second-secret"),
    }
    backend = python_backend("async def a(x, password): return [x, password]")
    report = run(Plan(actions=("a",), inputs={"a": inputs}), backend, id="r", journals=tmp_path)
    assert report["status"] == "success"
    assert "-secret" not in str(report) + (tmp_path / "r" / "journal.jsonl").read_text()
