"""Which new edges to propose: each action's likeliest neighbours most often, and any sometimes.

A child tends to follow its parent closely and never to come before it. Every action ranks the
others by that, once as parents and once as children, and a proposal picks rank r with probability
near 1/r. An edge that many runs reverse is costly to judge and nearly always refused, so it seldom
gets a hearing. All this only steers proposals: the posterior does not depend on it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bpop.inference.bits import Floats
from bpop.inference.graph.dag import PARENTS
from bpop.inference.graph.frontier import Runs
from bpop.inference.jit import inlined
from bpop.inference.latent.moves import pick

MOST_RUNS = 200  # are read for the ranking
REVERSAL = 3.0  # what a reversed pair costs beyond the widest gap, in nats
LEAST_HEARING = 1 / 64


class Candidates(NamedTuple):
    ranked: NDArray[np.int16]  # [side, action, rank]
    chance: Floats  # [parent, child]: in proportion to how often the edge is proposed
    hearing: NDArray[np.float32]  # [parent, child]: the chance that a move which adds it goes ahead


def candidates_of(runs: Runs) -> Candidates:
    cost, reversed_in = _compare(runs)
    size = len(cost)
    ranked = np.argsort([cost.T, cost], kind="stable")
    by_rank = np.log1p(1 / np.arange(1, size + 1)) / math.log(max(size, 2))
    as_parent, as_child = by_rank[np.argsort(ranked)]
    return Candidates(
        ranked.astype(np.int16),
        np.ascontiguousarray(as_parent.T + as_child),
        np.maximum(1 - 2 * reversed_in, LEAST_HEARING).astype(np.float32),
    )


@inlined
def draw_edge(candidates: Candidates, rng: Generator) -> tuple[int, int]:
    size = len(candidates.chance)
    end = pick(rng, 2 * size)
    side, action = end & 1, end >> 1
    other = int(candidates.ranked[side, action, int(size ** rng.random()) - 1])
    return (other, action) if side == PARENTS else (action, other)


def _compare(runs: Runs) -> tuple[Floats, Floats]:
    """[parent, child], in the runs of both: the mean log of their gap, and the share reversed."""
    size = len(runs.done)
    by_gap = np.full(2 * size + 1, math.log(size) + REVERSAL)  # negative gaps index from the end
    by_gap[1 : size + 1] = np.log(np.arange(1, size + 1))
    total, together = np.full((size, size), math.log(size)), np.ones((size, size))
    backwards = np.zeros((size, size))
    for run in np.linspace(0, len(runs.weight) - 1, min(len(runs.weight), MOST_RUNS)).astype(int):
        done = runs.done[:, run]
        both = np.outer(runs.weight[run] * (done > 0), done > 0)
        gap = done - done[:, None]
        total += both * by_gap[gap]
        backwards += both * (gap < 0)
        together += both
    np.fill_diagonal(total, np.inf)
    return total / together, backwards / together
