import json
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import bpop
from bpop.inference.chain import Problem, advance, new_chain
from bpop.inference.checkpoint import load_checkpoint, save_checkpoint
from bpop.inference.diagnostics import diagnose
from bpop.inference.latent import reference
from bpop.inference.latent.metropolis import VARIABLES
from bpop.inference.metrics import score
from bpop.inference.sampling import begin, finish, proceed, run_on, sample
from bpop.inference.settings import SAMPLERS, Settings
from bpop.plan.model import Knowledge
from bpop.plan.terms import Rule
from bpop.traces.log import Log
from bpop.traces.synthetic import random_order, random_run
from harness.datasets import load_scenario
from harness.datasets.protocols import TraceSet

GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())["posteriors"]
LOG = Log.of(["abcde", "acbde", "abdce", "acbe"])


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_golden_posteriors(case, sampler):
    log = Log.of(case["traces"], range(case["actions"]))
    settings = Settings(sampler=sampler, epsilon=case["epsilon"], iterations=2_000_000, chains=8)
    posterior = sample(log, settings)
    dimensions = posterior.draws["dimensions"]
    assert posterior.precedence == pytest.approx(np.array(case["precedence"]), abs=0.02)
    assert dimensions.mean() == pytest.approx(case["mean_K"], abs=0.02)
    assert (dimensions == 1).mean() == pytest.approx(case["P_K_is_1"], abs=0.02)
    assert posterior.draws["beta"].mean() == pytest.approx(case["mean_beta"], abs=0.03)


def test_the_reference_sampler_has_the_golden_prior():
    states = [s for s, _ in islice(reference.chain(4, [], 0.01, np.random.default_rng(0)), 60_000)]
    assert np.mean([s.closure.sum() / 12 for s in states]) == pytest.approx(0.2925, abs=0.03)
    assert np.mean([s.position.shape[1] == 1 for s in states]) == pytest.approx(0.157, abs=0.02)


@pytest.mark.parametrize("options", [{}, {"dimensions": 2}, {"utility": "uniform"}])
def test_both_samplers_agree_on_parallel_branches(options):
    """Large enough for the screen and the swap of branches to matter."""
    log = Log.of(["abcdef", "cdabef", "eacfbd", "cefadb"])
    tuned, paper = (
        sample(log, Settings(sampler=sampler, iterations=2_000_000, **options))
        for sampler in SAMPLERS
    )
    assert tuned.precedence == pytest.approx(paper.precedence, abs=0.03)
    assert tuned.draws["epsilon"].mean() == pytest.approx(paper.draws["epsilon"].mean(), abs=0.005)
    assert (np.ptp(tuned.draws["dimensions"]) == 0) == ("dimensions" in options)
    assert (tuned.draws["beta"] == 0).all() == ("utility" in options)


def test_inferred_noise_is_calibrated():
    """Simulation-based calibration: a true ε drawn from the prior has a uniform posterior rank."""
    from scipy.stats import kstest

    rng, ranks, errors = np.random.default_rng(0), [], []
    for seed in range(100):
        rho, beta, epsilon = rng.random(), rng.gamma(2), rng.beta(1, 19)
        dimensions = next(k for k in rng.poisson(3, 20) if k)
        position = rho**0.5 * rng.normal(size=(5, 1)) + (1 - rho) ** 0.5 * rng.normal(
            size=(5, dimensions)
        )
        closure = reference.State(position, rho, beta).closure
        runs = [_run_of_the_model(closure, beta, epsilon, rng) for _ in range(40)]
        posterior = sample(
            Log.of(runs, range(5)), Settings(iterations=100_000, chains=1, seed=seed)
        )
        ranks.append((posterior.draws["epsilon"] < epsilon).mean())
        errors.append((posterior.draws["epsilon"].mean() - epsilon, 0.05 - epsilon))
    assert kstest(ranks, "uniform").pvalue > 0.01
    posterior_error, prior_error = np.square(errors).mean(axis=0)
    assert posterior_error < 0.7 * prior_error  # the prior alone would be calibrated too


def _run_of_the_model(closure, beta, epsilon, rng):
    remaining, run = list(range(len(closure))), []
    while remaining:
        among = closure[np.ix_(remaining, remaining)]
        weights = ~among.any(axis=0) * (1.0 + among.sum(axis=1)) ** beta
        chances = (1 - epsilon) * weights / weights.sum() + epsilon / len(remaining)
        run.append(remaining.pop(rng.choice(len(remaining), p=chances)))
    return run


@pytest.mark.parametrize("sampler", [*SAMPLERS, "graph"])
def test_a_chain_is_the_same_however_it_is_divided(sampler, monkeypatch):
    monkeypatch.setattr("bpop.inference.chain.MAX_DRAWS", 20)  # so that history is thinned too
    problem = Problem(LOG, Settings(sampler=sampler))
    pieces = first = new_chain(problem, 0)
    for sweeps in (1, 12, 7, 3, 60, 17):
        pieces = advance(problem, pieces, sweeps, 40)
    whole = advance(problem, first, 100, 40)
    np.testing.assert_equal(vars(pieces), vars(whole))
    assert len(whole.history.values) == 13


def test_nothing_adapts_after_warm_up():
    problem = Problem(LOG, Settings())
    cold = new_chain(problem, 0)
    warm = advance(problem, cold, 50, 50)
    assert not np.array_equal(warm.tuning[0], cold.tuning[0])
    np.testing.assert_equal(advance(problem, warm, 50, 50).tuning, warm.tuning)


