import json

import pytest

import bpop
from bpop.explanation.explain import explain
from bpop.learning.flat import learn_inputs
from bpop.plan.bindings import describe, resolve
from bpop.privacy.redact import MASK, Redactor
from bpop.traces.selection import select


def call(action, params=None, result=None, **more):
    return {"action": action, "params": params or {}, "result": result, **more}


def selected(runs, **options):
    return select(bpop.read_traces(runs), **options)


def learned(run_of, runs=8):
    inputs = learn_inputs(selected([run_of(n) for n in range(runs)]))
    return {f"{a}.{name}": describe(s) for a, own in inputs.items() for name, s in own.items()}


def test_what_is_left_out_is_said():
    runs = [
        {"calls": ["a", "think", "DescribeA", call("b", ok=False), "b", "b", "rare"]},
        {"calls": ["a", "b", "b"]},
        {"calls": ["a", "b"]},
        {"calls": ["z"], "status": "failed"},
    ]
    selection = selected(runs, ignore=["Describe*"])
    assert (selection.actions, selection.tools) == (("a", "b", "b#2"), {"b#2": "b"})
    for said in ("1 reasoning", "1 ignored", "1 failed call", "1 unsuccessful run", "rare (33%)"):
        assert said in " ".join(selection.notes)
    assert selected(runs, repeats="first", require=["rare"]).actions == ("a", "b", "rare")


def test_overlapping_calls_are_independent_though_always_started_in_one_order():
    run = [call("a", start=0, end=1), call("b", start=2, end=9), call("c", start=3, end=4)]
    assert bpop.infer([run] * 10).order().edges == [("a", "b"), ("a", "c")]


def test_a_tie_neither_proves_an_order_nor_refutes_one():
    proven, tied = (
        [call("a", start=1), call("b", start=2)],
        [call("b", start=1), call("a", start=1)],
    )
    (edge,) = bpop.infer([proven] * 8 + [tied] * 8).plan().edges
    assert (edge.before, edge.probability > 0.9) == ("a", True)
    plan = bpop.infer([tied] * 16).plan()
    assert (plan.edges[0].before, plan.edges[0].probability < 0.5) == ("b", True)
    assert explain(plan, selected([tied] * 16)).edges[0].evidence == "file order only"


def test_bindings_are_found_nested_in_lists_and_in_json_strings():
    def run(n):
        ids = [f"i-{n}{k}" for k in range(1 + n % 3)]
        return [
            call("net", result={"Net": {"Id": f"n-{n}"}}),
            call("boot", {"Nets": [f"n-{n}"]}, json.dumps({"Servers": [{"Id": i} for i in ids]})),
            call("add", {"Servers": json.dumps([{"ServerId": i, "Weight": 100} for i in ids])}),
        ]

    assert learned(run) == {
        "boot.Nets": "[net.Net.Id]",
        "add.Servers": 'json([{"ServerId": item.Id, "Weight": 100} for item in boot.Servers])',
    }


def test_echoes_and_values_that_never_varied_are_not_bindings():
    def run(n):
        shared = {"Region": f"eu-west-{n}", "Public": n % 2 == 0, "Port": 80, "Name": f"shop-{n}"}
        shared |= {"AccountId": "123456789012", "Tier": "gold"}
        return [call("a", {"Name": f"shop-{n}"}, shared), call("b", shared)]

    assert learned(run) == {
        "a.Name": "slot.Name",
        "b.Name": "slot.Name",
        "b.Region": "a.Region",
        "b.Public": "a.Public",
        "b.Port": "80",
        "b.AccountId": '"123456789012"',
        "b.Tier": '"gold"',
    }


def test_an_id_is_bound_to_its_maker_and_not_to_an_echo_even_from_one_run():
    run = [
        call("make", result={"VpcId": "vpc-1"}),
        call("look", result={"VpcId": "vpc-1"}),
        call("use", {"VpcId": "vpc-1"}),
    ]
    assert learned(lambda _: run, runs=1) == {"use.VpcId": "make.VpcId"}


def test_slots_of_one_name_are_kept_apart_where_they_differ():
    found = learned(lambda n: [call("a", {"Cidr": f"10.{n}"}), call("b", {"Cidr": f"11.{n}"})])
    assert found == {"a.Cidr": 'slot["a.Cidr"]', "b.Cidr": 'slot["b.Cidr"]'}


