"""A plan as text: what is written is read back, and what a person writes means what it seems to."""

import difflib
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import executors
from bpop import InputError, Plan
from bpop.explanation.text import text_of
from bpop.plan import terms as t
from bpop.plan.folder import load_plans
from bpop.plan.phrases import conjuncts
from harness.datasets.plans import bundled_plans
from tests.bpop.plan.random_plans import Maker

TESTS_FOLDER = Path(__file__).parents[2]
WINDOW = TESTS_FOLDER / "cases/plans/date-window"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "p.plan"

    def load(text):
        path.write_text(text)
        return Plan.load(path)

    return load


def meaning(plan):
    """All that bears on a run. The text has one spelling for terms that cannot differ."""

    def plainest(node):
        match node:
            case t.Array() if all(isinstance(own, t.Constant) for own in node.items):
                return t.Constant(value=[own.value for own in node.items])
            case t.Record() if all(isinstance(own, t.Constant) for own in node.fields.values()):
                return t.Constant(value={key: own.value for key, own in node.fields.items()})
            case t.And(of=(only,)) | t.Or(of=(only,)):
                return only
            case t.And():
                return t.And(of=tuple(conjuncts(node)))
            case t.Loop():
                return node.model_copy(update={"body": "yes" * bool(node.body)})
            case t.Rule():
                return node.model_copy(update={"after": tuple(sorted(node.after))})
        return node

    plain = plan.with_data_edges().changed(plainest)
    whole = plain.model_dump(
        exclude={
            "actions",
            "edges",
            "precedence",
            "diagnostics",
            "seconds",
            "writes",
            "format",
            "independent",
        }
    )
    whole["inputs"] = {step: own for step, own in whole["inputs"].items() if own}
    whole["tools"] = {step: plan.tool(step) for step in plan.actions}
    whole["rules"] = {step: own for step, own in whole.get("rules", {}).items() if own}
    edges = {(edge.before, edge.after) for edge in plain.edges}
    return whole, edges, {*plan.writes}, sorted(plan.bodies)


def stored_plans():
    yield from map(Plan.load, sorted(TESTS_FOLDER.glob("formats/*/plan.json")))
    for journal in sorted(TESTS_FOLDER.glob("formats/*/runs/*/journal.jsonl")):
        yield Plan.model_validate(json.loads(journal.read_text().partition("\n")[0])["plan"])
    yield from bundled_plans().values()


def test_stored_plans_come_back_from_their_text(read):
    for plan in stored_plans():
        again = read(text := text_of(plan))
        assert (text_of(again), meaning(again)) == (text, meaning(plan))


@settings(max_examples=150)
@given(st.integers(0, 10**9))
def test_any_plan_comes_back_from_its_text(read, seed):
    (plan := Maker(seed).plan()).check()
    again = read(text := text_of(plan))
    assert text_of(again) == text
    assert meaning(again) == meaning(plan)


