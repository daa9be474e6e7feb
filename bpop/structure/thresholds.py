"""Where in the gap between two examples does a threshold lie?"""

import math
from collections.abc import Iterator
from typing import Any

from bpop.plan import terms as t

STRIKING = 3  # a round number is no accident if its unit is this many times the gap


def threshold_between(source: t.Source, low: Any, high: Any, *, whole: bool) -> t.Condition:
    """False up to `low`, true from `high`, and unknown wherever in between the threshold may be.

    People choose round thresholds, so a gap with a strikingly round number in it shrinks.

    >>> from bpop.plan.phrases import phrase
    >>> phrase(threshold_between(t.Slot(name="n"), 93.5, 108.0, whole=False))
    '<n> > 100 [must agree with: <n> ≥ 100]'
    """
    if whole and high - low == 1:
        return _above(source, low)
    first, last = (low, high) if isinstance(low, str) else _round_span(low, high)
    surely = _at_least(source, high) if last == high else _above(source, last)
    maybe = _above(source, low) if first == low else _at_least(source, first)
    return surely if surely == maybe else t.Agree(of=(surely, maybe))


def _round_span(low: float, high: float) -> tuple[float, float]:
    """The gap's first and last multiples of a unit one finer than the coarsest that fits."""
    units = _units(max(abs(low), abs(high)))
    coarsest = next(unit for unit in units if math.ceil(low / unit) <= math.floor(high / unit))
    if coarsest < STRIKING * (high - low):
        return low, high
    unit = next(units)
    first, last = math.ceil(low / unit - 1e-9), math.floor(high / unit + 1e-9)
    return max(round(first * unit, 12), low), min(round(last * unit, 12), high)


def _units(size: float) -> Iterator[float]:
    power = math.floor(math.log10(size)) + 1
    while True:
        yield 10.0**power
        yield 10.0**power / 2
        power -= 1


def _above(source: t.Source, value: Any) -> t.Condition:
    return t.Less(left=_constant(value), right=source)


def _at_least(source: t.Source, value: Any) -> t.Condition:
    return t.Not(of=t.Less(left=source, right=_constant(value)))


def _constant(value: Any) -> t.Constant:
    return t.Constant(value=int(value) if isinstance(value, float) and value % 1 == 0 else value)
