"""How an experiment's traces are chosen. Only here and in scoring is the true graph read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpop.traces.log import Log
from bpop.traces.synthetic import Coverage, Run, draw_until, random_run, select_until
from harness.datasets.scenario import Scenario, digest

PROTOCOLS = ("cloud", "real", "noise", "wfcommons")
BY_COVERAGE = ("cloud", "wfcommons")


@dataclass(frozen=True)
class TraceSet:
    """The traces that every method of a cell is given. They are drawn on first use."""

    scenario: Scenario
    protocol: str
    seed: int
    target: float | None = None  # IP-Cov, for the protocols BY_COVERAGE
    size: int | None = None  # the number of runs, and
    noise: float | None = None  # the chance of a jump, for the noise protocol

    @property
    def identity(self) -> list[object]:
        return [self.scenario.digest, self.protocol, self.seed, self.target, self.size, self.noise]

    @cached_property
    def runs(self) -> list[Run]:
        truth, real = self.scenario.truth, self.scenario.real
        # The target is left out, so a seed's traces at a higher target extend those at a lower.
        rng = np.random.default_rng(int(digest([self.scenario.name, self.protocol, self.seed]), 16))
        if self.protocol == "real":
            return list(real)
        if self.target is None:
            return [random_run(truth, rng, self.noise or 0) for _ in range(self.size or 0)]
        if self.protocol == "wfcommons":
            return draw_until(truth, self.target, rng, real)
        pool = draw_until(truth, 1.0, rng, [run for run in real if truth.admits(run)])
        return select_until(truth, pool, self.target, rng)

    @cached_property
    def log(self) -> Log:
        return Log.of(self.runs, self.scenario.truth.actions)

    def describe(self) -> dict[str, float]:
        real = 0 if self.protocol == "noise" else sum(r in self.scenario.real for r in self.runs)
        return {
            "ip_cov": Coverage(self.scenario.truth, self.runs).ip_cov,
            "real_traces": real,
            "synthetic_traces": len(self.runs) - real,
        }