STEP = "read.get(id=slot.id)\n"


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("import os", "imports nothing"),
        ("from os import path", "imports nothing"),
        ("open('made', 'w')", "call a tool as read.open(...)"),
        ("os.system('true')", "unknown function system"),
        ("x = __import__('os')", "unknown function __import__"),
        ("write.put(x=eval('1'))", "unknown function eval"),
        ("write.put(x=read.get())", "a line of its own"),
        ("write.put(x=[lambda: 1])", "no such expression"),
        ("write.put(x=" + "[" * 150 + "]" * 150 + ")", "nested too deeply"),
        ("write.put(x=" + "(" * 5_000 + ")" * 5_000 + ")", "nested too deeply"),
        ("require(" + "not " * 50_000 + "get == 1)", "nested too deeply"),
        ("write.put(x=get" + ".a" * 50_000 + ")", "nested too deeply"),
        ("write.put(x=1" + " + 1" * 60 + ")", "nested more than 30"),
        ("a = [a]\nwrite.put(x=a)", "define none by itself"),
        ("write.put(x=gett.id)", "did you mean get?"),
        ("write.put(x=id)", "a slot is slot.id"),
        ("write.put(x=true)", "did you mean True?"),
        ("write.put(x=item.id)", "no list element"),
        ("write.put(3)", "give each value its name"),
        ("write.put(x=\u201ca\u201d)", "plain quotes"),
        ("write.put(x=f'{get}')", "text("),
        ("write.put(x=days_betwen(now, now))", "did you mean days_between?"),
        ("write.put(x=days_between(now))", "does not take 1"),
        ("write.put(x=\0)  # a stray byte in a file that is otherwise text", "null bytes"),
        ("if get.paid: write.put()", "x == True"),
        ("if get.paid = 1: write.put()", "=="),
        ("assert get.paid == True", "require("),
        ("require(get.age < 30)", "directly above its step"),
        ("read.get(id=2)", "name this one"),
        ("call.other()\nwrite.put()", "say read. or write."),
        ("until(reply == 1, second=3)", "did you mean seconds?"),
        ("wording('Get {id}')", "its holes: id"),
        ("plan(format=9)", "upgrade"),
        ("slot('id', type='int')", "'string'"),
        ("limits(get, di=['number', 0, 5])", "unknown argument di"),
        ("limits(get, id=['number', 0, 5]); limits(get, id=['number', 0, 9])", "gives id already"),
        ("for line in get: write.put()", "is called item"),
        ("for item in get: require(item > 1); write.put()", "require(empty("),
        ("stop(); write.put().after()", "add get to its .after"),
        ("def f(): pass", "no such statement"),
    ],
    ids=lambda text: ascii(text[:30]),
)
def test_a_mistake_is_refused_with_its_line_and_a_mend(read, text, mend, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"p\.plan, line 3: ") as refusal:
        read(f"# A comment\n{STEP}{text}\n")
    assert mend in str(refusal.value)
    assert list(tmp_path.iterdir()) == []


def test_names_cannot_multiply_a_plan_beyond_its_limit(read):
    names = "".join(f"a{n + 1} = [a{n}, a{n}]\n" for n in range(50))
    with pytest.raises(InputError, match="which is the limit"):
        read(f"a0 = 1\n{names}write.put(x=a50)")


