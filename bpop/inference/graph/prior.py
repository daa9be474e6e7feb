"""The prior on graphs: actions of one kind tend to have the same numbers of neighbours.

For each pair of kinds, every action of the first draws its number of children in the second, and
every action of the second its number of parents in the first. The choices are 0, 1, 2 and "many",
and each list of draws is a Pólya urn: a choice grows likelier each time that it is made. The loose
ends are then joined at random, given that the totals agree and the graph is simple and acyclic:

    p(graph) ∝ Π over pairs of kinds of  p(out-degrees) · p(in-degrees) · Π degree! / edges!

Sparsity is thus inferred, and so is a rule such as "each `map` feeds exactly one `merge`". Those
conditions favour empty graphs, and a missed edge costs more than a needless one, so an action's
first few parents and children each earn a `BONUS`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.inference.bits import Floats
from bpop.inference.graph.dag import CHILDREN, PARENTS
from bpop.inference.jit import inlined
from bpop.inference.latent.priors import EPSILON_SHAPES

LEAST_MEMBERS = 3  # of a common kind
MOST_KINDS = 64
MANY = 3  # from here up, degree d has a probability in proportion to 1 / d
ASSORTED = 0  # the kind that pools the edges among rare kinds, and any kinds past the most

# The first row is for rare kinds, which need not be alike, and the second for common ones.
URN = np.array([[2, 2, 2, 2], [1 / 2, 1 / 4, 1 / 8, 1 / 8]])  # at the start, by choice
BONUS = np.array([[2.0, 2, 2, 1], [4, 1, 1, 1]])  # for the first, second, third and any later
CLEAN_RUNS = 8

Counts = NDArray[np.int32]


class Kinds(NamedTuple):
    of: NDArray[np.int64]  # by action
    common: NDArray[np.bool_]  # by kind: whether it has enough members to learn from


class Degrees(NamedTuple):
    """All that the prior reads of a graph."""

    kinds: Kinds
    total: Counts  # [side, action]
    degree: Counts  # [side, action, the neighbours' kind]
    drawn: Counts  # [side, kind, the neighbours' kind, choice]: how many actions made it
    edges: Counts  # [the parent's kind, the child's]
    growth: Floats  # by degree d: d! · p(d | choice), over the same for d − 1


def kinds_of(actions: Sequence[object]) -> Kinds:
    """Names that differ only in their numbers share a kind. Where all do, they say nothing.

    >>> kinds_of(["split", "map", "map#2", "map_10", "merge"]).of.tolist()
    [2, 1, 1, 1, 3]
    """
    stems = [re.sub(r"[\W_]?\d+", "", str(action)) for action in actions]
    members = dict(Counter(stems).most_common(MOST_KINDS))
    number = {stem: kind for kind, stem in enumerate(members, ASSORTED + 1)}
    return Kinds(
        np.array([number.get(stem, ASSORTED) for stem in stems], dtype=np.int64),
        np.array([False, *(LEAST_MEMBERS <= count < len(stems) for count in members.values())]),
    )


@inlined
def epsilon_shapes(size: int) -> tuple[float, float]:
    """The Beta prior on ε: the paper's model's, as if `CLEAN_RUNS` had been seen without a slip.

    The bonus grows with the number of actions, and so must this. Otherwise independent actions
    would be explained by any dense graph, with an ε so high that the runs had no say.
    """
    return EPSILON_SHAPES[0], EPSILON_SHAPES[1] + CLEAN_RUNS * size


def empty_degrees(kinds: Kinds) -> Degrees:
    size, count = len(kinds.of), len(kinds.common)
    members = np.bincount(kinds.of)
    drawn = np.zeros((2, count, count, MANY + 1), dtype=np.int32)
    drawn[..., 0] = members[:, None]
    drawn[:, ASSORTED, ASSORTED, 0] = members[~kinds.common].sum()
    growth = np.arange(size + MANY, dtype=np.float64)
    growth[MANY] /= MANY * (1 / np.arange(MANY, size + MANY)).sum()
    growth[MANY + 1 :] -= 1
    return Degrees(
        kinds,
        np.zeros((2, size), dtype=np.int32),
        np.zeros((2, size, count), dtype=np.int32),
        drawn,
        np.zeros((count, count), dtype=np.int32),
        growth,
    )


@inlined
def count_edge(degrees: Degrees, parent: int, child: int, change: int) -> float:
    """Count an edge in (+1) or out (−1), and return the ratio of the new prior to the old."""
    above, below = degrees.kinds.of[parent], degrees.kinds.of[child]
    if not (degrees.kinds.common[above] or degrees.kinds.common[below]):
        above = below = ASSORTED
    old = degrees.edges[above, below]
    degrees.edges[above, below] = old + change
    ratio = _count_end(degrees, CHILDREN, parent, above, below, change)
    ratio *= _count_end(degrees, PARENTS, child, below, above, change)
    return ratio / (old + 1) if change > 0 else ratio * old


@inlined
def _count_end(
    degrees: Degrees, side: int, action: int, own: int, other: int, change: int
) -> float:
    degree, total = degrees.degree[side, action, other], degrees.total[side, action]
    degrees.degree[side, action, other] += change
    degrees.total[side, action] += change

    row, drawn = int(degrees.kinds.common[own]), degrees.drawn[side, own, other]
    old, new = min(degree, MANY), min(degree + change, MANY)
    drawn[old] -= 1
    ratio = (drawn[new] + URN[row, new]) / (drawn[old] + URN[row, old])
    drawn[new] += 1
    if change > 0:
        return ratio * degrees.growth[degree + 1] * BONUS[row, min(total, MANY)]
    return ratio / (degrees.growth[degree] * BONUS[row, min(total - 1, MANY)])
