"""The frontier-softmax likelihood, updated only where a move touches it.

At each step, the chosen action has probability

    (1 - ε) · share / total + ε / |remaining|

where an action on the frontier weighs (1 + its remaining descendants)^β, `total` is the frontier's
weight, and `share` is the chosen action's, or zero off the frontier. Both are kept per step. When
an action's relations change, only the steps at which it is or was on the frontier are revisited.
"""

import math
from typing import NamedTuple

import numpy as np

from bpop.inference.bits import WORD, Bits, Floats, common, copy, members, pack
from bpop.inference.jit import compiled, inlined, kernel
from bpop.inference.latent.choices import Steps
from bpop.inference.latent.positions import Latent, Point, State, new_latent
from bpop.order import PartialOrder

CANCELLATION = 1e-4  # a total that shrinks by more than this has lost digits, and is added afresh


class Tally(NamedTuple):
    weight: Floats  # by number of descendants
    ready: Bits  # by action: the steps at which it is on the frontier
    total: Floats
    share: Floats


class Likelihood(NamedTuple):
    steps: Steps
    current: Tally
    trial: Tally
    touched: Bits  # the steps at which the two tallies differ


def new_likelihood(steps: Steps) -> Likelihood:
    def tally() -> Tally:
        weight = np.zeros(len(steps.pending))
        return Tally(weight, np.zeros_like(steps.pending), *np.zeros((2, len(steps.chosen))))

    return Likelihood(steps, tally(), tally(), np.zeros(steps.pending.shape[1], dtype=np.int64))


def order_log_likelihood(steps: Steps, order: PartialOrder, beta: float, epsilon: float) -> float:
    """The log-likelihood of any order over the log's actions."""
    state = new_latent(Point(np.zeros((1, len(order.actions))), 0.0, beta, epsilon)).current
    state.descendants[:], state.ancestors[:] = pack(order.closure), pack(order.closure.T)
    return _evaluate(steps, state, new_likelihood(steps).current)


@kernel
def _evaluate(steps: Steps, state: State, tally: Tally) -> float:
    recount(steps, state, tally)
    return log_likelihood(steps, tally, state.parameters.epsilon)


@compiled
def recount(steps: Steps, state: State, tally: Tally) -> None:
    """Fill `tally` from nothing."""
    for descendants in range(len(tally.weight)):
        tally.weight[descendants] = (1.0 + descendants) ** state.parameters.beta
    for step in range(len(tally.total)):
        tally.total[step] = tally.share[step] = 0.0
    for action in range(len(tally.ready)):
        _find_ready(steps, state, action, tally.ready[action])
        for step in members(tally.ready[action]):
            weight = tally.weight[common(state.descendants[action], steps.remaining[step])]
            tally.total[step] += weight
            if steps.chosen[step] == action:
                tally.share[step] = weight


@compiled
def overwrite(source: Tally, target: Tally) -> None:
    copy(source.weight, target.weight)
    copy(source.total, target.total)
    copy(source.share, target.share)
    for action in range(len(source.ready)):
        copy(source.ready[action], target.ready[action])


@compiled
def log_likelihood(steps: Steps, tally: Tally, epsilon: float) -> float:
    logarithm, product = 0.0, 1.0
    for step in range(len(steps.runs)):
        probability = _mass(steps, tally, step, epsilon) / tally.total[step]
        logarithm, product = accumulate(logarithm, product, probability, steps.runs[step])
    return logarithm + math.log(product)


@compiled
def log_ratio(likelihood: Likelihood, latent: Latent) -> float:
    """The change in log-likelihood from the current order to the trial order."""
    steps, old, new = likelihood.steps, likelihood.current, likelihood.trial
    for action in members(latent.changed):
        _reweigh(likelihood, latent, action)

    epsilon = latent.current.parameters.epsilon
    logarithm, product = 0.0, 1.0
    for step in members(likelihood.touched):
        if new.total[step] < CANCELLATION * old.total[step]:
            new.total[step] = _frontier_weight(latent.trial, steps.remaining[step], new.weight)
        ratio = _mass(steps, new, step, epsilon) * old.total[step]
        ratio /= _mass(steps, old, step, epsilon) * new.total[step]
        logarithm, product = accumulate(logarithm, product, ratio, steps.runs[step])
    return logarithm + math.log(product)


@compiled
def settle(likelihood: Likelihood, changed: Bits, accepted: bool) -> None:
    """Make the tallies agree again after `log_ratio`."""
    source = likelihood.trial if accepted else likelihood.current
    target = likelihood.current if accepted else likelihood.trial
    for action in members(changed):
        copy(source.ready[action], target.ready[action])
    for word in range(len(likelihood.touched)):
        if likelihood.touched[word]:
            block = slice(word * WORD, (word + 1) * WORD)
            copy(source.total[block], target.total[block])
            copy(source.share[block], target.share[block])
            likelihood.touched[word] = 0


@inlined
def _reweigh(likelihood: Likelihood, latent: Latent, action: int) -> None:
    """Swap the old weight of `action` for its new one, at each step where they differ."""
    steps, old, new = likelihood.steps, likelihood.current, likelihood.trial
    was_below, is_below = latent.current.descendants[action], latent.trial.descendants[action]
    if _differ(latent.current.ancestors[action], latent.trial.ancestors[action]):
        _find_ready(steps, latent.trial, action, new.ready[action])
    heavier_or_lighter = _differ(was_below, is_below)
    for word in range(len(likelihood.touched)):
        was_ready, is_ready = old.ready[action, word], new.ready[action, word]
        affected = was_ready | is_ready if heavier_or_lighter else was_ready ^ is_ready
        likelihood.touched[word] |= affected
        for bit in members(affected):
            step = word * WORD + bit
            remaining = steps.remaining[step]
            lost = old.weight[common(was_below, remaining)] * ((was_ready >> bit) & 1)
            gained = old.weight[common(is_below, remaining)] * ((is_ready >> bit) & 1)
            new.total[step] += gained - lost
            new.share[step] = gained if steps.chosen[step] == action else new.share[step]


@inlined
def _find_ready(steps: Steps, state: State, action: int, ready: Bits) -> None:
    copy(steps.pending[action], ready)
    for ancestor in members(state.ancestors[action]):
        for word in range(len(ready)):
            ready[word] &= ~steps.pending[ancestor, word]


@compiled
def _frontier_weight(state: State, remaining: Bits, weight: Floats) -> float:
    total = 0.0
    for action in members(remaining):
        if common(state.ancestors[action], remaining) == 0:
            total += weight[common(state.descendants[action], remaining)]
    return total


@inlined
def _mass(steps: Steps, tally: Tally, step: int, epsilon: float) -> float:
    """The step's probability, times its total."""
    return (1 - epsilon) * tally.share[step] + epsilon * steps.uniform[step] * tally.total[step]


@inlined
def accumulate(
    logarithm: float, product: float, factor: float, count: float
) -> tuple[float, float]:
    """Multiply exp(logarithm) · product by factor^count, taking as few logarithms as possible."""
    if count != 1.0:
        return logarithm + count * math.log(factor), product
    product *= factor
    if 1e-100 < product < 1e100:
        return logarithm, product
    return logarithm + math.log(product), 1.0


@inlined
def _differ(first: Bits, second: Bits) -> bool:
    difference = 0
    for word in range(len(first)):
        difference |= first[word] ^ second[word]
    return difference != 0
