"""From traces to a posterior: select, learn the data flow, add what the user knows, and sample."""

import statistics
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

from bpop.dataflow import learn_inputs
from bpop.errors import CycleError, InputError, unknown
from bpop.inference.posterior import Posterior
from bpop.inference.sampling import sample
from bpop.inference.settings import Settings
from bpop.order import Pair, PartialOrder
from bpop.plan import Knowledge
from bpop.traces.readers import read_traces
from bpop.traces.selection import Selection, select


def infer(
    traces: Any,
    *,
    min_support: float = 0.5,
    repeats: str = "number",
    ignore: Collection[str] = (),
    require: Collection[str] = (),
    pin: Iterable[Pair] = (),
    independent: Iterable[Pair] = (),
    **settings: Any,
) -> Posterior:
    """Infer the partial order behind `traces`, which is anything that `read_traces` takes.

    `pin` lists edges that must be in the plan, and `independent` pairs that must not be ordered.
    The `settings` are `seed`, `chains`, `iterations`, `seconds`, `epsilon`, `sampler`, `utility`
    and `dimensions`. With no `iterations`, chains run until they converge or `seconds` end.

    >>> runs = [["fetch", "lint", "test", "ship"], ["fetch", "test", "lint", "ship"]]
    >>> infer(runs).plan().order().edges
    [('fetch', 'lint'), ('fetch', 'test'), ('lint', 'ship'), ('test', 'ship')]
    """
    chosen, pins = Settings(**settings), tuple(pin)
    selection = select(
        read_traces(traces),
        min_support=min_support,
        repeats=repeats,
        ignore=ignore,
        require={*require, *(action for pair in pins for action in pair)},
    )
    return posterior_of(selection, knowledge_of(selection, pins, independent), chosen)


def posterior_of(
    selection: Selection,
    knowledge: Knowledge,
    settings: Settings,
    on_progress: Callable[[float], object] | None = None,
) -> Posterior:
    posterior = sample(selection.log, settings, on_progress)
    return replace(posterior, knowledge=knowledge, notes=tuple(selection.notes))


def knowledge_of(
    selection: Selection, pinned: Iterable[Pair] = (), independent: Iterable[Pair] = ()
) -> Knowledge:
    """Raises `InputError` where the user's word contradicts itself or the data flow."""
    knowledge = Knowledge(
        inputs=learn_inputs(selection),
        tools=selection.tools,
        seconds=_typical_seconds(selection),
        pinned=tuple(pinned),
        independent=tuple(independent),
    )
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
    return knowledge


def _typical_seconds(selection: Selection) -> dict[str, float]:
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
