"""Proposals. Each lists the edges to flip, and returns the proposal ratio, or 0 for no move.

Under a prior that has learned "one parent each", a lone birth or death is costly, so two of the
moves keep degrees as they are: `rewire` those at one end of an edge, and `exchange` all.
"""

from typing import NamedTuple

from numpy.random import Generator

from bpop.inference.graph.candidates import Candidates, draw_edge
from bpop.inference.graph.dag import CHILDREN, PARENTS, Dag, degree, has_edge, neighbour
from bpop.inference.jit import inlined
from bpop.inference.moves import pick


class Edit(NamedTuple):
    """Edges as (parent, child), or NONE."""

    removed: tuple[tuple[int, int], tuple[int, int]]
    added: tuple[tuple[int, int], tuple[int, int]]
    ratio: float


NONE = (-1, -1)


@inlined
def propose(dag: Dag, candidates: Candidates, rng: Generator) -> Edit:
    move = rng.random()
    if move < 0.3:
        return _death(dag, candidates, rng)
    parent, child = draw_edge(candidates, rng)
    if has_edge(dag, parent, child):
        return Edit((NONE, NONE), (NONE, NONE), 0.0)
    if move < 0.6:
        return _birth(dag, candidates, parent, child)
    rival, sibling = _any(dag, rng, PARENTS, child), _any(dag, rng, CHILDREN, parent)
    if move < 0.75:
        return _rewire(candidates, (rival, child), (parent, child))
    if move < 0.9:
        return _rewire(candidates, (parent, sibling), (parent, child))
    if rival < 0 or sibling < 0 or rival == sibling or has_edge(dag, rival, sibling):
        return Edit((NONE, NONE), (NONE, NONE), 0.0)
    ratio = candidates.chance[rival, child] / degree(dag, CHILDREN, rival)
    ratio /= candidates.chance[parent, child] / degree(dag, CHILDREN, parent)
    return Edit(((rival, child), (parent, sibling)), ((parent, child), (rival, sibling)), ratio)


@inlined
def _birth(dag: Dag, candidates: Candidates, parent: int, child: int) -> Edit:
    death = 1 / (degree(dag, PARENTS, child) + 1) + 1 / (degree(dag, CHILDREN, parent) + 1)
    return Edit((NONE, NONE), ((parent, child), NONE), death / candidates.chance[parent, child])


@inlined
def _death(dag: Dag, candidates: Candidates, rng: Generator) -> Edit:
    end = pick(rng, 2 * len(dag.queue))
    side, action = end & 1, end >> 1
    other = _any(dag, rng, side, action)
    if other < 0:
        return Edit((NONE, NONE), (NONE, NONE), 0.0)
    parent, child = (other, action) if side == PARENTS else (action, other)
    death = 1 / degree(dag, PARENTS, child) + 1 / degree(dag, CHILDREN, parent)
    return Edit(((parent, child), NONE), (NONE, NONE), candidates.chance[parent, child] / death)


@inlined
def _rewire(candidates: Candidates, old: tuple[int, int], new: tuple[int, int]) -> Edit:
    if min(old) < 0:
        return Edit((NONE, NONE), (NONE, NONE), 0.0)
    return Edit((old, NONE), (new, NONE), candidates.chance[old] / candidates.chance[new])


@inlined
def _any(dag: Dag, rng: Generator, side: int, action: int) -> int:
    return neighbour(dag, side, action, pick(rng, degree(dag, side, action)))
