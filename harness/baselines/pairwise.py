"""Baselines that only count which action of each pair came first."""

import numpy as np

from bpop.inference.estimate import assemble, ranked
from bpop.order import PartialOrder
from bpop.traces.log import Log


def majority(log: Log) -> PartialOrder:
    """Each pair goes the way of more than half of the runs that hold both."""
    share = log.before / np.maximum(log.before + log.before.T, 1)
    return assemble(log.actions, ranked(share > 0.5, share))


def intersection(log: Log) -> PartialOrder:
    """The pairs that no run reverses. Exact on clean traces at an IP-Cov of 1."""
    return assemble(log.actions, ranked(log.never_reversed(), log.before))
