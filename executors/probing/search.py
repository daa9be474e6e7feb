"""Which order to try next, and what the trials so far have shown. It runs nothing itself.

What is *known* is kept apart from what is *believed*.

Known: a successful trial refutes every dependency that it reversed, and nothing else ever removes
one, so no flaky call or wrong belief can make the result unsafe. A dependency is confirmed by
two failures, or by three once the backend has shown itself flaky.

Believed: each pair is a dependency with some probability, and a failure says that one of the pairs
it reversed is, or that a call was flaky. Belief propagation over those statements only steers: a
trial reverses the least likely pairs until it has about even odds, where its outcome says most.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpop.inference.estimate import assemble, ranked
from bpop.order import PartialOrder, Relation, transitive_closure, transitive_reduction
from bpop.traces.synthetic import random_run

MAX_DRAWS = 50
HOPELESS = 20  # failures without any success
STUBBORN = 3  # failures of one order that should have worked
FLAKY = 0.05
UNLISTED, REVERSED = 0.02, 0.005  # priors for pairs that the plan leaves free, or orders otherwise
EVEN_ODDS = math.log(2)
# Where the failing call is known, a trial also tells of every call before it, so it can risk more.
SIGHTED_RISK = 2.0


class Trial(NamedTuple):
    order: Sequence[str]
    ok: bool
    failed_call: str | None = None  # the action that failed, if one did and the prober may know


class _Failure(NamedTuple):
    order: tuple[str, ...]
    pairs: NDArray[np.intp]  # those that it reversed, as flat indices
    nearest: NDArray[np.intp]  # of those, the ones that end in the failed call, if that is known


class Search:
    def __init__(self, plan: PartialOrder, certain: PartialOrder, *, verified: bool) -> None:
        """`certain` is never tested. `verified` says that a trial can fail after its last call."""
        self._plan, self._certain = plan, certain.closure
        self._possible = ~certain.closure.T & ~np.eye(len(plan.actions), dtype=bool)
        self._failures: list[_Failure] = []
        self._worked: list[tuple[str, ...]] = []
        self._restored = np.zeros_like(self._possible)
        self._passed = np.zeros_like(self._possible)  # reversed, and the call worked all the same
        self._passed_discount = 0.3 if verified else 0.01
        self._sighted = False
        self.trials = 0

    @property
    def successes(self) -> int:
        return len(self._worked)

    def observe(self, trial: Trial) -> None:
        self.trials += 1
        suspects = self._reversed_by(trial.order)
        if trial.ok:
            self._worked.append(tuple(trial.order))
            self._possible &= ~suspects
            return
        pairs = nearest = np.flatnonzero(suspects)
        if trial.failed_call is not None:
            self._sighted = True
            *worked, failed = (
                self._plan.index[action]
                for action in trial.order[: trial.order.index(trial.failed_call) + 1]
            )
            self._passed[:, worked] |= suspects[:, worked]
            nearest = pairs[pairs % len(suspects) == failed]
        self._failures.append(_Failure(tuple(trial.order), pairs, nearest))
        if self._puzzles().count(tuple(trial.order)) >= STUBBORN:
            self._restore(trial)

    @property
    def confirmed(self) -> Relation:
        """The pairs that failed when reversed alone, and again where no other such pair was."""
        failures = self._live_failures()
        alone, blamed = np.zeros((2, self._possible.size), dtype=int)
        for pairs in failures:
            alone[pairs] += len(pairs) == 1
        for pairs in failures:
            culprits = pairs[alone[pairs] > 0]
            blamed[culprits] += len(culprits) == 1
        # Has a call ever failed with all that it could depend on done?
        wary = not all(self._possible.flat[nearest].any() for *_, nearest in self._failures)
        proven = (alone >= 1 + wary) & (blamed >= 2 + wary)
        return proven.reshape(self._possible.shape) | self._restored

    @property
    def finished(self) -> bool:
        """Whether every edge that is left is certain or confirmed."""
        settled = self._certain | self.confirmed
        doubtful = transitive_reduction(self._possible) & ~settled
        return self.successes > 0 and not doubtful.any() and not self._puzzles()

    def order(self) -> PartialOrder:
        """The plan less what is refuted, plus the suspects of failures that it cannot explain."""
        if not self.successes:
            return self._plan
        kept = (self._plan.closure | self._certain) & self._possible
        for pairs in [pairs for pairs in self._live_failures() if not kept.flat[pairs].any()]:
            kept.flat[pairs] = True
        return PartialOrder.from_relation(self._plan.actions, kept)

    def propose(self, under_way: Iterable[Sequence[str]] = ()) -> list[str] | None:
        """The next order to try, or None if there is none worth trying beside those `under_way`."""
        rng, others = np.random.default_rng(self.trials), list(under_way)
        if not self.successes:
            return None if others or self.trials >= HOPELESS else self._likeliest_to_work(rng)
        if puzzles := self._puzzles():
            return None if others else list(puzzles[0])
        open_pairs = self._possible & ~self._certain & ~self.confirmed
        for order in others:
            open_pairs &= ~self._reversed_by(order)
        risk = -np.log1p(-self._beliefs()) * rng.uniform(1, 1.05, open_pairs.shape)
        if (trial := self._reverse_greedily(open_pairs, risk)) is None:
            return None
        return PartialOrder(self._plan.actions, trial).linear_extension()

    def spot_check(self) -> list[str] | None:
        """An order that the plan now allows and no trial has passed, drawn at random.

        Pairs cannot say "either of two", so such a need shows only in an order like this.
        """
        rng, order = np.random.default_rng(self.trials), self.order()
        drawn = (random_run(order, rng) for _ in range(MAX_DRAWS))
        return next((list(run) for run in drawn if run not in self._worked), None)

    def _puzzles(self) -> list[tuple[str, ...]]:
        """The failed orders that the plan now allows. Each is tried again, in case of bad luck."""
        return [
            order
            for order, pairs, _ in self._failures
            if self._worked and not self._possible.flat[pairs].any()
            if order not in self._worked and not self._reversed_by(order).any()
        ]

    def _restore(self, trial: Trial) -> None:
        """No one pair explains `trial`, as when a call needs either of two. Follow what worked."""
        everything = ~np.eye(len(self._possible), dtype=bool)
        kept = [order for order in self._worked if not self._reversed_by(order).any()]
        differing = [
            self._reversed_by(trial.order, everything) & ~self._reversed_by(o, everything)
            for o in kept
        ]
        at_fault = np.array([action == trial.failed_call for action in self._plan.actions])
        self._restored |= min(
            (d & at_fault if (d & at_fault).any() else d for d in differing), key=np.sum
        )
        self._certain = transitive_closure(self._certain | self._restored)
        self._possible = transitive_closure(self._possible | self._restored)

    def _reverse_greedily(self, open_pairs: Relation, risk: NDArray[np.float64]) -> Relation | None:
        """Turn cover edges round, safest first. Turning one can never close a cycle."""
        order, identity = self._possible.copy(), np.eye(len(risk), dtype=bool)
        budget = SIGHTED_RISK if self._sighted else EVEN_ODDS
        spent = np.zeros(len(risk))  # by the action that would fail
        while True:
            choices = transitive_reduction(order) & open_pairs
            if spent.any():
                choices &= (spent + risk <= EVEN_ODDS) & (spent.sum() + risk <= budget)
            if not choices.any():
                return order if spent.any() else None
            before, after = divmod(int(np.where(choices, risk, np.inf).argmin()), len(risk))
            spent[after] += risk[before, after]
            order[before, after] = False
            order |= np.outer((order | identity)[:, after], (order | identity)[before])

    def _likeliest_to_work(self, rng: np.random.Generator) -> list[str]:
        beliefs = self._beliefs() * rng.uniform(1, 1.05, self._possible.shape) + 2 * self._certain
        pairs = ranked(beliefs > beliefs.T, beliefs - beliefs.T)
        return assemble(self._plan.actions, pairs).linear_extension()

    def _beliefs(self) -> NDArray[np.float64]:
        failures = [pairs for pairs in self._live_failures() if len(pairs)]
        listed = self._plan.closure & ~self._certain
        found = len({int(pairs[0]) for pairs in failures if len(pairs) == 1})
        cleared = (listed & (~self._possible | self._passed)).sum()
        density = (found + 2) / (found + cleared + 10)
        prior = np.where(listed, density, np.where(self._plan.closure.T, REVERSED, UNLISTED))
        prior = np.where(self._passed, prior * self._passed_discount, prior).ravel()

        log_odds = np.log(prior / (1 - prior))
        messages = [np.zeros(len(pairs)) for pairs in failures]
        for _ in range(8):
            for pairs, message in zip(failures, messages, strict=True):
                log_odds[pairs] -= message
                log_innocent = -np.logaddexp(0, log_odds[pairs])
                message[:] = -np.log1p(-(1 - FLAKY) * np.exp(log_innocent.sum() - log_innocent))
                log_odds[pairs] += message
        beliefs = 1 / (1 + np.exp(-np.minimum(log_odds, 20)))
        return beliefs.reshape(listed.shape) * self._possible

    def _live_failures(self) -> list[NDArray[np.intp]]:
        """Each failure's unrefuted suspects. A call can also fail for an earlier call's mistake."""
        possible = self._possible.ravel()
        return [
            nearest[possible[nearest]] if possible[nearest].any() else pairs[possible[pairs]]
            for _, pairs, nearest in self._failures
        ]

    def _reversed_by(self, order: Sequence[str], among: Relation | None = None) -> Relation:
        position = np.argsort([self._plan.index[action] for action in order])
        return (position[:, None] > position) & (self._possible if among is None else among)
