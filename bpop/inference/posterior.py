"""The result of inference, and its stored form."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np

from bpop.files.storage import PathLike, load_arrays, save_arrays
from bpop.inference.bits import Bits, Floats, unpack
from bpop.inference.diagnostics import Diagnostics, pair_probabilities
from bpop.inference.estimate import ALPHA, estimate
from bpop.inference.latent.metropolis import VARIABLES
from bpop.inference.settings import Settings
from bpop.order import PartialOrder
from bpop.plan.model import Edge, Evidence, Knowledge, Plan
from bpop.traces.log import Log

FORMAT = 3  # the newest; a posterior has its plan's format, or 3 if it stopped as settled


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of the order behind a log. `plan()` compiles them, and `diagnostics` judges them."""

    log: Log
    settings: Settings
    diagnostics: Diagnostics
    history: Floats  # [chain, draw, VARIABLES], burn-in included
    orders: Bits  # [chain, draw, action], after burn-in
    knowledge: Knowledge = field(default_factory=Knowledge)
    notes: tuple[str, ...] = ()  # what was read, and what was left out
    findings: dict[str, Any] = field(default_factory=dict)  # the learner's evidence and warnings

    @property
    def actions(self) -> tuple[str, ...]:
        return self.log.actions

    @cached_property
    def precedence(self) -> Floats:
        """`[i, j]` is the probability that `actions[i]` must precede `actions[j]`."""
        return pair_probabilities(np.concatenate(self.orders))

    @cached_property
    def _relevant(self) -> Floats:
        """`precedence`, but for steps that never share a run where rules choose among steps."""
        if not self.knowledge.rules:
            return self.precedence
        listed = self.log.before + self.log.tied
        return np.where(listed + listed.T > 0, self.precedence, 0.0)

    @property
    def draws(self) -> dict[str, Floats]:
        """Each scalar variable after burn-in, as [chain, draw]."""
        kept = self.history[:, -self.orders.shape[1] :]
        return dict(zip(VARIABLES, np.moveaxis(kept, -1, 0), strict=True))

    def order(self, estimator: str = "safe", alpha: float = ALPHA) -> PartialOrder:
        known = self.knowledge
        return estimate(
            self.log,
            self._relevant,
            estimator,
            alpha,
            certain=[*known.pinned, *known.data_edges],
            independent=known.independent,
        )

    def plan(self, estimator: str = "safe", alpha: float = ALPHA) -> Plan:
        order, known = self.order(estimator, alpha), self.knowledge
        certain: dict[tuple[str, str], Evidence] = dict.fromkeys(known.pinned, "pinned")
        certain |= dict.fromkeys(known.data_edges, "data")
        sure = PartialOrder.from_edges(certain, self.actions).closure
        precedence = np.where(sure, 1.0, np.where(sure.T, 0.0, self._relevant.round(4)))
        for pair in known.independent:
            one, other = (order.index[action] for action in pair)
            precedence[one, other] = precedence[other, one] = 0

        def edge(before: str, after: str) -> Edge:
            if (before, after) in certain:
                return Edge(before=before, after=after, evidence=certain[before, after])
            probability = precedence[order.index[before], order.index[after]]
            return Edge(before=before, after=after, probability=probability)

        return Plan(
            actions=self.actions,
            edges=tuple(edge(*pair) for pair in order.edges),
            precedence=precedence.tolist(),
            diagnostics=self.diagnostics.to_dict() | {"notes": list(self.notes)} | self.findings,
            **dict(known),
        )

    def to_arviz(self, *, pairs: bool = False) -> Any:
        """ArviZ's DataTree of the scalar draws and, with `pairs`, of every relation."""
        import xarray

        variables: dict[str, Any] = {n: (("chain", "draw"), v) for n, v in self.draws.items()}
        chains, draws = self.orders.shape[:2]
        labels: dict[str, Any] = {"chain": range(chains), "draw": range(draws)}
        if pairs:
            labels |= {"before": list(self.actions), "after": list(self.actions)}
            variables["precedes"] = (tuple(labels), unpack(self.orders, len(self.actions)))
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(variables, labels)})

    def save(self, path: PathLike) -> None:
        log, settled = self.log, self.diagnostics.stopped == "settled"
        header = {
            "kind": "posterior",
            "format": max(self.knowledge.least_format, 3 if settled else 1),
            "actions": self.actions,
            "variables": VARIABLES,
            "settings": asdict(self.settings),
            "diagnostics": asdict(self.diagnostics),
            "knowledge": self.knowledge.model_dump(mode="json"),
            "notes": self.notes,
        }
        if self.findings:
            header["findings"] = self.findings
        arrays = {
            "history": self.history,
            "orders": self.orders,
            "precedence": self.precedence,
            "runs": np.fromiter(chain.from_iterable(log.orders), dtype=np.int16),
            "run_ends": np.cumsum([0, *map(len, log.orders)]),
            "weights": log.weights,
            "before": log.before,
            "tied": log.tied,
        }
        save_arrays(path, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        header, arrays = load_arrays(path, "posterior", FORMAT)
        runs = arrays["runs"].tolist()
        orders = tuple(tuple(runs[start:end]) for start, end in pairwise(arrays["run_ends"]))
        counts = (arrays[name] for name in ("weights", "before", "tied"))
        return cls(
            Log(tuple(header["actions"]), orders, *counts),
            Settings(**header["settings"]),
            Diagnostics(**header["diagnostics"]),
            arrays["history"],
            arrays["orders"],
            Knowledge.model_validate(header["knowledge"]),
            tuple(header["notes"]),
            header.get("findings", {}),
        )

    def __repr__(self) -> str:
        return f"<Posterior over {len(self.actions)} actions. {self.diagnostics.verdict}>"
