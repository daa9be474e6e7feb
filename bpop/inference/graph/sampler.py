"""Metropolis-Hastings over graphs.

An edit is made in place and taken back if it is rejected. It is judged as cheaply as it can be: by
the prior alone where no ready time moves, then by `screen`, and only then by the likelihood.

Warm-up anneals the likelihood, so that many runs do not trap a chain in the first mode that it
meets, and calibrates the screen. After that, every move leaves the posterior invariant.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bpop.errors import InputError
from bpop.inference.bits import Bits, Floats, common, copy, is_empty, members, words_for
from bpop.inference.graph import frontier, hyperprior, prior
from bpop.inference.graph.candidates import Candidates, candidates_of
from bpop.inference.graph.dag import PARENTS, Dag, close, empty_dag, flip_edge, has_edge, leads
from bpop.inference.graph.frontier import Frontiers, Runs
from bpop.inference.graph.moves import Edges, Edit, new_edit, propose
from bpop.inference.graph.screen import Screen, calibrate, guess
from bpop.inference.jit import compiled, inlined, kernel
from bpop.inference.latent.metropolis import Draws, Free, Schedule
from bpop.inference.latent.moves import accepts
from bpop.inference.latent.priors import EPSILON_SHAPES
from bpop.traces.log import Log

MAX_CELLS = 10_000_000  # distinct runs times actions
WARM_UP = 100  # sweeps at least, for a run that is given no length
EPSILON_MOVES = 3  # per sweep
FEW_RUNS = 10  # chains move freely under the likelihood of this many
ANNEALING_SHARE = 0.75  # of warm-up


class Graph(NamedTuple):
    """A state at rest, as chains store it."""

    parents: Bits
    epsilon: float
    hyper: Sequence[float] = hyperprior.FIRST


class Model(NamedTuple):
    """What the chains read of a log."""

    runs: Runs
    prior: prior.Prior
    candidates: Candidates
    start: Bits  # each action's parents


class State(NamedTuple):
    dag: Dag
    degrees: prior.Degrees
    hyper: Floats
    frontiers: Frontiers
    screen: Screen
    candidates: Candidates
    edit: Edit


def model_of(log: Log) -> Model:
    """Under the plain prior, and from the graph with no edges. `survey` improves on both."""
    size = len(log.actions)
    if len(log.orders) * size > MAX_CELLS:
        raise InputError(
            f"{len(log.orders):,} distinct runs are over the graph sampler's limit of "
            f"{MAX_CELLS // size:,} for {size} actions; use a sample of the runs"
        )
    runs = frontier.runs_of(log)
    zeros = np.zeros(size, dtype=np.int64)
    plain = prior.Prior(prior.Kinds(zeros, np.array([False])), zeros, plain=True)
    return Model(runs, plain, candidates_of(runs), no_edges(size, 0).parents)


def no_edges(size: int, epsilon: float) -> Graph:
    return Graph(np.zeros((size, words_for(size)), dtype=np.int64), epsilon)


def sweep_length(size: int) -> int:
    """Iterations per draw."""
    return 40 * size


def run(
    model: Model,
    graph: Graph,
    screen: Screen,
    rng: Generator,
    free: Free,
    schedule: Schedule,
    draws: Draws,
) -> Graph:
    """Fill `draws`, one per sweep, and return the last state."""
    state = State(
        empty_dag(len(graph.parents)),
        prior.empty_degrees(model.prior),
        np.array(graph.hyper),
        frontier.empty_frontiers(model.runs),
        screen,
        model.candidates,
        new_edit(),
    )
    epsilon = _run(state, graph.parents, graph.epsilon, rng, free, schedule, draws)
    return Graph(state.dag.neighbours[PARENTS].copy(), epsilon, tuple(state.hyper.tolist()))


@kernel
def _run(
    state: State,
    parents: Bits,
    epsilon: float,
    rng: Generator,
    free: Free,
    schedule: Schedule,
    draws: Draws,
) -> float:
    _restore(state, parents, epsilon)
    for draw in range(len(draws.values)):
        sweep, power = schedule.done + draw, 1.0
        if sweep < schedule.warm_up:
            power = _annealed(state.frontiers.runs, sweep / schedule.warm_up)
            calibrate(state.screen, state.frontiers, epsilon, power)
        if len(parents) > 1:
            _move_edges(state, rng, epsilon, power, schedule.iterations)
        if not state.degrees.prior.plain:
            hyperprior.move(state.degrees, state.dag, state.hyper, rng)
        fit = frontier.log_likelihood(state.frontiers, epsilon)
        if free.epsilon:
            epsilon, fit = _move_epsilon(state.frontiers, rng, epsilon, fit)
        _record(draws, draw, state.dag, fit, epsilon)
    return epsilon


@compiled
def _restore(state: State, parents: Bits, epsilon: float) -> None:
    hyperprior.adopt(state.degrees, state.dag, state.hyper)
    for child in range(len(parents)):
        frontier.mark_stale(state.frontiers, child)
        for parent in members(parents[child]):
            _flip(state, parent, child)
    frontier.retime(state.frontiers, state.dag)
    frontier.shift(state.frontiers, epsilon)
    frontier.settle(state.frontiers, True)


@compiled
def _annealed(runs: Runs, progress: float) -> float:
    """The power of the likelihood: the runs count as a few at first, and later in full."""
    total = 0.0
    for weight in runs.weight:
        total += weight
    return (FEW_RUNS / max(total, FEW_RUNS)) ** max(1 - progress / ANNEALING_SHARE, 0.0)


@compiled
def _move_edges(
    state: State, rng: Generator, epsilon: float, power: float, iterations: int
) -> None:
    for _ in range(iterations):
        odds = propose(state.dag, state.candidates, rng, state.edit)
        if odds == 0:
            continue
        edges = state.edit.edges[: state.edit.length[0]]
        for edge in edges:
            odds *= _flip(state, edge[0], edge[1])
        if _closes_cycle(state, edges) or not _judge(state, edges, rng, odds, epsilon, power):
            for edge in edges:
                _flip(state, edge[0], edge[1])


@inlined
def _judge(
    state: State, edges: Edges, rng: Generator, odds: float, epsilon: float, power: float
) -> bool:
    """Accept or reject, given the prior ratio × the proposal ratio, and settle the frontiers."""
    frontiers = state.frontiers
    for edge in edges:
        frontier.mark_stale(frontiers, edge[1])
    frontier.retime(frontiers, state.dag)
    if is_empty(frontiers.changed):
        return rng.random() < odds

    log_odds = math.log(odds)
    guessed = guess(state.screen, frontiers, log_odds)
    accepted = accepts(rng, guessed)
    if accepted:
        log_odds += power * frontier.shift(frontiers, epsilon)
        accepted = accepts(rng, log_odds - guessed)
        if not accepted:
            frontier.unshift(frontiers)
    frontier.settle(frontiers, accepted)
    return accepted


@inlined
def _closes_cycle(state: State, edges: Edges) -> bool:
    # The times are the old graph's. They serve, because any cycle that a move can close has only
    # one new edge.
    for edge in edges:
        parent, child = edge[0], edge[1]
        added = has_edge(state.dag, parent, child)
        suspect = added and frontier.may_precede(state.frontiers, child, parent)
        if suspect and leads(state.dag, child, parent):
            return True
    return False


@inlined
def _flip(state: State, parent: int, child: int) -> float:
    """Add or remove an edge, and return the ratio of the new prior to the old."""
    flip_edge(state.dag, parent, child)
    change = 1 if has_edge(state.dag, parent, child) else -1
    return prior.count_edge(state.degrees, parent, child, change)


@compiled
def _move_epsilon(
    frontiers: Frontiers, rng: Generator, epsilon: float, fit: float
) -> tuple[float, float]:
    """Walk on the log-odds of ε, in strides that suit the number of slips. Returns ε and `fit`."""
    slipping, keeping = EPSILON_SHAPES
    reach = 4 / math.sqrt(1 + frontier.slips(frontiers))
    for _ in range(EPSILON_MOVES):
        odds = epsilon / (1 - epsilon) * math.exp(reach * (2 * rng.random() - 1))
        trial = odds / (1 + odds)
        trial_fit = frontier.log_likelihood(frontiers, trial)
        log_odds = slipping * math.log(trial / epsilon)
        log_odds += keeping * math.log((1 - trial) / (1 - epsilon))
        if accepts(rng, log_odds + trial_fit - fit):
            epsilon, fit = trial, trial_fit
    return epsilon, fit


@compiled
def _record(draws: Draws, draw: int, dag: Dag, fit: float, epsilon: float) -> None:
    """Fill one draw. β and the variables of the embedding stay at 0."""
    close(dag, draws.orders[draw])
    relations = 0
    for descendants in draws.orders[draw]:
        relations += common(descendants, descendants)
    copy((fit, float(relations), 0.0, epsilon), draws.values[draw])
