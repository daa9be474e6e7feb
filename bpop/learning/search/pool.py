"""Very many expressions for a number, as one array. Only the few that fit become columns."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.learning.search.columns import Column

Floats = NDArray[np.float64]

CENT = 0.006  # amounts that differ by less are the same, once they are rounded


class Pool(NamedTuple):
    sizes: Floats  # [expression, row]; NaN where it has no value
    bits: Floats
    column: Callable[[int], Column]

    def only(self, chosen: NDArray[np.intp]) -> "Pool":
        return Pool(self.sizes[chosen], self.bits[chosen], lambda at: self.column(chosen[at]))

    def on(self, rows: Sequence[int]) -> "Pool":
        return self._replace(sizes=self.sizes[:, rows])

    def cheapest(self, most: int) -> "Pool":
        return self.only(np.argsort(self.bits, kind="stable")[:most])


def pool_of(columns: Sequence[Column], size: int) -> Pool:
    sizes = np.array([column.sizes for column in columns]).reshape(len(columns), size)
    return Pool(sizes, np.array([column.bits for column in columns]), columns.__getitem__)


def merged(pools: Sequence[Pool]) -> Pool:
    starts = [0, *accumulate(len(pool.bits) for pool in pools)]

    def column(at: int) -> Column:
        which = bisect_right(starts, at) - 1
        return pools[which].column(at - starts[which])

    sizes, bits = zip(*((pool.sizes, pool.bits) for pool in pools), strict=True)
    return Pool(np.concatenate(sizes), np.concatenate(bits), column)
