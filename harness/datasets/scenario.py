"""The scenario type."""

from dataclasses import dataclass, field

from bpop.order import PartialOrder


@dataclass(frozen=True)
class Scenario:
    name: str
    truth: PartialOrder
    real: tuple[tuple[str, ...], ...] = ()  # observed orders, over the true graph's actions
    seconds: dict[str, float] = field(default_factory=dict)  # task durations, where known
