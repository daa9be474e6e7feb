"""All that is learned before the order is sampled, and how well it holds on other runs."""

import random
import statistics
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bpop.dataflow import learn_flow
from bpop.errors import CycleError, InputError, unknown
from bpop.inference.estimate import estimate
from bpop.learning.replay import Check, check
from bpop.order import Pair, PartialOrder
from bpop.plan.model import Knowledge, Plan
from bpop.structure import Options, Procedure, learn_procedure
from bpop.structure.doubts import doubtful_constants
from bpop.traces.model import Traces
from bpop.traces.selection import Selection, select

FLAT_SUPPORT = 0.5
HELD_OUT = 5  # one run in so many
MAX_HELD_OUT = 200


def procedure_of(traces: Traces, options: Options) -> Procedure:
    """All that can be learned before the order is sampled."""
    selection, knowledge, findings = (_flat if options.flat else learn_procedure)(traces, options)
    warnings = [*findings.get("warnings", ()), *doubtful_constants(knowledge, selection)]
    timed = knowledge.model_copy(update={"seconds": typical_seconds(selection)})
    return Procedure(selection, timed, findings | ({"warnings": warnings} if warnings else {}))


def draft_of(procedure: Procedure) -> Plan:
    """A plan without sampling: it keeps every pair that no run reverses."""
    selection, knowledge, findings = procedure
    nothing = np.zeros((len(selection.actions),) * 2)
    order = estimate(selection.log, nothing, certain=[*knowledge.pinned, *knowledge.data_edges])
    return Plan.from_order(order, diagnostics=findings, **dict(knowledge))


def held_out(traces: Traces, options: Options) -> Check | None:
    """Learn again without a fifth of the successful runs, and check on those. None if too few."""
    runs = [trace for trace in traces if trace.status == "success"]
    runs = random.Random(0).sample(runs, min(len(runs), HELD_OUT * MAX_HELD_OUT))
    if not (spare := len(runs) // HELD_OUT):
        return None
    try:
        plan = draft_of(procedure_of(Traces(runs[spare:]), options))
    except InputError:  # an action that the user named may be in the spared runs alone
        return None
    kept = Traces(runs[:spare])
    return check(plan, kept, ignore=options.ignore, reads=options.reads, writes=options.writes)


def with_word(
    procedure: Procedure, pinned: Iterable[Pair] = (), independent: Iterable[Pair] = ()
) -> Procedure:
    """Raises `InputError` where the user's word contradicts itself or the data flow."""
    word = {"pinned": tuple(pinned), "independent": tuple(independent)}
    knowledge = procedure.knowledge.model_copy(update=word)
    _check_word(knowledge, procedure.selection)
    return procedure._replace(knowledge=knowledge)


def _flat(traces: Traces, options: Options) -> Procedure:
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


def _check_word(knowledge: Knowledge, selection: Selection) -> None:
    try:
        certain = PartialOrder.from_edges(
            [*knowledge.pinned, *knowledge.data_edges], selection.actions
        )
    except CycleError as error:
        raise InputError(f"with the pinned edges and the data flow, {error}") from None
    for one, other in knowledge.independent:
        for action in {one, other} - set(selection.actions):
            raise unknown("action", action, selection.actions)
        for before, after in ((one, other), (other, one)):
            if certain.precedes(before, after):
                between = [
                    a
                    for a in certain.actions
                    if certain.precedes(before, a) and certain.precedes(a, after)
                ]
                path = " -> ".join(certain.restricted_to([before, *between, after]).critical_path())
                raise InputError(
                    f"{one} and {other} cannot be independent: pins and data flow give {path}"
                )


def typical_seconds(selection: Selection) -> dict[str, float]:
    """Median durations, if the log has any."""
    durations: dict[str, list[float]] = {action: [] for action in selection.actions}
    for run in selection.runs:
        for action, call in run.calls.items():
            if action in durations and call.start is not None and call.end is not None:
                durations[action].append(max(call.end - call.start, 0))
    medians = {
        action: round(statistics.median(seen or [0]), 6) for action, seen in durations.items()
    }
    return medians if any(medians.values()) else {}
