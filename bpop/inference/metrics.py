"""How near an estimate comes to the true order."""

from typing import NamedTuple

import numpy as np

from bpop.order import PartialOrder, Relation
from bpop.traces.log import Log


class Scores(NamedTuple):
    f1: float  # precision, recall and F1 are over cover edges
    precision: float
    recall: float
    shd: int  # cover edges to add or remove; a reversed edge takes one of each
    ip_f1: float  # F1 over incomparable pairs
    feasibility: float  # the share of runs that the estimate admits
    missed: int  # true cover edges outside the estimate's closure: the errors that crash a run


def score(estimate: PartialOrder, truth: PartialOrder, log: Log) -> Scores:
    aligned = PartialOrder.from_edges(estimate.edges, truth.actions)
    precision, recall, f1 = _overlap(aligned.cover, truth.cover)
    admitted = np.array([aligned.admits(sequence) for sequence in log.sequences()])
    return Scores(
        f1=f1,
        precision=precision,
        recall=recall,
        shd=int((aligned.cover ^ truth.cover).sum()),
        ip_f1=_overlap(aligned.incomparable, truth.incomparable)[2],
        feasibility=float(np.average(admitted, weights=log.weights)) if admitted.size else 1.0,
        missed=int((truth.cover & ~aligned.closure).sum()),
    )


def _overlap(found: Relation, true: Relation) -> tuple[float, float, float]:
    """Precision, recall and F1. Finding nothing is perfect only where there is nothing to find."""
    hits, claimed, wanted = int((found & true).sum()), int(found.sum()), int(true.sum())
    if not claimed and not wanted:
        return 1.0, 1.0, 1.0
    return hits / max(claimed, 1), hits / max(wanted, 1), 2 * hits / (claimed + wanted)
