"""The prior on graphs: actions of one kind have like numbers of neighbours, at like depths.

For each pair of kinds, every action of the first draws its number of children in the second, and
every action of the second its number of parents in the first. The choices are 0, 1, 2 and "many",
and each list of draws is a Pólya urn: a choice grows likelier each time that it is made. Actions
that have no such neighbours beyond them, as the last have no children, keep an urn apart. Each edge
then draws how many depths it skips, and the loose ends at each depth are joined at random:

    p(graph) ∝ Π over pairs of kinds of
               p(out-degrees) · p(in-degrees) · p(skips) · Π degree! / √(Π ends at one depth!)

By the meaning of depth, one of an action's parents lies just above it, so that edge draws no skip:
where n of its d parents lie there, the chance of one of them gives way to n / d. If each of two
kinds lies at one depth, p(skips) is 1 and the root is edges!, the number of ways to join the ends.

`hyperprior` infers how the urns start, how many "many" is, and how far edges skip. The *plain*
prior knows none of this: each edge divides it by the number of actions.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.inference.bits import Floats
from bpop.inference.graph.dag import CHILDREN, PARENTS
from bpop.inference.jit import inlined

LEAST_MEMBERS = 3  # of a common kind
MOST_KINDS = 64
ASSORTED = 0  # the kind that pools the edges among rare kinds, and any kinds past the most
MANY = 3  # the least degree that counts as many
RARE, COMMON = 0, 1  # the rows of `Weights.urn`

Counts = NDArray[np.int32]
Numbers = NDArray[np.int64]


class Kinds(NamedTuple):
    of: Numbers  # by action
    common: NDArray[
        np.bool_
    ]  # by kind: whether its members are enough, and alike enough, to learn from


class Prior(NamedTuple):
    """What is known of the actions before any graph is drawn."""

    kinds: Kinds
    depth: Numbers  # by action: the edges on the longest path to it, as `survey` found
    plain: bool = False


class Weights(NamedTuple):
    """What the hyperparameters come to. `hyperprior` fills them in."""

    urn: Floats  # [RARE or COMMON, choice]: at the start. Rare kinds need not be alike.
    growth: Floats  # [side, degree d]: d! · p(d | choice), over the same for d − 1
    fade: Floats  # by the depths that an edge skips; below 0, where it does not descend
    scale: Floats  # [side, the neighbour's kind, own depth]: 1 / √(`fade` summed over its depths)


class Degrees(NamedTuple):
    """All that the prior reads of a graph."""

    prior: Prior
    weights: Weights
    held: NDArray[np.bool_]  # [kind, depth]: whether a member lies there
    outermost: Counts  # [side, action, kind]: 1 where no member lies beyond it on that side
    degree: Counts  # [side, action, the neighbours' kind]
    nearest: Counts  # [action, the parents' kind]: those of its parents that lie just above it
    drawn: Counts  # [side, kind, the neighbours' kind, outermost, choice]: how many made it
    ends: Counts  # [side, kind, the neighbours' kind, depth]: the sum of the degrees there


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


def empty_degrees(prior: Prior) -> Degrees:
    size, count, depths = len(prior.depth), len(prior.kinds.common), prior.depth.max() + 1
    held = np.zeros((count, depths), dtype=bool)
    held[prior.kinds.of, prior.depth] = True
    held[ASSORTED] = held[~prior.kinds.common].any(axis=0)
    depth, kinds = prior.depth[:, None], prior.kinds
    highest, lowest = held.argmax(axis=1), depths - 1 - held[:, ::-1].argmax(axis=1)
    outermost = np.array([depth <= highest, depth >= lowest], dtype=np.int32)
    drawn = np.zeros((2, count, count, 2, MANY + 1), dtype=np.int32)
    present, pool = np.bincount(kinds.of) > 0, ~kinds.common[kinds.of]
    for urn, flags in enumerate((1 - outermost, outermost)):
        for side in (PARENTS, CHILDREN):
            np.add.at(drawn[side, :, :, urn, 0], kinds.of, flags[side] * present)
            drawn[side, ASSORTED, ASSORTED, urn, 0] = flags[side, pool, ASSORTED].sum()
    growth = np.tile(np.arange(size + MANY, dtype=np.float64), (2, 1))
    return Degrees(
        prior,
        Weights(np.ones((2, MANY + 1)), growth, np.ones(2 * depths), np.ones((2, count, depths))),
        held,
        outermost,
        np.zeros((2, size, count), dtype=np.int32),
        np.zeros((size, count), dtype=np.int32),
        drawn,
        np.zeros((2, count, count, depths), dtype=np.int32),
    )


@inlined
def count_edge(degrees: Degrees, parent: int, child: int, change: int) -> float:
    """Count an edge in (+1) or out (−1), and return the ratio of the new prior to the old."""
    if degrees.prior.plain:
        size = len(degrees.prior.depth)
        return 1 / size if change > 0 else float(size)
    above, below = _block(degrees.prior.kinds, parent, child)
    children, outgoing = _count_end(degrees, CHILDREN, parent, above, below, change)
    parents, incoming = _count_end(degrees, PARENTS, child, below, above, change)
    weight = children * parents / math.sqrt(outgoing * incoming)
    weight *= _count_span(degrees, parent, child, change)
    return weight if change > 0 else 1 / weight


@inlined
def log_spans(degrees: Degrees, parent: int, child: int) -> float:
    """An edge's share of that part of the log-prior which depends on `fade`."""
    above, below = _block(degrees.prior.kinds, parent, child)
    upper, lower = degrees.prior.depth[parent], degrees.prior.depth[child]
    share = 1 - 1 / degrees.nearest[child, above] if lower == upper + 1 else 1.0
    return share * math.log(_chance(degrees.weights, above, below, upper, lower)) if share else 0.0


