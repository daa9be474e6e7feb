"""The questions in turn: the steps and their inputs, the goal, the guards, and what to keep."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bpop.errors import InputError, unknown
from bpop.learning.cases import Case, Corpus
from bpop.learning.options import Options
from bpop.learning.requests.holes import Stated
from bpop.learning.search.columns import read
from bpop.learning.steps.bodies import form_bodies
from bpop.learning.steps.checks import add_waits, is_worth_reading, mark_checks
from bpop.learning.steps.endings import mark_endings, order_endings
from bpop.learning.steps.exclusions import keep_apart
from bpop.learning.steps.expectations import expect, expect_stated
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.freshness import Freshness, rename
from bpop.learning.steps.goal import goal_of
from bpop.learning.steps.guards import Guards, guard_read, tighten_reads
from bpop.learning.steps.inputs import bind
from bpop.learning.steps.roles import Roles
from bpop.learning.steps.step import Step, Tally
from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.model import Knowledge
from bpop.plan.phrases import OPERATORS
from bpop.plan.values import same
from bpop.traces.selection import MAX_ACTIONS


@dataclass
class Learned:
    facts: Facts
    steps: list[Step]  # those of the plan, in an order in which they could run
    left_out: list[Step]
    goal: t.Condition | None
    goal_tallies: list[Tally]
    bodies: list[list[Step]]

    @property
    def bits(self) -> float:
        """Of the writes' rules and of the reads that they need, and of the calls given those."""
        return sum(step.bits for step in (*self.steps, *self.left_out) if not step.reads)

    @property
    def names(self) -> dict[str, str]:
        """A step that is the only one left of its tool takes the tool's name."""
        tools = Counter(step.tool for step in self.steps if step.calls)
        alone = (
            s for s in self.steps if s.calls and tools[s.tool] == 1 and (s.reads or not s.constants)
        )
        return {step.name: step.tool for step in alone}

    def knowledge(self, marks: Mapping[str, bool]) -> Knowledge:
        names = self.names
        named = {names.get(step.name, step.name): step for step in self.steps}
        tools = {name: commands.tool_of(step.tool) for name, step in named.items()}
        draft = Knowledge(
            inputs={name: step.inputs for name, step in named.items() if step.inputs},
            tools={name: tool for name, tool in tools.items() if name != tool},
            rules={name: step.rule for name, step in named.items() if step.rule != t.Rule()},
            goal=self.goal,
            marks=dict(marks),
        )
        plain = draft.changed(self._plainer).changed(lambda node: rename(node, names))
        writes = tuple(name for name, step in named.items() if not step.reads)
        looking = (
            plain.model_copy(update={"writes": writes})
            if plain.decides or self.facts.stated.templates
            else plain
        )
        short, real_step = (
            with_short_names(looking, self.facts.asked),
            self.facts.corpus.conventions.real_step,
        )
        real = {
            name: real_step(step.tool, short.inputs.get(name, {}), short.rule(name))
            for name, step in named.items()
        }
        inputs = {name: own for name, (own, _) in real.items() if own}
        rules = {name: own for name, (_, own) in real.items() if own != t.Rule()}
        return short.model_copy(update={"inputs": inputs, "rules": rules})

    def _plainer(self, node: Any) -> Any:
        """A field that came whenever its step ran is tested by that, so its loss hands back."""
        if isinstance(node, t.Exists) and len(steps := t.steps_read(node)) == 1:
            ran = t.Ran(action=steps[0])
            picks = any(isinstance(part, t.Pick | t.Item | t.Paired) for part in t.walk(node))
            if (
                not picks
                and self.facts.steps[steps[0]].calls
                and all(
                    read(node, own) is not False
                    for own in self.facts.known
                    if steps[0] in own.results
                )
            ):
                return ran
        return t.all_of(*node.of) if isinstance(node, t.And) else node


