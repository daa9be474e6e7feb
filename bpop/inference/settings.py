"""What a user may choose about inference."""

from dataclasses import dataclass
from typing import Literal

from bpop.errors import InputError, unknown

# Raise one whenever `advance` would give another chain: stored results are keyed by them.
SAMPLER_VERSION = 1  # for the paper's model
GRAPH_VERSION = 2
MAX_ACTIONS = 1_000
SAMPLERS = ("tuned", "paper")  # those of the paper's model
ALL_SAMPLERS = (*SAMPLERS, "graph", "auto")
UTILITIES = ("successor", "uniform")


@dataclass(frozen=True, kw_only=True)
class Settings:
    sampler: str = "tuned"
    epsilon: float | Literal["infer"] = "infer"  # the chance that a step ignores the order
    utility: str = "successor"  # `graph` is always uniform
    dimensions: int | None = None  # fixes K
    chains: int = 4
    iterations: int | None = None  # per chain, half of them burn-in; None runs until it settles
    seconds: float | None = None  # the budget when `iterations` is None; by default, set by size
    seed: int = 0

    def __post_init__(self) -> None:
        if self.sampler not in ALL_SAMPLERS:
            raise unknown("sampler", self.sampler, ALL_SAMPLERS)
        if self.utility not in UTILITIES:
            raise unknown("utility", self.utility, UTILITIES)
        epsilon = self.epsilon
        if epsilon != "infer" and (isinstance(epsilon, str) or not 1e-12 <= epsilon < 1):
            raise InputError(f"epsilon must be 'infer', or from 1e-12 to below 1, not {epsilon!r}")
        _check_count("dimensions", self.dimensions, 1, 64)
        if self.dimensions and self.sampler == "graph":
            raise InputError("the graph sampler has no dimensions; leave them out, or use 'tuned'")
        _check_count("chains", self.chains, 1, 64)
        _check_count("iterations", self.iterations, 1, 10**12)
        _check_count("seed", self.seed, 0, 2**64)
        if self.seconds is not None and not self.seconds > 0:
            raise InputError(f"seconds must be above 0, not {self.seconds}")


def check_size(size: int) -> None:
    if size > MAX_ACTIONS:
        raise InputError(f"{size:,} actions are more than the {MAX_ACTIONS:,} that inference takes")
    if size == 0:
        raise InputError("there are no actions to order")


def _check_count(name: str, value: int | None, least: int, most: int) -> None:
    if value is not None and not (hasattr(value, "__index__") and least <= value <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
