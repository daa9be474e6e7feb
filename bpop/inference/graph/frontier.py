"""The likelihood at β = 0, kept as times so that it is vectorised over runs.

In a run, an action is `ready` once its last ancestor is `done`, and is on the frontier from then
until it is done itself. An action that the run lacks is done at time 0, and one that slipped ahead
is done before it is ready; either passes its own ready time on to its children.

A move marks the actions whose parents it changed as stale. `retime` brings the trial times up to
date, `shift` carries the frontiers over to them, `unshift` carries them back, and `settle` ends it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.inference.bits import Bits, Floats, flip, is_empty, members, words_for
from bpop.inference.graph.dag import CHILDREN, PARENTS, Dag
from bpop.inference.graph.lanes import LANES, earlier, later, load, store, unequal, zeros
from bpop.inference.jit import compiled, inlined, vectorised
from bpop.inference.latent.likelihood import accumulate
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
    stale: Bits
    changed: Bits  # the actions whose two sets of times may differ


def runs_of(log: Log) -> Runs:
    size, count = len(log.actions), len(log.orders)
    done = np.zeros((words_for(count) * LANES, size), dtype=np.int16)
    for run, order in enumerate(log.orders):
        done[run, list(order)] = np.arange(1, len(order) + 1)
    lengths = done[:count].max(axis=1, keepdims=True)
    remaining = np.maximum(lengths - np.arange(size, dtype=np.int16), 0)
    return Runs(np.ascontiguousarray(done.T), remaining, np.array(log.weights, dtype=np.float64))


def empty_frontiers(runs: Runs) -> Frontiers:
    """Under the graph with no edges."""
    ready, trial = np.zeros((2, *runs.done.shape), dtype=np.int16)
    stale, changed = np.zeros((2, words_for(len(ready))), dtype=np.int64)
    width, orderly = runs.remaining.copy(), runs.remaining.copy()
    return Frontiers(runs, ready, trial, width, orderly, stale, changed)


@inlined
def may_precede(frontiers: Frontiers, one: int, other: int) -> bool:
    """False where some run's times show that no path leads from `one` to `other`."""
    done, ready = frontiers.runs.done, frontiers.ready
    for start in range(0, done.shape[1], LANES):
        finish, limit = (
            later(load(done[one], start), load(ready[one], start)),
            load(ready[other], start),
        )
        if unequal(later(finish, limit), limit):
            return False
    return True


@inlined
def mark_stale(frontiers: Frontiers, action: int) -> None:
    frontiers.stale[action >> 6] |= 1 << (action & 63)


@inlined
def retime(frontiers: Frontiers, dag: Dag) -> None:
    """Find the trial times of the stale actions, and of the descendants that they reach."""
    done, trial = frontiers.runs.done, frontiers.trial
    while not is_empty(frontiers.stale):
        for action in members(frontiers.stale):
            flip(frontiers.stale, action)
            moved = passed_on = 0
            for start in range(0, done.shape[1], LANES):
                old, new, own = load(trial[action], start), zeros(), load(done[action], start)
                for parent in members(dag.neighbours[PARENTS, action]):
                    new = later(new, later(load(done[parent], start), load(trial[parent], start)))
                store(trial[action], start, new)
                moved |= unequal(old, new)
                passed_on |= unequal(later(old, own), later(new, own))
            frontiers.changed[action >> 6] |= (moved != 0) << (action & 63)
            if passed_on:
                for word in range(len(frontiers.stale)):
                    frontiers.stale[word] |= dag.neighbours[CHILDREN, action, word]


@inlined
def shifted(frontiers: Frontiers, action: int, start: int) -> int:
    """Of the runs from `start`, a word of those in which `action` would join at another time."""
    done = load(frontiers.runs.done[action], start)
    old, new = load(frontiers.ready[action], start), load(frontiers.trial[action], start)
    return unequal(earlier(old, done), earlier(new, done))


@inlined
def joining(frontiers: Frontiers, action: int, run: int) -> tuple[int, int, int]:
    """When `action` joins the frontier now and on trial, and when it is done, at the latest."""
    done = frontiers.runs.done[action, run]
    return min(frontiers.ready[action, run], done), min(frontiers.trial[action, run], done), done


@inlined
def shift(frontiers: Frontiers, epsilon: float) -> float:
    """Carry the frontiers to the trial times, and return the change in log-likelihood."""
    runs = frontiers.runs
    logarithm, product = 0.0, 1.0
    for action in members(frontiers.changed):
        for start in range(0, len(runs.weight), LANES):
            for lane in members(shifted(frontiers, action, start)):
                run = start + lane
                old, new, done = joining(frontiers, action, run)
                width, orderly = frontiers.width[run], frontiers.orderly[run]
                steps = slice(min(old, new), max(old, new))
                ratio = _widen(width[steps], orderly[steps], 1 if new < old else -1, epsilon)
                if steps.stop == done:  # the action now slips, or no longer does
                    ratio /= _mass(width[done - 1], orderly[done - 1], epsilon)
                    orderly[done - 1] = runs.remaining[run, done - 1] * (new < done)
                    ratio *= _mass(width[done - 1], orderly[done - 1], epsilon)
                logarithm, product = accumulate(logarithm, product, ratio, runs.weight[run])
    return logarithm + math.log(product)


@inlined
def unshift(frontiers: Frontiers) -> None:
    runs = frontiers.runs
    for action in members(frontiers.changed):
        for start in range(0, len(runs.weight), LANES):
            for lane in members(shifted(frontiers, action, start)):
                run = start + lane
                old, new, done = joining(frontiers, action, run)
                width = frontiers.width[run, min(old, new) : max(old, new)]
                for step in range(len(width)):
                    width[step] += 1 if old < new else -1
                frontiers.orderly[run, done - 1] = runs.remaining[run, done - 1] * (old < done)


@inlined
def settle(frontiers: Frontiers, accepted: bool) -> None:
    """Make the two sets of times agree again."""
    source = frontiers.trial if accepted else frontiers.ready
    target = frontiers.ready if accepted else frontiers.trial
    for action in members(frontiers.changed):
        flip(frontiers.changed, action)
        for start in range(0, source.shape[1], LANES):
            store(target[action], start, load(source[action], start))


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
