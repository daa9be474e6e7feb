"""The experiments that run plans, on the simulator and in simulated time."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bpop.inference.estimate import assemble, ranked
from bpop.inference.metrics import score
from bpop.order import PartialOrder
from bpop.traces.log import Log
from bpop.traces.synthetic import draw_until, random_run
from executors.backends import Backend, BackendSpec
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.summary import Report
from executors.engine.virtual_time import run_in_virtual_time
from executors.planners import PlannerSpec
from executors.probing.prober import Prober
from executors.probing.sandbox import Sandbox
from harness.baselines.pairwise import intersection
from harness.datasets.plans import scenario_plan
from harness.datasets.scenario import Scenario
from harness.outcome import Series

_SIMULATOR = BackendSpec(time_scale=1)


class Probed(NamedTuple):
    order: PartialOrder
    trials: int
    series: Series


class _Unverified(Sandbox):
    """The simulator without its `verify()`, which knows two policies that no call enforces."""

    def _hook(self, name: str, backend: Backend) -> Callable[[], Any] | None:
        return None if name == "verify" else super()._hook(name, backend)


def execute(
    scenario: Scenario, order: PartialOrder, options: dict[str, Any], seed: int
) -> dict[str, float]:
    """Run `order` as it is in each of `options["modes"]`, and measure each run."""
    plan = scenario_plan(scenario.name, order)
    planner = PlannerSpec(options["llm_url"], options["llm_model"], seed=seed)
    metrics: dict[str, float] = {}
    for mode in options["modes"]:
        spec = RunSpec(plan, _SIMULATOR, mode, strict=True, planner=planner, id=str(seed))
        measured = _measure(run_in_virtual_time(Run(spec).execute()), order, scenario.truth)
        metrics |= {f"{mode}/{name}": float(value) for name, value in measured.items()}
    return metrics


def _measure(report: Report, order: PartialOrder, truth: PartialOrder) -> dict[str, float]:
    calls = report["calls"]
    done = {call["step"]: call for call in calls if call["ok"]}
    measured = {
        "success": all(call["ok"] for call in calls) and report["status"] == "success",
        "completeness": report["status"] == "success",
        "task_fallback": bool(report["fallbacks"]),
        "action_fallback": statistics.fmean([call["by"] == "planner" for call in calls] or [0]),
        "planner_calls": report["planner_calls"],
        "violations": sum(
            after in done and (before not in done or done[after]["start"] < done[before]["end"])
            for before, after in truth.edges
        ),
    }
    if report["status"] == "success":  # a run that halts early is not a fast one
        measured["makespan"] = report["seconds"]
    if report["fallbacks"]:
        measured["fallback_layer"] = order.finish_times()[report["fallbacks"][0][0]]
    if report["tokens"] is not None:
        measured["tokens"] = report["tokens"]
    return measured


def registry_order(scenario: Scenario) -> PartialOrder:
    """What the API's data flow gives by itself, with no log and no trial."""
    actions = scenario.truth.actions
    plan = scenario_plan(scenario.name, PartialOrder.from_edges((), actions))
    return PartialOrder.from_edges(plan.data_edges, actions)


def refine(
    method: str,
    scenario: Scenario,
    start: PartialOrder,
    runs: list[tuple[str, ...]],
    budget: int,
    seed: int,
) -> Probed:
    """Improve the order `start`, inferred from `runs`, by up to `budget` trials of `method`."""
    data = scenario_plan(scenario.name, start).data_edges
    certain = [(start.index[before], start.index[after]) for before, after in data]
    first = assemble(start.actions, certain + ranked(start.closure, start.cover.astype(float)))
    sandbox = _Unverified if method == "probe_unverified" else Sandbox
    prober = Prober(sandbox(RunSpec(scenario_plan(scenario.name, first), _SIMULATOR)), blind=True)
    rng = np.random.default_rng(seed)
    if method == "paper_protocol":
        steps = list(_add_true_orders(scenario.truth, runs, rng))[:budget]
    elif method == "random_orders":
        steps = run_in_virtual_time(_shuffle(prober, budget, rng))
    else:
        steps = run_in_virtual_time(_probe(prober, budget))

    orders, seconds = [first, *steps], prober.original.seconds
    held = list(enumerate(orders + orders[-1:] * (budget - len(steps))))
    no_runs = Log.of([], start.actions)
    series = {
        "by_trial/f1": [(n, score(order, scenario.truth, no_runs).f1) for n, order in held],
        "by_trial/makespan": [(n, max(order.finish_times(seconds).values())) for n, order in held],
    }
    return Probed(orders[-1], len(steps), series)


async def _probe(prober: Prober, budget: int) -> list[PartialOrder]:
    return [prober.search.order() async for _ in prober.trials(budget)]


async def _shuffle(prober: Prober, budget: int, rng: np.random.Generator) -> list[PartialOrder]:
    """The same sandbox and bookkeeping, with random orders that respect the data flow."""
    orders = []
    for number in range(budget):
        trial, _ = await prober.sandbox.attempt(random_run(prober.sandbox.certain, rng), number)
        prober.search.observe(trial._replace(failed_call=None))
        orders.append(prober.search.order())
    return orders


def _add_true_orders(
    truth: PartialOrder, runs: list[tuple[str, ...]], rng: np.random.Generator
) -> Iterator[PartialOrder]:
    """The paper's protocol, a synthetic trace at a time, read by intersection, its best case."""
    valid = [run for run in runs if truth.admits(run)]
    pool = draw_until(truth, 1.0, rng, valid)
    for size in range(len(valid) + 1, len(pool) + 1):
        yield intersection(Log.of(pool[:size], truth.actions))
