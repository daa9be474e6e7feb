"""What a job sends back to the driver. Errors travel as data, because not all survive pickling."""

import time
from dataclasses import dataclass, field
from typing import Literal

POSTERIOR, PLAN, PLANS = "posterior.npz", "plan.json", "plans.json"

Series = dict[str, list[tuple[int, float]]]  # (step, value) points, by name


@dataclass(frozen=True)
class Estimate:
    """One method's answer for one set of traces."""

    edges: list[tuple[str, str]]
    metrics: dict[str, float]
    series: Series = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    status: Literal["done", "skipped", "failed"]
    note: str = ""  # the verdict on convergence, or why there is no result
    estimates: dict[str, Estimate] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    finished: float = field(default_factory=time.time)


@dataclass(frozen=True)
class Paused:
    """Chains that have further to go."""

    checkpoint: bytes
