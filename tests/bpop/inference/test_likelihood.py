import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop.inference.jit import kernel
from bpop.inference.latent import reference
from bpop.inference.latent.choices import steps_of
from bpop.inference.latent.likelihood import log_ratio, new_likelihood, order_log_likelihood, settle
from bpop.inference.latent.metropolis import conclude, refresh
from bpop.inference.latent.positions import Point, keep, new_latent, relate, relate_all
from bpop.order import PartialOrder
from bpop.traces.log import Log
from bpop.traces.synthetic import random_order, random_run
from harness.baselines import queue_jump

GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())["likelihoods"]


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_golden_values(case):
    actions, beta, epsilon = range(case["actions"]), case["beta"], case["epsilon"]
    order = PartialOrder.from_edges(case["edges"], actions)
    logs = [Log.of([run], actions) for run in case["traces"]]
    expected = pytest.approx(case["frontier_softmax"], abs=1e-9, rel=0)
    assert [order_log_likelihood(steps_of(log), order, beta, epsilon) for log in logs] == expected
    assert [
        reference.log_likelihood(order.closure, r, beta, epsilon) for r in case["traces"]
    ] == expected
    if "queue_jump" in case:
        found = [queue_jump.order_log_likelihood(log, order, epsilon, 5000) for log in logs]
        assert found == pytest.approx(case["queue_jump"], abs=1e-9, rel=0)


@kernel
def start(latent, likelihood):
    relate_all(latent)
    keep(latent)
    return refresh(latent, likelihood)


@kernel
def move(latent, likelihood, action, accepted):
    relate(latent, action)
    change = log_ratio(likelihood, latent)
    settle(likelihood, latent.changed, accepted)
    conclude(latent, accepted)
    return change


@given(st.sampled_from([2, 9, 64, 70]), st.sampled_from([0.0, 1.3, 12.0]), st.integers(0, 999))
def test_updates_agree_with_the_reference(size, beta, seed):
    """Through accepted and rejected moves, on noisy, partial and repeated runs."""
    rng = np.random.default_rng(seed)
    order = random_order(size, 0.2, rng)
    runs = [[a for a in random_run(order, rng, 0.1) if rng.random() < 0.8] for _ in range(2)]
    log = Log.of([*runs, runs[0]], order.actions)

    def fit(position):
        closure = reference.State(position.T, 0, beta).closure
        return log.weights @ [reference.log_likelihood(closure, r, beta, 0.03) for r in log.orders]

    position = rng.standard_normal((2, size))
    latent, likelihood = new_latent(Point(position, 0.5, beta, 0.03)), new_likelihood(steps_of(log))
    current = start(latent, likelihood)
    assert current == pytest.approx(fit(position), abs=1e-8)
    for action in rng.integers(size, size=6):
        trial, accepted = position.copy(), bool(rng.integers(2))
        trial[:, action] = latent.trial.position[:2, action] = rng.standard_normal(2)
        proposed = current + move(latent, likelihood, action, accepted)
        assert proposed == pytest.approx(fit(trial), abs=1e-6)
        position, current = (trial, proposed) if accepted else (position, current)
