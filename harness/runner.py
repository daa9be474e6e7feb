"""A sweep from start to end: its jobs on Ray, into its folder, MLflow and the report."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from executors.cluster import connect
from harness.agents.jobs import expand_agents
from harness.config import AGENTS, Config
from harness.grid import expand
from harness.job import AnyJob
from harness.outcome import Outcome
from harness.pool import Pool
from harness.store import REPORT, RESULTS, Store, open_store
from harness.tracking import Tracker

if TYPE_CHECKING:
    import pandas as pd

Progress = Callable[[str, int, int], object]  # the stage, the jobs done, and the jobs in all


class Sweep(NamedTuple):
    results: "pd.DataFrame"
    reused: int  # jobs that an earlier run had finished
    tracking_problem: str


def run_sweep(
    config: Config, *, fresh: bool = False, progress: Progress = lambda *_: None
) -> Sweep:
    """Finish whatever the sweep's folder lacks, then bring MLflow and the report up to date."""
    from harness.results import means_by_method

    jobs: Sequence[AnyJob] = expand_agents(config) if config.protocol == AGENTS else expand(config)
    with (
        open_store(Path(config.output_dir), fresh=fresh) as store,
        ExitStack() as stack,
    ):
        pending = {job.id: job for job in jobs if not store.is_finished(job)}
        with ExitStack() as cluster:
            if pending:
                progress("Starting Ray", 0, len(pending))
                cluster.enter_context(connect(config.ray.address, cpus=config.ray.workers))
            tracker = Tracker(config, store)
            stack.callback(tracker.abandon)
            for job in jobs:
                if job.id not in pending:
                    tracker.log(job)
            if pending:
                _compute(list(pending.values()), config, store, tracker, progress)
        progress("Logging to MLflow", len(pending), len(pending))
        tracker.wait()
        results = _publish(jobs, config, store)
        succeeded = not (results.status == "failed").any()
        problem = tracker.close(succeeded=succeeded, means=means_by_method(results))
    return Sweep(results, len(jobs) - len(pending), problem)


def _compute(
    jobs: list[AnyJob], config: Config, store: Store, tracker: Tracker, progress: Progress
) -> None:
    pool = Pool(store.checkpoint, config.checkpoint_seconds, config.ray.workers)
    done = 0
    progress("Running", done, len(jobs))
    with closing(pool.run(jobs)) as results:
        for job, result in results:
            store.save(job, result)
            if isinstance(result, Outcome):
                tracker.log(job)
                progress("Running", done := done + 1, len(jobs))


def _publish(jobs: Sequence[Any], config: Config, store: Store) -> "pd.DataFrame":
    from bpop.files.storage import write_file
    from harness.report.agents import agents_report
    from harness.report.sweep import sweep_report
    from harness.results import collect, to_csv

    results = collect(jobs, store)
    write_file(store.folder / RESULTS, to_csv(results))
    if config.protocol == AGENTS:
        write_file(store.folder / REPORT, agents_report(results, config))
    else:
        write_file(store.folder / REPORT, sweep_report(results, list(jobs), config, store))
    return results
