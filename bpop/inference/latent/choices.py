"""A log as the likelihood reads it: each distinct choice that some run made, with a count.

A step's probability depends only on the action chosen and the set that remained, so runs that
reach the same set by different routes share their steps. A hundred thousand runs of twenty actions
come to a few thousand steps.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.errors import InputError
from bpop.inference.bits import Bits, Floats, pack, unpack, words_for
from bpop.traces.log import Log

MAX_CELLS = 400_000_000  # distinct steps times actions


class Steps(NamedTuple):
    remaining: Bits  # by step: the run's actions still to come, the chosen one among them
    chosen: NDArray[np.int64]
    runs: Floats  # how many made this choice
    uniform: Floats  # 1 / the number remaining
    pending: Bits  # by action: the steps at which it remains


def steps_of(log: Log) -> Steps:
    size = len(log.actions)
    counts: dict[tuple[int, int], float] = defaultdict(float)
    for order, weight in zip(log.orders, log.weights.tolist(), strict=True):
        remaining = 1 << order[-1] if order else 0  # the last step has no choice
        for action in order[-2::-1]:
            remaining |= 1 << action
            counts[remaining, action] += weight
        if len(counts) * size > MAX_CELLS:
            raise InputError(
                f"the runs make over {MAX_CELLS // size:,} distinct choices, the limit for "
                f"{size} actions; use a sample of the runs"
            )

    # An action is on the frontier for a stretch of each run: sorting by time keeps those together.
    keys = sorted(counts, key=lambda key: key[0].bit_count())
    words = words_for(size)
    octets = bytearray().join(members.to_bytes(words * 8, "little") for members, _ in keys)
    sets = np.frombuffer(octets, dtype=np.int64).reshape(len(keys), words)
    return Steps(
        remaining=sets,
        chosen=np.array([action for _, action in keys], dtype=np.int64),
        runs=np.array([counts[key] for key in keys], dtype=np.float64),
        uniform=1 / np.array([members.bit_count() for members, _ in keys], dtype=np.float64),
        pending=np.vstack([pack(unpack(sets[:, [word]], 64).T) for word in range(words)])[:size],
    )
