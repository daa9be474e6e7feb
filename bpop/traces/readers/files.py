"""Files and folders: finding the logs, and handing each to the reader for its content."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from bpop.errors import InputError
from bpop.files.text import embedded_json, read_pieces, unwrapped
from bpop.traces.model import Traces, counted, listed
from bpop.traces.readers import documents, records, table, xes
from bpop.traces.readers.common import MAX_RUNS, Options, Unrecognised, too_many_runs
from bpop.traces.readers.intake import Remark
from bpop.traces.readers.pipeline import Pipeline
from bpop.traces.readers.stream import Item, values_in

MAX_FILES = 100_000
_LOG_SUFFIXES = {".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".xes", ".xml", ".gz"}
_JSON_START = re.compile(r'\s*(\{|\[\s*[\[\]{"])')
_JSON_RPC = re.compile(r'"jsonrpc"\s*:')
_OBJECT_START = re.compile(r'\{\s*"')
_DAMAGED = Remark("JSON-RPC line", "Could not read {count}, so steps may be missing: {names}.")


def read_paths(paths: Iterable[Path], options: Options) -> Traces:
    pipeline, formats, passed_over = Pipeline(options), Counter[str](), []
    files = _files(paths)
    owners = Counter[str]()  # of each run id, in files
    for path, named in files.items():
        before = len(pipeline.intake.runs)
        try:
            _read_file(path, pipeline)
        except InputError as error:
            damaged = path.suffix.lower() in _LOG_SUFFIXES and not isinstance(error, Unrecognised)
            if named or damaged or len(pipeline.intake.runs) > before:
                raise
            passed_over.append(str(error))
            continue
        if len(files) > 1:
            owners.update({trace.id for trace in pipeline.intake.runs[before:]})
        formats[pipeline.format()] += 1
    if not formats:
        raise InputError(passed_over[0] if passed_over else "there are no files to read")

    traces = pipeline.finish()
    calls = sum(len(trace.calls) for trace in traces)
    origin = ", ".join(f"{counted(number, 'file')} of {kind}" for kind, number in formats.items())
    read = f"Read {counted(len(traces), 'run')} with {counted(calls, 'call')} from {origin}."
    traces.notes.insert(0, read)
    if shared := [name for name, number in owners.items() if number > 1]:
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
    """Each file once, in order, and whether it was named rather than found in a folder."""
    files: dict[Path, tuple[Path, bool]] = {}
    for path in paths:
        for file in path.rglob("*") if path.is_dir() else [path]:
            hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
            if file == path or (file.is_file() and not hidden):
                files[file.resolve()] = file, file == path
            if len(files) > MAX_FILES:
                raise InputError(f"{path}: over {MAX_FILES:,} files, which is the limit")
    return dict(sorted(files.values(), key=lambda entry: _by_number(entry[0])))


def _by_number(path: Path) -> list[str]:
    """So that 10.json comes after 9.json."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]


def _read_file(path: Path, pipeline: Pipeline) -> None:
    source = "standard input" if str(path) == "-" else str(path)
    options = pipeline.intake.options
    pieces = read_pieces(path, options.encoding)
    start = list(islice(pieces, 2))
    head = unwrapped("".join(start))
    if _JSON_START.match(head):
        if len(start) > 1 and str(path) != "-":
            _check_lines(path, head, options)
        values = values_in(chain([head], pieces), source, documents.divisible)
        # OpenHands saves each event of a run as a file in one folder.
        folder = str(path.parent) if path.parent.name == "events" and _is_one(head) else ""
        documents.add_items(values, source, pipeline, folder)
        return
    text = unwrapped("".join([head, *pieces]))
    if not text or text.isspace():
        raise Unrecognised(f"{source}: it is empty")
    if _JSON_RPC.search(head) and not re.match(r"\s*<(\?xml|log)", head):
        documents.add_items(_prefixed(text, source, pipeline), source, pipeline)
        return
    if re.match(r"\s*<", text):
        traces, kind = xes.read_xes(text, source, options), "XES"
    else:
        traces, kind = table.read_csv(text, source, options), "events in a table"
    if not traces:
        raise Unrecognised(f"{source}: it holds no runs")
    pipeline.add_events(traces, kind)


def _is_one(text: str) -> bool:
    return isinstance(embedded_json(text), dict)


def _check_lines(path: Path, head: str, options: Options) -> None:
    """Refuse a file of too many runs, one a line, in the time that counting its lines takes."""
    first = embedded_json(head.lstrip().partition("\n")[0])
    if isinstance(first, list) or records.is_run(first):
        lines = 0
        for piece in read_pieces(path, options.encoding):
            if (lines := lines + piece.count("\n{") + piece.count("\n[")) > MAX_RUNS:
                raise too_many_runs(str(path))


def _prefixed(text: str, source: str, pipeline: Pipeline) -> Iterator[Item]:
    """The JSON-RPC messages of a log that writes a time or a direction before each."""
    for number, line in enumerate(text.split("\n"), 1):
        if _JSON_RPC.search(line) and (start := _OBJECT_START.search(line)):
            try:
                end = json.JSONDecoder().raw_decode(line, start.start())[1]
            except (ValueError, RecursionError):
                pipeline.intake.remark(_DAMAGED, f"line {number}")
            else:
                yield f"{source}, line {number}", embedded_json(line[start.start() : end])
