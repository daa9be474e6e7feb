"""Learning where each parameter comes from: an earlier result, a constant, or a slot."""

from bpop.dataflow.learner import MAX_DEPTH, MAX_RUNS, learn_flow
from bpop.plan.bindings import Inputs
from bpop.traces.selection import Selection

__all__ = ["MAX_DEPTH", "MAX_RUNS", "learn_flow", "learn_inputs"]


def learn_inputs(selection: Selection) -> dict[str, Inputs]:
    """`learn_flow` as first released, which adds its notes to `selection.notes`."""
    inputs, notes = learn_flow(selection)
    selection.notes.extend(notes)
    return inputs
