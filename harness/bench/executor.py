"""Our scheduler against others, on calls that only sleep; then its throughput.

Each makespan runs from the first call's start to the last one's end, on the calls' own clocks, so
no contender pays for its set-up.
"""

import asyncio
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from bpop.order import PartialOrder
from bpop.plan.bindings import Constant, Inputs
from bpop.plan.model import Plan
from executors.actor import RemoteRun
from executors.backends import BackendSpec
from executors.backends.aliyun.sim_server import SimServer
from executors.cluster import connect, import_ray
from executors.engine.limits import Limit, Limiter, Limits
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from harness.bench import Table, calls
from harness.datasets import load_scenario
from harness.datasets.cloud import cloud_scenarios
from harness.datasets.plans import bundled_plans

GRAPHS = (*cloud_scenarios(), "srasearch", "epigenomics")
CALL_SECONDS = (0.05, 0.15)
RUNS_AT_ONCE = 20
RAY_WORKERS = 12  # as wide as the widest graph; Ray keeps one process warm per CPU that it is given

Interval = tuple[float, float]
Seconds = dict[str, float]


def compare_executors(repeats: int, announce: Callable[[str], object]) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder, connect(cpus=RAY_WORKERS):
        journals = Path(folder)
        contenders: dict[str, Callable[[PartialOrder, Seconds], list[Interval]]] = {
            "sequential": _sequential,
            "layers": _by_layers,
            "dask": _dask,
            "ray tasks": _ray_tasks,
            "bpop": partial(_ours, journals),
        }
        rows = []
        for name in GRAPHS:
            announce(name)
            order = load_scenario(name).truth
            drawn = np.random.default_rng(0).uniform(*CALL_SECONDS, len(order.actions)).tolist()
            seconds = dict(zip(order.actions, drawn, strict=True))
            ideal = max(order.finish_times(seconds).values())
            _ray_tasks(order, seconds)  # starts the worker processes that the graph needs
            turns = [
                {k: _makespan(run(order, seconds)) for k, run in contenders.items()}
                for _ in range(repeats)
            ]
            ratios = {k: statistics.median(turn[k] for turn in turns) / ideal for k in contenders}
            rows.append({"graph": name, "critical path s": ideal} | ratios)
        yield Table(f"Makespan over the critical path; the median of {repeats}.", rows)

        announce("instant calls")
        yield Table("One actor, with the journal on.", [asyncio.run(_instant_calls(journals))])
    announce("rate limits")
    title = (
        f"{RUNS_AT_ONCE} runs at once through Alibaba's SDK, as the simulator's server counts them."
    )
    yield Table(title, [asyncio.run(_at_the_limit(rate)) for rate in (20, 50)])


def _makespan(intervals: list[Interval]) -> float:
    return max(end for _, end in intervals) - min(start for start, _ in intervals)


def _sequential(order: PartialOrder, seconds: Seconds) -> list[Interval]:
    return [calls.pause(seconds[action]) for action in order.linear_extension()]


def _by_layers(order: PartialOrder, seconds: Seconds) -> list[Interval]:
    depth = order.finish_times().__getitem__
    layers = groupby(sorted(order.actions, key=depth), depth)
    with ThreadPoolExecutor(len(order.actions)) as threads:
        return [
            i for _, layer in layers for i in threads.map(calls.pause, [seconds[a] for a in layer])
        ]


def _dask(order: PartialOrder, seconds: Seconds) -> list[Interval]:
    from dask.threaded import get

    graph = {a: (calls.pause, seconds[a], *_parents(order, a)) for a in order.actions}
    return list(get(graph, list(order.actions), num_workers=len(order.actions)))


def _ray_tasks(order: PartialOrder, seconds: Seconds) -> list[Interval]:
    ray = import_ray()
    task, results = ray.remote(calls.pause), dict[str, Any]()
    for action in order.linear_extension():
        results[action] = task.remote(
            seconds[action], *(results[p] for p in _parents(order, action))
        )
    return list(ray.get(list(results.values())))


def _ours(journals: Path, order: PartialOrder, seconds: Seconds) -> list[Interval]:
    inputs: dict[str, Inputs] = {a: {"seconds": Constant(value=seconds[a])} for a in order.actions}
    plan = Plan.from_order(order, tools=dict.fromkeys(order.actions, "pause"), inputs=inputs)
    report = asyncio.run(Run(_spec(plan, journals)).execute())
    return [call["result"] for call in report["calls"]]


def _parents(order: PartialOrder, action: str) -> list[str]:
    return [before for before, after in order.edges if after == action]


def _spec(plan: Plan, journals: Path) -> RunSpec:
    return RunSpec(plan, BackendSpec(f"python:{calls.__file__}"), journals=journals)


async def _instant_calls(journals: Path) -> dict[str, Any]:
    order = load_scenario("epigenomics").truth
    plan = Plan.from_order(order, tools=dict.fromkeys(order.actions, "nothing"))

    async def run_in_turn(times: int) -> int:
        reports = [await RemoteRun(_spec(plan, journals)).execute() for _ in range(times)]
        return sum(call["ok"] for report in reports for call in report["calls"])

    await run_in_turn(1)  # starts the actor
    started = time.perf_counter()
    done = sum(await asyncio.gather(*(run_in_turn(25) for _ in range(RUNS_AT_ONCE))))
    return {"calls": done, "calls/s": done / (time.perf_counter() - started)}


async def _at_the_limit(rate: int) -> dict[str, Any]:
    keys = {
        "ALIBABA_CLOUD_ACCESS_KEY_ID": "simulated",
        "ALIBABA_CLOUD_ACCESS_KEY_SECRET": "simulated",
    }
    with SimServer(quota_scale=RUNS_AT_ONCE) as server, mock.patch.dict(os.environ, keys):
        limiter, backend = Limiter(Limits(Limit(rate))), BackendSpec("aliyun", server.url)
        specs = [RunSpec(bundled_plans()["slb_ecs_redis"], backend) for _ in range(RUNS_AT_ONCE)]
        await asyncio.gather(*[Run(spec, limiter).execute() for spec in specs])
    times = np.sort([moment for moment, _ in server.arrivals])
    return {
        "limit/s": rate,
        "calls": len(times),
        "most in any second": int(
            (np.searchsorted(times, times + 1) - np.arange(len(times))).max()
        ),
        "share of the limit": float(1 / np.mean(times[rate:] - times[:-rate])),
    }
