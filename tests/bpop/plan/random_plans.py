"""Random plans, for tests of their text."""

import math
import random
from inspect import signature

from bpop import Plan
from bpop.plan import terms as t
from bpop.plan.functions import TESTS, VALUES
from bpop.plan.model import Edge
from bpop.plan.phrases import ALWAYS

ODD = ["a", "b_2", "item", "read", "if", "x#2", "sh(git push)", "é", 'q"\\\n\u202e', "", "the_one"]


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
                limits = {"types": "text", "sizes": (0, 2.5)}
                own = {
                    k: dict.fromkeys(self.maybe(inputs[name].keys, ()), v)
                    for k, v in limits.items()
                }
                rules[name] = rules[name].model_copy(update=own)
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
