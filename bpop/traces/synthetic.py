"""Synthetic orders, and runs of a known order, for experiments. Inference never imports this."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from string import ascii_lowercase

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bpop.errors import InputError
from bpop.order import PartialOrder, Relation

Run = tuple[str, ...]

MAX_DRAWS = 20_000
COMPLETION_BONUS = 5
HABIT_SPREAD = 1.5
BAND = 12


def random_order(size: int, density: float, rng: Generator) -> PartialOrder:
    """An order in which each pair of a random ranking is an edge with probability `density`."""
    shuffle = rng.permutation(size)
    relation = np.triu(rng.random((size, size)) < density, 1)[np.ix_(shuffle, shuffle)]
    return PartialOrder.from_relation([f"step_{n:03}" for n in range(size)], relation)


def banded_order(size: int, rng: Generator) -> PartialOrder:
    """Each action draws a parent twice from the dozen before it. Each dozen shares a name."""
    edges = [
        (parent, child)
        for child in range(1, size)
        for parent in rng.integers(max(child - BAND, 0), child, 2)
    ]
    return _named([_stage(action // BAND) for action in range(size)], edges, rng)


def layered_order(size: int, rng: Generator) -> PartialOrder:
    """√size layers of uneven width, each with a name. Parents are 1 to 3 of the layer above."""
    count = round(size**0.5)
    layer = np.sort(np.r_[:count, rng.integers(0, count, size - count)])
    edges = [
        (parent, child)
        for child in range(size)
        for parent in rng.permutation(np.flatnonzero(layer == layer[child] - 1))[
            : rng.integers(1, 4)
        ]
    ]
    return _named([_stage(own) for own in layer], edges, rng)


def series_parallel_order(size: int, rng: Generator) -> PartialOrder:
    """Blocks in series, and 2 to 5 side by side between a fork and a join. Names tell the role."""
    roles, edges = ["step"] * size, []

    def build(first: int, end: int) -> None:  # its actions run from `first` to `end` − 1
        if end - first >= 4 and rng.random() < 0.5:
            roles[first], roles[end - 1] = "fork", "join"
            cuts = rng.permutation(np.arange(first + 2, end - 1))[: rng.integers(1, 5)]
            for start, stop in pairwise([first + 1, *sorted(cuts), end - 1]):
                edges.extend([(first, start), (stop - 1, end - 1)])
                build(start, stop)
        elif end - first >= 2:
            cut = int(rng.integers(first + 1, end))
            edges.append((cut - 1, cut))
            build(first, cut)
            build(cut, end)

    build(0, size)
    return _named(roles, edges, rng)


def tree_order(size: int, rng: Generator, *, inward: bool = False) -> PartialOrder:
    """Each action hangs from any earlier one. Names tell how far from the root.

    The root comes first or, if the tree is `inward`, last.
    """
    level, edges = [0], []
    for action in range(1, size):
        hook = int(rng.integers(action))
        level.append(level[hook] + 1)
        edges.append((action, hook) if inward else (hook, action))
    return _named([_stage(own) for own in level], edges, rng)


def _stage(number: int) -> str:
    """A name in letters, since numbers do not tell kinds apart."""
    return "stage_" + "".join(ascii_lowercase[int(digit)] for digit in str(number))


def _named(stems: list[str], edges: Iterable[tuple[int, int]], rng: Generator) -> PartialOrder:
    """Listed and numbered at random, so that only the stems say anything."""
    relation = np.zeros((len(stems), len(stems)), dtype=bool)
    for edge in edges:
        relation[edge] = True
    shuffle = rng.permutation(len(stems))
    names = [f"{stems[action]}_{number}" for number, action in enumerate(shuffle)]
    return PartialOrder.from_relation(names, relation[np.ix_(shuffle, shuffle)])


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
