"""Metropolis-Hastings over graphs. Nothing adapts, and every move keeps the posterior exact."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bpop.inference.bits import Bits, common, copy, flip, is_empty, members
from bpop.inference.graph import frontier
from bpop.inference.graph.candidates import Candidates, candidates_of
from bpop.inference.graph.dag import CHILDREN, PARENTS, Dag, close, empty_dag, flip_edge
from bpop.inference.graph.frontier import Frontiers, Runs, empty_frontiers, runs_of
from bpop.inference.graph.moves import Edit, propose
from bpop.inference.graph.prior import Degrees, count_edge, empty_degrees, kinds_of
from bpop.inference.graph.screen import Screen, calibrate, guess
from bpop.inference.moves import accepts
from bpop.inference.jit import compiled, inlined, kernel
from bpop.inference.metropolis import Draws
from bpop.inference.priors import EPSILON_SHAPES
from bpop.traces.log import Log


class Graph(NamedTuple):
    """A state at rest, as chains store it."""

    parents: Bits
    epsilon: float


class Model(NamedTuple):
    """What the chains read of a log."""

    runs: Runs
    kinds: NDArray[np.int64]
    candidates: Candidates


class State(NamedTuple):
    dag: Dag
    degrees: Degrees
    frontiers: Frontiers
    screen: Screen


def model_of(log: Log) -> Model:
    runs = runs_of(log)
    return Model(runs, kinds_of(log.actions), candidates_of(runs))


def sweep_length(size: int) -> int:
    return 40 * size


def run(model: Model, graph: Graph, screen: Screen, rng: Generator, epsilon_free: bool, warm_up: int, draws: Draws) -> Graph:
    """Fill `draws`, one per sweep, and return the last state."""
    size = len(graph.parents)
    state = State(empty_dag(size), empty_degrees(model.kinds), empty_frontiers(model.runs), screen)
    iterations = sweep_length(size) if size > 1 else 0
    epsilon = _run(state, model.candidates, graph, rng, epsilon_free, warm_up, iterations, draws)
    return Graph(state.dag.neighbours[PARENTS].copy(), epsilon)


@kernel
def _run(
    state: State,
    candidates: Candidates,
    graph: Graph,
    rng: Generator,
    epsilon_free: bool,
    warm_up: int,
    iterations: int,
    draws: Draws,
) -> float:
    epsilon = graph.epsilon
    _restore(state, graph)
    for draw in range(len(draws.values)):
        if draw < warm_up:
            calibrate(state.screen, state.frontiers, epsilon)
        _sweep(state, candidates, rng, epsilon, iterations)
        fit = frontier.log_likelihood(state.frontiers, epsilon)
        if epsilon_free:
            epsilon, fit = _move_epsilon(state.frontiers, rng, epsilon, fit)
        close(state.dag, draws.orders[draw])
        relations = 0
        for descendants in draws.orders[draw]:
            relations += common(descendants, descendants)
        copy((fit, float(relations), 0.0, epsilon), draws.values[draw])
    return epsilon


@compiled
def _restore(state: State, graph: Graph) -> None:
    for child in range(len(graph.parents)):
        flip(state.frontiers.stale, child)
        for parent in members(graph.parents[child]):
            _flip(state, (parent, child), 1)
    frontier.retime(state.frontiers, state.dag)
    frontier.shift(state.frontiers, graph.epsilon)
    frontier.settle(state.frontiers, True)


@compiled
def _sweep(
    state: State, candidates: Candidates, rng: Generator, epsilon: float, iterations: int
) -> None:
    frontiers = state.frontiers
    for _ in range(iterations):
        edit = propose(state.dag, candidates, rng)
        if edit.ratio == 0:
            continue
        ratio = edit.ratio * _apply(state, edit, 1)
        accepted = False
        if not _closes_cycle(state, edit):
            for _, child in edit.removed + edit.added:
                if child >= 0:
                    frontiers.stale[child >> 6] |= 1 << (child & 63)
            frontier.retime(frontiers, state.dag)
            if is_empty(frontiers.changed):
                accepted = rng.random() < ratio
            else:
                log_odds = math.log(ratio)
                guessed = guess(state.screen, frontiers, log_odds)
                if accepts(rng, guessed):
                    accepted = accepts(rng, log_odds + frontier.shift(frontiers, epsilon) - guessed)
                    if not accepted:
                        frontier.unshift(frontiers)
                frontier.settle(frontiers, accepted)
        if not accepted:
            _apply(state, edit, -1)


@inlined
def _apply(state: State, edit: Edit, direction: int) -> float:
    ratio = 1.0
    for edge in edit.removed if direction > 0 else edit.added:
        if edge[0] >= 0:
            ratio *= _flip(state, edge, -1)
    for edge in edit.added if direction > 0 else edit.removed:
        if edge[0] >= 0:
            ratio *= _flip(state, edge, 1)
    return ratio


@inlined
def _flip(state: State, edge: tuple[int, int], change: int) -> float:
    flip_edge(state.dag, edge[0], edge[1])
    return count_edge(state.degrees, edge[0], edge[1], change)


@inlined
def _closes_cycle(state: State, edit: Edit) -> bool:
    dag = state.dag
    for parent, child in edit.added:
        if parent < 0 or not frontier.may_precede(state.frontiers, child, parent):
            continue
        for action in range(len(dag.waiting)):
            dag.waiting[action] = 1
        dag.queue[0], dag.waiting[child], queued = child, 0, 1
        while queued:
            queued -= 1
            for other in members(dag.neighbours[CHILDREN, dag.queue[queued]]):
                if other == parent:
                    return True
                if dag.waiting[other] and frontier.may_precede(state.frontiers, other, parent):
                    dag.queue[queued] = other
                    queued += 1
                dag.waiting[other] = 0
    return False


@compiled
def _move_epsilon(
    frontiers: Frontiers, rng: Generator, epsilon: float, fit: float
) -> tuple[float, float]:
    reach = 4 / math.sqrt(1 + frontier.slips(frontiers))
    for _ in range(3):
        odds = epsilon / (1 - epsilon) * math.exp(reach * (2 * rng.random() - 1))
        trial = odds / (1 + odds)
        trial_fit = frontier.log_likelihood(frontiers, trial)
        ratio = (trial / epsilon) ** EPSILON_SHAPES[0] * (
            (1 - trial) / (1 - epsilon)
        ) ** EPSILON_SHAPES[1]
        if rng.random() < ratio * math.exp(trial_fit - fit):
            epsilon, fit = trial, trial_fit
    return epsilon, fit
