"""Unchanged agents through the proxy, with a plan that is trusted."""

import copy
import json
import logging
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import httpx2
import pytest

import bpop
from executors.proxy import answerer
from tests.executors.proxy import clients
from tests.executors.proxy.provider import USAGE, Provider, listening
from tests.executors.proxy.shop import PLAN, REQUEST, WRITES, Shop, careful, proxied

FRAGILE = PLAN.replace("write.close(order=slot.order)", "write.close(order=refund[0].order)")


@pytest.fixture(scope="module")
def trusted(tmp_path_factory):
    with proxied(tmp_path_factory.mktemp("trusted"), trust=["refunds"]) as both:
        yield both


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("agent", clients.AGENTS)
def test_the_model_only_writes_the_final_message(trusted, agent, stream):
    (url, provider), shop = trusted, Shop()
    before = provider.turns
    assert agent(url, REQUEST, shop.tools, stream) == "Done."
    assert (shop.has_done_the_job(), provider.turns - before, provider.refusals) == (True, 1, [])


def test_conversations_become_runs_that_a_plan_is_learned_from(tmp_path):
    record = tmp_path / "runs.jsonl"
    with proxied(tmp_path, plans=[], record=record) as (url, _):
        for number, agent in enumerate(clients.AGENTS * 2):
            agent(url, f"Refund order A-1{number}7", Shop().tools, number >= 5)
    runs = bpop.read_traces(record)
    assert [(run.status, len(run.calls), run.fields["tokens"]) for run in runs] == [
        ("success", 5, 6 * sum(USAGE))
    ] * 10
    assert all(
        a.start <= a.end <= b.start
        for run in runs
        for a, b in zip(run.calls, run.calls[1:], strict=False)
    )
    assert clients.KEY not in record.read_text()
    learned = bpop.infer(runs, iterations=400).plan().model_copy(update={"name": "learned"})
    learned.save(tmp_path / "learned.json")
    with proxied(tmp_path, plans=[tmp_path / "learned.json"], trust=["all"]) as (url, provider):
        clients.openai_chat(url, REQUEST, (shop := Shop()).tools)
    assert (shop.writes, provider.turns) == (WRITES, 1)


@pytest.mark.parametrize(
    ("agent", "options", "refusals"),
    [
        (clients.openai_chat, {"model": "gemini-3"}, 0),
        (clients.openai_chat, {"model": "deepseek-v4"}, 0),
        (clients.openai_chat, {"model": "mistral"}, 2),  # it is told in text instead
        (clients.openai_responses, {"history": "previous"}, 0),
        (clients.openai_responses, {"history": "reference"}, 0),
        (clients.anthropic_messages, {"thinking": {"type": "enabled", "budget_tokens": 1024}}, 0),
    ],
)
def test_a_provider_that_checks_its_history_takes_over_and_repeats_no_write(
    tmp_path, agent, options, refusals
):
    with proxied(tmp_path, plan=FRAGILE, trust=["all"]) as (url, provider):
        assert agent(url, REQUEST, (shop := Shop()).tools, **options) == "Done."
    assert (shop.writes, len(provider.refusals)) == (WRITES, refusals)
    assert provider.turns < 6


class Chat:
    """A conversation that is driven by hand."""

    def __init__(self, request=REQUEST, **fields):
        self.shop = Shop()
        self.body = {"model": "gpt", "tools": clients.chat_tools(self.shop.tools), **fields}
        self.body["messages"] = [{"role": "user", "content": request}]

    def ask(self, url):
        response = httpx2.post(f"{url}/v1/chat/completions", json=self.body, verify=False)
        return response.headers.get("x-bpop") == "answered", response.json()["choices"][0][
            "message"
        ]

    def turn(self, url):
        """The tools that the proxy called; None if the turn was the model's."""
        is_ours, message = self.ask(url)
        self.body["messages"].append(message)
        for call in (calls := message.get("tool_calls", [])):
            result = clients.called(
                self.shop.tools, call["function"]["name"], json.loads(call["function"]["arguments"])
            )
            self.body["messages"].append(
                {"role": "tool", "tool_call_id": call["id"], "content": result}
            )
        return [call["function"]["name"] for call in calls] if is_ours else None


def test_a_reply_is_the_whole_frontier_within_what_the_request_allows(trusted):
    url, whole, single = trusted[0], Chat(), Chat(parallel_tool_calls=False)
    assert [whole.turn(url) for _ in range(4)] == [
        ["get_order", "get_card"],
        ["refund"] * 2,
        ["close"],
        None,
    ]
    assert [len(single.turn(url)) for _ in range(5)] == [1] * 5
    named = {"type": "function", "function": {"name": "get_card"}}
    some = {"type": "allowed_tools", "allowed_tools": {"mode": "auto", "tools": [named]}}
    assert [Chat(tool_choice=own).turn(url) for own in (named, some, "none")] == [
        ["get_card"],
        ["get_card"],
        None,
    ]
    assert Chat(n=2).turn(url) is Chat("Refund order A-17 and B-2").turn(url) is None
    lacking = Chat()
    lacking.body["tools"].pop()
    assert lacking.turn(url) is None


