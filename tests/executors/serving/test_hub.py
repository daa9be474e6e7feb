"""Several servers behind one `bpop serve`."""

import json
from pathlib import Path

import pytest

import executors
from bpop.plan.model import Plan
from executors.serving import relay
from tests.executors.serving.helpers import LOOK, ROOTS, config


@pytest.mark.parametrize(
    ("way", "one", "two"),
    [
        ("2025-06-18", "", "new"),
        ("probe", "both", "dies"),
        ("probe", "new", "both"),
        ("pinned", "", "new"),
    ],
)
def test_several_servers_are_one_to_the_host(served, way, one, two):
    with served(config(one=one, two=two)) as host:
        if welcome := host.greet(way):
            assert ("supportedVersions" in welcome["result"]) == (one == "new")
            assert welcome["result"]["capabilities"]["resources"] == {"subscribe": True}
            assert "# two\n\nAsk two first." in welcome["result"]["instructions"]
        assert {"one__echo", "two__echo", "only_one", "only_two"} < host.tools().keys()
        assert host.call("two__echo")["_meta"]["by"] == "two"
        assert "did you mean" in host.call("only_tow")["content"][0]["text"]
        assert host.ask("prompts/get", name="two__greet")["result"]["description"] == "greet of two"
        completion = host.ask("completion/complete", ref={"type": "ref/prompt", "name": "only_two"})
        assert completion["result"]["description"] == "only_two of two"
        assert len(host.ask("resources/list")["result"]["resources"]) == 2
        host.ask("resources/templates/list")
        for uri in ("note://two", "made://two", "row://two/7", "unlisted://two"):
            assert (
                host.ask("resources/read", uri=uri)["result"]["contents"][0]["text"] == "from two"
            )
        reads = [m for m in host.value("one__heard")["messages"] if m["method"] == "resources/read"]
        assert [read["params"]["uri"] for read in reads] == ["unlisted://two"]
        assert host.ask("resources/read", uri="no://such")["error"]["code"] == -32002


def test_two_servers_may_ask_the_host_at_once_under_one_id(served):
    with served(config(one="", two="")) as host:
        host.greet()
        host.tools()
        calls = [host.begin("tools/call", name=f"{name}__roots") for name in ("one", "two")]
        texts = [host.next(id=key)["result"]["content"][0]["text"] for key in calls]
        assert [*map(json.loads, texts)] == [ROOTS] * 2


BROKEN = {
    "missing": {"command": "no-such-server"},
    "dying": {"command": "sh", "args": ["-c", "exit 1"]},
    "unset": {"command": "${NOT_SET_ANYWHERE}"},
    "prompts": "no-tools",
}


def test_broken_servers_take_no_other_down_and_a_slow_one_joins_later(served, monkeypatch, caplog):
    monkeypatch.setattr(relay, "LAG_SECONDS", 0.3)
    with served(
        config(**BROKEN, good="", slow="gated"), Plan(name="p", actions=("only_good",))
    ) as host:
        host.greet()
        monkeypatch.setattr(relay, "LAG_SECONDS", 30)
        while "only_good" not in host.tools():  # on a busy machine, it may be the late one
            host.next(method="notifications/tools/list_changed")
        assert ("only_slow" not in host.tools(), host.value("p")["status"]) == (True, "success")
        Path("slow.go").touch()
        while "only_slow" not in host.tools():
            host.next(method="notifications/tools/list_changed")
        assert host.call("slow__crash")["isError"]
        assert host.call("only_good")["_meta"]["by"] == "good"
    for cause in ("no command no-such-server", "dying did not start", "NOT_SET_ANYWHERE"):
        assert cause in caplog.text


def test_a_run_goes_on_without_the_servers_that_it_does_not_need(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    assert executors.run(LOOK, config(**BROKEN, good=""))["status"] == "success"
    assert "no command no-such-server" in caplog.text
