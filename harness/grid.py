"""From a config to the jobs that fill its grid.

A cell is a scenario, an IP-Cov target, an ε and a seed. Each posterior is one job. A baseline does
not read ε, so one job serves every cell with the same traces.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any

from bpop.errors import InputError
from bpop.inference.settings import GRAPH_VERSION, SAMPLER_VERSION
from executors.planners import RULE_BASED
from harness.config import ESTIMATES, GRAPH_ESTIMATES, PROBERS, REGISTRY, Config
from harness.datasets import load_scenario
from harness.datasets.cloud import cloud_scenarios
from harness.datasets.protocols import BY_COVERAGE, TraceSet
from harness.datasets.scenario import Scenario, digest
from harness.job import Entry

VERSION = 1  # raise it when a protocol, baseline or metric changes its results
MAX_CELLS = 200_000
CHAINS = "bpop"
POSTERIORS = {CHAINS: ESTIMATES, "graph": GRAPH_ESTIMATES}  # the methods that share each


@dataclass(frozen=True)
class Job:
    traces: TraceSet
    task: str  # one of POSTERIORS, or the name of another method
    options: dict[str, Any]  # every setting that bears on the result, and no other
    entries: tuple[Entry, ...]

    @cached_property
    def id(self) -> str:
        sampler = (
            GRAPH_VERSION if self.options.get("sampler") in ("graph", "auto") else SAMPLER_VERSION
        )
        return digest([VERSION, sampler, self.traces.identity, self.task, self.options])

    @property
    def seed(self) -> int:
        return int(digest([self.traces.identity, self.task, self.options.get("epsilon")]), 16)

    @property
    def has_chains(self) -> bool:
        return self.task in POSTERIORS

    @property
    def cost(self) -> float:
        return len(self.traces.scenario.truth.actions) * (1 + (self.traces.target or 1))

    def cell(self, entry: Entry) -> dict[str, Any]:
        execution = self.options.get("execution")
        planner = {"planner": execution["llm_model"] or RULE_BASED} if execution else {}
        return {
            "scenario": self.traces.scenario.name,
            "ip_cov_target": self.traces.target,
            "epsilon": entry.epsilon,
            "seed": self.traces.seed,
            "method": entry.method,
        } | planner

    def parameters(self, entry: Entry) -> dict[str, Any]:
        plain = {k: v for k, v in self.options.items() if not isinstance(v, dict | list)}
        return self.cell(entry) | {"protocol": self.traces.protocol} | plain

    def label(self, entry: Entry) -> str:
        coverage = [] if self.traces.target is None else [f"cov {self.traces.target:g}"]
        cell = [*coverage, f"ε {entry.epsilon}", f"seed {self.traces.seed}"]
        return " · ".join([entry.method, self.traces.scenario.name, *cell])


def expand(config: Config) -> list[Job]:
    """Load the scenarios and list the jobs. Whatever is wrong with either is raised here."""
    targets = config.ip_cov if config.protocol in BY_COVERAGE else [None]
    cells = math.prod(map(len, (config.scenarios, targets, config.epsilon, config.seeds)))
    if cells > MAX_CELLS:
        raise InputError(f"the grid has {cells:,} cells, and a sweep takes at most {MAX_CELLS:,}")
    scenarios = [_scenario(name, config) for name in config.scenarios]
    if len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise InputError("scenarios: two have the same name")
    noise = (config.runs, config.noise) if config.protocol == "noise" else ()
    return [
        job
        for scenario, target, seed in product(scenarios, targets, config.seeds)
        for job in _jobs(TraceSet(scenario, config.protocol, seed, target, *noise), config)
    ]


def _scenario(name: str, config: Config) -> Scenario:
    try:
        scenario = load_scenario(name)
    except InputError as error:
        raise InputError(f"scenarios: {error}") from None
    if config.protocol == "real" and not scenario.real:
        raise InputError(f"scenarios: {name} has no real runs, which protocol=real needs")
    simulated = config.execution.modes or set(config.methods) & {REGISTRY, *PROBERS}
    if simulated and scenario not in cloud_scenarios().values():
        names = ", ".join(cloud_scenarios())
        raise InputError(f"scenarios: {name} cannot run on the simulator; choose from: {names}")
    return scenario


def _jobs(traces: TraceSet, config: Config) -> Iterator[Job]:
    shared = {"execution": asdict(config.execution)} if config.execution.modes else {}
    for task, estimates in POSTERIORS.items():
        methods = [method for method in config.methods if method in estimates]
        for epsilon in config.epsilon if methods else ():
            options = _inference(config, epsilon, config.sampler if task == CHAINS else task)
            if options["iterations"] and config.max_iterations:
                options["max_iterations"] = config.max_iterations
            entries = tuple(Entry(method, epsilon) for method in methods)
            yield Job(traces, task, options | {"alphas": config.alphas} | shared, entries)
    for method in config.methods:
        if method in PROBERS:
            for epsilon in config.epsilon:
                options = (
                    _inference(config, epsilon, config.sampler) | {"trials": config.trials} | shared
                )
                yield Job(traces, method, options, (Entry(method, epsilon),))
        elif method not in ESTIMATES | GRAPH_ESTIMATES:
            own = asdict(config.queue_jump) | {"alpha": config.alpha}
            entries = tuple(Entry(method, epsilon) for epsilon in config.epsilon)
            yield Job(traces, method, (own if method == "queue_jump" else {}) | shared, entries)


def _inference(config: Config, epsilon: float | str, sampler: str) -> dict[str, Any]:
    settings = asdict(config.settings(epsilon, sampler=sampler))
    del settings["seed"]  # each job derives its own
    return settings | {"alpha": config.alpha}