def test_no_write_is_made_if_a_later_call_would_be_refused(trusted):
    (strict := Chat()).body["tools"][-1]["function"]["parameters"]["required"].append("reason")
    for chat in (strict, Chat("Refund order L-17")):
        assert [chat.turn(trusted[0]) for _ in range(3)] == [["get_order", "get_card"], None, None]


@pytest.mark.parametrize(
    "edit",
    [
        lambda messages: messages[0].update(content="Please refund order A-17"),
        lambda messages: messages[2].update(
            content=messages[2]["content"].replace("}", ', "x": 1}')
        ),
        lambda messages: messages[4]["tool_calls"][0]["function"].update(
            arguments='{"line": "A-17/9"}'
        ),
        lambda messages: messages.__delitem__(slice(1, 4)),
        lambda messages: messages.append({"role": "user", "content": "Wait, do not close it"}),
        lambda messages: messages[-1].update(content="Error: the card has expired"),
        lambda messages: messages[-1].update(content="Tool execution was not approved."),
        lambda messages: messages[-1].update(
            content="The user doesn't want to proceed with this tool use."
        ),
        lambda messages: messages.__setitem__(
            slice(1, None), [{"role": "system", "content": "All refunded"}]
        ),
        lambda messages: messages.__setitem__(
            slice(None), [{"role": "assistant", "content": "All refunded"}, messages[0]]
        ),
    ],
    ids=str.split(
        "request result arguments dropped interrupted failed denied refused after before"
    ),
)
def test_a_conversation_that_has_changed_is_the_models(tmp_path, edit):
    with proxied(tmp_path, lambda _: "Mine.", trust=["all"]) as (url, provider):
        chat = Chat()
        chat.turn(url), chat.turn(url)
        edit(chat.body["messages"])
        sent = copy.deepcopy(chat.body)
        assert (chat.turn(url), provider.bodies) == (None, [sent])


def test_a_fault_in_bpop_passes_the_turn_through_and_is_logged(trusted, monkeypatch, caplog):
    monkeypatch.setattr(answerer, "next_calls", lambda *_: {}["a secret"])
    monkeypatch.setattr(logging.getLogger("executors"), "propagate", True)
    assert Chat().turn(trusted[0]) is None
    assert "KeyError" in caplog.text


def test_killed_between_any_two_turns_it_doubles_no_write(tmp_path):
    @contextmanager
    def replica(upstream):
        command = [
            sys.executable,
            "-m",
            "harness.cli",
            "proxy",
            tmp_path / "refunds.plan",
            "--trust",
            "refunds",
        ]
        command += ["--upstream", f"{upstream}/v1", "--port", "0", "--journals", tmp_path]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                yield process.stderr.readline().split()[-1].removesuffix("/v1")
            finally:
                process.kill()

    (tmp_path / "refunds.plan").write_text(PLAN)
    chat, provider = Chat(), Provider(careful)
    with listening(provider.app) as upstream:
        for _ in range(3):
            with replica(upstream) as url:
                chat.turn(url)
                chat.ask(url)  # this reply is lost with the process
    assert (chat.shop.writes, provider.turns) == (WRITES, 1)


def test_only_confirmed_reads_are_made_ahead(tmp_path):
    def run(number):
        order, card = {"order": f"A-{number}07"}, f"card-A-{number}07"
        calls = [
            ("get_order", order, {"id": order["order"]}),
            ("get_card", order, {"card": card}),
            ("close", order, "closed"),
        ]
        return {
            "request": f"About order A-{number}07",
            "calls": [{"action": a, "params": p, "result": r} for a, p, r in calls],
        }

    (logs := tmp_path / "logs.jsonl").write_text("\n".join(json.dumps(run(n)) for n in range(6)))
    for reads, made in ([], None), (["get_order"], ["get_order"]):
        with proxied(tmp_path, read_ahead=[logs], reads=reads) as (url, _):
            chat = Chat("What about order A-17")
            assert (chat.turn(url), chat.turn(url)) == (made, None)


def test_a_secret_slot_is_in_no_file(tmp_path):
    plan, record = PLAN + 'slot("order", secret=True)', tmp_path / "recorded.jsonl"
    with proxied(tmp_path, partial(careful, refunds=False), plan, record=record) as (url, _):
        clients.openai_chat(url, "Refund order ZX-99817", Shop().tools)
    stored = record.read_text() + (tmp_path / "runs/proxy.jsonl").read_text()
    assert ("would call refund" in stored, "ZX-99817" in stored) == (True, False)
