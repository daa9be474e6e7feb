"""A directed acyclic graph, for compiled code. The order is its transitive closure."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.inference.bits import Bits, common, flip, members, words_for
from bpop.inference.jit import compiled, inlined

PARENTS, CHILDREN = 0, 1  # the two sides of an action

Edge = tuple[int, int]  # (parent, child)


class Dag(NamedTuple):
    neighbours: Bits  # [side, action]
    queue: NDArray[np.int64]  # scratch space for walks, and
    waiting: NDArray[np.int64]  # by action


def empty_dag(size: int) -> Dag:
    neighbours = np.zeros((2, size, words_for(size)), dtype=np.int64)
    return Dag(neighbours, *np.zeros((2, size), dtype=np.int64))


@inlined
def has_edge(dag: Dag, parent: int, child: int) -> bool:
    return dag.neighbours[PARENTS, child, parent >> 6] >> (parent & 63) & 1 == 1


@inlined
def flip_edge(dag: Dag, parent: int, child: int) -> None:
    flip(dag.neighbours[PARENTS, child], parent)
    flip(dag.neighbours[CHILDREN, parent], child)


@inlined
def degree(dag: Dag, side: int, action: int) -> int:
    return common(dag.neighbours[side, action], dag.neighbours[side, action])


@inlined
def neighbour(dag: Dag, side: int, action: int, rank: int) -> int:
    """The neighbour that has `rank` others before it, or -1."""
    for other in members(dag.neighbours[side, action]):
        if rank == 0:
            return other
        rank -= 1
    return -1


@compiled
def leads(dag: Dag, source: int, target: int) -> bool:
    """Whether a path leads from `source` down to `target`."""
    for action in range(len(dag.waiting)):
        dag.waiting[action] = 1
    dag.queue[0], queued = source, 1
    while queued:
        queued -= 1
        for child in members(dag.neighbours[CHILDREN, dag.queue[queued]]):
            if child == target:
                return True
            if dag.waiting[child]:
                dag.waiting[child], dag.queue[queued] = 0, child
                queued += 1
    return False


@compiled
def close(dag: Dag, descendants: Bits) -> None:
    """Fill the empty sets `descendants`, from the leaves up."""
    queued = 0
    for action in range(len(descendants)):
        dag.waiting[action] = degree(dag, CHILDREN, action)
        if dag.waiting[action] == 0:
            dag.queue[queued] = action
            queued += 1
    for turn in range(len(descendants)):
        action = dag.queue[turn]
        for parent in members(dag.neighbours[PARENTS, action]):
            for word in range(descendants.shape[1]):
                descendants[parent, word] |= descendants[action, word]
            descendants[parent, action >> 6] |= 1 << (action & 63)
            dag.waiting[parent] -= 1
            if dag.waiting[parent] == 0:
                dag.queue[queued] = parent
                queued += 1
