"""From pair probabilities to one order.

Each estimator ranks the pairs that it wants, and `assemble` takes them in turn. A pair that would
close a cycle is the weakest on that cycle, so skipping it drops the weakest edge of each.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from bpop.errors import InputError, unknown
from bpop.order import Pair, PartialOrder, Relation
from bpop.traces.log import Log, count_before, positions

Estimator = Literal["safe", "threshold", "mode"]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)
ALPHA = 1 / 3
DOUBT = 0.01  # to `safe`, one missed dependency is as bad as a hundred needless ones
SELDOM = 0.05  # times as often as it is kept; a pair that is reversed less may owe that to slips


def estimate(
    log: Log,
    precedence: NDArray[np.float64],
    estimator: str = "safe",
    alpha: float = ALPHA,
    *,
    certain: Iterable[Pair] = (),
    independent: Iterable[Pair] = (),
) -> PartialOrder:
    """The order that `estimator` reads from `precedence[i, j]`, the probability that i precedes j.

    - `threshold` wants the pairs whose probability is at least `alpha`.
    - `mode` wants those for which "before" is likelier than "after" and than "incomparable".
    - `safe` wants the pairs that no run reverses; then the `threshold` pairs, but for those that
      most runs refute; and then those that are seldom reversed, or only by slips, unless the
      posterior all but rules them out. From complete, valid runs it cannot miss a dependency.

    `certain` pairs go in first, and nothing goes in that would order an `independent` pair.
    """
    check_estimator(estimator, alpha)
    if estimator == "mode":
        incomparable = 1 - precedence - precedence.T
        wanted = ranked((precedence > precedence.T) & (precedence >= incomparable), precedence)
    elif estimator == "threshold":
        wanted = ranked(precedence >= alpha, precedence)
    else:
        likely = (precedence >= alpha) & ~_refuted(log)
        seldom = SELDOM * log.before > log.before.T
        doubtful = (precedence >= DOUBT) & (seldom | _reversed_by_slips(log, likely))
        wanted = ranked(log.never_reversed(), log.before) + ranked(likely | doubtful, precedence)

    index = {action: position for position, action in enumerate(log.actions)}
    first = [(index[before], index[after]) for before, after in certain]
    apart = [(index[one], index[other]) for one, other in independent]
    return assemble(log.actions, first + wanted, apart)


def check_estimator(estimator: str, alpha: float) -> None:
    if estimator not in ESTIMATORS:
        raise unknown("estimator", estimator, ESTIMATORS)
    if not 0 < alpha <= 1:
        raise InputError(f"alpha must be above 0 and at most 1, not {alpha}")


def ranked(chosen: Relation, strength: NDArray[np.float64]) -> list[tuple[int, int]]:
    """The `chosen` pairs, strongest first."""
    before, after = np.nonzero(chosen)
    ranking = np.argsort(-strength[before, after], kind="stable")
    return list(zip(before[ranking].tolist(), after[ranking].tolist(), strict=True))


def assemble(
    actions: Sequence[str], pairs: Iterable[tuple[int, int]], apart: Iterable[tuple[int, int]] = ()
) -> PartialOrder:
    """Add `pairs` in turn, skipping any that would close a cycle or order a pair of `apart`."""
    size = len(actions)
    # Sets of actions as integers; each action counts among its own descendants and ancestors.
    below = [1 << action for action in range(size)]
    above = below.copy()
    barred = [0] * size
    for one, other in apart:
        barred[one] |= 1 << other
        barred[other] |= 1 << one

    for before, after in pairs:
        if below[before] >> after & 1 or below[after] >> before & 1:
            continue
        gaining = list(_members(above[before] & ~above[after]))
        if any(barred[action] & below[after] for action in gaining):
            continue
        for action in _members(below[after] & ~below[before]):
            above[action] |= above[before]
        for action in gaining:
            below[action] |= below[after]

    closure = np.zeros((size, size), dtype=bool)
    for action, descendants in enumerate(below):
        closure[action, list(_members(descendants ^ (1 << action)))] = True
    return PartialOrder(tuple(actions), closure)


def _refuted(log: Log) -> Relation:
    """The pairs (i, j) where j did not wait for i in most runs of both: it led, or they overlapped.

    With few runs, a prior can outweigh that.
    """
    listed = count_before(log.orders, log.weights, len(log.actions))
    together = np.maximum(listed + listed.T, log.before)  # ties hide some runs from `orders`
    return np.asarray(together + 1e-9 < 2 * log.before.T)


def _reversed_by_slips(log: Log, likely: Relation) -> Relation:
    """The pairs (i, j) where i mostly led, and j led only when it ran ahead of a `likely` ancestor.

    Such a step ignored the order, so it does not show that j can do without i.
    """
    position = positions(log.orders, len(log.actions))
    excused = np.zeros_like(log.before)
    for action in range(len(log.actions)):
        slipped = (position[:, [action]] < position[:, likely[:, action]]).any(axis=1)
        excused[action] = log.weights[slipped] @ (
            position[slipped, action, None] < position[slipped]
        )
    return np.asarray((log.before > log.before.T) & (log.before.T < excused.T + 1e-9))


def _members(items: int) -> Iterator[int]:
    while items:
        yield (items & -items).bit_length() - 1
        items &= items - 1
