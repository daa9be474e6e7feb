"""Numbers that are worked out from others: `least([assessed - deductible, limit])`.

An expression grows by one operand at a time, until one gives the wanted values in a few witness
cases.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from bpop.learning.search import grammar
from bpop.learning.search.columns import Column, Scope, applied, constant, is_seen, listed
from bpop.learning.search.pool import CENT, Floats, Pool, merged, pool_of
from bpop.learning.search.rates import adjusted, rounded
from bpop.learning.search.score import OPERATION
from bpop.learning.search.totals import totals
from bpop.plan import terms as t
from bpop.plan.functions import number
from bpop.plan.phrases import OPERATORS

MAX_OPERATIONS = 3
MAX_EXPRESSIONS = 200_000  # of one length
MAX_MISSES = 4  # that join the witnesses

_PERCENT = re.compile("percent|pct|%", re.IGNORECASE)

# Each with its cost, and whether the new operand stands first. Sums are commonest.
_OPERATIONS: tuple[tuple[str, Callable[[Floats, Floats], Floats], float, bool], ...] = (
    ("add", np.add, OPERATION, False),
    ("subtract", np.subtract, OPERATION, False),
    ("subtract", np.subtract, OPERATION, True),
    ("multiply", np.multiply, OPERATION, False),
    ("divide", np.divide, OPERATION + 1, False),
    ("divide", np.divide, OPERATION + 1, True),
    ("least", np.minimum, OPERATION + 1, False),
    ("most", np.maximum, OPERATION + 1, False),
)


def arithmetic(scope: Scope, wanted: Sequence[Any]) -> list[Column]:
    """Numbers that give `wanted`, in all cases or in those of one branch."""
    numbers = numbers_in(scope.columns)
    found = [applied("number", c, bits=0) if isinstance(c.seen[0], str) else c for c in numbers]
    found += (own for column in numbers for own in adjusted(column, wanted))
    # Witnesses with values of their own come first, since those are seldom hit by chance.
    seen = [row for row, value in enumerate(wanted) if is_seen(value)]
    distinct = list({wanted[row]: row for row in seen}.values())
    spread = distinct[:: 1 + len(distinct) // (grammar.WITNESSES + 1)]
    rows = list(dict.fromkeys([*spread, *seen]))[: grammar.WITNESSES]
    found += _witnessed(scope, numbers, wanted, rows)
    # What the best of them misses, such as a cap that seldom applies, must be witnessed too.
    misses = ([row for row in seen if own.values[row] != wanted[row]] for own in found)
    if (missed := min(misses, key=len, default=[])) and not {*missed} & {*rows}:
        found += _witnessed(scope, numbers, wanted, [*missed[:MAX_MISSES], *rows])
    return found


def _witnessed(
    scope: Scope, numbers: Sequence[Column], wanted: Sequence[Any], rows: Sequence[int]
) -> Iterator[Column]:
    distinct = {wanted[row] for row in rows}
    goal = np.array([number(wanted[row]) for row in rows], dtype=float)
    operands = pool_of(numbers, scope.size).on(rows)
    pool = merged([operands, totals(scope, scope.listings).on(rows)])
    for length in range(MAX_OPERATIONS + 1):
        pool = grown(pool, operands) if length else pool
        hits = _hits(pool.sizes, goal)
        # A short one may serve one branch. A long one is believed only if it serves nearly all.
        least = max(0.8 * len(rows), 3 + length) if length > 1 else len(rows) / 4
        for column in _best(pool, hits, least):
            yield from rounded(column, whole=not (goal % 1).any())
        if hits.max(initial=0) == len(rows):
            return
        if length < 2 < len(distinct):
            for column in _best(pool, _in_step(pool.sizes, goal), max(len(rows) / 2, 3)):
                yield from adjusted(column, wanted)
        if length and len(distinct) < 2 + length:
            return


def numbers_in(columns: Sequence[Column]) -> list[Column]:
    """The cheapest: fields, aggregates of lists, days between dates, and percentages as shares."""
    every = [*columns, *grammar.aggregates(columns), *grammar.ages(columns)]
    for column in (own for own in columns if own.kind == "number" and _PERCENT.search(own.name)):
        every.append(applied("divide", column, constant(100, len(column.values)), bits=0))
    return grammar.cheapest(every, "number", 2 * grammar.MAX_OPERANDS)


def grown(pool: Pool, operands: Pool) -> Pool:
    """The cheapest expressions of `pool`, each joined in every way with each operand."""
    count = len(operands.bits)
    pool = pool.cheapest(MAX_EXPRESSIONS // len(_OPERATIONS) // (count or 1))
    old, new = pool.sizes[:, None], operands.sizes[None]
    costs = np.maximum.outer(pool.bits, operands.bits)
    costs += np.minimum.outer(pool.bits, operands.bits) / 2

    def column(function: str, bits: float, flipped: bool, at: int) -> Column:
        pair = [pool.column(at // count), operands.column(at % count)][:: -1 if flipped else 1]
        return applied(function, *pair if function in OPERATORS else [listed(pair)], bits=bits)

    with np.errstate(all="ignore"):
        sizes = [
            (operate(new, old) if flipped else operate(old, new)).reshape(-1, old.shape[-1])
            for _, operate, _, flipped in _OPERATIONS
        ]
    return merged(
        [
            Pool(own, costs.ravel() + bits, partial(column, function, bits, flipped))
            for own, (function, _, bits, flipped) in zip(sizes, _OPERATIONS, strict=True)
        ]
    )


def operands_of(term: t.Source) -> frozenset[str]:
    """What it is worked out from. `a - b + c` and `c + a - b` have the same."""
    if isinstance(term, t.Apply) and term.function in OPERATORS:
        return frozenset[str]().union(*map(operands_of, term.of))
    if isinstance(term, t.Apply) and isinstance(term.of[0], t.Array):
        return frozenset([term.function]).union(*map(operands_of, term.of[0].items))
    return frozenset([term.model_dump_json()])


def _hits(sizes: Floats, goal: Floats) -> Floats:
    """How many witnesses each expression gives. Whole numbers may have been rounded."""
    with np.errstate(all="ignore"):
        excess = sizes - goal
    hits = (abs(excess) < CENT).sum(axis=1)
    near = (abs(excess) < 1).sum(axis=1) * (len(goal) > 3 and not (goal % 1).any())
    return np.asarray(np.where(near == len(goal), np.maximum(hits, near - 0.5), hits))


def _in_step(sizes: Floats, goal: Floats) -> Floats:
    """How many witnesses share their ratio to the goal, or their distance from it, with another."""
    with np.errstate(all="ignore"):
        ratios, distances = np.sort(np.log(goal / sizes)), np.sort(goal - sizes)
        steps = (np.diff(ratios) < 1e-3).sum(axis=1), (np.diff(distances) < CENT).sum(axis=1)
    return np.asarray(1.0 + np.maximum(*steps))


def _best(pool: Pool, hits: Floats, least: float) -> Iterator[Column]:
    """Of expressions that are equal by algebra, such as `a + b` and `b + a`, only the cheapest."""
    fitting = np.flatnonzero(hits >= max(least, 1))
    ranked = fitting[np.lexsort((pool.bits[fitting], -hits[fitting]))][: 4 * grammar.MAX_OPERANDS]
    distinct: dict[Any, Column] = {}
    for column in map(pool.column, ranked):
        distinct.setdefault((column.sizes.round(6).tobytes(), operands_of(column.term)), column)
    return (column for column in distinct.values() if column.seen)
