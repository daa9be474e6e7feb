"""A cheap guess at a move's effect on the likelihood, to reject most moves without computing it.

`worth[i, j]` is what the relation "i precedes j" adds to the log-likelihood, learned in warm-up.
A move is first accepted on the guess, and then on the truth less the guess. The guess changes sign
when the move is reversed, so the two stages leave the posterior exact however poor it is (delayed
acceptance: Christen and Fox, 2005).
"""

import math

import numpy as np

from bpop.inference.bits import WORD, Floats, members, popcount
from bpop.inference.jit import compiled, inlined
from bpop.inference.latent.positions import Latent
from bpop.traces.log import Log

DOUBT = 1.0  # a guess is this much nearer to zero than the sum of the worths
CAP = 6.0  # so that one move in 400 gets a hearing, whatever the guess
DECISIVE = 20.0  # larger effects are all alike to the chain, and would swamp the learning
LEARNING_RATE = 0.1


def first_worth(log: Log) -> Floats:
    """Before anything is learned: a relation costs in proportion to the runs that reverse it."""
    together = log.before + log.before.T
    return -DECISIVE * log.before.T / np.where(together > 0, together, 1)


@inlined
def appraise(latent: Latent, worth: Floats) -> float:
    """The worth of the relations that the trial order gains, less that of those it loses."""
    total = 0.0
    for action in members(latent.changed):
        for word in range(len(latent.changed)):
            now = latent.trial.descendants[action, word]
            for bit in members(now ^ latent.current.descendants[action, word]):
                total += worth[action, word * WORD + bit] * _sign(now, bit)
    return total


@inlined
def guess(appraisal: float) -> float:
    return math.copysign(min(max(abs(appraisal) - DOUBT, 0.0), CAP), appraisal)


@compiled
def learn(latent: Latent, worth: Floats, appraisal: float, truth: float) -> None:
    """Spread a share of the appraisal's error over the relations that changed."""
    old, new = latent.current.descendants, latent.trial.descendants
    relations = 0
    for action in members(latent.changed):
        for word in range(len(latent.changed)):
            relations += popcount(new[action, word] ^ old[action, word])
    correction = LEARNING_RATE * (_bounded(truth) - _bounded(appraisal)) / relations
    for action in members(latent.changed):
        for word in range(len(latent.changed)):
            for bit in members(new[action, word] ^ old[action, word]):
                worth[action, word * WORD + bit] += correction * _sign(new[action, word], bit)


@inlined
def _sign(word: int, bit: int) -> int:
    return 2 * ((word >> bit) & 1) - 1


@inlined
def _bounded(effect: float) -> float:
    return min(max(effect, -DECISIVE), DECISIVE)
