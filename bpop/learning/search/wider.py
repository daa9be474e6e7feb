"""Where no plain test explains the cases: tests of numbers that must first be worked out.

There are thousands, such as `held + ordered < target` or the dearest line with no receipt. Together
they are as likely as one plain test is, so each must bear out far more to be believed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpop.learning.search.arithmetic import grown, numbers_in, operands_of
from bpop.learning.search.atoms import Atom, Atoms, is_private
from bpop.learning.search.columns import Column, Listing, Scope
from bpop.learning.search.grammar import MAX_OPERANDS
from bpop.learning.search.pool import Floats, Pool, merged, pool_of
from bpop.learning.search.score import FIELD, MANY, members
from bpop.learning.search.totals import totals

MAX_CANDIDATES = 5_000
MAX_ROWS = 100  # of each outcome, by which candidates are ranked

Wider = Callable[[int, int], list[Atom]]  # the atoms for telling some cases from some others


def wider_atoms(
    scope: Scope,
    columns: Sequence[Column],
    listings: Sequence[Listing],
    yes: int,
    no: int,
    about: str,
) -> list[Atom]:
    """The few that best tell `yes` from `no`: against a threshold, or against another number."""
    sides = [list(members(side))[:MAX_ROWS] for side in (yes, no)]
    if not all(sides) or len(rows := sides[0] + sides[1]) < MANY:
        return []
    numbers = numbers_in([column for column in columns if not is_private(column)])
    operands = pool_of(numbers, len(columns[0].values) if columns else scope.size).on(rows)
    pairs = grown(operands, operands)
    pools = [pairs, *[totals(scope, listings).on(rows)] * bool(listings)]
    pool = merged([own.cheapest(MAX_CANDIDATES) for own in pools])
    is_yes, maker = np.arange(len(rows)) < len(sides[0]), Atoms(scope, yes, no, about)
    # Each bears the bits of having been found among so many.
    toll = FIELD + np.log2(max(np.exp2(-pool.bits).sum(), 1))
    atoms = [
        atom
        for column in _telling(pool, _threshold_bits(pool.sizes, is_yes))
        for atom in maker.tests(column)
    ]
    if numbers:
        left = np.array([_comparison_bits(pool.sizes, own, is_yes) for own in operands.sizes])
        left += operands.bits[:, None]
        for at in np.argsort(left.min(axis=0) + pool.bits, kind="stable")[: MAX_OPERANDS // 2]:
            if (column := pool.column(at)).seen:
                atoms += maker.comparisons([column], [numbers[left[:, at].argmin()]])
    # Tests of the same fields that part the cases alike are mostly one by algebra.
    distinct: dict[object, Atom] = {}
    for atom in sorted(atoms, key=lambda atom: atom.bits):
        fields = frozenset(own for column in atom.columns for own in operands_of(column.term))
        distinct.setdefault((atom.true, atom.false, fields), atom)
    return [replace(atom, bits=atom.bits + toll) for atom in distinct.values()]


def _telling(pool: Pool, left: Floats) -> Iterator[Column]:
    ranked = np.argsort(left + pool.bits, kind="stable")[:MAX_OPERANDS]
    return (column for column in map(pool.column, ranked) if column.seen)


def _threshold_bits(sizes: Floats, is_yes: NDArray[np.bool_]) -> Floats:
    """For each expression, what the outcomes still take to state after its best threshold."""
    order = np.argsort(sizes)  # NaN comes last
    ranked = np.take_along_axis(sizes, order, axis=1)
    known = ~np.isnan(ranked)
    some, others = (np.cumsum(own & known, axis=1) for own in (is_yes[order], ~is_yes[order]))
    bits = _entropy(some, others) + _entropy(some[:, -1:] - some, others[:, -1:] - others)
    bits[:, :-1][~(ranked[:, :-1] < ranked[:, 1:])] = np.inf
    return np.asarray(bits.min(axis=1) + (~known).sum(axis=1))


def _comparison_bits(sizes: Floats, other: Floats, is_yes: NDArray[np.bool_]) -> Floats:
    """The same after a comparison with `other`, in which a tie may fall either way."""
    below, level, above = (
        np.array([side[:, is_yes].sum(axis=1), side[:, ~is_yes].sum(axis=1)])
        for side in (sizes < other, sizes == other, sizes > other)
    )
    unknown = len(is_yes) - (below + level + above).sum(axis=0)
    ways = _entropy(*below + level) + _entropy(*above), _entropy(*below) + _entropy(*above + level)
    return np.asarray(np.minimum(*ways) + unknown)


def _entropy(some: NDArray[Any], others: NDArray[Any]) -> Floats:
    total = np.maximum(some + others, 1)
    return np.asarray(sum(own * np.log2(total / np.maximum(own, 1)) for own in (some, others)))