def learn(
    corpus: Corpus,
    cases: Sequence[Case],
    stated: Stated,
    options: Options,
    *,
    words: bool = True,
    prune: bool = True,
    once: bool = False,
) -> Learned:
    """With `words`, a guard may test for a word of the request. Without `prune`, every read stays.

    A write that goes against its guard is no evidence for its arguments either, and a number that
    one rule has had to work out is a likely reason for another. Where there are such writes or
    numbers, all is learned again, unless `once` is set.
    """
    for case in cases:
        corpus.redact.learn([[call.params, call.result] for call in case.calls])
    _check_size(cases)
    first = _learned(Facts(corpus, cases, stated), options, words, prune, {})
    needless = {step.name: step.needless for step in first.steps if step.needless and step.inputs}
    measures = list(_measures(first.steps))
    if once or not (needless or measures):
        return first
    return _learned(
        Facts(corpus, cases, stated, measures=measures), options, words, prune, needless
    )


def _measures(steps: Iterable[Step]) -> Iterator[t.Source]:
    """The sums, products and filtered totals that the rules compare with something."""
    nodes = (node for step in steps for term in step.terms for node in t.walk(term))
    for side in (own for n in nodes if isinstance(n, t.Less) for own in (n.left, n.right)):
        if isinstance(side, t.Apply) and not t.reads_element(side):
            filtered = isinstance(side.of[0], t.Each) and side.of[0].where
            yield from [side] * bool(filtered or side.function in OPERATORS)


def _learned(
    facts: Facts, options: Options, words: bool, prune: bool, needless: Mapping[str, set[int]]
) -> Learned:
    cases, stated = facts.cases, facts.stated
    for step in Roles(facts).steps():
        step.needless = needless.get(step.name, set())
        bind(step, facts)
        if step.reads:
            guard_read(step, facts)
        facts.add(step)
    steps, wanted = facts.steps, {*options.require, *options.keep}
    for name in wanted - steps.keys():
        raise unknown("action", name, list(steps)[:100])

    repeats = _stray_repeats(facts) - wanted
    mark_endings(facts, options.endings)
    logged, freshness = list(steps.values()), Freshness(facts)
    goal = goal_of(facts, freshness)
    guards = Guards(facts, freshness, options, goal.covered - wanted, words)
    guards.dropped |= repeats
    for step in logged:
        if (not step.reads or step.until) and step.name not in repeats:
            guards.guard(step)

    writes = [s for s in logged if not s.reads and s.name not in guards.dropped]
    unchecked = [step for step in writes if step.name not in goal.covered]
    keep_apart(unchecked, facts)
    tighten_reads(unchecked, steps)
    # Where every case wrote something, a run that finds nothing to do has not understood its own.
    solved = {row for row, case in enumerate(cases) if case.solved}
    guarded = all(step.when and not step.loop for step in writes)
    if guarded and solved <= {row for step in writes for row in step.calls}:
        goal.parts.append(t.Or(of=tuple(t.Ran(action=step.name) for step in writes)))
        goal.tallies.append(Tally(len(solved)))
    bodies = form_bodies(facts, writes)
    members = [step for body in bodies for step in body]
    repeated = {step.tool for step in members if step.is_copy and not step.reads}
    writes = [step for step in writes if step.loop or step.tool not in repeated]
    sure = [*writes, *members, *add_waits(facts, writes)]
    feeding = _with_ancestors(
        {*wanted, *t.steps_read(*goal.parts, *(term for s in sure for term in s.terms))}, steps
    )
    needed = feeding | {step.name for step in sure}
    mark_checks(facts, writes)
    for step in logged:
        if not (step.reads and step in members and (step.expect or step.name in feeding)):
            expect(step, facts, feeds=step.name in feeding, surveyed=options.rehearsed)
        if not (step.reads or step.name in feeding):  # then nothing would notice a failure
            step.ways = t.Rule()
    habits = (
        s for s in logged if s.reads and (not prune or is_worth_reading(s, needed, steps, options))
    )
    names = _with_ancestors({*needed, *(step.name for step in habits)}, steps)
    if not (kept := _together([s for s in steps.values() if s.name in names], bodies)):
        raise InputError(
            "Every action is too rare to keep; lower --min-support, or use --group-by."
        )
    for step in kept:
        step.after = [name for name in step.after if name in names]
    order_endings(kept, steps)
    for name in stated.slots.keys() - slots_in(term for step in kept for term in step.terms):
        expect_stated(name, kept, facts)
    if not stated.templates and all(s.rule == t.Rule(types=s.types, sizes=s.sizes) for s in kept):
        for step in kept:  # ids alone are no reason for a plain plan to need a later format
            step.types = {n: kind for n, kind in step.types.items() if kind not in ("text", "list")}
            step.sizes = {n: own for n, own in step.sizes.items() if n in step.types}
    left_out = [s for s in logged if s.name not in names and s.tool not in repeated]
    return Learned(
        facts,
        kept,
        left_out,
        t.And(of=tuple(goal.parts)) if goal.parts else None,
        goal.tallies,
        bodies,
    )


