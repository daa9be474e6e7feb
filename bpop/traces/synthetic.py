"""Synthetic runs of a known order, for experiments. Inference never imports this."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bpop.errors import InputError
from bpop.order import PartialOrder, Relation

Run = tuple[str, ...]

MAX_DRAWS = 20_000
COMPLETION_BONUS = 5
HABIT_SPREAD = 1.5


def random_order(size: int, density: float, rng: Generator) -> PartialOrder:
    """An order in which each pair of a random ranking is an edge with probability `density`."""
    shuffle = rng.permutation(size)
    relation = np.triu(rng.random((size, size)) < density, 1)[np.ix_(shuffle, shuffle)]
    return PartialOrder.from_relation([f"step_{n:03}" for n in range(size)], relation)


def random_habit(order: PartialOrder, rng: Generator) -> NDArray[np.float64]:
    """How much one agent likes each action. Of two, it typically likes one four times as much."""
    return rng.lognormal(0, HABIT_SPREAD, len(order.actions))


def random_run(
    order: PartialOrder,
    rng: Generator,
    noise: float = 0.0,
    *,
    beta: float = 0.0,
    habit: NDArray[np.float64] | None = None,
) -> Run:
    """Each step is drawn from the frontier or, with probability `noise`, from all that remain.

    On the frontier an action weighs its `habit`, times (1 + its remaining descendants)^`beta`.
    """
    waiting_for = order.closure.sum(axis=0)
    remaining = np.ones(len(order.actions), dtype=bool)
    run = []
    for jump, draw in rng.random((len(order.actions), 2)).tolist():
        choices = (remaining if jump < noise else remaining & (waiting_for == 0)).nonzero()[0]
        if jump < noise or (not beta and habit is None):
            action = choices[int(draw * len(choices))]
        else:
            weights = (1.0 + (order.closure[choices] & remaining).sum(axis=1)) ** beta
            bounds = np.cumsum(weights if habit is None else weights * habit[choices])
            action = choices[np.searchsorted(bounds, draw * bounds[-1])]
        remaining[action] = False
        waiting_for -= order.closure[action]
        run.append(order.actions[action])
    return tuple(run)


class Coverage:
    """Which directions of an order's incomparable pairs some runs have shown."""

    def __init__(self, order: PartialOrder, runs: Iterable[Sequence[str]] = ()) -> None:
        self._order = order
        self._free = order.incomparable
        self._seen = np.zeros_like(self._free)
        for run in runs:
            self.add(run)

    @property
    def ip_cov(self) -> float:
        """The share of incomparable pairs seen in both directions; 1 where there are none."""
        pairs = self._free.sum()
        return float((self._seen & self._seen.T).sum() / pairs) if pairs else 1.0

    def add(self, run: Sequence[str]) -> None:
        self._seen |= self._unseen(run)

    def gain(self, run: Sequence[str]) -> int:
        """One per direction that `run` would add, and a bonus per pair that it would complete."""
        new = self._unseen(run)
        return int(new.sum() + COMPLETION_BONUS * (new & self._seen.T).sum())

    def _unseen(self, run: Sequence[str]) -> Relation:
        position = np.full(len(self._free), np.nan)
        position[[self._order.index[action] for action in run]] = np.arange(len(run))
        return (position[:, None] < position) & self._free & ~self._seen


def draw_until(
    order: PartialOrder, target: float, rng: Generator, start: Sequence[Run] = ()
) -> list[Run]:
    """Add to `start` those random runs that show something new, until IP-Cov reaches `target`."""
    runs, coverage = list(start), Coverage(order, start)
    for _ in range(MAX_DRAWS):
        if runs and coverage.ip_cov >= target:
            return runs
        run = random_run(order, rng)
        if coverage.gain(run) or not runs:
            coverage.add(run)
            runs.append(run)
    raise InputError(
        f"{MAX_DRAWS:,} random runs reach an IP-Cov of {coverage.ip_cov:.3f}, short of {target}; "
        "choose a lower target"
    )


def select_until(
    order: PartialOrder, pool: Sequence[Run], target: float, rng: Generator
) -> list[Run]:
    """Take the most informative of `pool`, one by one, until IP-Cov reaches `target`."""
    candidates = [pool[index] for index in rng.permutation(len(pool))]  # the seed breaks ties
    runs: list[Run] = []
    coverage = Coverage(order)
    while candidates and (not runs or coverage.ip_cov < target):
        best = max(candidates, key=coverage.gain)
        candidates.remove(best)
        coverage.add(best)
        runs.append(best)
    return runs
