"""The scenario type."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property

from bpop.order import PartialOrder


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    truth: PartialOrder
    real: tuple[tuple[str, ...], ...] = ()  # observed orders, over the true graph's actions
    seconds: dict[str, float] = field(default_factory=dict)  # task durations, where known

    @cached_property
    def digest(self) -> str:
        """Changes whenever the graph or the runs do."""
        return digest([self.name, self.truth.actions, self.truth.edges, self.real])


def digest(value: object) -> str:
    """A short name for a JSON value that is the same in every process."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
