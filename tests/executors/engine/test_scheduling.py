import asyncio
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop.order import PartialOrder
from bpop.plan.model import Plan
from bpop.traces.synthetic import random_order
from executors.backends import Backend
from executors.backends.registry import Registry, Tool
from executors.engine.limits import Limit, Limiter, Limits
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.virtual_time import run_in_virtual_time


class Sleeper(Backend):
    """Each action sleeps, and belongs to the service named by its first letter."""

    def __init__(self, seconds):
        self.registry = Registry({name: Tool(service=name[0]) for name in seconds})
        self.seconds, self.log = seconds, []

    async def call(self, tool, params):
        self.log.append((time.monotonic(), tool))
        await asyncio.sleep(self.seconds[tool])


def run(order, seconds, limits=None):
    spec = RunSpec(Plan.from_order(order, seconds=seconds))
    return run_in_virtual_time(Run(spec, Limiter(limits), Sleeper(seconds)).execute())


@given(st.integers(1, 25), st.floats(0, 0.6), st.integers(0, 999))
def test_every_action_starts_the_moment_its_predecessors_end(size, density, seed):
    rng = np.random.default_rng(seed)
    order = random_order(size, density, rng)
    seconds = dict(zip(order.actions, rng.uniform(1, 9, size).tolist(), strict=True))
    ends = {call["step"]: call["end"] for call in run(order, seconds)["calls"]}
    assert ends == pytest.approx(order.finish_times(seconds))


def test_under_a_limit_the_longest_remaining_path_goes_first():
    order = PartialOrder.from_edges(["ab", "bc"], "xyabc")
    seconds = {"x": 1, "y": 3, "a": 2, "b": 2, "c": 2}
    calls = run(order, seconds, Limits(Limit(concurrency=1)))["calls"]
    assert "".join(call["step"] for call in calls) == "abycx"


def test_a_full_service_holds_up_no_other():
    seconds = dict.fromkeys(["a1", "a2", "a3", "b1", "b2"], 1.0)
    limits = Limits(Limit(concurrency=3), {"a": Limit(concurrency=1)})
    calls = run(PartialOrder.from_edges([], seconds), seconds, limits)["calls"]
    assert {c["step"]: c["start"] for c in calls} == {"a1": 0, "b1": 0, "b2": 0, "a2": 1, "a3": 2}


def test_rates_hold_overall_and_per_service_across_runs():
    backend = Sleeper({f"{service}{n}": 0 for service in "ab" for n in range(10)})
    spec = RunSpec(Plan(actions=tuple(backend.seconds)))
    limiter = Limiter(Limits(Limit(rate=30), {"a": Limit(rate=12)}))

    async def three_runs():
        await asyncio.gather(*(Run(spec, limiter, backend).execute() for _ in range(3)))

    asyncio.run(three_runs())
    assert len(backend.log) == 60
    for services, rate in (("ab", 30), ("a", 12)):
        times = np.array([moment for moment, tool in backend.log if tool[0] in services])
        assert (times[rate:] - times[:-rate]).min() >= 1
