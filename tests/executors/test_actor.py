import asyncio
import os
import random
import signal
from collections import Counter
from dataclasses import replace
from unittest import mock

import pytest

import executors
from bpop import InputError
from bpop.plan import terms as t
from executors.actor import RemoteRun, cluster_engine
from executors.backends import BackendSpec
from executors.backends.aliyun.api import REGISTRY
from executors.backends.aliyun.sim_server import SimServer
from executors.cluster import connect, import_ray
from executors.engine.caller import Patience
from executors.engine.limits import Limit, Limits
from executors.engine.spec import RunSpec
from executors.journal.ledger import step_of
from harness.datasets.plans import bundled_plans
from tests.executors.refunds import PLAN, REQUEST, Shop, equals, out

PASSWORD = "c0rrect-horse&battery"
WITH_TOKEN = {name for name, tool in REGISTRY.tools.items() if tool.token}
WITHOUT_TOKEN = set(bundled_plans()["slb_ecs_rds"].actions) - WITH_TOKEN


@pytest.fixture(scope="module", autouse=True)
def cluster():
    keys = dict.fromkeys(
        ["ALIBABA_CLOUD_ACCESS_KEY_ID", "ALIBABA_CLOUD_ACCESS_KEY_SECRET"], "a-test-key"
    )
    with mock.patch.dict(os.environ, keys), connect(cpus=1):
        yield


def test_runs_on_a_cluster_share_one_limit():
    def remote(limits, on_event=None):
        return RemoteRun(
            RunSpec(bundled_plans()["simple_ecs"], backend, limits=limits), on_event
        ).execute()

    async def scenario():
        going = asyncio.Event()
        first = asyncio.create_task(remote(Limits(Limit(rate=6)), lambda _: going.set()))
        await going.wait()
        with pytest.raises(InputError, match="other runs on this cluster"):
            await remote(Limits(Limit(rate=99)))
        return await asyncio.gather(first, remote(Limits()))

    with SimServer() as server:
        backend = BackendSpec("aliyun", server.url)
        assert [report["status"] for report in asyncio.run(scenario())] == ["success"] * 2
    times = [moment for moment, _ in server.arrivals]
    assert min(later - earlier for earlier, later in zip(times, times[6:], strict=False)) >= 1


def test_the_library_sends_its_functions_to_the_cluster(tmp_path):
    shop, options = Shop(), {"ray": "local", "journals": tmp_path}
    tools = {tool.__name__: tool for tool in shop.tools}
    report = executors.run(PLAN, tools, request=REQUEST, **options)
    assert (report["status"], list(report["needs"])) == ("handed_back", ["channel"])
    report = executors.run(PLAN, tools, resume=report["id"], slots={"channel": "sms"}, **options)
    refunded = [call["params"]["line"] for call in report["calls"] if call["action"] == "refund"]
    assert (report["status"], refunded, shop.writes) == ("success", [0, 2, 3, 4], [])


def deciding(plan):
    """`plan` with a guard, loops with and without tokens, a poll, a pick, a question, a goal."""
    port, is_open = t.Item(path=("port",)), equals(t.Item(path=("open",)), True)
    ports = t.Constant(value=[{"port": n, "open": n != 23} for n in (23, 80, 81)])
    each_port, vpc = t.Rule(for_each=t.Loop(over=ports, where=is_open)), out("CreateVpc", "VpcId")
    span = t.Join(parts=(port, t.Constant(value="/"), port))
    first = t.Pick(over=ports, where=is_open, least=port, make=port)
    changes = {
        "AuthorizeSecurityGroup": {"PortRange": span},
        "CreateLoadBalancerHTTPListener": {"ListenerPort": port},
        "StartLoadBalancerListener": {"ListenerPort": first},
        "CreateAccount": {"AccountName": t.Slot(name="account", ask=t.Choice(text=True))},
        "DescribeVpcAttribute": {"VpcId": vpc},
        "AllocateEipAddress": {},
    }
    actions = tuple(dict.fromkeys([*plan.actions, *changes]))
    rules = {
        "AuthorizeSecurityGroup": each_port,
        "CreateLoadBalancerHTTPListener": each_port,
        "CreateVpc": t.Rule(expect=t.Not(of=t.Empty(of=t.Reply(path=("VpcId",))))),
        "DescribeVpcAttribute": t.Rule(
            until=t.Until(condition=equals(t.Reply(path=("Status",)), "Available"))
        ),
        "AllocateEipAddress": t.Rule(when=t.Empty(of=vpc), ends=True),
    }
    inputs = {action: plan.inputs.get(action, {}) | changes.get(action, {}) for action in actions}
    goal = equals(out("DescribeVpcAttribute", "Status"), "Available")
    return plan.model_copy(
        update={"actions": actions, "inputs": inputs, "rules": rules, "goal": goal}
    )


