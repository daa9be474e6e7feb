"""The grid of the agents experiment: a job per scenario, number of logged runs, seed and method."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from random import Random
from typing import Any

from bpop.errors import InputError, unknown
from harness.agents import fold_jobs
from harness.agents.procedures import Habits, Procedure
from harness.agents.recordings import read_recordings
from harness.agents.sandbox import Case, Record, Sandbox
from harness.agents.telecom import SPLITS, Telecom
from harness.config import AGENTS, Config
from harness.datasets.scenario import digest
from harness.job import Entry

VERSION = 2  # raise it when a sandbox, the learner or a metric changes its results
MAX_JOBS = 200_000
SCRIPTED_RUNS = 200  # by which the scripted agent itself is judged
_SLOPPY = Habits(skips=0.3, needless=0.2, fails=0.1)
PROCEDURES = {  # the agent's habits, and the share of flaky trials
    "procedures": (Habits(), 0.0),
    "procedures:untidy": (Habits(skips=0.1, needless=0.03, fails=0.1, stumbles=0.1), 0.0),
    "procedures:sloppy": (_SLOPPY, 0.0),
    "procedures:flaky": (_SLOPPY, 0.05),
}
TELECOM = tuple(f"telecom:{split}" for split in SPLITS)


@dataclass(frozen=True)
class AgentJob:
    """A seed draws the procedure; or, in telecom, which runs are logged and the customers."""

    scenario: str
    runs: int
    seed: int
    method: str
    options: dict[str, Any]  # every other setting that bears on the result
    recordings: list[Record] = field(default_factory=list, repr=False)

    has_chains = False

    @cached_property
    def id(self) -> str:
        return digest([VERSION, self.parameters(self.entries[0])])

    @property
    def entries(self) -> tuple[Entry, ...]:
        return (Entry(self.method),)

    @property
    def cost(self) -> float:
        return self.runs * {"rehearsed": 100, "logs": 10}.get(self.method, 1)

    def cell(self, entry: Entry) -> dict[str, Any]:
        return {
            "scenario": self.scenario,
            "runs": self.runs,
            "seed": self.seed,
            "method": self.method,
        }

    def parameters(self, entry: Entry) -> dict[str, Any]:
        return self.cell(entry) | self.options

    def label(self, entry: Entry) -> str:
        return f"{self.method} · {self.scenario} · {self.runs} runs · seed {self.seed}"

    def sandbox(self, *, rehearsing: bool = False) -> Sandbox:
        """Only rehearsal meets flaky verdicts. Scoring needs true ones."""
        if self.scenario in TELECOM:
            return Telecom()
        return Procedure(self.seed, flaky=PROCEDURES[self.scenario][1] if rehearsing else 0)

    def logs(self, runs: int | None) -> list[Record]:
        """The first `runs` logged runs, failed ones included; or all that there are."""
        if self.scenario in TELECOM:
            return Random(self.seed).sample(self.recordings, len(self.recordings))[:runs]
        return [*Procedure(self.seed).logs(runs or SCRIPTED_RUNS, PROCEDURES[self.scenario][0])]

    def cases(self) -> list[Case]:
        count = self.options["cases"]
        if self.scenario in TELECOM:
            split = self.scenario.partition(":")[2]
            return Telecom().cases(split, count, self.seed, self.options["disguise"])
        return Procedure(self.seed).cases(count, strays=True)


def expand_agents(config: Config) -> list[Any]:
    """List the jobs. An unknown scenario, or a missing install or file, is raised here.

    A scenario whose key is not set is passed over, if another can run.
    """
    own, known = config.agents, (*TELECOM, *PROCEDURES, *fold_jobs.SCENARIOS)
    if len(config.scenarios) * len(own.runs) * len(config.seeds) * len(config.methods) > MAX_JOBS:
        raise InputError(f"a sweep takes at most {MAX_JOBS:,} jobs")
    for scenario in set(config.scenarios) - set(known):
        raise InputError(f"scenarios: {unknown('scenario', scenario, known)}")
    unset = _without_data(config)
    jobs: list[Any] = []
    for scenario in [s for s in config.scenarios if s not in unset] or config.scenarios:
        if scenario in fold_jobs.SCENARIOS:
            jobs += fold_jobs.fold_jobs(scenario, config, VERSION)
        else:
            jobs += _seeded(scenario, config)
    if not jobs:
        raise InputError("methods: none of them applies to these scenarios")
    return jobs


def passed_over(config: Config) -> list[str]:
    unset = _without_data(config) if config.protocol == AGENTS else {}
    return [
        f"{scenario} was passed over, since {key} is not set." for scenario, key in unset.items()
    ]


def _without_data(config: Config) -> dict[str, str]:
    """The scenarios whose data has not been named, each with the key that names it."""
    keys = dict.fromkeys(TELECOM, "logs") | {s: s.partition(":")[0] for s in fold_jobs.SCENARIOS}
    own = ((s, keys[s]) for s in config.scenarios if s in keys)
    return {scenario: f"agents.{key}" for scenario, key in own if not getattr(config.agents, key)}


def _seeded(scenario: str, config: Config) -> Iterator[AgentJob]:
    own = config.agents
    options: dict[str, Any] = {"cases": own.cases}
    recordings, sizes = [], own.runs
    if scenario in TELECOM:
        recordings = _telecom_runs(own.logs)
        options |= {"disguise": own.disguise, "logs": digest(recordings)}
        sizes = sorted({min(size, len(recordings)) for size in sizes})
    for size, seed, method in product(sizes, config.seeds, config.methods):
        budget = {"trials": own.trials} if method == "rehearsed" else {}
        yield AgentJob(scenario, size, seed, method, options | budget, recordings)


def _telecom_runs(source: str | None) -> list[Record]:
    """Says all that is missing at once."""
    missing = []
    try:
        sandbox = Telecom()
    except InputError as error:
        missing.append(str(error))
    try:
        runs = read_recordings(source)
    except InputError as error:
        missing.append(str(error))
    if missing:
        raise InputError("\nAlso, ".join(missing))
    for run in runs:
        sandbox.reset(run)  # refuses a run of another domain
    return [*runs]
