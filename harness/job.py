"""What the pool, the store and MLflow need to know of a job, whatever its experiment."""

from typing import Any, NamedTuple, Protocol


class Entry(NamedTuple):
    """One row of the results, and one run in MLflow."""

    method: str
    epsilon: float | str | None = None


class AnyJob(Protocol):
    @property
    def id(self) -> str:
        """Changes with every setting and datum that bears on the result, and with nothing else."""

    @property
    def entries(self) -> tuple[Entry, ...]: ...

    @property
    def has_chains(self) -> bool:
        """Whether it may pause with a checkpoint."""

    @property
    def cost(self) -> float:
        """Only the ranking matters."""

    def cell(self, entry: Entry) -> dict[str, Any]:
        """The columns that place `entry` in the grid."""

    def parameters(self, entry: Entry) -> dict[str, Any]:
        """The cell, and the job's settings."""

    def label(self, entry: Entry) -> str: ...
