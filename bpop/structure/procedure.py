"""The questions in turn: steps, their inputs, their guards, what to expect, and what to keep."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from bpop.errors import InputError, unknown
from bpop.plan import terms as t
from bpop.plan.model import Knowledge
from bpop.privacy.redact import Redactor
from bpop.structure.binder import Binder
from bpop.structure.exceptions import hedge_inputs
from bpop.structure.expectations import expect, expect_as_ever, expect_wording
from bpop.structure.facts import REGULAR, Facts
from bpop.structure.freshness import Freshness
from bpop.structure.goal import goal_of
from bpop.structure.guards import Guards
from bpop.structure.history import History, Step, Tally, ancestors, wait_for
from bpop.structure.loops import bind_loop
from bpop.structure.ranking import rank
from bpop.structure.reporting import left_out_note, support_of, warnings_of
from bpop.structure.roles import find_steps
from bpop.structure.sampling import MAX_RUNS, sampled
from bpop.structure.wording import topic_of
from bpop.traces.effects import Effects
from bpop.traces.model import Trace, Traces, counted
from bpop.traces.selection import MAX_ACTIONS, REPEATS, Run, Selection, effects_of, usable

MAX_STEPS = 2 * MAX_ACTIONS  # before the rare ones are left out
READ_SUPPORT, WRITE_SUPPORT = 0.5, 0.2


@dataclass(frozen=True, kw_only=True)
class Options:
    min_support: float | None = None  # for the steps that no rule explains
    repeats: str = "number"
    ignore: Collection[str] = ()
    require: Collection[str] = ()  # these run always, unless a rule explains them
    keep: Collection[str] = ()  # these stay in the plan
    reads: Collection[str] = ()
    writes: Collection[str] = ()
    marks: Mapping[str, bool] = field(default_factory=dict)
    hints: Mapping[str, bool] = field(default_factory=dict)  # the tools that a backend says read
    flat: bool = False  # learn one fixed set of calls, and no rule
    endings: Collection[str] = ()  # the tools that are known to end a run
    rehearsed: bool = False  # every write was needed, and every read was made whether needed or not

    def __post_init__(self) -> None:
        if self.repeats not in REPEATS:
            raise unknown("way to treat repeats:", self.repeats, REPEATS)
        if not 0 <= (self.min_support or 0) <= 1:
            raise InputError(
                f"the least support is a share of the runs, from 0 to 1, not {self.min_support}"
            )

    def effects(self, traces: Sequence[Trace]) -> Effects:
        logged = effects_of(traces, self.reads, self.writes)
        return replace(logged, known={**logged.known, **self.hints})

    def within(self, traces: Sequence[Trace]) -> Self:
        """Without the actions whose tools these runs never call."""
        tools = {call.action for trace in traces for call in trace.calls}

        def called(actions: Collection[str]) -> set[str]:
            return {a for a in actions if {a, a.rpartition("#")[0], a.partition("(")[0]} & tools}

        return replace(self, require=called(self.require), keep=called(self.keep))


class Procedure(NamedTuple):
    selection: Selection  # the runs by step, from which the order is inferred
    knowledge: Knowledge
    findings: dict[str, Any]  # for a plan's diagnostics


def learn_procedure(traces: Traces, options: Options) -> Procedure:
    runs = usable(traces, ignore=options.ignore, require={*options.require, *options.keep})
    if not runs:
        raise InputError(
            " ".join(["No successful run with a call is left to learn from.", *runs.notes])
        )
    effects, redact = options.effects(runs), Redactor(marks=options.marks)
    histories = [History(_first_calls(r) if options.repeats == "first" else r) for r in runs]
    redact.learn([call.params for history in histories[:MAX_RUNS] for call in history.calls])
    found = find_steps(histories, effects, redact)
    wanted = {*options.require, *options.keep}
    for name in wanted - found.keys():
        raise unknown("action", name, list(found)[:100])
    _check_size(found, options)

    facts = Facts(sampled(histories, found), redact)
    for history in facts.histories:
        redact.learn([[call.params, call.result] for call in history.calls])
    binder = Binder(facts, found)
    for step in rank(found, facts.histories, options.endings):
        samples = binder.samples(step)
        samples = bind_loop(step, samples, binder) if step.varying else samples
        step.inputs = binder.fields(samples, step.name, 0)
        if not step.reads:
            hedge_inputs(step, samples, binder)
        facts.add(step)
    kept, goal, support = _decide(facts, options)

    steps = {name: step for name, step in facts.steps.items() if name in kept}
    topic = topic_of([step.tool for step in steps.values() if not step.reads], facts.histories)
    draft = _knowledge(steps, goal, options)
    knowledge = _with_slots_final(draft, binder.slots.short_names(draft.slots), topic)
    left_out = [step for name, step in found.items() if name not in kept]
    notes = [*runs.notes, *left_out_note(left_out)]
    notes.append(f"Learning {counted(len(steps), 'action')} from {counted(len(runs), 'run')}.")
    notes += binder.notes(draft)
    tallies = {name: step.tallies for name, step in steps.items()} | {"": support}
    findings = {
        "reads": sorted({step.tool for step in found.values() if step.reads}),
        "guessed": sorted({s.tool for s in steps.values() if s.reads and effects.is_guess(s.tool)}),
        "support": {name: support_of(own) for name, own in tallies.items() if own},
        "warnings": warnings_of(steps, left_out, binder.optional, facts.histories),
    }
    selection = Selection(
        tuple(steps), dict(knowledge.tools), [_run(h, steps) for h in histories], notes
    )
    return Procedure(selection, knowledge, findings)


def _decide(
    facts: Facts, options: Options
) -> tuple[set[str], t.Condition | None, dict[str, Tally]]:
    """Give each step its guard and expectations. Returns the steps to keep, and the goal."""
    steps, freshness = facts.steps, Freshness(facts)
    guards, own = Guards(facts, freshness, options.rehearsed), list(steps.values())
    wanted = {*options.require, *options.keep}
    for step in own:
        expect(step, facts, named_only=options.rehearsed)
        if not step.decides:
            guards.guard_read(step)
    least = WRITE_SUPPORT if options.min_support is None else options.min_support
    kept = set(wanted)
    feeding = {name for step in own for name in step.sources}
    for step in (step for step in own if step.decides and not step.when):
        floor = 0 if step.name in wanted | feeding else least
        if guards.guard_write(step, floor, always=step.name in options.require):
            kept |= {step.name} if not step.reads else set()
        else:
            facts.discard(step)
    goal, support = goal_of(facts, freshness)
    kept |= {step.name for step in own if step.reads and _is_worth_reading(step, options, kept)}
    kept |= {*t.steps_read(goal)}
    kept = {
        name
        for own_name in kept
        for name in (own_name, *ancestors(own_name, steps, data_only=True))
    }
    used = {*t.steps_read(goal), *(source for name in kept for source in steps[name].sources)}
    tests = (node for name in kept if (when := steps[name].when) for node in t.walk(when))
    searched = {*t.steps_read(*(node.whole for node in tests if isinstance(node, t.Contains)))}
    for step in own:
        if step.reads and step.name not in used:
            expect_as_ever(step, facts)
        elif step.name in searched:
            expect_wording(step, facts)
    for step in steps.values():
        step.after = [name for name in step.after if name in kept]
    _order_endings([step for step in steps.values() if step.name in kept], steps)
    if not kept:
        raise InputError(
            "Every action is too rare to keep; lower --min-support, or use --group-by."
        )
    return kept, goal, support


def _is_worth_reading(step: Step, options: Options, writes: set[str]) -> bool:
    """Whether a read stays although no other step needs it."""
    if step.until or (step.expect and step.share >= REGULAR and not step.first):
        return True
    if options.rehearsed and writes:
        return False
    if step.first:
        return step.share >= REGULAR * step.first.share and step.share >= READ_SUPPORT
    if step.asks and writes:
        return step.share >= REGULAR  # it is not worth a question
    least = READ_SUPPORT if options.min_support is None else options.min_support
    return step.share >= least - 1e-9 or "when" in step.tallies


def _order_endings(kept: list[Step], steps: dict[str, Step]) -> None:
    """No write may race a step that ends the run."""
    for at, ending in enumerate(kept):
        if ending.ends:
            for step in kept[:at]:
                if not step.reads:
                    wait_for(ending, step.name, steps)
            for step in kept[at + 1 :]:
                wait_for(step, ending.name, steps)


def _knowledge(steps: dict[str, Step], goal: t.Condition | None, options: Options) -> Knowledge:
    return Knowledge(
        inputs={name: step.inputs for name, step in steps.items() if step.inputs},
        tools={name: step.tool for name, step in steps.items() if name != step.tool},
        rules={name: step.rule for name, step in steps.items() if step.rule != t.Rule()},
        goal=goal,
        marks=dict(options.marks),
    )


def _with_slots_final(draft: Knowledge, names: dict[str, str], topic: str) -> Knowledge:
    def finish(node: Any) -> Any:
        if isinstance(node, t.Context):
            return node.model_copy(update={"topic": topic})
        if isinstance(node, t.Slot) and node.name in names:
            return node.model_copy(update={"name": names[node.name]})
        return node

    return draft.model_copy(
        update={
            "inputs": {
                action: {name: t.transform(source, finish) for name, source in own.items()}
                for action, own in draft.inputs.items()
            },
            "rules": {action: t.transform(rule, finish) for action, rule in draft.rules.items()},
            "goal": draft.goal and t.transform(draft.goal, finish),
        }
    )


def _check_size(steps: dict[str, Step], options: Options) -> None:
    least = READ_SUPPORT if options.min_support is None else options.min_support
    common = sum(step.share >= least for step in steps.values())
    if common > MAX_ACTIONS:
        raise InputError(
            f"{common:,} actions are more than the {MAX_ACTIONS:,} that inference takes"
        )
    if len(steps) > MAX_STEPS:
        raise InputError(
            f"the runs have {len(steps):,} different steps, and rules are sought for at most "
            f"{MAX_STEPS:,}; use --group-by, --ignore or --flat"
        )


def _first_calls(trace: Trace) -> Trace:
    firsts = {call.action: call for call in reversed(trace.calls)}
    return replace(trace, calls=[call for call in trace.calls if firsts[call.action] is call])


def _run(history: History, steps: dict[str, Step]) -> Run:
    """A loop stands where its first call did, and a poll where that call was last made."""

    def position(name: str, own: list[int]) -> int:
        first = history.calls[own[0]]
        again = history.made(first.action, first.params) if steps[name].until else ()
        return max((at for at in again if at in own), default=own[0])

    at = {name: position(name, own) for name, own in history.at.items() if name in steps}
    return Run(
        history.id, {name: history.calls[at[name]] for name in sorted(at, key=at.__getitem__)}
    )
