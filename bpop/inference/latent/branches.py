"""A block move: two parallel branches trade places.

Workflows repeat a pipeline over many inputs. Which branch lies next to which decides what doubtful
relations are possible, and moving one action at a time a branch can hardly pass another.
"""

import math

from numpy.random import Generator

from bpop.inference.bits import WORD, members
from bpop.inference.jit import compiled, inlined
from bpop.inference.latent.moves import IMPOSSIBLE, pick
from bpop.inference.latent.positions import Latent, State, height, relate, size_of


@compiled
def swap_branches(latent: Latent, rng: Generator) -> float:
    """Pick two actions, and exchange the positions of their branches, matched from the top down.

    The prior treats all actions alike, so the ratio is 1 wherever the same pick would undo it.
    """
    current, trial = latent.current, latent.trial
    one, other = pick(rng, size_of(latent)), pick(rng, size_of(latent))
    if _branch(current, one, other, one >> 6) >> (one & 63) & 1 == 0:
        return IMPOSSIBLE  # they are related, so not on parallel branches
    left, right = _next(current, one, other, math.inf), _next(current, other, one, math.inf)
    while left >= 0 and right >= 0:
        for dimension in range(current.parameters.dimensions):
            trial.position[dimension, left] = current.position[dimension, right]
            trial.position[dimension, right] = current.position[dimension, left]
        relate(latent, left)
        relate(latent, right)
        left = _next(current, one, other, height(current, left))
        right = _next(current, other, one, height(current, right))
    for word in range(len(latent.everyone)):
        for mine, theirs in ((one, other), (other, one)):
            if _branch(trial, mine, theirs, word) != _branch(current, mine, theirs, word):
                return IMPOSSIBLE
    return 0.0 if left == right else IMPOSSIBLE  # equal only if both branches ran out


@inlined
def _branch(state: State, mine: int, theirs: int, word: int) -> int:
    """One word of the set of actions that are related to `mine`, or are it, and not to `theirs`."""
    return _kin(state, mine, word) & ~_kin(state, theirs, word)


@inlined
def _kin(state: State, action: int, word: int) -> int:
    itself = 1 << (action & 63) if word == action >> 6 else 0
    return state.descendants[action, word] | state.ancestors[action, word] | itself


@inlined
def _next(state: State, mine: int, theirs: int, ceiling: float) -> int:
    """The highest action of a branch that is below `ceiling`, or -1."""
    found, highest = -1, -math.inf
    for word in range(state.descendants.shape[1]):
        for bit in members(_branch(state, mine, theirs, word)):
            if highest < height(state, word * WORD + bit) < ceiling:
                found = word * WORD + bit
                highest = height(state, found)
    return found
