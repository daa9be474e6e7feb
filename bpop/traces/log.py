"""The log as the model sees it: distinct orders of actions, each with a weight."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bpop.errors import InputError


@dataclass(frozen=True, eq=False)
class Log:
    """`orders[n]` lists indices into `actions`, once each, and was seen `weights[n]` times.

    `before[i, j]` counts the runs which show that action i need not wait for action j: i came
    first, or the two overlapped. `tied[i, j]` counts those that only list i first, at equal times.
    """

    actions: tuple[str, ...]
    orders: tuple[tuple[int, ...], ...]
    weights: NDArray[np.float64]
    before: NDArray[np.float64]
    tied: NDArray[np.float64]

    @classmethod
    def of(cls, sequences: Iterable[Sequence[str]], actions: Iterable[str] | None = None) -> Self:
        """Merge identical `sequences` into counts. `actions` defaults to those that occur."""
        counts = Counter(map(tuple, sequences))
        occurring = dict.fromkeys(action for sequence in counts for action in sequence)
        names = tuple(occurring if actions is None else actions)
        index = {action: position for position, action in enumerate(names)}
        for sequence in counts:
            if len(set(sequence)) < len(sequence):
                raise InputError(f"an action occurs twice in the sequence {list(sequence)}")
        orders = tuple(tuple(index[action] for action in sequence) for sequence in counts)
        weights = np.array(list(counts.values()), dtype=np.float64)
        before = count_before(orders, weights, len(names))
        return cls(names, orders, weights, before, np.zeros_like(before))

    def never_reversed(self) -> NDArray[np.bool_]:
        """The pairs seen in one order only. Ties count where nothing else is known."""
        seen = np.where(self.before + self.before.T > 0, self.before, self.tied) > 0
        return seen & ~seen.T

    def sequences(self) -> Iterator[list[str]]:
        """The distinct orders, by name."""
        return ([self.actions[index] for index in order] for order in self.orders)


def positions(orders: Sequence[Sequence[int]], size: int) -> NDArray[np.float32]:
    """[order, action]: where it stands. One that is absent has NaN, which compares false."""
    position = np.full((len(orders), size), np.nan, dtype=np.float32)
    for row, order in zip(position, orders, strict=True):
        row[list(order)] = np.arange(len(order))
    return position


def count_before(
    orders: Sequence[Sequence[int]], weights: NDArray[np.float64], size: int
) -> NDArray[np.float64]:
    """The total weight of the `orders` that hold i ahead of j, for every pair."""
    position = positions(orders, size)
    before = np.zeros((size, size))
    for action in range(size):
        before[action] = weights @ (position[:, [action]] < position)
    return before
