"""All that is learned before the order is sampled."""

import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bpop.errors import CycleError, InputError, unknown
from bpop.inference.estimate import estimate
from bpop.order import Pair, PartialOrder
from bpop.plan.model import Knowledge, Plan
from bpop.traces.selection import Selection


class Procedure(NamedTuple):
    selection: Selection  # the runs by step, from which the order is inferred
    knowledge: Knowledge
    findings: dict[str, Any]  # for a plan's diagnostics


def draft_of(procedure: Procedure) -> Plan:
    """A plan without sampling: it keeps every pair that no run reverses."""
    selection, knowledge, findings = procedure
    nothing = np.zeros((len(selection.actions),) * 2)
    order = estimate(selection.log, nothing, certain=[*knowledge.pinned, *knowledge.data_edges])
    return Plan.from_order(order, diagnostics=findings, **dict(knowledge))


def with_word(
    procedure: Procedure, pinned: Iterable[Pair] = (), independent: Iterable[Pair] = ()
) -> Procedure:
    """Raises `InputError` where the user's word contradicts itself or the data flow."""
    word = {"pinned": tuple(pinned), "independent": tuple(independent)}
    knowledge = procedure.knowledge.model_copy(update=word)
    _check_word(knowledge, procedure.selection)
    return procedure._replace(knowledge=knowledge)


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
