"""The prior on graphs: actions of one kind tend to have the same numbers of neighbours.

For each pair of kinds, every action of the first draws its number of children in the second, and
every action of the second its number of parents in the first. Each of the two lists is a Chinese
restaurant process, so a number grows likelier each time that it is drawn. The loose ends are then
joined at random, given that the totals agree and that the graph is simple and acyclic:

    p(graph) ∝ Π over pairs of kinds of  p(out-degrees) · p(in-degrees) · Π degree! / edges!

Sparsity is thus inferred, and so is a rule such as "each `map` feeds exactly one `merge`".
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

CONCENTRATION = 1.0
TAIL = 1.0
MANY = 3
LEAST_MEMBERS = 3
MOST_KINDS = 32
NOVELTY = (1 / 2, 1 / 6, 1 / 12, 1 / 4)

Counts = NDArray[np.int32]


class Degrees(NamedTuple):
    """All that the prior reads of a graph."""

    kind: NDArray[np.int64]
    degree: Counts  # [side, action, the neighbours' kind]
    actions: Counts  # [side, kind, the neighbours' kind, degree]: how many have that degree
    edges: Counts  # [the parent's kind, the child's]
    growth: Floats
    novelty: Floats  # by degree: its weight before any action has it


def kinds_of(actions: Sequence[object]) -> NDArray[np.int64]:
    """Names that differ only in their digits share a kind. Rare names are all of kind 0.

    >>> kinds_of(["split", "map_1", "map_2", "map_10", "merge"]).tolist()
    [0, 1, 1, 1, 0]
    """
    stems = [re.sub(r"\d+", "", str(action)) for action in actions]
    frequent = Counter(stems).most_common(MOST_KINDS)
    kinds = {stem: kind for kind, (stem, count) in enumerate(frequent, 1) if count >= LEAST_MEMBERS}
    return np.array([kinds.get(stem, 0) for stem in stems], dtype=np.int64)


def empty_degrees(kind: NDArray[np.int64]) -> Degrees:
    size, members = len(kind), np.bincount(kind)
    kinds, degrees = len(members), np.arange(size + MANY)
    within = np.ones(len(degrees))
    within[MANY:] = degrees[MANY:] ** -TAIL / (degrees[MANY:] ** -TAIL).sum()
    actions = np.zeros((2, kinds, kinds, MANY + 1), dtype=np.int32)
    actions[..., 0] = members[:, None]
    return Degrees(
        kind,
        np.zeros((2, size, kinds), dtype=np.int32),
        actions,
        np.zeros((kinds, kinds), dtype=np.int32),
        np.r_[1, degrees[1:] * within[1:] / within[:-1]],
        CONCENTRATION * np.array(NOVELTY),
    )


@inlined
def count_edge(degrees: Degrees, parent: int, child: int, change: int) -> float:
    """Count an edge in (+1) or out (-1), and return the ratio of the new prior to the old."""
    above, below = degrees.kind[parent], degrees.kind[child]
    old = degrees.edges[above, below]
    degrees.edges[above, below] = old + change
    ratio = _count_end(degrees, CHILDREN, parent, below, change)
    ratio *= _count_end(degrees, PARENTS, child, above, change)
    return ratio / (old + 1) if change > 0 else ratio * old


@inlined
def _count_end(degrees: Degrees, side: int, action: int, kind: int, change: int) -> float:
    actions = degrees.actions[side, degrees.kind[action], kind]
    old = degrees.degree[side, action, kind]
    new = degrees.degree[side, action, kind] = old + change
    was, now = min(old, MANY), min(new, MANY)
    actions[was] -= 1
    ratio = (actions[now] + degrees.novelty[now]) / (actions[was] + degrees.novelty[was])
    actions[now] += 1
    return ratio * degrees.growth[new] if change > 0 else ratio / degrees.growth[old]
