"""No log makes the learner crash."""

import random

import pytest

import bpop
from bpop.learning.assessment import assess
from bpop.learning.drafts import procedures_of
from bpop.learning.options import Options
from bpop.learning.procedure import draft_of
from tests.bpop.learning.helpers import CASES, call, run

SCALARS = [
    *(None, True, False, 0, -1, 3, 2.5, 1e308, 10**30, float("nan"), float("inf")),
    *("", " ", "ok", "open", "Closed", "12", "1e5", "-0.50", "$3", "{", "{x}", "[]", '{"a": 1}'),
    *("2024-02-29", "2024-13-45", "0001-01-01", "9999-12-31T23:59:59Z", "2024-03-01 09:30:00"),
    *("ann@example.com", "ORD-17", "a1b2c3d4e5", "state: done\nid: 7", "İstanbul ß", "東京", "\0"),
    *("Friday", "3:30", "2 hours", "it's", "a long text of several words, and more"),
]
KEYS = ["id", "status", "name", "amount", "date", "items", "next_cursor", "", "a.b", "0", "token"]
TOOLS = ["get_a", "list_b", "search_c", "update_d", "send_e", "run_shell"]


def any_json(draw, depth=3):
    kind = draw.random() if depth else 0
    if kind < 0.4:
        return draw.choice(SCALARS)
    if kind < 0.7:
        return [any_json(draw, depth - 1) for _ in range(draw.randrange(4))]
    return {key: any_json(draw, depth - 1) for key in draw.sample(KEYS, draw.randrange(4))}


def varied(draw, value):
    """Mostly of the same shape, as the results of one tool are."""
    if draw.random() < 0.08:
        return any_json(draw, 2)
    if isinstance(value, dict):
        return {key: varied(draw, part) for key, part in value.items()}
    if isinstance(value, list):
        return [varied(draw, value[0]) for _ in range(draw.randrange(4))] if value else []
    alike = [own for own in SCALARS if type(own) is type(value)]
    return draw.choice([value, draw.choice(alike)])


def leaves(value):
    parts = value.values() if isinstance(value, dict) else value
    return [x for p in parts for x in leaves(p)] if isinstance(value, dict | list) else [value]


def any_log(seed):
    draw = random.Random(seed)
    steps = [
        (draw.choice(TOOLS), draw.sample(KEYS, draw.randrange(3)), any_json(draw))
        for _ in range(draw.randint(1, 5))
    ]
    worded, runs = draw.random() < 0.6, []
    for _ in range(draw.choice([1, 2, 4, 8, 14])):
        seen, calls = [draw.choice(SCALARS), draw.choice(SCALARS)], []
        request = f"Handle {seen[0]} {draw.choice(['by', 'by', 'and'])} {seen[1]}"
        for tool, names, result in steps:
            for _ in range(draw.choice([1, 1, 1, 1, 0, 3])):
                params = {name: draw.choice([*seen, any_json(draw, 1)]) for name in names}
                calls.append(call(tool, own := varied(draw, result)) | {"params": params})
                seen += leaves(own)
        now = draw.choice([None, "2024-03-01T09:00:00"])
        told = {"request": request, "now": now} if worded else {}
        runs.append({"calls": calls, "success": draw.random() < 0.9, **told})
    return runs


def learned(runs, field):
    traces, options = bpop.read_traces(runs), Options()
    groups = procedures_of(traces, options, field).found
    return [draft_of(own) for own in assess(traces, options, groups, field)[0].values()]


@pytest.mark.parametrize("seed", range(60))
def test_random_results_give_a_plan_that_loads_or_a_message(seed, tmp_path):
    runs = any_log(seed)
    try:
        plans = learned(runs, "auto" if seed % 4 == 0 else None)
    except bpop.InputError as error:
        assert any(why in str(error).lower() for why in ("no ", "nothing recurs", "too rare"))
        return
    for plan in plans:
        plan.save(tmp_path / "plan.json")
        assert bpop.Plan.load(tmp_path / "plan.json").actions == plan.actions


@pytest.mark.parametrize("path", sorted((CASES / "logs/crashes").iterdir()), ids=lambda p: p.stem)
def test_the_shapes_of_real_logs_that_once_crashed(path, cli):
    assert cli("infer", path, "--out", "p", "--iterations", 400).code == 0
    assert bpop.Plan.load("p/plan.json").actions


def test_bare_names_with_gaps_give_the_papers_posterior_and_a_plan_that_runs():
    runs = ["abcde", "acbde", "abde", "acde", "abce"]
    posterior = bpop.infer([list(own) for own in runs], iterations=2_000)
    assert "beta" in posterior.plan().diagnostics["variables"]
    assert (posterior.plan().rules, posterior.plan().format) == ({}, 1)
    status, made = run(posterior.plan())
    assert (status, sorted(made)) == ("success", [(name,) for name in "abcde"])
