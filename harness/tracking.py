"""Mirroring a sweep's folder in MLflow: a parent run, and a child per cell and method.

Every run is tagged with what it stands for, and is looked up before it is created, so logging may
stop anywhere and start again without a duplicate. One thread does it all: parallel writers gain
nothing, and stall SQLite for seconds.
"""

import json
import logging
import os
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import filelock
import yaml

from bpop.privacy.redact import Redactor
from harness.config import Config
from harness.grid import Job
from harness.job import AnyJob, Entry
from harness.outcome import PLAN, PLANS, POSTERIOR, Outcome
from harness.overview import SUFFIX, Means, log_overview
from harness.store import REPORT, RESULTS, Store

RETRY_SECONDS = 15
BATCH = 800  # metrics per request; the limit is 1,000 entities
# Without this tag the UI opens an experiment on its LLM traces, of which we log none.
_KIND = {"mlflow.experimentKind": "custom_model_development"}
_STATUS = {"done": "FINISHED", "skipped": "FINISHED", "failed": "FAILED"}


def resolve_uri(tracking_uri: str | None) -> str:
    """By default the store in `mlruns/`. It is SQLite, because MLflow refuses its file store."""
    uri = tracking_uri or "sqlite:///mlruns/mlflow.db"
    return f"sqlite:///{database}" if (database := sqlite_file(uri)) else uri


def sqlite_file(uri: str) -> Path | None:
    path = uri.removeprefix("sqlite:///")
    return Path(path).resolve() if path != uri else None


def without_credentials(text: str) -> str:
    return str(Redactor()(re.sub(r"(?<=://)\S*@", "", text)))


def shown_config(config: Config) -> str:
    return without_credentials(yaml.safe_dump(asdict(config), sort_keys=False, allow_unicode=True))


