"""A plan as text: what is written is read back, and what a person writes means what it seems to."""

import difflib
import json
import math
import random
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import executors
from bpop import InputError, Plan
from bpop.explanation.text import text_of
from bpop.plan import terms as t
from bpop.plan.folder import load_plans
from bpop.plan.functions import TESTS, VALUES
from bpop.plan.model import Edge
from bpop.plan.phrases import ALWAYS, conjuncts
from harness.datasets.plans import bundled_plans

TESTS_FOLDER = Path(__file__).parents[2]
WINDOW = TESTS_FOLDER / "cases/plans/date-window"
ODD = ["a", "b_2", "item", "read", "if", "x#2", "sh(git push)", "é", 'q"\\\n\u202e', "", "the_one"]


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
            case t.And() | t.Or() if len(conjuncts(node)) == 1:
                return (
                    conjuncts(node)[0].of[0]
                    if len(node.of) == 1 and conjuncts(node)[0] is node
                    else conjuncts(node)[0]
                )
            case t.And():
                return t.And(of=tuple(conjuncts(node)))
            case t.Loop():
                return node.model_copy(update={"body": "yes" * bool(node.body)})
            case t.Rule():
                return node.model_copy(update={"after": tuple(sorted(node.after))})
        return node

    plain = plan.with_data_edges().changed(plainest)
    whole = plain.model_dump(
        exclude={"actions", "edges", "precedence", "diagnostics", "seconds", "writes", "format"}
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


class Maker:
    """Random sound plans, with awkward names, that use every kind of term."""

    def __init__(self, seed):
        self.rng, self.steps, self.loops, self.picks = random.Random(seed), [], [], []

    def one(self, *choices):
        return self.rng.choice(choices)()

    def some(self, make, least=0):
        return tuple(make() for _ in range(self.rng.randint(least, 3)))

    def maybe(self, make, otherwise=None):
        return make() if self.rng.random() < 0.4 else otherwise

    def name(self):
        return self.rng.choice(ODD)

    def value(self):
        plain = [None, True, 0, -3, 2.0, -1e-7, math.inf, "long words, (and) " * 9, *ODD]
        nested = [[], {}, [1, ["a"]], {"if": {"": None}}]
        return self.rng.choice(plain + nested)

    def path(self):
        return self.some(lambda: self.rng.choice([*ODD, 0, -1]))

    def slot(self):
        ask = self.maybe(
            lambda: t.Choice(
                among=self.maybe(lambda: self.source(0, ())),
                fields=self.maybe(lambda: {self.name(): t.Choice(text=True)}, {}),
            )
        )
        contexts = self.maybe(lambda: (t.Context(after=self.name(), length=3),), ())
        origin = self.maybe(lambda: self.rng.choice(self.steps)) if self.steps else None
        return t.Slot(
            name=self.name(),
            ask=ask,
            contexts=contexts,
            default=self.maybe(self.value),
            chosen_from=origin or None,
        )

    def source(self, depth, has):
        def part(more=()):
            return self.source(depth - 1, (*has, *more))

        def test(more=()):
            return self.condition(depth - 1, (*has, *more))

        def pick():
            where, least = self.maybe(lambda: test(["item"])), self.maybe(lambda: part(["item"]))
            made = t.Pick(over=part(), where=where, least=least, make=self.source(0, ["item"]))
            self.picks += [made] * (not has)
            return made

        choices = [lambda: t.Constant(value=self.value()), t.Request, t.Now]
        choices += [lambda: t.Item(path=self.path())] * 3 * ("item" in has)
        choices += [lambda: t.Reply(path=self.path())] * ("reply" in has)
        choices += [lambda: t.Output(action=self.rng.choice(self.steps), path=self.path())] * bool(
            self.steps
        )
        choices += (
            [lambda: t.Paired(action=self.rng.choice(self.loops), path=self.path())]
            * 2
            * bool(self.loops and "item" in has)
        )
        choices += [lambda: self.rng.choice(self.picks)] * bool(self.picks and depth > 1)
        if depth > 0:
            choices += [
                self.slot,
                pick,
                t.Omit,
                lambda: t.Each(
                    over=part(), make=part(["item"]), where=self.maybe(lambda: test(["item"]))
                ),
                lambda: t.Gather(of=part(), path=self.some(lambda: self.maybe(self.name))),
                lambda: t.Switch(
                    cases=self.some(lambda: t.Case(when=self.maybe(test, ALWAYS), then=part()), 1)
                ),
                lambda: t.Record(fields=dict(self.some(lambda: (self.name(), part())))),
                lambda: t.Array(items=self.some(part)),
                lambda: t.Json(of=part()),
                lambda: t.Join(parts=self.some(part)),
                lambda: t.First(of=self.some(part, 1)),
                lambda: t.Agreed(of=self.some(part, 1)),
                lambda: self.applied(VALUES, part),
                lambda: self.applied({n: VALUES[n] for n in ("add", "subtract", "divide")}, part),
            ]
            choices += [
                lambda: t.Excerpt(of=t.Output(action=self.steps[0]), after=self.name())
            ] * bool(self.steps)
        return self.one(*choices)

    def applied(self, functions, part):
        from inspect import signature

        name = self.rng.choice(sorted(functions))
        return t.applying(name, *(part() for _ in signature(functions[name]).parameters))

    def condition(self, depth, has):
        def part():
            return self.source(depth, has)

        def test():
            return self.condition(depth - 1, has)

        choices = [
            lambda: t.Equal(left=part(), right=part()),
            lambda: t.Less(left=part(), right=part()),
            lambda: t.Contains(whole=part(), part=part()),
            lambda: t.Among(of=part(), values=self.some(self.value), others=self.some(self.value)),
            lambda: self.rng.choice([t.Empty, t.Exists])(of=part()),
            lambda: t.Given(of=self.slot()),
            lambda: self.applied(TESTS, part),
        ]
        choices += [lambda: t.Ran(action=self.rng.choice(self.steps))] * bool(self.steps)
        if depth > 0:
            choices += [lambda: t.Not(of=test())] * 3
            choices += [lambda: self.rng.choice([t.And, t.Or, t.Agree])(of=self.some(test, 1))] * 4
        return self.one(*choices)

    def rule(self, loop):
        has = ["item"] * bool(loop)
        replied = t.Exists(of=t.Reply(path=self.path()))
        pages = t.Pages(
            parameter=self.name(),
            by=self.rng.choice(["offset", t.Reply()]),
            items=self.path(),
            last=self.maybe(lambda: replied),
        )
        until = self.maybe(lambda: t.Until(condition=replied, seconds=1.5))
        return t.Rule(
            when=self.maybe(lambda: self.condition(2, ())),
            requires=self.maybe(lambda: self.condition(1, ())),
            for_each=loop
            and loop.model_copy(
                update={
                    "where": self.maybe(lambda: self.condition(1, has)),
                    "most": self.maybe(lambda: 10),
                }
            ),
            until=until,
            pages=None if until else self.maybe(lambda: pages),
            expect=self.maybe(lambda: self.condition(1, [*has, "reply"])),
            ends=not (loop and loop.body) and self.maybe(lambda: True, False),
            after=tuple(self.rng.sample(self.steps, self.rng.randint(0, len(self.steps)) // 2)),
            types=self.maybe(lambda: {self.name(): "text"}, {}),
            sizes=self.maybe(lambda: {self.name(): (0, 2.5)}, {}),
            not_found=self.maybe(lambda: ("no such",), ()),
            exit_codes=self.maybe(lambda: (1, 2), ()),
        )

    def plan(self):
        names, inputs, rules, edges = self.rng.sample(ODD[:-2] + ODD[-1:], 6), {}, {}, []
        while names:
            size = self.maybe(lambda: self.rng.randint(1, 2), 0)
            group, names = names[: size or 1], names[size or 1 :]
            over = self.source(1, ())
            loop = (
                t.Loop(over=over, body=group[0])
                if size
                else self.maybe(lambda over=over: t.Loop(over=over))
            )
            for name in group:
                rules[name] = self.rule(loop)
                inputs[name] = dict(
                    self.some(
                        lambda loop=loop: (self.name(), self.source(2, ["item"] * bool(loop)))
                    )
                )
                edges += [
                    Edge(before=own, after=name) for own in self.steps if self.rng.random() < 0.3
                ]
            self.steps += group
            self.loops += group * bool(loop)
        hole = t.Hole(kind="code", shapes=("A-*",), many=True)
        return Plan(
            name=self.maybe(self.name),
            actions=tuple(self.rng.sample(self.steps, len(self.steps))),
            edges=tuple(edges),
            inputs=inputs,
            rules=rules,
            tools={name: "tool:" + self.name() for name in self.steps[::2]},
            goal=self.maybe(lambda: self.condition(2, ())),
            writes=self.maybe(lambda: tuple(self.steps[2:]), ()),
            marks=self.maybe(lambda: {"pin": True, "key": False}, {}),
            pinned=self.maybe(lambda: ((self.steps[0], self.steps[-1]),), ()),
            wordings=self.maybe(
                lambda: self.some(lambda: t.Wording(text="Do {a-b} {{now}}", holes={"a-b": hole}))
            ),
        )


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
    packed = [("pack", 1), ("ship", 1), ("pack", 2), ("ship", 2)]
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


def test_a_kept_rule_replaces_a_guard_and_brings_its_read_along(cli):
    learn(cli)
    text = Path("p/plan.plan").read_text()
    guard = next(line for line in text.splitlines() if line.startswith("if "))
    edit(guard, "read.get_policy()\nif keep(get_policy.open == True):")
    assert learn(cli).code == 0
    plan = Plan.load("p/plan.json")
    assert t.steps_read(plan.rule("issue_refund").when) == ["get_policy"]
    assert plan.order().precedes("get_policy", "issue_refund")

    before = {path: path.read_bytes() for path in Path("p").iterdir()}
    ended = learn(cli, WINDOW / "runs.jsonl", "--ignore", "issue_refund")
    assert (ended.code, "cannot keep your rule" in ended.err) == (2, True)
    assert {path: path.read_bytes() for path in Path("p").iterdir()} == before