def test_secrets_become_slots_wherever_they_are():
    params = {
        "AccountPassword": "hunter2hunter2",
        "Config": {"api_key": "abcdef123456", "Retries": 3},
        "Body": '{"client_secret": "s3cr3t-s3cr3t"}',
        "Dsn": "postgres://app:pa55w0rd-x@db/app",
        "Again": "hunter2hunter2",
        "Env": [{"name": "DB_PASSWORD", "value": "hunter2-env"}],
        "Command": "mysql --password hunter2-cli",
    }
    plan = bpop.infer([[call("a", params)]] * 3).plan()
    assert set(plan.slots) == {
        "AccountPassword",
        "api_key",
        "client_secret",
        "Dsn",
        "Again",
        "value",
        "Command",
    }
    for secret in ("hunter2", "abcdef123456", "s3cr3t", "pa55w0rd"):
        assert secret not in plan.to_json()


def test_a_known_secret_is_masked_in_any_text():
    redact = Redactor(["p@ss word!"])
    assert redact("GET /?x=p%40ss+word%21 failed: p@ss word!") == f"GET /?x={MASK} failed: {MASK}"
    assert redact({"ClientToken": "c1", "tokens": 5}) == {"ClientToken": "c1", "tokens": 5}


FLOW = [[call("a", result={"id": f"x{n}"}), call("b", {"id": f"x{n}"}), "c", "d"] for n in range(5)]


def test_the_users_knowledge_shapes_the_plan():
    plan = bpop.infer(FLOW, pin=[("d", "c")], independent=[("b", "c")]).plan()
    evidence = {(edge.before, edge.after): edge.evidence for edge in plan.edges}
    assert (evidence["a", "b"], evidence["d", "c"]) == ("data", "pinned")
    assert not plan.order().precedes("b", "c")


@pytest.mark.parametrize(
    ("knowledge", "message"),
    [
        ({"pin": [("b", "c"), ("c", "a")]}, "cycle: a -> b -> c -> a"),
        ({"pin": [("b", "c")], "independent": [("c", "a")]}, "cannot be independent.* a -> b -> c"),
        ({"pin": [("a", "nope")]}, "unknown action 'nope'"),
    ],
)
def test_contradictions_are_refused(knowledge, message):
    with pytest.raises(bpop.InputError, match=message):
        bpop.infer(FLOW, **knowledge)


def test_an_explanation_names_contradicting_runs_branches_and_loops():
    runs = [{"id": f"r{n}", "calls": ["a", "b", "yes" if n % 2 else "no"]} for n in range(39)]
    runs += [{"id": "odd", "calls": ["b", "a", "b", "a", "yes"]}]
    why = explain(bpop.infer(runs, flat=True).plan(), selected(runs))
    assert (why.edges[0].agree, why.edges[0].contradict, why.edges[0].examples) == (39, 1, ["odd"])
    assert "no / yes. This plan would run both" in why.warnings[0]
    assert "loops or retries, of a, b" in why.warnings[1]
    assert "still adding" in why.saturation


def test_ids_flow_through_text():
    def run(n):
        ticket = f"{n}f3a09c1e7"
        return [
            call("open", result=f"Done. Created ticket {ticket}."),
            call("make", result={"id": 10_001 + n}),
            call(
                "use",
                {"ticket": ticket, "url": f"/items/{10_001 + n}/tags", "item": str(10_001 + n)},
            ),
        ]

    inputs = learn_inputs(selected([run(n) for n in range(8)]))["use"]
    results = {"open": "Done. Created ticket abc-99. Bye", "make": {"id": 7}}
    found = {name: resolve(source, results, {}) for name, source in inputs.items()}
    assert found == {"ticket": "abc-99", "url": "/items/7/tags", "item": "7"}


def test_a_value_picked_from_a_list_is_a_slot_behind_a_certain_edge():
    def run(n):
        flights = [f"flight-{n}-{k}" for k in range(3)]
        return [call("search", result=flights), call("book", {"flight": flights[n % 3]})]

    plan = bpop.infer([run(n) for n in range(9)]).plan()
    assert (list(plan.slots), plan.edges[0].evidence) == (["flight"], "data")
    assert "book.flight from search" in plan.diagnostics["notes"][-1]


def test_repeats_are_told_apart_by_their_parameters():
    def run(n):
        made = [call("mk", {"name": name}, {"id": f"{name}-{n}"}) for name in ("web", "db")]
        return [*made[:: 1 if n % 2 == 0 else -1], call("link", {"a": f"web-{n}", "b": f"db-{n}"})]

    assert learned(run) == {
        "mk.name": '"web"',
        "mk#2.name": '"db"',
        "link.a": "mk.id",
        "link.b": 'step["mk#2"].id',
    }


def test_optional_alternating_and_small_values_are_not_fixed_or_bound():
    def run(n):
        params = {"env": "ab"[n % 2], "order_id": 1} | ({"force": True} if n % 3 else {})
        return [call("user", result={"id": 1}), call("order", params)]

    assert learned(run, runs=400) == {"order.env": "slot.env", "order.order_id": "1"}
