import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop import InputError, Plan
from bpop.plan import steps
from bpop.plan import terms as t
from bpop.plan.evaluate import Known, Unbound, holds, value_of
from bpop.plan.request import stated_in

KNOWN = Known(
    {
        "order": {
            "paid": True,
            "total": "$1,200.50",
            "due": "2026-03-01",
            "state": "open",
            "lines": [{"id": "a", "price": 5}, {"id": "b", "price": 3}, {"id": "c", "price": 5}],
        },
        "phone": "Status\nAirplane Mode: ON\nApps: sms, phone",
        "stock": [{"left": 0}, {"left": 2}],
    },
    request="Refund line b of order A-17.",
    skipped={"escalate"},
    elements={"stock": ["a", "b"]},
)


def out(action, *path):
    return t.Output(action=action, path=path)


def const(value):
    return t.Constant(value=value)


def verdict(condition):
    try:
        return holds(condition, KNOWN)
    except Unbound:
        return None


YES = t.Equal(left=out("order", "paid"), right=const(True))
NO, UNSURE = t.Not(of=YES), t.Empty(of=out("order", "missing"))
LINES = out("order", "lines")


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (t.Equal(left=out("phone", "Airplane Mode"), right=const("ON")), True),
        (t.Equal(left=out("order", "state"), right=const(False)), None),
        (t.Less(left=const(1200), right=out("order", "total")), True),
        (t.Less(left=out("order", "due"), right=const("2026-02-28")), False),
        (t.Less(left=out("order", "due"), right=const(3)), None),
        (t.Among(of=out("order", "state"), values=["open"], others=["shut"]), True),
        (t.Among(of=out("order", "state"), values=["paid"], others=["shut"]), None),
        (t.Contains(whole=out("phone"), part=const("SMS")), True),
        (t.Contains(whole=t.Request(), part=const("A-1")), False),
        (t.Ran(action="escalate"), False),
        (t.Empty(of=out("escalate")), None),
        (t.Not(of=UNSURE), None),
        (t.And(of=[UNSURE, NO]), False),
        (t.And(of=[UNSURE, YES]), None),
        (t.Or(of=[UNSURE, YES]), True),
        (t.Agree(of=[NO, NO]), False),
        (t.Agree(of=[YES, NO]), None),
    ],
)
def test_what_cannot_be_evaluated_is_never_false(condition, expected):
    assert verdict(condition) is expected


CONDITIONS = st.recursive(
    st.sampled_from([YES, NO, UNSURE]),
    lambda inner: st.one_of(
        inner.map(lambda part: t.Not(of=part)),
        *(st.builds(kind, of=st.tuples(inner, inner)) for kind in (t.And, t.Or, t.Agree)),
    ),
    max_leaves=6,
)


@given(CONDITIONS)
def test_a_verdict_holds_however_the_unknown_parts_turn_out(condition):
    for guess in (YES, NO):
        settled = t.transform(
            condition, lambda node, guess=guess: guess if node == UNSURE else node
        )
        assert verdict(condition) in (None, verdict(settled))
    opposite = verdict(t.negated(condition))
    assert opposite is (None if verdict(condition) is None else not verdict(condition))


def test_a_pick_needs_exactly_one_element():
    name, price = t.Item(path=["id"]), t.Item(path=["price"])
    named = t.Contains(whole=t.Request(), part=name)
    assert value_of(t.Pick(over=LINES, where=named, make=price), KNOWN) == 3
    assert value_of(t.Pick(over=LINES, least=price, make=name), KNOWN) == "b"
    for pick in (t.Pick(over=LINES, most=price), t.Pick(over=LINES, where=NO), t.Pick(over=LINES)):
        with pytest.raises(Unbound, match="elements fit"):
            value_of(pick, KNOWN)


def test_a_filter_reads_another_loops_result_for_the_same_element():
    in_stock = t.Less(left=const(0), right=t.Paired(action="stock", path=["left"]))
    assert value_of(t.Each(over=const(["b", "a"]), where=in_stock, make=t.Item()), KNOWN) == ["b"]


@pytest.mark.parametrize(
    ("request_text", "context", "values"),
    [
        ("Refund ORDER  A-17, now.", {"after": "order ", "form": "code"}, ["A-17"]),
        ("order A-17 or order A-18", {"after": "order ", "form": "code"}, ["A-17", "A-18"]),
        ("my border A-17", {"after": "order ", "form": "code"}, []),
        ("ZIP 94183, card 1234.", {"form": "digits", "length": 5}, ["94183"]),
        ("refuel 1,500 MB", {"after": "refuel ", "form": "number"}, ["1,500"]),
        ("refund 81%, or 1,5", {"form": "number"}, []),
        ("My name is Ann Lee.", {"after": "name is ", "skip": 1}, ["Lee"]),
        ('Title: "A (b)" ok', {"after": 'title: "', "form": "text", "before": '"'}, ["A (b)"]),
    ],
)
def test_a_request_is_read_by_context(request_text, context, values):
    assert stated_in(request_text, [t.Context(**context)]) == values


def test_a_loop_over_the_limit_makes_no_call():
    plan = Plan(actions=["a"], rules={"a": t.Rule(for_each=t.Loop(over=t.Slot(name="all")))})
    assert len(steps.calls_of(plan, "a", Known(slots={"all": [0] * 1000}))) == 1000
    with pytest.raises(Unbound, match="1,001 elements"):
        steps.calls_of(plan, "a", Known(slots={"all": [0] * 1001}))


def test_a_plan_that_decides_nothing_is_format_1():
    inputs = {"b": {"x": t.Each(over=out("a"), make=t.Item()), "y": t.Slot(name="y")}}
    document = json.loads(Plan(actions=["a", "b"], inputs=inputs).to_json())
    assert (document["format"], {"rules", "goal", "marks"} & set(document)) == (1, set())
    assert set(document["inputs"]["b"]["x"]) == {"kind", "over", "make"}
    assert set(document["inputs"]["b"]["y"]).isdisjoint({"ask", "contexts"})
    assert Plan(actions=["a"], goal=t.Ran(action="a")).to_dict()["format"] == 2


def nested(depth):
    return {"kind": "not", "of": nested(depth - 1)} if depth else {"kind": "ran", "action": "a"}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"when": {"kind": "ran", "action": "ghost"}}, "unknown action 'ghost'"),
        ({"for_each": {"over": {"kind": "output", "action": "ghost"}}}, "unknown action 'ghost'"),
        ({"when": {"kind": "ran", "action": "b"}}, "cycle: b -> b"),
        ({"when": nested(40)}, "nested more than 30"),
        ({"until": {"condition": nested(0)}}, "can never end"),
        ({"until": {"condition": nested(0), "seconds": 1e99}}, "until.seconds"),
        ({"when": {"kind": "empty", "of": {"kind": "item"}}}, "no list element"),
        ({"when": {"kind": "eval", "code": "1"}}, "rules.b.when"),
    ],
)
def test_a_rule_that_could_never_work_is_refused_on_loading(tmp_path, rule, message):
    document = {"format": 2, "actions": ["a", "b"], "rules": {"b": rule}}
    (tmp_path / "plan.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        Plan.load(tmp_path / "plan.json")
