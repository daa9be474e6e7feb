"""Reading how runs ended: from journals, and from what `bpop serve` and `bpop proxy` record."""

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.files.storage import PathLike, check_format
from bpop.files.text import read_pieces
from bpop.plan.evaluate import Known, Unbound
from bpop.plan.model import Plan
from bpop.plan.steps import check_goal
from executors.defaults import JOURNALS
from executors.journal.file import FILE, read_journal
from executors.journal.ledger import Ledger
from executors.journal.outcomes import FORMAT, OUTCOME


class Outcome(NamedTuple):
    at: float
    plan: str | None  # None if no plan took part
    status: str
    reason: str = ""
    spared: int = 0  # model turns
    helped: bool = False  # whether a model was asked along the way
    unmatched: str | None = None  # the request, if no plan was found for it
    shadow: dict[str, Any] | None = None  # if the plan was only compared with the model
    id: str = ""


@dataclass
class History:
    outcomes: list[Outcome] = field(default_factory=list)  # from the earliest
    unread: list[str] = field(default_factory=list)  # what was passed over, and why


def read_history(sources: Iterable[PathLike]) -> History:
    """Each source is a recording, a folder of journals or of recordings, or a project's folder."""
    history = History()
    for source in map(Path, sources):
        if not source.exists():
            raise InputError(f"{source}: no such file or folder; name your journals or a recording")
        inner = [own for own in (source / JOURNALS, source / JOURNALS.name) if own.is_dir()]
        for place in (source, *inner):
            history.outcomes += (
                _in_folder(place, history) if place.is_dir() else _lines(place, history)
            )
    # A run under `bpop serve` is in a journal and in the recording.
    once = {own.id or number: own for number, own in enumerate(history.outcomes)}
    history.outcomes = sorted(once.values(), key=lambda own: own.at)
    return history


def _in_folder(folder: Path, history: History) -> Iterator[Outcome]:
    entries = [folder] if (folder / FILE).exists() else list(os.scandir(folder))
    for entry in entries:
        if entry.name.endswith((".jsonl", ".jsonl.gz")) and entry.is_file():
            yield from _lines(Path(entry), history)
        elif entry.is_dir():
            try:
                yield from _run_in(os.fspath(entry), entry.name)
            except (OSError, ValueError, LookupError, TypeError) as error:
                history.unread.append(f"{entry.name}: {error}")


def _run_in(folder: str, name: str) -> Iterator[Outcome]:
    try:
        with open(f"{folder}/{OUTCOME}", "rb", buffering=0) as stream:  # noqa: PTH123 (Path is slow)
            yield _of_outcome(json.loads(stream.read()) | {"id": name})
    except FileNotFoundError:
        if Path(folder, FILE).exists():
            yield _of_journal(Path(folder))


def _lines(path: Path, history: History) -> Iterator[Outcome]:
    rest, damaged = "", 0
    for piece in (*read_pieces(path, limit=2**40), "\n"):
        *lines, rest = (rest + piece).split("\n")
        for line in filter(str.strip, lines):
            try:
                record = json.loads(line)
                yield _of_outcome(record) if "at" in record else _of_recording(record)
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
                damaged += 1
    if damaged:
        history.unread.append(f"{path}: {damaged:,} of its lines are no runs")


def _of_outcome(record: dict[str, Any]) -> Outcome:
    check_format("run's outcome", record["format"], FORMAT, record["id"])
    asked, unmatched = record["model_calls"], record.get("unmatched")
    spared = max(record["calls"] - asked, 0) if record["status"] == "success" else 0
    spared = int(record.get("turns_spared", spared))
    plan = None if unmatched is not None else record["plan"] or ""
    parts = str(record["status"]), str(record["reason"]), spared, bool(asked), unmatched
    return Outcome(float(record["at"]), plan, *parts, record.get("shadow"), record["id"])


def _of_recording(record: dict[str, Any]) -> Outcome:
    """A line of a recording, or a report that `--traces` kept."""
    calls = [call for call in record["calls"] if isinstance(call, dict)]
    at = float(record.get("ended") or (calls and calls[-1].get("end")) or 0)
    planned = [number for number, call in enumerate(calls) if call.get("by") == "plan"]
    if not record.get("plan") and ("conversation" in record or not planned):
        request = None if record.get("continues") else record.get("request")
        spared, name = int(record.get("turns_spared", 0)), str(record.get("id", ""))
        return Outcome(at, None, "", "", spared, unmatched=request and str(request), id=name)
    taken_over = any(own.get("by") == "agent" for own in calls[planned[0] :]) if planned else True
    status = record.get("plan_status") or ("handed_back" if taken_over else record["status"])
    asked = record.get("planner_calls", 0)
    spared = record.get("turns_spared", max(len(planned) - asked, 0) * (status == "success"))
    reason = str(record.get("reason") or record.get("error") or "")
    parts = str(status), reason, int(spared), bool(asked), None, record.get("shadow")
    return Outcome(
        at, str(record.get("plan") or ""), *parts, id=record.get("journal") or record.get("id", "")
    )


def _of_journal(folder: Path) -> Outcome:
    """For a run that an earlier release made, that was killed, or that is still going."""
    header, events, _ = read_journal(folder)
    plan, ledger = _plan_of(json.dumps(header["plan"])), Ledger.of(events, folder.name)
    errors = [
        f"{c.action}: {c.error}" for c in ledger.latest.values() if c.error and c.state != "done"
    ]
    status, reason = (
        ("failed", errors[0])
        if errors
        else ("unfinished", "its journal does not say why it stopped")
    )
    ended = any(plan.rule(step).ends and step in ledger.begun for step in ledger.blackboard)
    if ended or all(step in ledger.blackboard or step in ledger.skipped for step in plan.actions):
        slots, request = ledger.answers | header["slots"], header.get("request")
        known = Known(
            ledger.blackboard, slots, request, ledger.skipped, ledger.elements, header.get("now")
        )
        try:
            check_goal(plan.model_copy(update={"goal": None}) if ended else plan, known)
            status, reason = "success", ""
        except Unbound as doubt:
            status, reason = "handed_back", str(doubt)
    calls = sum(call.state == "done" and call.inputs is None for call in ledger.calls)
    record = {"format": FORMAT, "id": folder.name, "at": (folder / FILE).stat().st_mtime}
    counts = {"calls": calls, "model_calls": ledger.planner_calls}
    return _of_outcome(record | counts | {"plan": plan.name, "status": status, "reason": reason})


@lru_cache(maxsize=256)
def _plan_of(document: str) -> Plan:
    return Plan.model_validate_json(document)
