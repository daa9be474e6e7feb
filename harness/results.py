"""The table of results: one row per cell and method."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from harness.config import GRAPH_ESTIMATES
from harness.grid import Job
from harness.store import Store

LEADING = (
    *("scenario", "ip_cov_target", "ip_cov", "epsilon", "seed", "method"),
    *("f1", "precision", "recall", "shd", "feasibility", "missed", "seconds"),
    *("ip_f1", "real_traces", "synthetic_traces", "status"),
)
_COUNTS = ("shd", "missed", "real_traces", "synthetic_traces", "iterations", "converged")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def collect(jobs: Iterable[Job], store: Store) -> pd.DataFrame:
    table = pd.DataFrame(_rows(jobs, store))
    others = [column for column in table if column not in (*LEADING, "note", "job")]
    return table.reindex(columns=[*LEADING, *others, "note", "job"])


def to_csv(results: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    texts = {column: results[column].map(_inert) for column in ("scenario", "note")}
    counts = {column: "Int64" for column in _COUNTS if column in results}
    return str(results.assign(**texts).astype(counts).to_csv(index=False, lineterminator="\n"))


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Per method: mean F1, also at each IP-Cov target, and what a wrong estimate would cost."""
    done = results[results.status == "done"]
    by_method = done.groupby("method", sort=False)
    summary = by_method.agg(
        cells=("f1", "size"),
        F1=("f1", "mean"),
        feasibility=("feasibility", "mean"),
        missed=("missed", "mean"),
        seconds=("seconds", "mean"),
    )
    if done.ip_cov_target.nunique() > 1:
        for at, (target, rows) in enumerate(done.groupby("ip_cov_target"), 2):
            summary.insert(at, f"at {target:g}", rows.groupby("method").f1.mean())
    return summary


def caveats(results: pd.DataFrame) -> list[str]:
    """What failed, was skipped, or did not converge."""
    lines = []
    for key, rows in results[results.status != "done"].groupby(["status", "method", "note"]):
        status, method, note = key
        where = ", ".join(rows.scenario.unique())
        lines.append(f"{method} {status} in {len(rows)} cells ({where}): {note}")
    if "converged" in results:
        cells = results.dropna(subset="converged").drop_duplicates("job")
        for is_graph, own in cells.groupby(cells.method.isin(GRAPH_ESTIMATES)):
            lines.append(_convergence("The graph prior's" if is_graph else "The", own))
    return lines


def _convergence(whose: str, cells: pd.DataFrame) -> str:
    doubtful = cells[cells.converged == 0]
    line = f"{whose} chains converged in {len(cells) - len(doubtful)} of {len(cells)} cells."
    if doubtful.empty:
        return line
    timed_out = doubtful.note.str.contains("time budget").sum()
    return (
        f"{line} NOT converged: {timed_out} ran out of time and {len(doubtful) - timed_out} out"
        f" of iterations (worst R-hat {doubtful.rhat.max():.3f}); results.csv says which."
    )


def _rows(jobs: Iterable[Job], store: Store) -> Iterator[dict[str, Any]]:
    for job in jobs:
        if outcome := store.outcome(job):
            for entry in job.entries:
                estimate = outcome.estimates.get(entry.method)
                ending = {"status": outcome.status, "note": outcome.note, "job": job.id}
                yield job.cell(entry) | (estimate.metrics if estimate else {}) | ending


def _inert(text: str) -> str:
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text
