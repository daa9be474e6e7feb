"""Reading traces. The format is told from the content, never from the name of the file."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bpop.errors import InputError
from bpop.text import check_depth, read_text
from bpop.traces.model import Trace, Traces, counted, listed
from bpop.traces.readers import documents, table, xes
from bpop.traces.readers.common import Options, Unrecognised

MAX_FILES = 100_000
_LOG_SUFFIXES = {".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".xes", ".xml", ".gz"}
_JSON_START = re.compile(r'\s*(\{|\[\s*[\[\]{"])')


def read_traces(source: Any, **options: Any) -> Traces:
    """Read runs from a file, a folder, "-" for standard input, a list of runs or a DataFrame.

    A list holds what a JSON Lines file would, or `Path`s. The options `case`, `activity`, `time`
    and `start` name a table's columns; `date_order` and `encoding` settle what a file cannot say.

    >>> traces = read_traces([["build", "test"], {"calls": ["build"], "status": "failed"}])
    >>> [(len(trace.calls), trace.status) for trace in traces]
    [(2, 'success'), (1, 'failed')]
    """
    chosen = Options(**options)
    if isinstance(source, Traces):
        return source
    if isinstance(source, str | os.PathLike):
        return _read_paths([Path(source)], chosen)
    if hasattr(source, "columns") and hasattr(source, "itertuples"):
        cells = source.astype(object).where(source.notna(), None).itertuples(index=False)
        rows = ([documents.cell_text(cell) for cell in row] for row in cells)
        header = [str(column) for column in source.columns]
        return table.read_table(header, enumerate(rows, 1), "the DataFrame", chosen)
    runs: list[Any] = [source] if isinstance(source, dict) else list(source)
    if all(isinstance(run, Trace) for run in runs):
        return Traces(runs)
    if all(isinstance(run, os.PathLike) for run in runs):
        return _read_paths(map(Path, runs), chosen)
    check_depth(runs, "the list")
    items = [(f"item {number}", run) for number, run in enumerate(runs, 1)]
    return documents.read_items(items if len(runs) > 1 else [("", runs)], "the list", chosen)[0]


def _read_paths(paths: Iterable[Path], options: Options) -> Traces:
    traces, formats, passed_over = Traces(), Counter[str](), []
    owners = Counter[str]()  # of each run id, in files
    for path, named in _files(paths).items():
        try:
            found, kind = _read_file(path, options)
        except InputError as error:
            if named or (
                path.suffix.lower() in _LOG_SUFFIXES and not isinstance(error, Unrecognised)
            ):
                raise
            passed_over.append(str(error))
            continue
        owners.update({trace.id for trace in found})
        traces += found
        traces.notes += found.notes
        formats[kind] += 1
    if not traces:
        raise InputError(passed_over[0] if passed_over else "there are no files to read")

    calls = sum(len(trace.calls) for trace in traces)
    origin = ", ".join(f"{counted(files, 'file')} of {kind}" for kind, files in formats.items())
    read = f"Read {counted(len(traces), 'run')} with {counted(calls, 'call')} from {origin}."
    traces.notes = [read, *list(dict.fromkeys(traces.notes))[:20]]
    if shared := [name for name, files in owners.items() if files > 1]:
        traces.notes.append(
            f"Several files have runs named {listed(shared, 3)}. Each was read as its own run; "
            "if they are parts of one, join the files."
        )
    if passed_over:
        traces.notes.append(
            f"Passed over {counted(len(passed_over), 'file')}: {listed(passed_over, 3)}"
        )
    return traces


def _files(paths: Iterable[Path]) -> dict[Path, bool]:
    """Each file once, and whether it was named rather than found in a folder."""
    files: dict[Path, tuple[Path, bool]] = {}
    for path in paths:
        for file in path.rglob("*") if path.is_dir() else [path]:
            hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
            if file == path or (file.is_file() and not hidden):
                files[file.resolve()] = file, file == path
            if len(files) > MAX_FILES:
                raise InputError(f"{path}: over {MAX_FILES:,} files, which is the limit")
    return dict(sorted(files.values()))


def _read_file(path: Path, options: Options) -> tuple[Traces, str]:
    source = "standard input" if str(path) == "-" else str(path)
    text = read_text(path, options.encoding)
    if not text or text.isspace():
        raise Unrecognised(f"{source}: it is empty")
    if _JSON_START.match(text):
        traces, kind = documents.read_items(documents.parse(text, source), source, options)
    elif re.match(r"\s*<", text):
        traces, kind = xes.read_xes(text, source, options), "XES"
    else:
        traces, kind = table.read_csv(text, source, options), "events in a table"
    if not traces:
        raise Unrecognised(f"{source}: it holds no runs")
    return traces, kind
