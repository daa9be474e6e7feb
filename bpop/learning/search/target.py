"""The values that an argument had, and how well a column accounts for them."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from bpop.learning.search.columns import UNKNOWN, Column, is_seen
from bpop.learning.search.score import PARTICULAR, literal_bits, members, slip_bits
from bpop.plan.values import loose


class Scored(NamedTuple):
    column: Column
    bits: float  # of the expression, and of the values given the expression
    right: int  # these two are sets of rows
    wrong: int  # another value, as against none


class Target:
    """A row whose value is not seen is no evidence. Letter case is settled after the search."""

    def __init__(self, name: str, values: Sequence[Any]) -> None:
        self.name, self.values = name, values
        self.keys = {row: loose(value) for row, value in enumerate(values) if is_seen(value)}
        self.rows = list(self.keys)
        self.seen = [values[row] for row in self.rows]
        self.counts = Counter(self.keys.values())
        # With no rule, each value is stated once, and then named by its frequency.
        self._bits = {
            row: literal_bits(values[row]) / self.counts[key]
            + math.log2(len(self.rows) / self.counts[key])
            for row, key in self.keys.items()
        }
        recurring = (row for row, key in self.keys.items() if self.counts[key] > 2)
        self._usual = [row for row in recurring if literal_bits(values[row]) < PARTICULAR]
        self._slips = dict(self._bits)
        self.bits = sum(self._bits.values())

    def scored(self, column: Column) -> Scored:
        right = wrong = missed = 0
        bits = column.bits
        for row, key in self.keys.items():
            value = column.values[row]
            if is_seen(value) and loose(value) == key:
                right |= 1 << row
                continue
            # What a pick would have given is at least known to be in its list.
            listed = max(self._slips[row] - 1, min(self._slips[row], 1))
            unknown = listed if getattr(column, "listing", None) else self._bits[row]
            bits += unknown if value is UNKNOWN else self._slips[row]
            wrong |= (is_seen(value) and value is not None) << row
            missed += value is not UNKNOWN
        # Where it was not read, a word that recurs and that it never gives has come from elsewhere.
        if unread := [row for row in self._usual if column.values[row] is UNKNOWN]:
            given = {self.keys[row] for row in members(right)}
            other = sum(1 << row for row in unread if self.keys[row] not in given)
            wrong, missed = wrong | other, missed + other.bit_count()
        return Scored(column, bits + slip_bits(right.bit_count(), missed), right, wrong)

    def among(self, lists: Sequence[Any]) -> None:
        """Where a list is known to hold the values, a slip costs only the naming of an element."""
        for row in (row for row in self.rows if is_seen(lists[row])):
            self._slips[row] = min(self._slips[row], 1 + math.log2(len(lists[row]) or 1))

    def bits_of(self, rows: Sequence[int]) -> float:
        return sum(self._bits.get(row, 0.0) for row in rows)

    def commonest(self, most: int) -> list[Any]:
        """Each in its commonest spelling."""
        found = []
        for key, _ in self.counts.most_common(most):
            own = [self.values[row] for row in self.rows if self.keys[row] == key]
            found.append(max(own, key=own[:20].count))
        return found