@pytest.mark.parametrize("sampler", [*SAMPLERS, "graph"])
def test_checkpoints_and_threads_change_nothing(sampler, tmp_path):
    problem = Problem(LOG, Settings(sampler=sampler, iterations=20_000))
    sampling = begin(problem)
    while not (sampling := proceed(problem, sampling)).stopped:
        save_checkpoint(sampling, tmp_path / "checkpoint.npz")
        sampling = load_checkpoint(tmp_path / "checkpoint.npz")
    assert np.array_equal(finish(problem, sampling).history, sample(LOG, problem.settings).history)


def test_epigenomics_converges_and_two_seeds_agree():
    traces = TraceSet(load_scenario("epigenomics"), "wfcommons", 0, target=0.95)
    one, two = (sample(traces.log, Settings(epsilon=0.01, seed=s, seconds=300)) for s in (0, 1))
    assert one.diagnostics.stopped == two.diagnostics.stopped == "converged"
    assert np.abs(one.precedence - two.precedence).max() < 0.2
    assert score(one.order("threshold"), traces.scenario.truth, traces.log).f1 > 0.85


def test_running_out_of_time_is_said_plainly():
    rng = np.random.default_rng(0)
    order = random_order(80, 0.05, rng)
    posterior = bpop.infer([random_run(order, rng) for _ in range(10)], seconds=0.2)
    diagnostics = posterior.plan().diagnostics
    assert (diagnostics["converged"], diagnostics["stopped"]) == (False, "time")
    assert diagnostics["verdict"].startswith("NOT converged when the time budget ended")


def test_ctrl_c_returns_what_there_is():
    def interrupt(_):
        raise KeyboardInterrupt

    posterior = sample(LOG, Settings(), interrupt)
    assert (posterior.diagnostics.converged, posterior.diagnostics.stopped) == (
        False,
        "interrupted",
    )
    assert posterior.order().precedes("a", "e")


def test_chains_that_differ_on_one_pair_have_not_converged():
    values = np.random.default_rng(0).normal(size=(4, 1000, 6))
    orders = np.zeros((4, 1000, 2, 1), dtype=np.int64)
    assert diagnose(values, orders, stopped="time", iterations=1, seconds=1).converged
    orders[0, :, 0] = 0b10
    assert not diagnose(values, orders, stopped="time", iterations=1, seconds=1).converged


def test_a_posterior_saves_loads_and_converts(tmp_path):
    from arviz_stats.base import array_stats

    posterior = bpop.infer([list("abc"), list("acb")], pin=[("b", "c")])
    posterior.save(tmp_path / "p.npz")
    assert bpop.Posterior.load(tmp_path / "p.npz").plan() == posterior.plan()
    group = posterior.to_arviz(pairs=True).posterior
    assert group.precedes.sel(before="a", after="b").mean() == posterior.precedence[0, 1]
    assert array_stats.rhat(group.beta.values) == posterior.diagnostics.variables["beta"]["rhat"]


@pytest.mark.parametrize(
    "options", [{"epsilon": 0}, {"epsilon": "x"}, {"chains": 0}, {"sampler": "nuts"}, {"seed": -1}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(bpop.InputError, match=next(iter(options))):
        bpop.infer([["a"]], **options)


def test_too_many_actions_are_refused():
    with pytest.raises(bpop.InputError, match="1,001 actions"):
        bpop.infer([[f"a{n}" for n in range(1001)]])


def test_jammed_chains_warm_up_again_from_the_fewest_dimensions_that_fit():
    problem = Problem(LOG, Settings(iterations=4000))
    sampling = begin(problem)
    while not sampling.stopped:
        sampling = proceed(problem, sampling)
    for chain, dimensions, misfit in zip(sampling.chains, (3, 1, 2, 3), (0, 99, 0, 0), strict=True):
        chain.history.values[:, VARIABLES.index("dimensions")] = dimensions
        chain.history.values[:, VARIABLES.index("log_likelihood")] -= misfit

    again = run_on(problem, sampling, 100_000)
    assert all(chain.point is sampling.chains[2].point for chain in again.chains)
    assert [chain.random for chain in again.chains] == [chain.random for chain in sampling.chains]
    assert sampling.sweeps < again.warm_up < again.milestone

    short = run_on(problem, sampling, 4400)  # too near the cap for that
    assert (short.warm_up, short.milestone, short.stopped) == (sampling.warm_up, 44, None)
    assert run_on(problem, sampling, 4000) is sampling


def test_synthetic_runs_follow_their_weights():
    order, rng = bpop.PartialOrder.from_edges([("a", "b")], "abc"), np.random.default_rng(0)
    runs = [random_run(order, rng, beta=2, habit=np.array([1, 1, 2])) for _ in range(2000)]
    assert np.mean([run[0] == "a" for run in runs]) == pytest.approx(4 / (4 + 2), abs=0.03)
    assert all(map(order.admits, runs))


def test_steps_that_never_meet_are_not_ordered_where_rules_choose_among_them():
    posterior = sample(Log.of(["ab", "ac"] * 5), Settings(sampler="graph"))
    assert posterior.order(alpha=0.05).edges != [("a", "b"), ("a", "c")]
    deciding = replace(posterior, knowledge=Knowledge(rules={"b": Rule(ends=True)}))
    assert deciding.order(alpha=0.05).edges == [("a", "b"), ("a", "c")]
