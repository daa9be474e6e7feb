"""The table of results: one row per cell and method."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from harness.config import GRAPH_ESTIMATES
from harness.job import AnyJob
from harness.store import Store

LEADING = (
    *("scenario", "ip_cov_target", "ip_cov", "epsilon", "seed", "method"),
    *("f1", "precision", "recall", "shd", "feasibility", "missed", "seconds"),
    *("ip_f1", "real_traces", "synthetic_traces", "status"),
)
_AGENTS_LEADING = ("scenario", "runs", "seed", "method", "status")
_AGENTS_SUMMARY = {
    "runs": "runs",
    "passed": "passed",
    "right": "right",
    "exact": "exact",
    "false_success": "false success",
    "inexact_success": "inexact",
    "handed_back": "handed back",
    "writes": "writes",
    "reference_writes": "reference",
    "calls": "calls",
    "dropped": "dropped",
    "seconds": "seconds",
}
_COUNTS = (
    *("shd", "missed", "real_traces", "synthetic_traces", "iterations", "converged"),
    *("cases", "dropped"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def collect(jobs: Iterable[AnyJob], store: Store) -> pd.DataFrame:
    table = pd.DataFrame(_rows(jobs, store))
    leading = _AGENTS_LEADING if _of_agents(table) else LEADING
    others = [column for column in table if column not in (*leading, "note", "job")]
    return table.reindex(columns=[*leading, *others, "note", "job"])


def to_csv(results: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    texts = {column: results[column].map(_inert) for column in ("scenario", "note")}
    counts = {column: "Int64" for column in _COUNTS if column in results}
    return str(results.assign(**texts).astype(counts).to_csv(index=False, lineterminator="\n"))


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Per method: mean F1, also at each IP-Cov target, and what a wrong estimate would cost."""
    done = results[results.status == "done"]
    if _of_agents(results):
        return _summarise_agents(done)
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


def means_by_method(results: pd.DataFrame) -> dict[str, dict[str, float]]:
    """The summary as named numbers for each method, its main figure first."""
    summary = summarise(results)
    if _of_agents(results):
        summary = summary.filter(["passed", "false success", "handed back"])
        summary = summary.unstack("scenario")
        summary.columns = [f"{scenario}/{metric}" for metric, scenario in summary.columns]
    else:
        summary = summary[["F1", "feasibility", "missed", "seconds"]]
    return {method: row.dropna().to_dict() for method, row in summary.iterrows()}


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


def _of_agents(results: pd.DataFrame) -> bool:
    return "runs" in results


def _summarise_agents(done: pd.DataFrame) -> pd.DataFrame:
    """Per scenario and method: the means over seeds, from the most logged runs."""
    most = done[done.runs == done.groupby("scenario").runs.transform("max")]
    means = most.groupby(["scenario", "method"], sort=False).mean(numeric_only=True)
    return means.filter(_AGENTS_SUMMARY).astype({"runs": int}).rename(columns=_AGENTS_SUMMARY)


def _convergence(whose: str, cells: pd.DataFrame) -> str:
    doubtful = cells[cells.converged == 0]
    line = f"{whose} chains converged in {len(cells) - len(doubtful)} of {len(cells)} cells."
    if doubtful.empty:
        return line
    timed_out = doubtful.note.str.contains("time budget").sum()
    settled = doubtful.note.str.contains("plan settled").sum()
    early = f"{settled} stopped once the plan had settled, " if settled else ""
    return (
        f"{line} NOT converged: {early}{timed_out} ran out of time and"
        f" {len(doubtful) - timed_out - settled} out of iterations"
        f" (worst R-hat {doubtful.rhat.max():.3f}); results.csv says which."
    )


def _rows(jobs: Iterable[AnyJob], store: Store) -> Iterator[dict[str, Any]]:
    for job in jobs:
        if outcome := store.outcome(job):
            for entry in job.entries:
                estimate = outcome.estimates.get(entry.method)
                ending = {"status": outcome.status, "note": outcome.note, "job": job.id}
                yield job.cell(entry) | (estimate.metrics if estimate else {}) | ending


def _inert(text: str) -> str:
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text