def slots_in(terms: Iterable[t.Term | None]) -> set[str]:
    return {n.name for term in terms if term for n in t.walk(term) if isinstance(n, t.Slot)}


def with_short_names(plan: Knowledge, asked: Mapping[str, Mapping[Case, Any]]) -> Knowledge:
    """The slots of one parameter name become one, of that name, if they agree in every case."""
    slots, by_parameter = plan.slots, defaultdict(list)
    for name in (name for name in slots if name in asked):
        by_parameter[name.rpartition(".")[2]].append(name)
    short: dict[str, t.Slot] = {}
    for parameter, names in by_parameter.items():
        merged = {case: value for name in names for case, value in asked[name].items()}
        agree = all(
            same(merged[case], value) for name in names for case, value in asked[name].items()
        )
        choices = [ask.among for name in names if (ask := slots[name].ask)]
        if agree and parameter not in slots and all(own == choices[0] for own in choices):
            first = next((slots[name] for name in names if not slots[name].ask), slots[names[0]])
            short |= {
                name: first.model_copy(
                    update={"name": parameter, "chosen_from": slots[name].chosen_from}
                )
                for name in names
            }

    def change(node: Any) -> Any:
        if not isinstance(node, t.Slot) or node.name not in short:
            return node
        own = short[node.name]
        return node.model_copy(update={"name": own.name, "ask": own.ask and node.ask})

    return plan.changed(change)


def _with_ancestors(names: set[str], steps: Mapping[str, Step]) -> set[str]:
    found = set(names)
    queue = list(names)
    for name in queue:
        earlier = set(t.steps_read(*steps[name].terms)) - found
        found |= earlier
        queue += earlier
    return found


def _together(steps: list[Step], bodies: Sequence[list[Step]]) -> list[Step]:
    """With the steps of each body in its own order, where its last write was."""
    for body in bodies:
        last = max(steps.index(step) for step in body if not step.is_copy)
        before = [step for step in steps[:last] if step not in body]
        steps = [*before, *body, *(step for step in steps[last:] if step not in body)]
    return steps


def _stray_repeats(facts: Facts) -> set[str]:
    """The writes that only repeat an earlier call, in a few of that call's cases."""
    steps, found = [step for step in facts.steps.values() if not step.reads], set()
    for at, step in enumerate(steps):
        again = all(
            facts.cases[row].positions[facts.cases[row].keys[own[0]]][0] < own[0]
            for row, own in step.calls.items()
        )
        if again and any(s.tool == step.tool and s.share >= 2 * step.share for s in steps[:at]):
            found.add(step.name)
    return found


def _check_size(cases: Sequence[Case]) -> None:
    tools = {call.action for case in cases for call in case.calls}
    if len(tools) > MAX_ACTIONS:
        raise InputError(
            f"{len(tools):,} actions are more than the {MAX_ACTIONS:,} that inference takes; use "
            "--group-by, --ignore or --flat"
        )
