"""The jobs of the benchmarks that come with their own splits: WorkBench, and the decision sets."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from bpop.errors import InputError
from harness.agents import decisions
from harness.agents.workbench import folds
from harness.config import Config
from harness.datasets.scenario import digest
from harness.job import Entry

WORKBENCH, UNSEEN, DECISIONS = "workbench", "workbench:unseen", "decisions"
_METHODS = {
    WORKBENCH: ("rehearsed", "logs", "recorded", "nothing"),
    UNSEEN: ("logs",),
    DECISIONS: ("logs",),
}
SCENARIOS = tuple(_METHODS)


@dataclass(frozen=True)
class FoldJob:
    scenario: str
    runs: int
    fold: int
    method: str
    options: dict[str, Any]  # every other setting that bears on the result
    data: Any = field(repr=False)

    has_chains = False

    @cached_property
    def id(self) -> str:
        return digest(self.parameters(self.entries[0]))

    @property
    def entries(self) -> tuple[Entry, ...]:
        return (Entry(self.method),)

    @property
    def cost(self) -> float:
        return self.runs * {"rehearsed": 3, "logs": 1}.get(self.method, 0)

    def cell(self, entry: Entry) -> dict[str, Any]:
        place = {"scenario": self.scenario, "runs": self.runs, "fold": self.fold}
        return place | {"seed": self.options["seed"], "method": self.method}

    def parameters(self, entry: Entry) -> dict[str, Any]:
        return self.cell(entry) | self.options

    def label(self, entry: Entry) -> str:
        return f"{self.method} · {self.scenario} · fold {self.fold}"


def fold_jobs(scenario: str, config: Config, version: int) -> Iterator[FoldJob]:
    """The splits are fixed, so only the first seed is used. With no data, raises `InputError`."""
    key = DECISIONS if scenario == DECISIONS else WORKBENCH
    if (
        not (source := getattr(config.agents, key))
        or not (folder := Path(source).expanduser()).is_dir()
    ):
        state = f"({source}) is no folder" if source else "is not set"
        raise InputError(f"agents.{key} {state}; docs/sweeps.md says what it should hold")
    methods = [method for method in config.methods if method in _METHODS[scenario]]
    shared: dict[str, Any] = {"seed": config.seeds[0], "version": version}
    if scenario == DECISIONS:
        if not (sets := decisions.read_sets(folder)):
            raise InputError(f"agents.decisions ({source}) holds no .jsonl files")
        for (name, records), method in product(sets.items(), methods):
            runs = sum(own["split"] == "train" for own in records)
            options = shared | {"logs": digest(records)}
            yield FoldJob(f"{DECISIONS}:{name}", runs, 0, method, options, records)
        return
    data, unseen = folds.WorkBench.read(folder), scenario == UNSEEN
    options = shared | {"logs": digest(data), "unseen": unseen, "disguise": config.agents.disguise}
    count = folds.THIRDS if unseen else folds.FOLDS
    for fold, method in product(range(count), methods):
        budget = {"trials": config.agents.trials} if method == "rehearsed" else {}
        yield FoldJob(
            scenario, len(data.runs) * (count - 1) // count, fold, method, options | budget, data
        )
