"""A flat plan: one fixed set of calls. It is the same search, with no picks, rules or arithmetic."""

import random
from collections import Counter
from typing import NamedTuple

from bpop.learning.cases import MAX_CASES, Case, Corpus, World
from bpop.learning.learner import with_short_names
from bpop.learning.requests.holes import Stated
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.inputs import bind
from bpop.learning.steps.step import Step
from bpop.learning.warnings import input_notes
from bpop.plan.model import Knowledge
from bpop.plan.terms import Inputs
from bpop.plan.values import MAX_DEPTH
from bpop.privacy.redact import Redactor
from bpop.privacy.sensitive import NO_MARKS, Marks
from bpop.traces.effects import Effects
from bpop.traces.model import Trace
from bpop.traces.selection import Selection

__all__ = ["MAX_DEPTH", "MAX_RUNS", "learn_flow", "learn_inputs"]

MAX_RUNS = MAX_CASES


class Learned(NamedTuple):
    inputs: dict[str, Inputs]
    notes: list[str]  # on what could not be bound


def learn_flow(selection: Selection, marks: Marks = NO_MARKS) -> Learned:
    """A source for each parameter, taking every run to follow one fixed procedure."""
    runs = [run for run in selection.runs if any(call.params for call in run.calls.values())]
    runs = runs if len(runs) <= MAX_RUNS else random.Random(0).sample(runs, MAX_RUNS)
    traces = [Trace(list(run.calls.values()), run.id) for run in runs]
    cases = [Case([trace], trace.calls, number) for number, trace in enumerate(traces)]
    effects, redact = Effects(writes=["*"]), Redactor(marks=marks)
    redact.learn([[call.params, call.result] for trace in traces for call in trace.calls])
    corpus = Corpus(cases, effects, World([], effects), redact, [], {None: Counter()}, [])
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
