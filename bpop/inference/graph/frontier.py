"""The likelihood at β = 0, kept as times, so that it is vectorised over runs.

In a run, an action is `ready` once its last ancestor is `done`, and is on the frontier from then
until it is done itself. An action that the run lacks is done at time 0, and one that slipped ahead
is done before it is ready; either passes its own ready time on to its children.

A move marks the actions whose parents it changed as `stale`. `retime` brings the trial times up to
date, `shift` carries the frontiers from one set of times to the other, and `settle` ends the move.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.inference.bits import Bits, Floats, copy, flip, is_empty, members, words_for
from bpop.inference.graph.dag import CHILDREN, PARENTS, Dag
from bpop.inference.jit import compiled, inlined, vectorised
from bpop.inference.likelihood import accumulate
from bpop.traces.log import Log

Times = NDArray[np.int16]


class Runs(NamedTuple):
    done: Times  # [action, run]: the number of steps up to and including its own
    remaining: Times  # [run, step]: the number of actions still to come
    weight: Floats


class Frontiers(NamedTuple):
    runs: Runs
    ready: Times  # [action, run]
    trial: Times  # the same under the proposed graph
    width: Times  # [run, step]: the size of the frontier
    orderly: Times  # [run, step]: `remaining` where the chosen action is on the frontier, else 0
    latest: Times  # [run]: scratch space
    stale: Bits
    changed: Bits  # the actions whose two sets of times may differ


def runs_of(log: Log) -> Runs:
    size = len(log.actions)
    done = np.zeros((len(log.orders), size), dtype=np.int16)
    for row, order in zip(done, log.orders, strict=True):
        row[list(order)] = np.arange(1, len(order) + 1)
    remaining = np.maximum(done.max(axis=1, keepdims=True) - np.arange(size, dtype=np.int16), 0)
    return Runs(np.ascontiguousarray(done.T), remaining, np.array(log.weights, dtype=np.float64))


def empty_frontiers(runs: Runs) -> Frontiers:
    """Under the graph with no edges."""
    ready, trial = np.zeros((2, *runs.done.shape), dtype=np.int16)
    stale, changed = np.zeros((2, words_for(len(ready))), dtype=np.int64)
    width, orderly = runs.remaining.copy(), runs.remaining.copy()
    return Frontiers(runs, ready, trial, width, orderly, ready[0].copy(), stale, changed)


@inlined
def may_precede(frontiers: Frontiers, one: int, other: int) -> bool:
    """False where some run's times show that no path leads from `one` to `other`."""
    done, ready = frontiers.runs.done, frontiers.ready
    for run in range(done.shape[1]):
        if max(done[one, run], ready[one, run]) > ready[other, run]:
            return False
    return True


@inlined
def mark_stale(frontiers: Frontiers, action: int) -> None:
    frontiers.stale[action >> 6] |= 1 << (action & 63)


@inlined
def retime(frontiers: Frontiers, dag: Dag) -> None:
    """Find the trial times of the stale actions, and of the descendants that these delay."""
    done, trial, latest = frontiers.runs.done, frontiers.trial, frontiers.latest
    while not is_empty(frontiers.stale):
        for action in members(frontiers.stale):
            flip(frontiers.stale, action)
            for run in range(len(latest)):
                latest[run] = 0
            for parent in members(dag.neighbours[PARENTS, action]):
                for run in range(len(latest)):
                    latest[run] = max(latest[run], done[parent, run], trial[parent, run])
            moved = passed_on = False
            for run in range(len(latest)):
                old, new = trial[action, run], latest[run]
                moved |= old != new
                passed_on |= max(old, done[action, run]) != max(new, done[action, run])
                trial[action, run] = new
            frontiers.changed[action >> 6] |= moved << (action & 63)
            if passed_on:
                for word in range(len(frontiers.stale)):
                    frontiers.stale[word] |= dag.neighbours[CHILDREN, action, word]


@inlined
def shift(frontiers: Frontiers, epsilon: float) -> float:
    """Carry the frontiers to the trial times, and return the change in log-likelihood."""
    runs = frontiers.runs
    logarithm, product = 0.0, 1.0
    for action in members(frontiers.changed):
        for run in range(len(runs.weight)):
            done = runs.done[action, run]
            old = min(frontiers.ready[action, run], done)
            new = min(frontiers.trial[action, run], done)
            if old == new:
                continue
            first, last = min(old, new), max(old, new)
            width, orderly = frontiers.width[run], frontiers.orderly[run]
            ratio = _widen(width[first:last], orderly[first:last], 1 if new < old else -1, epsilon)
            if last == done:  # the action now slips, or no longer does
                step = done - 1
                ratio /= _mass(width[step], orderly[step], epsilon)
                orderly[step] = runs.remaining[run, step] - orderly[step]
                ratio *= _mass(width[step], orderly[step], epsilon)
            logarithm, product = accumulate(logarithm, product, ratio, runs.weight[run])
    return logarithm + math.log(product)


@inlined
def unshift(frontiers: Frontiers) -> None:
    """Undo `shift`."""
    runs = frontiers.runs
    for action in members(frontiers.changed):
        for run in range(len(runs.weight)):
            done = runs.done[action, run]
            old = min(frontiers.ready[action, run], done)
            new = min(frontiers.trial[action, run], done)
            if old == new:
                continue
            width = frontiers.width[run, min(old, new) : max(old, new)]
            for step in range(len(width)):
                width[step] += 1 if old < new else -1
            if max(old, new) == done:
                frontiers.orderly[run, done - 1] = runs.remaining[run, done - 1] * (old < done)


@inlined
def settle(frontiers: Frontiers, accepted: bool) -> None:
    """Make the two sets of times agree again."""
    source = frontiers.trial if accepted else frontiers.ready
    target = frontiers.ready if accepted else frontiers.trial
    for action in members(frontiers.changed):
        flip(frontiers.changed, action)
        copy(source[action], target[action])


@compiled
def log_likelihood(frontiers: Frontiers, epsilon: float) -> float:
    runs = frontiers.runs
    total = 0.0
    for run in range(len(runs.weight)):
        logarithm, product = 0.0, 1.0
        for step in range(runs.remaining[run, 0] - 1):
            width = frontiers.width[run, step]
            chance = _mass(width, frontiers.orderly[run, step], epsilon) / runs.remaining[run, step]
            logarithm, product = accumulate(logarithm, product, chance, 1.0)
        total += runs.weight[run] * (logarithm + math.log(product))
    return total


@compiled
def slips(frontiers: Frontiers) -> float:
    """The number of steps that ignore the order."""
    runs = frontiers.runs
    total = 0.0
    for run in range(len(runs.weight)):
        count = 0
        for step in range(runs.remaining.shape[1]):
            count += frontiers.orderly[run, step] != runs.remaining[run, step]
        total += runs.weight[run] * count
    return total


@vectorised
def _widen(width: Times, orderly: Times, change: int, epsilon: float) -> float:
    """Change the width of some steps, and return the ratio of their new probability to the old."""
    ratio = 1.0
    for step in range(len(width)):
        old, new = max(float(width[step]), 1.0), max(float(width[step] + change), 1.0)
        chosen = (1 - epsilon) * orderly[step]
        ratio *= (chosen + epsilon * new) * old / ((chosen + epsilon * old) * new)
        width[step] += change
    return ratio


@inlined
def _mass(width: int, orderly: int, epsilon: float) -> float:
    """A step's probability, times the number remaining. Half-way through a move, width may be 0."""
    return (1 - epsilon) * orderly / max(width, 1) + epsilon