class Tracker:
    """Logs in the background. When MLflow cannot be reached, the sweep goes on without it."""

    def __init__(self, config: Config, store: Store) -> None:
        self._config, self._store = config, store
        self._thread = ThreadPoolExecutor(1, "mlflow")
        self._session: _Session | None = None
        self._behind: list[AnyJob] = []
        self._failed_at, self._problem = -float("inf"), ""
        self._thread.submit(self._catch_up)

    def log(self, job: AnyJob) -> None:
        self._thread.submit(self._catch_up, job)

    def wait(self) -> None:
        self._thread.submit(lambda: None).result()

    def close(self, *, succeeded: bool, means: Means | None = None) -> str:
        """Log the sweep's own files. Returns what went wrong, if anything is left unlogged."""
        self.wait()
        self._failed_at = -float("inf")
        self._catch_up(closing="FINISHED" if succeeded else "FAILED", means=means)
        return self._problem

    def abandon(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _catch_up(
        self, *jobs: AnyJob, closing: str | None = None, means: Means | None = None
    ) -> None:
        self._behind += jobs
        if time.monotonic() - self._failed_at < RETRY_SECONDS:
            return
        try:
            self._session = self._session or _Session(self._config, self._store)
            while self._behind:
                self._session.log(self._behind[-1])
                self._behind.pop()
            if closing:
                self._session.close(closing, means)
            self._problem = ""
        except Exception as error:  # MLflow raises its own errors, its HTTP client's and SQL's
            self._session, self._failed_at = None, time.monotonic()
            self._problem = without_credentials(str(error) or repr(error)).splitlines()[0][:300]


class _Session:
    """A connection, with the runs that the server held when it was made."""

    def __init__(self, config: Config, store: Store) -> None:
        self._config, self._store = config, store
        self._uri = resolve_uri(config.tracking_uri)
        self._client, self._experiment = _open_experiment(self._uri, config.name)
        self._runs = self._find_runs()
        self._parent = self._open_run("sweep", config.name, time.time(), {})

    def log(self, job: AnyJob) -> None:
        outcome = self._store.outcome(job)
        for entry in job.entries if outcome else ():
            key = f"{job.id}/{entry.method}/{entry.epsilon}"
            if outcome and self._runs.get(key, ("", ""))[1] != "FINISHED":
                self._log_entry(key, job, entry, outcome)

    def close(self, status: str, means: Means | None) -> None:
        if means:
            _, overview = _open_experiment(self._uri, self._config.name + SUFFIX)
            log_overview(self._client, overview, self._parent, means)
        self._client.log_text(self._parent, shown_config(self._config), "config.yaml")
        for name in (RESULTS, REPORT):
            self._client.log_artifact(self._parent, self._store.folder / name)
        self._client.set_terminated(self._parent, status)

    def _log_entry(self, key: str, job: AnyJob, entry: Entry, outcome: Outcome) -> None:
        from mlflow.entities import Metric, Param, RunTag

        estimate = outcome.estimates.get(entry.method)
        started = outcome.finished - (estimate.metrics["seconds"] if estimate else 0)
        run = self._open_run(key, job.label(entry), started, {"mlflow.parentRunId": self._parent})
        chosen = job.parameters(entry)
        params = [Param(name, str(value)) for name, value in chosen.items() if value is not None]
        tags = [RunTag("status", outcome.status), RunTag("mlflow.note.content", outcome.note)]
        # The stored time, not the clock's, so that a metric logged twice is recognised as one.
        stamp = int(outcome.finished * 1000)
        metrics = []
        if estimate:
            series = {name: [(0, value)] for name, value in estimate.metrics.items()}
            for name, points in (series | estimate.series).items():
                metrics += [Metric(name, value, stamp, step) for step, value in points]
            self._log_files(run, job, entry, estimate.edges)
        self._client.log_batch(run, metrics[:BATCH], params, tags)
        for first in range(BATCH, len(metrics), BATCH):
            self._client.log_batch(run, metrics[first : first + BATCH])
        self._client.set_terminated(run, _STATUS[outcome.status], stamp)

    def _log_files(self, run: str, job: AnyJob, entry: Entry, edges: list[tuple[str, str]]) -> None:
        stored = {"against_truth.svg": f"{entry.method}.svg", PLAN: PLAN, PLANS: PLANS}
        if entry == job.entries[0]:  # the estimators of one cell share it, and it is large
            stored[POSTERIOR] = POSTERIOR
        with tempfile.TemporaryDirectory() as folder:
            if isinstance(job, Job):
                plan = {
                    "format": 1,
                    "actions": job.traces.scenario.truth.actions,
                    "edges": [{"before": before, "after": after} for before, after in edges],
                }
                Path(folder, "estimate.json").write_text(json.dumps(plan))
            for name, source in stored.items():
                if (path := self._store.path(job, source)).exists():
                    Path(folder, name).write_bytes(path.read_bytes())
            self._client.log_artifacts(run, folder)

    def _open_run(self, key: str, name: str, started: float, tags: dict[str, str]) -> str:
        if key in self._runs:
            return self._runs[key][0]
        tags = tags | {"bpop.sweep": self._store.sweep_id, "bpop.key": key}
        run = self._client.create_run(self._experiment, int(started * 1000), tags, name)
        return str(run.info.run_id)

    def _find_runs(self) -> dict[str, tuple[str, str]]:
        """The id and status of each of this sweep's runs, by key."""
        ours = f"tags.`bpop.sweep` = '{self._store.sweep_id}'"
        found: dict[str, tuple[str, str]] = {}
        token = None
        while True:
            page = self._client.search_runs(
                [self._experiment], ours, max_results=250, page_token=token
            )
            found |= {r.data.tags["bpop.key"]: (r.info.run_id, r.info.status) for r in page}
            if not (token := page.token):
                return found


def _open_experiment(uri: str, name: str) -> tuple[Any, str]:
    # A retry of a request whose reply was lost would create its run twice.
    os.environ["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "0"
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
    from mlflow import MlflowClient

    for noisy in ("mlflow", "alembic"):
        logging.getLogger(noisy).setLevel(logging.ERROR)

    def open_with(artifacts: str | None) -> tuple[Any, str]:
        client = MlflowClient(uri)
        found = client.get_experiment_by_name(name)
        if found and found.lifecycle_stage == "deleted":  # its name stays taken
            raise RuntimeError(f"the experiment {name!r} was deleted; restore it, or set name")
        return client, found.experiment_id if found else client.create_experiment(
            name, artifacts, _KIND
        )

    database = sqlite_file(uri)
    if database is None:
        return open_with(None)
    database.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(f"{database}.lock"):  # two sweeps must not both create the tables
        return open_with((database.parent / "artifacts").as_uri())
