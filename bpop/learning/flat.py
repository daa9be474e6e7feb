"""A flat plan: one fixed set of calls, by the same search with no picks, rules or arithmetic."""

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from bpop.learning.cases import MAX_CASES, Case, Corpus, World
from bpop.learning.learner import with_short_names
from bpop.learning.options import Options
from bpop.learning.procedure import Procedure
from bpop.learning.requests.holes import Stated
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.inputs import bind
from bpop.learning.steps.step import Step
from bpop.learning.warnings import input_notes
from bpop.plan.model import Knowledge
from bpop.plan.terms import Inputs
from bpop.privacy.redact import Redactor
from bpop.privacy.sensitive import NO_MARKS, Marks
from bpop.traces.effects import Effects
from bpop.traces.model import Trace, Traces
from bpop.traces.selection import Selection, select, usable

FLAT_SUPPORT = 0.5
LEAST_CHOICES = 6  # runs, before two bare actions that always stand in for each other are a choice


class Learned(NamedTuple):
    inputs: dict[str, Inputs]
    notes: list[str]  # on what could not be bound


def flat_procedure(traces: Traces, options: Options) -> Procedure:
    selection = select(
        traces,
        min_support=FLAT_SUPPORT if options.min_support is None else options.min_support,
        repeats=options.repeats,
        ignore=options.ignore,
        require={*options.require, *options.keep},
    )
    inputs, notes = learn_flow(selection, options.marks)
    knowledge = Knowledge(inputs=inputs, tools=selection.tools, marks=dict(options.marks))
    return Procedure(replace(selection, notes=[*selection.notes, *notes]), knowledge, {})


def is_bare(traces: Traces) -> bool:
    """Whether a log holds only the names of actions, and so nothing that a rule could read.

    It is then the paper's problem, unless it plainly shows a choice, which must be asked.
    """
    calls = (call for run in traces for call in run.calls)
    if any(run.request for run in traces) or any(c.params or c.result is not None for c in calls):
        return False
    kinds = Counter(frozenset(call.action for call in run.calls) for run in usable(traces))
    support = Counter(action for kind in kinds.elements() for action in kind)
    optional = [action for action, runs in support.most_common(100) if 1 < runs < kinds.total()]
    pairs = combinations(optional, 2) if kinds.total() >= LEAST_CHOICES else ()
    return not any(all(len(kind & {*pair}) == 1 for kind in kinds) for pair in pairs)


def learn_flow(selection: Selection, marks: Marks = NO_MARKS) -> Learned:
    """A source for each parameter, taking every run to follow one fixed procedure."""
    runs = [run for run in selection.runs if any(call.params for call in run.calls.values())]
    runs = runs if len(runs) <= MAX_CASES else random.Random(0).sample(runs, MAX_CASES)
    traces = [Trace(list(run.calls.values()), run.id) for run in runs]
    cases = [Case([trace], trace.calls, number) for number, trace in enumerate(traces)]
    effects, redact = Effects(writes=["*"]), Redactor(marks=marks)
    redact.learn([[call.params, call.result] for trace in traces for call in trace.calls])
    corpus = Corpus(cases, effects, World([], effects), redact, [], {None: Counter()})
    facts, places = Facts(corpus, cases, Stated([]), flat=True), [list(run.calls) for run in runs]
    for action in selection.actions if runs else ():
        calls = {
            row: [own.index(action)] for row, own in enumerate(places) if action in runs[row].calls
        }
        step = Step(action, selection.tools.get(action, action), False, calls)
        bind(step, facts)
        facts.add(step)
    inputs = {step.name: step.inputs for step in facts.steps.values() if step.inputs}
    plan = with_short_names(Knowledge(inputs=inputs), facts.asked)
    return Learned(plan.inputs, input_notes(list(facts.steps.values())))


def learn_inputs(selection: Selection) -> dict[str, Inputs]:
    """`learn_flow`, which adds its notes to `selection.notes`."""
    inputs, notes = learn_flow(selection)
    selection.notes.extend(notes)
    return inputs