def test_faults_and_kills_create_nothing_twice_and_lose_nothing(tmp_path):
    """60 runs, half of which decide, with faulty requests and the actor killed at random."""
    rng, ray, effects = random.Random(0), import_ray(), Counter()
    quick = Patience(backoff=0.005, poll=0.05, attempts=12)
    secrets = {"AccountPassword": PASSWORD}

    def looked_up(report):
        """What an operator would find in the console about each call in doubt."""
        calls = {call["step"]: (call["action"], target(call["params"])) for call in report["calls"]}
        took_effect = [step for step in report["in_doubt"] if effects[calls[step]]]
        return dict.fromkeys(took_effect), tuple(set(report["in_doubt"]) - set(took_effect))

    def target(params):
        return params.get("LoadBalancerId") or params.get("DBInstanceId"), str(
            params.get("ListenerPort")
        )

    async def see_through(spec, room):
        async with room:
            done, failed, slots = {}, (), dict(secrets)
            for _ in range(100):
                if (spec.folder / "journal.jsonl").exists():
                    spec = replace(RunSpec.resumed(tmp_path, spec.id, slots), patience=quick)
                try:
                    told = replace(spec, assume_done=done, assume_failed=failed)
                    report = await RemoteRun(told).execute()
                except ConnectionError:
                    done, failed = {}, ()
                    await asyncio.sleep(0.5)
                    continue
                if report["status"] == "success":
                    return report
                assert not set(map(step_of, report["in_doubt"])) & WITH_TOKEN
                slots |= dict.fromkeys(report["needs"], "shop")
                done, failed = looked_up(report)
        raise AssertionError(f"{spec.id} never finished")

    async def kill_at_random(kills):
        for requests in sorted(rng.sample(range(50, 1000), kills)):
            while len(server.arrivals) < requests:
                await asyncio.sleep(0.005)
            pid = (
                cluster_engine()
                .__ray_call__.options(max_task_retries=-1)
                .remote(lambda _: os.getpid())
            )
            os.kill(await pid, signal.SIGKILL)

    async def scenario():
        backend, room = BackendSpec("aliyun", server.url), asyncio.Semaphore(40)
        plan = bundled_plans()["slb_ecs_rds"]
        specs = [
            RunSpec(one, backend, slots=secrets, patience=quick, journals=tmp_path)
            for one in [plan, deciding(plan)] * 30
        ]
        return await asyncio.gather(kill_at_random(3), *(see_through(spec, room) for spec in specs))

    with SimServer(faults=0.2, time_scale=0.0005, quota_scale=100) as server:
        for action in WITHOUT_TOKEN:  # count what takes effect, and any attempt to repeat it

            def counted(params, action=action, real=getattr(server.simulator, action)):  # noqa: B008
                effects[action, target(params)] += 1
                return real(params)

            setattr(server.simulator, action, counted)
        _, *reports = asyncio.run(scenario())
    ray.kill(cluster_engine())

    ids = [change["id"] for report in reports for change in report["created"] if change["id"]]
    known = [one for some in ids for one in (some if isinstance(some, list) else [some])]
    assert sorted(known) == sorted(server.simulator.state["resources"])
    assert len(known) == 60 * 6
    assert (len(effects), set(effects.values())) == (60 * len(WITHOUT_TOKEN) + 30, {1})
    rules = Counter(len(group["rules"]) for group in server.simulator.resources("sg"))
    assert rules == {1: 30, 2: 30}
    assert not any(
        b"c0rrect" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()
    )