def test_what_a_person_writes_runs_as_it_reads(read):
    plan = read(
        """
read.get_order(id=slot.id)
big = get_order.total > 100
if big:
    write.review(id=slot.id)
elif 0 < get_order.total <= 100:
    for item in get_order.lines:
        when(item > 1)
        write.pack(line=item)
        write.ship(line=item)
write.close(id=slot.id)
"""
    )
    made = []

    def tool(name):
        return lambda **params: made.append((name, *params.values()))

    tools = {name: tool(name) for name in ("review", "pack", "ship", "close")}
    tools["get_order"] = lambda id: {"total": int(id), "lines": [1, 2]}
    for total in ("101", "100"):
        assert executors.run(plan, tools, slots={"id": total}, journals=None)["status"] == "success"
    packed = [("ship", 1), ("pack", 2), ("ship", 2)]
    assert made == [("review", "101"), ("close", "101"), *packed, ("close", "100")]
    refused = executors.run(plan, tools, request="Cancel it", journals=None)
    assert (refused["status"], refused["calls"]) == ("handed_back", [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(tmp_path, encoding):
    text = text_of(Plan.load(TESTS_FOLDER / "formats/v3/plan.json"))
    (tmp_path / "P.PLAN").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert text_of(Plan.load(tmp_path / "P.PLAN")) == text


def learn(cli, logs=WINDOW / "runs.jsonl", *flags):
    return cli("infer", logs, "--out", "p", "--iterations", 400, *flags)


def edit(old, new, path=Path("p/plan.plan")):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_a_diff_between_two_learnings_shows_only_what_changed(cli):
    learn(cli)
    first = Path("p/plan.plan").read_text()
    assert cli("show", "p").out == cli("show", "p/plan.plan").out == first
    runs = (WINDOW / "runs.jsonl").read_text().splitlines()
    Path("shuffled.jsonl").write_text("\n".join(runs[::-1]))
    assert "edited" not in learn(cli, "shuffled.jsonl", "--seed", 5).out
    assert Path("p/plan.plan").read_text() == first
    Path("fewer.jsonl").write_text("\n".join(runs[:-1]))
    learn(cli, "fewer.jsonl")
    diff = difflib.ndiff(first.splitlines(), Path("p/plan.plan").read_text().splitlines())
    assert {line.endswith("against") for line in diff if line[0] in "+-"} == {True}


def test_a_folder_stands_for_the_file_that_was_edited(cli):
    learn(cli)
    original = Path("p/plan.plan").read_text()
    edit("plan(format=3", 'plan(format=3, name="text"')
    assert load_plans("p")["p"].name == "text"
    edit('"name": null', '"name": "json"', Path("p/plan.json"))
    assert "not known which one" in cli("show", "p").err
    Path("p/plan.plan").write_text(original)
    assert load_plans("p")["p"].name == "json"


def test_learning_again_keeps_a_marked_rule_and_names_the_runs_against_it(cli):
    learn(cli)
    rule = "require(keep(days_between(get_order.delivered_on, get_order.as_of) <= 28))"
    edit(
        "    write.issue_refund",
        f"    {rule}\n    require(get_order.window_days > 1)\n    write.issue_refund",
    )
    edited = Path("p/plan.plan").read_text()
    for _ in range(2):
        ended = learn(cli)
        assert "against it (synthetic-3" in ended.err
        text = Path("p/plan.plan").read_text()
        assert (rule in text, "window_days > 1" in text) == (True, False)
    assert [own.read_text() for own in Path("p").glob("plan.*.plan")] == [edited]
    assert "handed back: synthetic-3" in cli("check", "p", WINDOW / "runs.jsonl").out


def test_a_kept_guard_is_added_to_one_that_is_learned_later(cli):
    runs = (WINDOW / "runs.jsonl").read_text().splitlines()
    Path("refunded.jsonl").write_text("\n".join(run for run in runs if "issue_refund" in run))
    learn(cli, "refunded.jsonl")
    assert cli("check", "p", WINDOW / "runs.jsonl").code == 1
    window = "days_between(get_order.delivered_on, get_order.as_of) <= 30"
    edit("write.issue_refund", f"when(keep({window}))\nwrite.issue_refund")
    assert "20 of 20 runs with the same" in cli("check", "p", WINDOW / "runs.jsonl").out
    assert "was edited, and is not used" in load_plans("p/plan.json")["p/plan.json"].warnings[-1]
    assert "would hide it" in learn(cli, WINDOW / "runs.jsonl", "--group-by", "auto").err
    learn(cli)
    assert len(conjuncts(Plan.load("p/plan.json").rule("issue_refund").when)) == 2


def test_a_kept_rule_replaces_a_guard_and_brings_its_read_along(cli):
    learn(cli)
    text = Path("p/plan.plan").read_text()
    guard = next(line for line in text.splitlines() if line.startswith("if "))
    edit(guard, "read.get_policy()\nif keep(get_policy.open == True, alone=True):")
    assert learn(cli).code == 0
    plan = Plan.load("p/plan.json")
    assert t.steps_read(plan.rule("issue_refund").when) == ["get_policy"]
    assert plan.order().precedes("get_policy", "issue_refund")

    before = {path: path.read_bytes() for path in Path("p").iterdir()}
    ended = learn(cli, WINDOW / "runs.jsonl", "--ignore", "issue_refund")
    assert (ended.code, "cannot keep your rule" in ended.err) == (2, True)
    assert {path: path.read_bytes() for path in Path("p").iterdir()} == before
