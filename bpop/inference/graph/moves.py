"""Proposals. Each returns an `Edit`, and changes nothing.

Under a prior that has learned "one parent each", a lone birth or death is costly. So a rewiring
keeps the degree at one end of an edge, and an exchange keeps every degree.
"""

from typing import NamedTuple

from numpy.random import Generator

from bpop.inference.graph.candidates import Candidates, draw_edge
from bpop.inference.graph.dag import CHILDREN, PARENTS, Dag, Edge, degree, has_edge, neighbour
from bpop.inference.jit import inlined
from bpop.inference.moves import pick

NO_EDGE = (-1, -1)
DEATH, BIRTH, NEW_PARENT, NEW_CHILD = 0.3, 0.6, 0.75, 0.9  # cumulative shares; exchanges follow


class Edit(NamedTuple):
    ratio: float  # the chance of proposing the way back, over that of this edit; 0 for no edit
    removed: tuple[Edge, Edge]
    added: tuple[Edge, Edge]


@inlined
def propose(dag: Dag, candidates: Candidates, rng: Generator) -> Edit:
    move = rng.random()
    if move < DEATH:
        return _death(dag, candidates, rng)
    new = parent, child = draw_edge(candidates, rng)
    if has_edge(dag, parent, child):
        return _no_edit()
    if move < BIRTH:
        ratio = _death_chance(dag, new, 1) / candidates.chance[new]
        return Edit(ratio, (NO_EDGE, NO_EDGE), (new, NO_EDGE))
    if move < NEW_PARENT:
        return _rewire(candidates, (_any(dag, rng, PARENTS, child), child), new)
    if move < NEW_CHILD:
        return _rewire(candidates, (parent, _any(dag, rng, CHILDREN, parent)), new)
    return _exchange(dag, candidates, rng, new)


@inlined
def _death(dag: Dag, candidates: Candidates, rng: Generator) -> Edit:
    side, action = pick(rng, 2), pick(rng, len(candidates.chance))
    other = _any(dag, rng, side, action)
    if other < 0:
        return _no_edit()
    old = (other, action) if side == PARENTS else (action, other)
    return Edit(
        candidates.chance[old] / _death_chance(dag, old, 0), (old, NO_EDGE), (NO_EDGE, NO_EDGE)
    )


@inlined
def _rewire(candidates: Candidates, old: Edge, new: Edge) -> Edit:
    if min(old) < 0:
        return _no_edit()
    return Edit(candidates.chance[old] / candidates.chance[new], (old, NO_EDGE), (new, NO_EDGE))


@inlined
def _exchange(dag: Dag, candidates: Candidates, rng: Generator, new: Edge) -> Edit:
    """The ends of the `new` edge each give up a neighbour, and those two are joined."""
    parent, child = new
    old_parent, old_child = _any(dag, rng, PARENTS, child), _any(dag, rng, CHILDREN, parent)
    if old_parent < 0 or old_child < 0 or old_parent == old_child:
        return _no_edit()
    if has_edge(dag, old_parent, old_child):
        return _no_edit()
    back = candidates.chance[old_parent, child] / degree(dag, CHILDREN, old_parent)
    forth = candidates.chance[parent, child] / degree(dag, CHILDREN, parent)
    removed = (old_parent, child), (parent, old_child)
    return Edit(back / forth, removed, (new, (old_parent, old_child)))


@inlined
def _death_chance(dag: Dag, edge: Edge, unborn: int) -> float:
    """On the scale of `Candidates.chance`: a death reaches an edge from either of its ends."""
    parent, child = edge
    return 1 / (degree(dag, PARENTS, child) + unborn) + 1 / (degree(dag, CHILDREN, parent) + unborn)


@inlined
def _any(dag: Dag, rng: Generator, side: int, action: int) -> int:
    return neighbour(dag, side, action, pick(rng, degree(dag, side, action)))


@inlined
def _no_edit() -> Edit:
    return Edit(0.0, (NO_EDGE, NO_EDGE), (NO_EDGE, NO_EDGE))
