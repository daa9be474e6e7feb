"""A cheap guess at a move's effect on the likelihood, to reject most moves without computing it.

The guess holds every frontier at the width that it had when warm-up ended, so it takes two lookups
per run. As in `bpop.inference.latent.screen`, it changes sign when the move is reversed, and
acceptance in two stages leaves the posterior exact however poor it is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.inference.bits import members
from bpop.inference.graph.frontier import Frontiers, Runs, joining, shifted
from bpop.inference.graph.lanes import LANES
from bpop.inference.jit import compiled, inlined

DOUBT = 0.25  # the share of each run's effect that may be wrong
CAP = 6.0  # so that one move in 400 gets a hearing, whatever the guess
DECISIVE = 20.0


class Screen(NamedTuple):
    clock: NDArray[np.float32]  # [run, time]: what an action gains by being ready only then
    slip: NDArray[np.float32]  # [action, run]: what it loses by not being ready in time


def new_screen(runs: Runs) -> Screen:
    count, size = runs.remaining.shape
    return Screen(np.zeros((count, size + 1), np.float32), np.zeros((size, count), np.float32))


@compiled
def calibrate(screen: Screen, frontiers: Frontiers, epsilon: float, power: float) -> None:
    runs = frontiers.runs
    for run in range(len(runs.weight)):
        width, weight = frontiers.width[run], power * runs.weight[run]
        for step in range(runs.remaining[run, 0]):
            screen.clock[run, step + 1] = screen.clock[run, step] + weight / width[step]
        for action in range(len(runs.done)):
            step = runs.done[action, run] - 1
            if step >= 0:
                odds = (1 / epsilon - 1) * runs.remaining[run, step] / width[step]
                screen.slip[action, run] = weight * math.log1p(odds)


@inlined
def guess(screen: Screen, frontiers: Frontiers, log_odds: float) -> float:
    """Of `log_odds` plus the trial times' effect: nearer to zero than the truth, as a rule."""
    total, gross = log_odds, 0.0
    for action in members(frontiers.changed):
        own_net, own_gross = _appraise(screen, frontiers, action)
        total += own_net
        gross += own_gross
    return math.copysign(min(max(abs(total) - DOUBT * gross, 0.0), CAP), total)


@inlined
def _appraise(screen: Screen, frontiers: Frontiers, action: int) -> tuple[float, float]:
    """The sum of an action's effects on the runs, and of their sizes, until it is decisive."""
    net = gross = 0.0
    for start in range(0, len(screen.clock), LANES):
        for lane in members(shifted(frontiers, action, start)):
            run = start + lane
            old, new, done = joining(frontiers, action, run)
            effect = screen.clock[run, new] - screen.clock[run, old]
            effect -= screen.slip[action, run] * ((new == done) - (old == done))
            net += effect
            gross += abs(effect)
            if abs(net) > DECISIVE:
                return net, gross
    return net, gross
