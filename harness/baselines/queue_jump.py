"""Bayesian Queue-Jump (Nicholls and others): BPOP's prior and moves, with another likelihood.

A step is uniform over linear extensions or, with the jump probability, over what remains. The
extensions of a set are counted exactly, as the sum over its frontier of those of the set less that
action. That takes time exponential in the order's width, hence the limit on subsets.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bpop.inference.bits import Bits, Floats, members, pack
from bpop.inference.diagnostics import pair_probabilities
from bpop.inference.estimate import estimate
from bpop.inference.jit import compiled, inlined, kernel
from bpop.inference.latent import paper, start
from bpop.inference.latent.choices import Steps, steps_of
from bpop.inference.latent.metropolis import Draws, Free, conclude, new_draws, record
from bpop.inference.latent.moves import accepts
from bpop.inference.latent.positions import Latent, keep, new_latent, order_changed, relate_all
from bpop.order import PartialOrder
from bpop.traces.log import Log
from harness.baselines import OutOfReach

MAX_ACTIONS = 63  # a set is one word
JUMP_PRIOR = (1.0, 1.0)


class Memo(NamedTuple):
    """An open-addressed table from a set of actions to its number of extensions."""

    sets: Bits  # 0 marks a free slot
    extensions: Floats
    filled: Bits  # the slots in use, with their number at [0]
    stack: Bits


def queue_jump(
    log: Log, *, seed: int, iterations: int, max_subsets: int, alpha: float
) -> PartialOrder:
    size = len(log.actions)
    if size > MAX_ACTIONS:
        raise OutOfReach(f"counting extensions is out of reach beyond {MAX_ACTIONS} actions")
    steps, rng = steps_of(log), np.random.default_rng(seed)
    latent = new_latent(start.near(start.consensus(log, steps), log, None, rng))
    cycle = paper.new_cycle(size, Free(beta=False, epsilon=True, dimensions=True))
    draws = new_draws(max(2, math.ceil(iterations / paper.SWEEP)), size)
    if not _run(latent, steps, _new_memo(max_subsets), rng, cycle, draws):
        raise OutOfReach(f"counting extensions takes over {max_subsets:,} subsets at each move")
    precedence = pair_probabilities(draws.orders[len(draws.orders) // 2 :])
    return estimate(log, precedence, "threshold", alpha)


def order_log_likelihood(log: Log, order: PartialOrder, jump: float, max_subsets: int) -> float:
    return _log_likelihood(steps_of(log), pack(order.closure.T), jump, _new_memo(max_subsets))


def _new_memo(max_subsets: int) -> Memo:
    slots = 2 << max_subsets.bit_length()
    sets, filled, stack = (np.zeros(n, np.int64) for n in (slots, max_subsets + 1, MAX_ACTIONS**2))
    return Memo(sets, np.zeros(slots), filled, stack)


@kernel
def _run(
    latent: Latent, steps: Steps, memo: Memo, rng: Generator, cycle: paper.Cycle, draws: Draws
) -> bool:
    """Fill `draws`, or return False once the memo overflows."""
    relate_all(latent)
    keep(latent)
    trial = latent.trial
    current = _log_likelihood(steps, trial.ancestors, trial.parameters.epsilon, memo)
    for draw in range(len(draws.values)):
        for move in cycle[paper.open_sweep(cycle, draw, rng) :][: paper.SWEEP]:
            log_odds = paper.propose(latent, rng, move, JUMP_PRIOR)
            proposed = current
            if move == paper.EPSILON or order_changed(latent):
                proposed = _log_likelihood(steps, trial.ancestors, trial.parameters.epsilon, memo)
            if math.isnan(proposed):
                return False
            accepted = accepts(rng, log_odds + proposed - current)
            conclude(latent, accepted)
            current = proposed if accepted else current
        record(draws, draw, latent.current, current)
    return True


@kernel
def _log_likelihood(steps: Steps, ancestors: Bits, jump: float, memo: Memo) -> float:
    """NaN where the memo overflows."""
    for slot in memo.filled[1 : memo.filled[0] + 1]:
        memo.sets[slot] = 0
    memo.filled[0] = 0
    total = 0.0
    for step in range(len(steps.chosen)):
        remaining, chosen = steps.remaining[step, 0], steps.chosen[step]
        share = 0.0
        if ancestors[chosen, 0] & remaining == 0:
            share = _extensions(remaining ^ (1 << chosen), ancestors, memo)
            share /= _extensions(remaining, ancestors, memo)
        total += steps.runs[step] * math.log((1 - jump) * share + jump * steps.uniform[step])
    return total


@compiled
def _extensions(whole: int, ancestors: Bits, memo: Memo) -> float:
    # The recursion is unrolled onto a stack, because numba cannot cache a recursive function.
    memo.stack[0], depth = whole, 1
    while depth:
        subset = memo.stack[depth - 1]
        slot = _slot(memo, subset)
        if memo.sets[slot]:
            depth -= 1
            continue
        total, entered = 0.0, depth
        for action in members(subset):
            if ancestors[action, 0] & subset == 0:
                rest = subset ^ (1 << action)
                known = _slot(memo, rest)
                if rest == 0 or memo.sets[known]:
                    total += memo.extensions[known] if rest else 1.0
                else:
                    memo.stack[depth] = rest
                    depth += 1
        if depth == entered:
            if memo.filled[0] == len(memo.filled) - 1:
                return math.nan
            memo.filled[0] += 1
            memo.filled[memo.filled[0]] = slot
            memo.sets[slot], memo.extensions[slot] = subset, total
    return memo.extensions[_slot(memo, whole)]


@inlined
def _slot(memo: Memo, subset: int) -> int:
    """Where `subset` is, or where it would go."""
    mask = len(memo.sets) - 1
    slot = (subset ^ subset >> 32) * 0x2545F4914F6CDD1D >> 32 & mask
    while memo.sets[slot] != 0 and memo.sets[slot] != subset:
        slot = (slot + 1) & mask
    return slot
