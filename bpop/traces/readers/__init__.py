"""Reading traces. The format is told from the content, never from the name of the file.

    files ─▶ stream ─▶ documents ─┬─▶ records ─────┬─▶ chat ──┐
      │                           ├─▶ transcripts ─┘          ├─▶ intake ─▶ pipeline
      │                           ├─▶ spans ──────────────────┤
      └───────────────────────────┴─▶ table, xes ─▶ events ───┘

`dialects` say where a framework keeps its fields. Pairing calls with results (`chat`), taking off
wrappers (`payloads`) and judging a run (`outcomes`) are each written once. So is what coding agents
add: rewinds (`history`), sub-agents (`delegation`), results kept in files (`saved`) and text in the
user's name (`prompts`). `models` finds calls in the spans of a model.
"""

import os
from pathlib import Path
from typing import Any

from bpop.files.text import check_depth
from bpop.traces.model import Trace, Traces
from bpop.traces.readers import documents, table
from bpop.traces.readers.common import Options
from bpop.traces.readers.files import MAX_FILES, read_paths
from bpop.traces.readers.pipeline import Pipeline

__all__ = ["MAX_FILES", "Options", "read_traces"]


def read_traces(source: Any, **options: Any) -> Traces:
    """Read runs from a file, a folder, "-" for standard input, a list of runs or a DataFrame.

    A list holds what a JSON Lines file would, or `Path`s. The options `case`, `activity`, `time`
    and `start` name a table's columns; `date_order` and `encoding` settle what a file cannot say.
    `success` and `request_field` name the fields that hold a run's outcome and its request.

    >>> traces = read_traces([["build", "test"], {"calls": ["build"], "status": "failed"}])
    >>> [(len(trace.calls), trace.status) for trace in traces]
    [(2, 'success'), (1, 'failed')]
    """
    chosen = Options(**options)
    if isinstance(source, Traces):
        return source
    if isinstance(source, str | os.PathLike):
        return read_paths([Path(source)], chosen)
    if hasattr(source, "columns") and hasattr(source, "itertuples"):
        return _read_frame(source, chosen)
    runs: list[Any] = [source] if isinstance(source, dict) else list(source)
    if all(isinstance(run, Trace) for run in runs):
        return Traces(runs)
    if all(isinstance(run, os.PathLike) for run in runs):
        return read_paths(map(Path, runs), chosen)
    check_depth(runs, "the list")
    return documents.read_items([("the list", runs)], "the list", chosen)[0]


def _read_frame(frame: Any, options: Options) -> Traces:
    source, header = "the DataFrame", [str(column) for column in frame.columns]
    if "span_kind" in header or (
        {"messages", "calls"} & {*header} and not table.has_event_columns(header, options)
    ):  # a row is a span or a run
        text = frame.to_json(
            orient="records", date_format="iso", date_unit="us", double_precision=15
        )
        return documents.read_items(documents.parse(text, source), source, options)[0]
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    rows = ([table.cell_text(cell) for cell in row] for row in cells)
    pipeline = Pipeline(options)
    pipeline.add_events(table.read_table(header, enumerate(rows, 1), source, options), source)
    return pipeline.finish()
