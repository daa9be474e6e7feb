"""A sweep's folder. It is the record of what is done; MLflow and the report are views of it.

sweep.json              the sweep's name in MLflow
jobs/<id>/outcome.json  written last, so its presence means that the job ended
jobs/<id>/...           the posterior, pictures and, while chains run, a checkpoint
previous/<n>/           what `--fresh` set aside
"""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path

from bpop.errors import InputError
from bpop.files.storage import check_format, locked, write_file
from harness.job import AnyJob
from harness.outcome import Estimate, Outcome, Paused

FORMAT = 1
RESULTS, REPORT = "results.csv", "report.html"
_MANIFEST, _JOBS, _OUTCOME, _CHECKPOINT = "sweep.json", "jobs", "outcome.json", "checkpoint.npz"


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        manifest = folder / _MANIFEST
        if not manifest.exists():
            write_file(manifest, json.dumps({"format": FORMAT, "id": uuid.uuid4().hex}))
        try:
            stored = dict(json.loads(manifest.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(
                f"{manifest}: damaged; --fresh sets it aside and starts over"
            ) from None
        check_format("sweep", stored.get("format"), FORMAT, manifest)
        self.sweep_id: str = stored["id"]

    def path(self, job: AnyJob, name: str) -> Path:
        return self.folder / _JOBS / job.id / name

    def outcome(self, job: AnyJob) -> Outcome | None:
        """What `job` came to, without its files; None if it has not ended or cannot be read."""
        path = self.path(job, _OUTCOME)
        try:
            stored = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        check_format("result", stored.pop("format", None), FORMAT, path)
        estimates = {name: Estimate(**fields) for name, fields in stored.pop("estimates").items()}
        return Outcome(**stored, estimates=estimates)

    def is_finished(self, job: AnyJob) -> bool:
        outcome = self.outcome(job)
        return outcome is not None and outcome.status != "failed"

    def checkpoint(self, job: AnyJob) -> bytes | None:
        path = self.path(job, _CHECKPOINT)
        return path.read_bytes() if path.exists() else None

    def save(self, job: AnyJob, result: Outcome | Paused) -> None:
        if isinstance(result, Paused):
            write_file(self.path(job, _CHECKPOINT), result.checkpoint)
            return
        for name, content in result.files.items():
            write_file(self.path(job, name), content)
        stored = {"format": FORMAT, **asdict(replace(result, files={}))}
        write_file(self.path(job, _OUTCOME), json.dumps(stored))
        if result.status != "failed":
            self.path(job, _CHECKPOINT).unlink(missing_ok=True)


@contextmanager
def open_store(folder: Path, *, fresh: bool = False) -> Iterator[Store]:
    with locked(folder, f"{folder}: another sweep is running here; wait, or set output_dir"):
        if fresh:
            _set_aside(folder)
        yield Store(folder)


def _set_aside(folder: Path) -> None:
    aside = next(p for n in count(1) if not (p := folder / "previous" / str(n)).exists())
    for name in (_JOBS, RESULTS, REPORT, _MANIFEST):
        if (folder / name).exists():
            aside.mkdir(parents=True, exist_ok=True)
            (folder / name).rename(aside / name)
