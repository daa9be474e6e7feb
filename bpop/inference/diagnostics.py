"""Whether the chains agree, and so whether the posterior can be trusted."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from bpop.inference.bits import Bits, Floats, unpack
from bpop.inference.estimate import estimate
from bpop.inference.latent.metropolis import VARIABLES
from bpop.traces.log import Log

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_DISAGREEMENT = 0.25
MAX_UNSETTLED = 0.02  # the share of a plan's edges that endless sampling may still add or drop
# ρ and the number of dimensions describe the embedding, of which an order has many. They are
# reported, but the verdict rests on the order and on the parameters of the likelihood.
DECIDING = ("log_likelihood", "relations", "beta", "epsilon")
MAX_JUDGED = 5_000  # draws per chain; more would take longer to rank than to draw
STUCK = 100.0  # stands for the infinite R̂ of chains that each hold still at different values

Stop = Literal["converged", "settled", "iterations", "time", "interrupted"]


@dataclass(frozen=True)
class Diagnostics:
    converged: bool
    stopped: Stop
    rhat: float  # the worst of the deciding variables, rank-normalised and split
    ess: float  # their least bulk effective sample size
    disagreement: float  # the widest gap between two chains' probabilities for one pair
    chains: int
    iterations: int  # per chain
    seconds: float
    variables: dict[str, dict[str, float]]  # the mean, R̂ and ESS of each that varies

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"verdict": self.verdict}

    @property
    def verdict(self) -> str:
        figures = (
            f"R-hat {self.rhat:.3f}, effective samples {self.ess:,.0f}, "
            f"chains differ by at most {self.disagreement:.2f} on a pair"
        )
        if self.converged:
            return f"Converged after {self.iterations:,} iterations per chain: {figures}."
        if self.stopped == "settled":
            return (
                f"The plan settled after {self.iterations:,} iterations per chain: more would "
                f"change about {MAX_UNSETTLED:.0%} of its edges at most. The chains have NOT "
                f"converged: {figures}. For finer probabilities, give a number of iterations."
            )
        cause = {
            "iterations": f"its {self.iterations:,} iterations ended",
            "time": f"the time budget ended, after {self.seconds:.0f} s",
            "interrupted": "it was interrupted",
        }[self.stopped]
        advice = "Treat the probabilities as rough, or sample longer."
        return f"NOT converged when {cause}: {figures}. {advice}"


def diagnose(
    values: Floats, orders: Bits, *, stopped: Stop, iterations: int, seconds: float
) -> Diagnostics:
    """Judge draws laid out as [chain, draw, ...]. A lone chain is cut in two."""
    chains, every = len(values), values.shape[1] // MAX_JUDGED + 1
    values, orders = values[:, ::every], orders[:, ::every]
    if chains == 1 and values.shape[1] > 1:
        values, orders = _halves(values[0]), _halves(orders[0])
    variables = {
        name: _summarise(series)
        for name, series in zip(VARIABLES, np.moveaxis(values, -1, 0), strict=True)
        if not np.allclose(series, series[0, 0], rtol=1e-12, atol=0)
    }
    deciding = [variables[name] for name in DECIDING if name in variables]
    rhat = max((summary["rhat"] for summary in deciding), default=1.0)
    ess = min((summary["ess"] for summary in deciding), default=float(values[..., 0].size))
    disagreement = float(np.ptp([pair_probabilities(chain) for chain in orders], axis=0).max())
    converged = rhat <= MAX_RHAT and ess >= MIN_ESS and disagreement <= MAX_DISAGREEMENT
    return Diagnostics(
        converged, stopped, rhat, ess, disagreement, chains, iterations, seconds, variables
    )


def settled(log: Log, orders: Bits) -> bool:
    """Whether half of the chains give the plan that the others do. A lone chain is cut in two.

    Some pair always sits on a threshold, so each plan may have a few edges that the other does not
    imply. The plan from all the draws is about half that far from the plan of an endless run.
    """
    halves = _halves(np.concatenate(orders))
    one, other = (estimate(log, pair_probabilities(half)) for half in halves)
    apart = (one.cover & ~other.closure).sum() + (other.cover & ~one.closure).sum()
    return bool(apart / 2 <= MAX_UNSETTLED * (one.cover.sum() + other.cover.sum()) / 2)


def pair_probabilities(orders: Bits) -> Floats:
    """The share of `orders[draw, action]` in which i precedes j."""
    size = orders.shape[1]
    batch = max(1, 2**22 // size**2)
    counts = np.zeros((size, size))
    for first in range(0, len(orders), batch):
        counts += unpack(orders[first : first + batch], size).sum(axis=0, dtype=np.int32)
    return counts / len(orders)


def statistics() -> Any:
    """ArviZ's, imported late because that takes about a second."""
    from arviz_stats.base import array_stats

    return array_stats


def _halves(draws: np.ndarray) -> np.ndarray:
    half = len(draws) // 2
    return np.stack([draws[:half], draws[-half:]])


def _summarise(series: Floats) -> dict[str, float]:
    rhat, ess = STUCK, 0.0
    if series.shape[1] >= 4:  # the least that ArviZ takes
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            rhat = statistics().rhat(series, method="rank")
            ess = statistics().ess(series, method="bulk")
    return {
        "mean": float(series.mean()),
        "rhat": float(np.fmin(rhat, STUCK)),
        "ess": float(np.nan_to_num(ess)),
    }
