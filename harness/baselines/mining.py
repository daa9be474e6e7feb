"""Process-mining baselines, through pm4py (AGPL)."""

import sys
from typing import Any

from bpop.inference.estimate import assemble
from bpop.order import PartialOrder
from bpop.traces.log import Log
from harness.baselines import OutOfReach

DEPENDENCY = 0.5
MAX_INDUCTIVE = 400


def inductive(log: Log) -> PartialOrder:
    """The directly-follows pairs of Inductive Miner's process tree, with no noise filtered."""
    import pm4py

    if len(log.actions) > MAX_INDUCTIVE:
        raise OutOfReach(f"Inductive Miner takes many minutes beyond {MAX_INDUCTIVE} actions")
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 50 * len(log.actions)))  # a level per action
    tree = pm4py.discover_process_tree_inductive(_event_log(log), noise_threshold=0.0)
    # The footprints of the tree take milliseconds; those of its Petri net, exponential time.
    pairs = pm4py.discover_footprints(tree)["sequence"]
    return assemble(log.actions, sorted((int(before), int(after)) for before, after in pairs))


def heuristics(log: Log) -> PartialOrder:
    """The pairs to which Heuristics Miner gives a dependency of at least a half."""
    import pm4py

    net = pm4py.discover_heuristics_net(
        _event_log(log), dependency_threshold=DEPENDENCY, and_threshold=0.65, loop_two_threshold=0.5
    )
    strongest_first = sorted(
        (-strength, int(before), int(after))
        for before, row in net.dependency_matrix.items()
        for after, strength in row.items()
        if strength >= DEPENDENCY
    )
    return assemble(log.actions, [(before, after) for _, before, after in strongest_first])


def _event_log(log: Log) -> Any:
    from pm4py.objects.log.obj import Event, EventLog, Trace

    return EventLog(
        [
            Trace([Event({"concept:name": f"{action:04}"}) for action in order])
            for order, weight in zip(log.orders, log.weights, strict=True)
            for _ in range(round(weight))
        ]
    )
