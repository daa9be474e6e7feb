import asyncio
import os
import random
import signal
from collections import Counter
from dataclasses import replace
from unittest import mock

import pytest

from bpop import InputError
from executors.actor import RemoteRun, cluster_engine
from executors.backends import BackendSpec
from executors.backends.aliyun_api import REGISTRY
from executors.backends.sim_server import SimServer
from executors.caller import Patience
from executors.cluster import connect, import_ray
from executors.limits import Limit, Limits
from executors.spec import RunSpec
from harness.datasets.plans import bundled_plans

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


def test_faults_and_kills_create_nothing_twice_and_lose_nothing(tmp_path):
    """200 runs, a fifth of all requests faulty, and the actor killed at random points."""
    rng, ray, effects = random.Random(0), import_ray(), Counter()
    quick = Patience(backoff=0.005, poll=0.05, attempts=12)
    secrets = {"AccountPassword": PASSWORD}

    def looked_up(report):
        """What an operator would find in the console about each call in doubt."""
        calls = {call["step"]: call["params"] for call in report["calls"]}
        took_effect = [step for step in report["in_doubt"] if effects[step, target(calls[step])]]
        return dict.fromkeys(took_effect), tuple(set(report["in_doubt"]) - set(took_effect))

    def target(params):
        return params.get("LoadBalancerId") or params.get("DBInstanceId")

    async def see_through(spec, room):
        async with room:
            done, failed = {}, ()
            for _ in range(100):
                if (spec.folder / "journal.jsonl").exists():
                    spec = replace(RunSpec.resumed(tmp_path, spec.id, secrets), patience=quick)
                try:
                    told = replace(spec, assume_done=done, assume_failed=failed)
                    report = await RemoteRun(told).execute()
                except ConnectionError:
                    done, failed = {}, ()
                    await asyncio.sleep(0.5)
                    continue
                if report["status"] == "success":
                    return report
                assert not set(report["in_doubt"]) & WITH_TOKEN
                done, failed = looked_up(report)
        raise AssertionError(f"{spec.id} never finished")

    async def kill_at_random(kills):
        for requests in sorted(rng.sample(range(50, 3500), kills)):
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
            RunSpec(plan, backend, slots=secrets, patience=quick, journals=tmp_path)
            for _ in range(200)
        ]
        return await asyncio.gather(kill_at_random(6), *(see_through(spec, room) for spec in specs))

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
    assert len(known) == 200 * 6
    assert (len(effects), set(effects.values())) == (200 * len(WITHOUT_TOKEN), {1})
    assert {len(group["rules"]) for group in server.simulator.resources("sg")} == {1}
    assert not any(
        b"c0rrect" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()
    )
