"""Proposals. Each lists edges to flip, and returns the chance of the way back over its own, or 0.

Under a prior that has learned "one parent each", a lone birth or death is costly. So a rewiring
keeps the degree at one end of an edge, and an exchange or a splice keeps every degree.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bpop.inference.graph.candidates import Candidates, draw_edge
from bpop.inference.graph.dag import CHILDREN, PARENTS, Dag, Edge, degree, has_edge, neighbour
from bpop.inference.jit import inlined
from bpop.inference.latent.moves import pick

# Where each move's share of the proposals ends. The ratios take births and deaths to be as common.
DEATH, BIRTH, NEW_PARENT, NEW_CHILD, EXCHANGE, SPLICE = 0.22, 0.44, 0.55, 0.66, 0.75, 1.0


Edges = NDArray[np.int64]  # each row is a parent and a child


class Edit(NamedTuple):
    edges: Edges
    length: NDArray[np.int64]  # one mutable number


def new_edit() -> Edit:
    return Edit(np.zeros((6, 2), dtype=np.int64), np.zeros(1, dtype=np.int64))


@inlined
def propose(dag: Dag, candidates: Candidates, rng: Generator, edit: Edit) -> float:
    odds = _draw(dag, candidates, rng, edit)
    if odds == 0:
        return 0.0
    forth = back = 1.0
    for edge in edit.edges[: edit.length[0]]:
        if has_edge(dag, edge[0], edge[1]):
            back *= candidates.hearing[edge[0], edge[1]]
        else:
            forth *= candidates.hearing[edge[0], edge[1]]
    return odds * back / forth if rng.random() < forth else 0.0


@inlined
def _draw(dag: Dag, candidates: Candidates, rng: Generator, edit: Edit) -> float:
    move = rng.random()
    if move < DEATH:
        return _death(dag, candidates, rng, edit)
    new = parent, child = draw_edge(candidates, rng)
    if has_edge(dag, parent, child):
        return 0.0
    if move < BIRTH:
        _write(edit, (new,))
        return _death_chance(dag, new, 1) / candidates.chance[new]
    # The other moves displace a parent of the new edge's child, a child of its parent, or both.
    above, below = _any(dag, rng, PARENTS, child), _any(dag, rng, CHILDREN, parent)
    if move < NEW_CHILD:
        old = (above, child) if move < NEW_PARENT else (parent, below)
        return _rewire(candidates, edit, old, new)
    if above < 0 or below < 0:
        return 0.0
    if move < EXCHANGE:
        possible = _exchange(dag, edit, new, above, below)
    else:
        possible = _splice(dag, edit, new, above, below, _any(dag, rng, CHILDREN, child))
    back = candidates.chance[above, child] / degree(dag, CHILDREN, above)
    return possible * back / (candidates.chance[new] / degree(dag, CHILDREN, parent))


@inlined
def _death(dag: Dag, candidates: Candidates, rng: Generator, edit: Edit) -> float:
    side, action = pick(rng, 2), pick(rng, len(candidates.chance))
    other = _any(dag, rng, side, action)
    if other < 0:
        return 0.0
    old = (other, action) if side == PARENTS else (action, other)
    _write(edit, (old,))
    return candidates.chance[old] / _death_chance(dag, old, 0)


@inlined
def _rewire(candidates: Candidates, edit: Edit, old: Edge, new: Edge) -> float:
    if min(old) < 0:
        return 0.0
    _write(edit, (old, new))
    return candidates.chance[old] / candidates.chance[new]


@inlined
def _exchange(dag: Dag, edit: Edit, new: Edge, above: int, below: int) -> bool:
    """The edges `above` → child and parent → `below` trade their children."""
    parent, child = new
    _write(edit, ((above, child), (parent, below), new, (above, below)))
    return above != below and not has_edge(dag, above, below)


@inlined
def _splice(dag: Dag, edit: Edit, new: Edge, above: int, below: int, follower: int) -> bool:
    """The child leaves the path from `above` to `follower`, and joins that from parent to `below`.

    In a deep order, this carries an action past others in one move.
    """
    parent, child = new
    if follower < 0 or has_edge(dag, above, follower):
        return False
    removed = (above, child), (child, follower), (parent, below)
    _write(edit, (*removed, (above, follower), new, (child, below)))
    return not has_edge(dag, child, below)


@inlined
def _death_chance(dag: Dag, edge: Edge, unborn: int) -> float:
    """On the scale of `Candidates.chance`: a death reaches an edge from either of its ends."""
    parent, child = edge
    return 1 / (degree(dag, PARENTS, child) + unborn) + 1 / (degree(dag, CHILDREN, parent) + unborn)


@inlined
def _any(dag: Dag, rng: Generator, side: int, action: int) -> int:
    return neighbour(dag, side, action, pick(rng, degree(dag, side, action)))


@inlined
def _write(edit: Edit, edges: tuple[Edge, ...]) -> None:
    edit.length[0] = len(edges)
    for turn, (parent, child) in enumerate(edges):
        edit.edges[turn, 0], edit.edges[turn, 1] = parent, child