@inlined
def _count_span(degrees: Degrees, parent: int, child: int, change: int) -> float:
    """The weight of the parents' depths with the edge, over that without. Degrees come first."""
    above, below = _block(degrees.prior.kinds, parent, child)
    upper, lower = degrees.prior.depth[parent], degrees.prior.depth[child]
    near, chance = int(lower == upper + 1), _chance(degrees.weights, above, below, upper, lower)
    without = degrees.degree[PARENTS, child, above] - (change > 0)
    nearest = degrees.nearest[child, above] - near * (change < 0)
    degrees.nearest[child, above] += near * change
    if nearest:
        return chance * (nearest + near) * without / (nearest * (without + 1))
    return 1 / (without + 1) if near else chance


@inlined
def _chance(weights: Weights, above: int, below: int, upper: int, lower: int) -> float:
    """The geometric mean, over an edge's two ends, of the chance of the other end's depth."""
    scale = weights.scale[CHILDREN, below, upper] * weights.scale[PARENTS, above, lower]
    return weights.fade[lower - upper - 1] * scale


@inlined
def _block(kinds: Kinds, parent: int, child: int) -> tuple[int, int]:
    above, below = kinds.of[parent], kinds.of[child]
    return (above, below) if kinds.common[above] or kinds.common[below] else (ASSORTED, ASSORTED)


@inlined
def _count_end(
    degrees: Degrees, side: int, action: int, own: int, other: int, change: int
) -> tuple[float, float]:
    """The degrees' weight with the edge over that without, and the ends at this depth with it."""
    depth, present = degrees.prior.depth[action], int(change < 0)
    without = degrees.degree[side, action, other] - present
    ends = degrees.ends[side, own, other, depth] - present + 1
    degrees.degree[side, action, other] += change
    degrees.ends[side, own, other, depth] += change

    urn = degrees.weights.urn[int(degrees.prior.kinds.common[own])]
    drawn = degrees.drawn[side, own, other, degrees.outermost[side, action, other]]
    fewer, more = min(without, MANY), min(without + 1, MANY)
    drawn[more if present else fewer] -= 1
    ratio = (drawn[more] + urn[more]) / (drawn[fewer] + urn[fewer])
    drawn[fewer if present else more] += 1
    return ratio * degrees.weights.growth[side, without + 1], float(ends)
