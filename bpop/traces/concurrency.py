"""From runs whose calls may overlap or tie to the sequences and counts of a `Log`.

Calls issued in one turn, or overlapping in time, show that neither waits for the other. Such a run
counts as two sequences of half weight, which take its concurrent calls in opposite orders. Calls
with equal times show nothing. Such a run counts as shorter sequences, one per tied call.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from bpop.traces.log import Log, count_before
from bpop.traces.model import Call

Span = tuple[float, float]
Shape = tuple[tuple[int, ...], tuple[Span, ...] | None]  # None where the calls are sequential


def in_order(calls: list[Call]) -> list[Call]:
    """By start time where all have one. Ties keep the order of the file."""
    timed = all(call.start is not None for call in calls)
    return sorted(calls, key=lambda call: call.start or 0) if timed else calls


def spans_of(calls: Sequence[Call]) -> list[Span]:
    """When each call ran, in whatever units the log allows."""
    starts = [call.start for call in calls if call.start is not None]
    if len(starts) == len(calls):
        return [(at, max(at, call.end or at)) for at, call in zip(starts, calls, strict=True)]
    turns = [call.turn for call in calls if call.turn is not None]
    return [(at, at + 0.5) for at in (turns if len(turns) == len(calls) else range(len(calls)))]


def finished_before(first: Span, second: Span) -> bool:
    return first[1] <= second[0]


def shape_of(order: tuple[int, ...], calls: Sequence[Call]) -> Shape:
    """What matters of a run's timing, so that runs which differ only in their clocks merge."""
    spans = spans_of(calls)
    if all(first[1] <= second[0] and first != second for first, second in pairwise(spans)):
        return order, None
    rank = {moment: n for n, moment in enumerate(sorted({t for span in spans for t in span}))}
    return order, tuple((rank[start], rank[end]) for start, end in spans)


def log_of(actions: Sequence[str], shapes: Iterable[Shape]) -> Log:
    size, counts = len(actions), Counter(shapes)
    plain = {order: runs for (order, spans), runs in counts.items() if spans is None}
    before = count_before(list(plain), np.array(list(plain.values()), dtype=float), size)
    tied = np.zeros((size, size))
    weights: dict[tuple[int, ...], float] = defaultdict(float, plain)
    for (order, spans), runs in counts.items():
        if spans is None:
            continue
        shown, listed = relations_of(spans)
        before[np.ix_(order, order)] += runs * shown
        tied[np.ix_(order, order)] += runs * listed
        variants = list(_variants(spans))
        for variant in variants:
            weights[tuple(order[at] for at in variant)] += runs / len(variants)
    orders = tuple(sorted(weights))  # so that the order of the runs in the file changes nothing
    return Log(tuple(actions), orders, np.array([weights[o] for o in orders], float), before, tied)


def relations_of(spans: Sequence[Span]) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (i, j) where i did not wait for j, and those where i is only listed first."""
    start, end = np.array(spans).T
    ended = end[:, None] <= start
    np.fill_diagonal(ended, True)
    return ~ended.T, np.triu(ended & ended.T, 1)


def _variants(spans: Sequence[Span]) -> Iterator[list[int]]:
    def moment(at: int) -> object:
        return spans[at] if spans[at][0] == spans[at][1] else at

    by_time = sorted(range(len(spans)), key=spans.__getitem__)
    ties = [list(tie) for _, tie in groupby(by_time, moment)]
    for number in range(max(map(len, ties))):
        forwards = [tie[number % len(tie)] for tie in ties]
        yield forwards
        yield _latest_first(forwards, spans)


def _latest_first(order: list[int], spans: Sequence[Span]) -> list[int]:
    """Move each call ahead of the concurrent calls that directly precede it."""
    backwards: list[int] = []
    for call in order:
        at = len(backwards)
        while at and not finished_before(spans[backwards[at - 1]], spans[call]):
            at -= 1
        backwards.insert(at, call)
    return backwards
