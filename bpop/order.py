"""Strict partial orders over named actions.

A *relation* is a square boolean matrix in which `[i, j]` says that action i precedes action j.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from bpop.errors import CycleError, InputError, unknown

if TYPE_CHECKING:
    import networkx as nx

Relation = NDArray[np.bool_]
Pair = tuple[str, str]


def transitive_closure(relation: Relation) -> Relation:
    """Every pair that a path joins. An action on a cycle ends up preceding itself."""
    closed = np.array(relation, dtype=bool)
    for via in range(len(closed)):
        closed[closed[:, via]] |= closed[via]
    return closed


def transitive_reduction(closed: Relation) -> Relation:
    """The cover of a closed, acyclic relation: the pairs with nothing between them."""
    steps = closed.astype(np.float32)  # floats, because only they multiply through BLAS
    return closed & (steps @ steps == 0)


def find_cycle(relation: Relation) -> list[int] | None:
    """A cycle that starts and ends on the same index, or None where there is none."""
    import graphlib

    graph = {after: np.flatnonzero(column).tolist() for after, column in enumerate(relation.T)}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return list(error.args[1])
    return None


@dataclass(frozen=True, eq=False)
class PartialOrder:
    """Which actions must precede which. `closure` is transitively closed and acyclic.

    >>> order = PartialOrder.from_edges([("a", "b"), ("b", "c"), ("a", "c"), ("a", "d")])
    >>> order.edges
    [('a', 'b'), ('a', 'd'), ('b', 'c')]
    >>> order.frontier(["b", "c", "d"])
    ['b', 'd']
    """

    actions: tuple[str, ...]
    closure: Relation

    @classmethod
    def from_relation(cls, actions: Sequence[str], relation: Relation) -> Self:
        """Close `relation`; raises `CycleError` where it holds a cycle."""
        closure = transitive_closure(relation)
        if closure.diagonal().any():
            raise CycleError([actions[index] for index in find_cycle(relation) or ()])
        return cls(tuple(actions), closure)

    @classmethod
    def from_edges(cls, edges: Iterable[Pair], actions: Iterable[str] | None = None) -> Self:
        """The least order that holds `edges`, over `actions` (by default, those in the edges)."""
        pairs = list(edges)
        named = dict.fromkeys(action for pair in pairs for action in pair)
        names = list(named if actions is None else actions)
        index = {action: position for position, action in enumerate(names)}
        if len(index) < len(names):
            repeated = next(name for at, name in enumerate(names) if index[name] != at)
            raise InputError(f"the action {repeated!r} is listed twice")
        for action in named:
            if action not in index:
                raise unknown("action in an edge:", action, names)
        relation = np.zeros((len(names), len(names)), dtype=bool)
        for before, after in pairs:
            relation[index[before], index[after]] = True
        return cls.from_relation(names, relation)

    @classmethod
    def from_networkx(cls, graph: "nx.DiGraph") -> Self:
        edges = ((str(before), str(after)) for before, after in graph.edges())
        return cls.from_edges(edges, map(str, graph))

    def to_networkx(self) -> "nx.DiGraph":
        """The cover, as a directed graph."""
        import networkx as nx

        graph = nx.DiGraph()
        graph.add_nodes_from(self.actions)
        graph.add_edges_from(self.edges)
        return graph

    @cached_property
    def index(self) -> dict[str, int]:
        return {action: position for position, action in enumerate(self.actions)}

    @cached_property
    def cover(self) -> Relation:
        return transitive_reduction(self.closure)

    @property
    def edges(self) -> list[Pair]:
        """The cover, as `(before, after)` pairs."""
        return [(self.actions[i], self.actions[j]) for i, j in np.argwhere(self.cover)]

    @property
    def incomparable(self) -> Relation:
        """The symmetric relation of distinct actions that may run in either order."""
        return ~(self.closure | self.closure.T | np.eye(len(self.actions), dtype=bool))

    def precedes(self, before: str, after: str) -> bool:
        return bool(self.closure[self.index[before], self.index[after]])

    def frontier(self, remaining: Iterable[str]) -> list[str]:
        """Those of `remaining` that no other of them precedes."""
        names = list(remaining)
        return [names[at] for at in np.flatnonzero(~self._among(names).any(axis=0))]

    def admits(self, sequence: Sequence[str]) -> bool:
        """Whether `sequence`, which may leave actions out, reverses no pair."""
        return not np.tril(self._among(sequence)).any()

    def linear_extension(self) -> list[str]:
        """The actions in an order that this one admits."""
        return [self.actions[i] for i in np.argsort(self.closure.sum(axis=0), kind="stable")]

    def finish_times(self, seconds: Mapping[str, float] | None = None) -> dict[str, float]:
        """When each action ends if all start as early as they may.

        An action missing from `seconds` takes 1, so the default is each action's layer.
        """
        finish = np.zeros(len(self.actions))
        for action in self.linear_extension():
            at = self.index[action]
            finish[at] = finish[self.closure[:, at]].max(initial=0) + (seconds or {}).get(action, 1)
        return dict(zip(self.actions, finish.tolist(), strict=True))

    def critical_path(self, seconds: Mapping[str, float] | None = None) -> list[str]:
        """The chain of cover edges that takes longest."""
        finish = np.array(list(self.finish_times(seconds).values()))
        path: list[str] = []
        candidates = np.flatnonzero(~self.closure.any(axis=1))
        while candidates.size:
            last = candidates[finish[candidates].argmax()]
            path.append(self.actions[last])
            candidates = np.flatnonzero(self.cover[:, last])
        return path[::-1]

    def restricted_to(self, actions: Sequence[str]) -> "PartialOrder":
        """The order among `actions`, which keeps what the others implied."""
        return PartialOrder(tuple(actions), self._among(actions))

    def reversed(self) -> "PartialOrder":
        return PartialOrder(self.actions, self.closure.T)

    def _among(self, names: Sequence[str]) -> Relation:
        chosen = np.array([self.index[action] for action in names], dtype=np.intp)
        return self.closure[np.ix_(chosen, chosen)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PartialOrder):
            return NotImplemented
        return set(self.actions) == set(other.actions) and set(self.edges) == set(other.edges)
