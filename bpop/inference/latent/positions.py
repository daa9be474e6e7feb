"""The latent positions, and the order that they induce.

Action i precedes action j where i's position is higher in every dimension. The state is held
twice: a move edits `trial` and marks the actions that it affected, then either `keep` or `discard`
makes the two copies agree again, at a cost in proportion to the change.

While `fade` is above 0, the last dimension is read as that much of the way to the average of the
others, where it would separate no pair. The model has `fade` 0; only warm-up strays from it.
"""

from typing import Any, NamedTuple

import numpy as np

from bpop.inference.bits import (
    WORD,
    Bits,
    Floats,
    copy,
    flip,
    is_empty,
    less_than,
    members,
    words_for,
)
from bpop.inference.jit import compiled, inlined

MAX_DIMENSIONS = 64  # the prior puts less than 1e-60 beyond it

_RECORD = np.dtype(
    [("dimensions", "i8"), ("rho", "f8"), ("beta", "f8"), ("epsilon", "f8"), ("fade", "f8")],
    align=True,
)


class Point(NamedTuple):
    """A state at rest, as chains store it."""

    position: Floats  # [dimension, action]
    rho: float
    beta: float
    epsilon: float
    fade: float = 0.0


class State(NamedTuple):
    parameters: Any  # one mutable _RECORD
    position: Floats  # padded with NaN to whole words
    last: Floats  # the last dimension as the order reads it
    descendants: Bits
    ancestors: Bits


class Latent(NamedTuple):
    current: State
    trial: State
    everyone: Bits
    moved: Bits  # the actions whose position differs between the two states
    changed: Bits  # those whose relations may differ


def new_latent(point: Point) -> Latent:
    """A workspace at `point`. Its order is empty until `relate_all` and `keep`."""
    dimensions, size = point.position.shape
    words = words_for(size)

    def state() -> State:
        padded = np.full((MAX_DIMENSIONS + 1, words * WORD), np.nan)
        padded[:dimensions, :size] = point.position
        parameters = np.array([(dimensions, *point[1:])], dtype=_RECORD)[0]
        descendants, ancestors = np.zeros((2, size, words), dtype=np.int64)
        return State(parameters, padded[:-1], padded[-1], descendants, ancestors)

    everyone = np.frombuffer(bytearray((2**size - 1).to_bytes(words * 8, "little")), np.int64)
    return Latent(state(), state(), everyone, *np.zeros((2, words), dtype=np.int64))


def point_of(state: State) -> Point:
    dimensions, *rest = state.parameters.item()
    return Point(state.position[:dimensions, : len(state.descendants)].copy(), *rest)


@inlined
def size_of(latent: Latent) -> int:
    return len(latent.current.descendants)


@inlined
def height(state: State, action: int) -> float:
    """The sum of an action's coordinates."""
    total = 0.0
    for dimension in range(state.parameters.dimensions):
        total += state.position[dimension, action]
    return total


@inlined
def relate(latent: Latent, action: int) -> None:
    """Bring the trial order up to date with the trial position of `action`."""
    _read_last(latent.trial, action)
    _compare(latent, action)


@compiled
def relate_all(latent: Latent) -> None:
    for action in range(size_of(latent)):
        _read_last(latent.trial, action)
    for action in range(size_of(latent)):
        _compare(latent, action)


@inlined
def order_changed(latent: Latent) -> bool:
    return not is_empty(latent.changed)


@inlined
def keep(latent: Latent) -> None:
    _overwrite(latent, latent.trial, latent.current)


@inlined
def discard(latent: Latent) -> None:
    _overwrite(latent, latent.current, latent.trial)


@inlined
def _read_last(state: State, action: int) -> None:
    others = state.parameters.dimensions - 1
    own = state.last[action] = state.position[others, action]
    if state.parameters.fade > 0:
        average = (height(state, action) - own) / others
        state.last[action] += state.parameters.fade * (average - own)


@inlined
def _compare(latent: Latent, action: int) -> None:
    trial = latent.trial
    own_word, own_bit = action >> 6, 1 << (action & 63)
    latent.moved[own_word] |= own_bit
    for word in range(len(latent.everyone)):
        others = latent.everyone[word] & ~(own_bit if word == own_word else 0)
        below = less_than(trial.last, word * WORD, trial.last[action]) & others
        above = ~below & others
        for dimension in range(trial.parameters.dimensions - 1):
            coordinates = trial.position[dimension]
            lower = less_than(coordinates, word * WORD, coordinates[action])
            below &= lower
            above &= ~lower
        new_below = below ^ trial.descendants[action, word]
        new_above = above ^ trial.ancestors[action, word]
        if new_below | new_above:
            trial.descendants[action, word] = below
            trial.ancestors[action, word] = above
            for bit in members(new_below):
                flip(trial.ancestors[word * WORD + bit], action)
            for bit in members(new_above):
                flip(trial.descendants[word * WORD + bit], action)
            latent.changed[word] |= new_below | new_above
            latent.changed[own_word] |= own_bit


@inlined
def _overwrite(latent: Latent, source: State, target: State) -> None:
    target.parameters.dimensions = source.parameters.dimensions
    target.parameters.rho = source.parameters.rho
    target.parameters.beta = source.parameters.beta
    target.parameters.epsilon = source.parameters.epsilon
    target.parameters.fade = source.parameters.fade
    for action in members(latent.moved):
        target.last[action] = source.last[action]
        for dimension in range(source.parameters.dimensions):
            target.position[dimension, action] = source.position[dimension, action]
    for action in members(latent.changed):
        copy(source.descendants[action], target.descendants[action])
        copy(source.ancestors[action], target.ancestors[action])
    for word in range(len(latent.moved)):
        latent.moved[word] = latent.changed[word] = 0
