"""Fixed rates, offsets and rounding, as in `round(price * 0.15, 2)`, found from the values."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bpop.learning.search.columns import Column, applied, constant, is_seen
from bpop.learning.search.score import MANY, literal_bits
from bpop.plan.functions import number

MAX_RATES = 4  # constants, that one expression may take in different cases
COARSE = 100  # a whole number below this fits many rates, once they are rounded


def adjusted(column: Column, wanted: Sequence[Any]) -> Iterator[Column]:
    """`column` with a constant added, or as a factor or a divisor."""
    rows = zip(applied("number", column).values, wanted, strict=True)
    pairs = {(size, number(own)) for size, own in rows if is_seen(size) and is_seen(own)}
    whole = not any(own % 1 for _, own in pairs)
    coarse = whole and 2 * sum(abs(own) < COARSE for _, own in pairs) > len(pairs)
    for function, found in (
        ("add", [round(own - size, 6) for size, own in pairs]),
        ("multiply", [round(own / size, 3) for size, own in pairs if size]),
        ("multiply", [round(own / size, 4) for size, own in pairs if size]),
        ("divide", [round(size / own) for size, own in pairs if own and abs(size / own) > 2]),
    ):
        usual = Counter(sorted(found)).most_common(MAX_RATES)
        for by in (by for by, count in usual if count > 2 and by):
            amount = constant(number(by), len(wanted), 2 * literal_bits(by))
            yield from rounded(applied(function, column, amount), whole=whole and not coarse)
    if coarse and len({round(own / size, 9) for size, own in pairs if size}) > MANY:
        yield from _rate_bounds(column, [pair for pair in pairs if pair[0] > 0])


def _rate_bounds(column: Column, pairs: Sequence[tuple[float, float]]) -> Iterator[Column]:
    """Small amounts that were rounded show only that a rate lies between two, which are rivals."""
    for way, below in (("round", -0.5), ("round_down", 0), ("round_up", -1)):
        low = max(((own + below) / size for size, own in pairs), default=0)
        high = min(((own + below + 1) / size for size, own in pairs), default=0)
        for end in (low * 1.0001, high * 0.9999) if 0 < low < high else ():
            bits = 2 * math.log2(high / (high - low))
            rate = constant(float(f"{end:.6g}"), len(column.values), bits)
            yield _whole(way, applied("multiply", column, rate))


def rounded(column: Column, *, whole: bool) -> Iterator[Column]:
    yield column
    sizes = column.sizes[np.isfinite(column.sizes)].tolist()
    if any(round(size, 2) != size for size in sizes):
        cents = constant(2, len(column.values))
        yield from (applied(way, column, cents, bits=1) for way in ("round", "round_half_up"))
    if whole and any(size % 1 for size in sizes):
        yield from (_whole(way, column) for way in ("round_up", "round_down", "round"))


def _whole(way: str, column: Column) -> Column:
    return applied(way, column, *[constant(0, len(column.values))] * (way == "round"))
