"""The model and the paper's sampler in plain NumPy: the tests' oracle and the benchmark's baseline.

It shares no code with the compiled samplers, and is written to be checked by eye.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bpop.order import Relation


class State(NamedTuple):
    position: np.ndarray  # [action, dimension]
    rho: float
    beta: float

    @property
    def closure(self) -> Relation:
        return np.asarray((self.position[:, None] > self.position[None]).all(axis=2))


def log_likelihood(closure: Relation, run: Sequence[int], beta: float, epsilon: float) -> float:
    total = 0.0
    for step in range(len(run)):
        remaining = closure[np.ix_(run[step:], run[step:])]
        weights = ~remaining.any(axis=0) * (1.0 + remaining.sum(axis=1)) ** beta
        total += math.log((1 - epsilon) * weights[0] / weights.sum() + epsilon / len(remaining))
    return total


def chain(
    size: int, runs: Sequence[Sequence[int]], epsilon: float, rng: Generator
) -> Iterator[tuple[State, float]]:
    """The state and its log-likelihood after each iteration, without end."""

    def fit(state: State) -> float:
        closure = state.closure
        return sum(log_likelihood(closure, run, state.beta, epsilon) for run in runs)

    moves = (_walk_action, _scale_rho, _scale_beta, _jump_dimension)
    weights = np.array([size, 2, 2, max(3, size)])
    state = State(rng.standard_normal((size, 3)), rho=0.5, beta=2.0)
    current = fit(state)
    while True:
        for move in rng.choice(len(moves), 500, p=weights / weights.sum()):
            trial, log_ratio = moves[move](state, rng)
            proposed = fit(trial) if log_ratio > -math.inf else current
            if -rng.exponential() < log_ratio + proposed - current:
                state, current = trial, proposed
            yield state, current


def _covariance(dimensions: int, rho: float) -> np.ndarray:
    return (1 - rho) * np.eye(dimensions) + rho


def _log_prior(position: np.ndarray, rho: float) -> float:
    covariance = _covariance(position.shape[1], rho)
    quadratic = (position.T * np.linalg.solve(covariance, position.T)).sum()
    return -(quadratic + len(position) * np.linalg.slogdet(covariance).logabsdet) / 2


def _walk_action(state: State, rng: Generator) -> tuple[State, float]:
    position = state.position.copy()
    size, dimensions = position.shape
    root = np.linalg.cholesky(_covariance(dimensions, state.rho))
    position[rng.integers(size)] += root @ rng.standard_normal(dimensions)
    log_ratio = _log_prior(position, state.rho) - _log_prior(state.position, state.rho)
    return state._replace(position=position), log_ratio


def _scale_rho(state: State, rng: Generator) -> tuple[State, float]:
    factor = rng.uniform(0.5, 2)
    rho = 1 - (1 - state.rho) * factor
    if rho <= 0:
        return state, -math.inf
    log_ratio = _log_prior(state.position, rho) - _log_prior(state.position, state.rho)
    return state._replace(rho=rho), log_ratio - math.log(factor)


def _scale_beta(state: State, rng: Generator) -> tuple[State, float]:
    beta = state.beta * math.exp(rng.normal(0, 0.1))
    return state._replace(beta=beta), 2 * math.log(beta / state.beta) - (beta - state.beta)


def _jump_dimension(state: State, rng: Generator) -> tuple[State, float]:
    size, dimensions = state.position.shape
    if dimensions == 1 or rng.random() < 0.5:
        pull = np.linalg.solve(_covariance(dimensions, state.rho), np.full(dimensions, state.rho))
        column = rng.normal(state.position @ pull, math.sqrt(1 - state.rho * pull.sum()), size)
        ratio = 3 / (dimensions + 1) * (0.5 if dimensions == 1 else 1)
        return state._replace(position=np.column_stack([state.position, column])), math.log(ratio)
    position = np.delete(state.position, rng.integers(dimensions), axis=1)
    ratio = dimensions / 3 * (2 if dimensions == 2 else 1)
    return state._replace(position=position), math.log(ratio)
