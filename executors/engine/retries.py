"""How long and how often the engine tries."""

from collections.abc import Iterator
from dataclasses import dataclass

from bpop.errors import InputError


@dataclass(frozen=True)
class Patience:
    """Times are in seconds."""

    attempts: int = 10
    timeout: float = 300.0  # of one attempt
    backoff: float = 0.25  # doubles with each attempt
    poll: float = 0.25  # grows by a quarter with each poll
    longest_sleep: float = 10.0
    ready_timeout: float = 1800.0  # of a backend's own waits; a plan's `until` has its own

    def __post_init__(self) -> None:
        if self.attempts < 1 or not self.timeout > 0:
            raise InputError("attempts must be at least 1, and a timeout above 0")

    def backoff_before(self, attempt: int) -> float:
        return min(self.backoff * 2.0 ** min(attempt - 2, 64), self.longest_sleep)

    def pauses(self) -> Iterator[float]:
        """Between the calls of an `until`. They start short, as many waits are soon over."""
        pause = max(self.poll / 32, 1e-4)
        while True:
            yield pause
            pause = min(pause * (2 if pause < self.poll else 1.25), max(self.longest_sleep, pause))
