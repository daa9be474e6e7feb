"""How each run ended, in a few fields, so that a summary need not read whole journals.

A run's folder gets an `outcome.json` when it ends. A request that was handed back before any run
began adds a line to `refused.jsonl`, beside those folders.
"""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bpop.files.storage import append_line

FORMAT = 1
OUTCOME, REFUSED = "outcome.json", "refused.jsonl"
MAX_TEXT = 2_000  # characters of a reason or a request


def outcome_of(report: Mapping[str, Any]) -> dict[str, Any]:
    calls = sum(call["ok"] and call["by"] == "plan" for call in report["calls"])
    return {
        "format": FORMAT,
        "id": report["id"],
        "at": round(time.time(), 3),
        "plan": report["plan"],
        "status": report["status"],
        "reason": (report["error"] or "")[:MAX_TEXT],
        "calls": calls,
        "model_calls": report["planner_calls"],
    }


def forget_outcome(folder: Path) -> None:
    """A run that goes on has not ended."""
    (folder / OUTCOME).unlink(missing_ok=True)


def keep_outcome(folder: Path, report: Mapping[str, Any]) -> None:
    """The journal says the same at length, so nothing is lost if this cannot be written."""
    with suppress(OSError):
        (draft := folder / f".{OUTCOME}").write_text(json.dumps(outcome_of(report)) + "\n")
        draft.replace(folder / OUTCOME)


def keep_refusal(journals: Path, report: Mapping[str, Any]) -> None:
    record = outcome_of(report) | {"unmatched": (report["request"] or "")[:MAX_TEXT]}
    with suppress(OSError):
        journals.mkdir(parents=True, exist_ok=True)
        append_line(journals / REFUSED, json.dumps(record))
