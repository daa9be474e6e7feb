"""A plan shadows the model, earns its place, and loses it."""

import random
import time
from functools import partial

import pytest

import bpop
from executors.history.trust import Standing
from tests.executors.proxy.shop import PLAN, WRITES, careful, proxied
from tests.executors.proxy.test_answering import Chat


def converse(url, folder, request="Refund order A-17"):
    """Whether the proxy took the first turn. Returns once the outcome is on record."""
    chat, evidence = Chat(request), folder / "runs/proxy.jsonl"
    size, acted = evidence.stat().st_size, chat.turn(url) is not None
    while chat.body["messages"][-1]["role"] == "tool":
        chat.turn(url)
    deadline = time.monotonic() + 30
    while evidence.stat().st_size == size:
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return acted, chat


def test_by_default_a_plan_only_shadows(tmp_path, cli):
    with proxied(tmp_path, record=tmp_path / "recorded.jsonl") as (url, provider):
        acted, chat = converse(url, tmp_path)
        assert (acted, chat.shop.writes, provider.turns) == (False, WRITES, 6)
        converse(url, tmp_path, "Refund order L-17")
        provider.think = partial(careful, refunds=False)
        converse(url, tmp_path)
        for _ in range(2):
            converse(url, tmp_path, "Cancel order B-17")
    for sources in (["runs"], ["recorded.jsonl"], ["runs", "recorded.jsonl"]):
        summary = cli("runs", *sources, "--json").json
        (shadow,) = (plan["shadow"] for plan in summary["plans"])
        assert [shadow[key] for key in ("cases", "same", "handed_back", "would_spare")] == [
            3,
            1,
            1,
            5,
        ]
        assert ["would call refund(" in own["reason"] for own in shadow["disagreements"]] == [True]
        assert summary["recurring"] == [{"runs": 2, "example": "Cancel order B-17"}]
    assert "1 different" in cli("runs", "runs", "--html", "runs.html").out


def test_a_plan_is_promoted_audited_and_sent_back_when_the_policy_changes(tmp_path, cli):
    with proxied(tmp_path, risk=0.3, audit=0.25) as (url, provider):
        acted = [converse(url, tmp_path)[0] for _ in range(14)]
        assert acted == [False] * 10 + [True, True, True, False]
        provider.think = partial(careful, refunds=False)
        assert [converse(url, tmp_path)[0] for _ in range(14)] == [True] * 3 + [False] * 11
    with proxied(tmp_path, trust=["refunds"]) as (url, _):  # a restart does not forget it
        assert not converse(url, tmp_path)[0]
    (plan,) = cli("runs", "runs", "--json").json["plans"]
    assert (plan["alone"], plan["turns_spared"], plan["shadow"]["demoted"]) == (6, 18, True)


def test_a_longer_conversation_replaces_its_beginning_and_a_dropped_one_is_kept(tmp_path):
    def think(history):
        return (
            "Done."
            if len(history.calls) == len(history.said)
            else [("get_order", {"order": history.said[-1]})]
        )

    with proxied(tmp_path, think, record=tmp_path / "recorded.jsonl") as (url, _):
        _, chat = converse(url, tmp_path, "A-1")
        chat.body["messages"].append({"role": "user", "content": "A-2"})
        chat.turn(url), chat.turn(url)
        chat.body["messages"].append({"role": "user", "content": "A-3"})
        chat.turn(url)
    runs = [
        (run.status, run.request, len(run.calls))
        for run in bpop.read_traces(tmp_path / "recorded.jsonl")
    ]
    assert runs == [("success", "A-1\nA-2", 2), ("unfinished", "A-1\nA-2\nA-3", 2)]


def promoted(rng, rate, risk, cases):
    standing = Standing()
    for _ in range(cases):
        standing.add({"verdict": "different" if rng.random() < rate else "same", "audit": False})
        if standing.is_below(risk):
            return True
    return False


@pytest.mark.parametrize("risk", [0.05, 0.2])
def test_looking_after_every_case_promotes_few_plans_that_differ_too_often(risk):
    rng = random.Random(0)
    assert sum(promoted(rng, risk * 1.01, risk, 300) for _ in range(600)) <= 30
    assert sum(promoted(rng, risk / 10, risk, 300) for _ in range(50)) >= 45


def test_a_model_that_now_refuses_sends_a_named_plan_back(tmp_path):
    def refusing(history):
        return "Refunds are suspended." if history.calls else [("get_order", {"order": "A-17"})]

    plan = PLAN.replace("write.close(order=slot.order)", "")
    with proxied(tmp_path, refusing, plan, trust=["all"], audit=0.5) as (url, _):
        assert [converse(url, tmp_path)[0] for _ in range(7)] == [True] + [False] * 6


def test_a_conversation_that_is_sent_again_counts_once():
    standing = Standing()
    for _ in range(100):
        standing.add({"verdict": "same", "audit": False, "case": "one"})
    assert standing.compared == 1
