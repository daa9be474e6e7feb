"""Files and folders: finding the logs, and handing each to the reader for its content."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from itertools import chain, islice
from pathlib import Path

from bpop.errors import InputError
from bpop.files.text import embedded_json, read_pieces, unwrapped
from bpop.traces.model import Traces, counted, listed
from bpop.traces.readers import documents, records, saved, table, xes
from bpop.traces.readers.common import MAX_RUNS, Doubtful, Options, Unrecognised, too_many_runs
from bpop.traces.readers.intake import Remark
from bpop.traces.readers.pipeline import Pipeline
from bpop.traces.readers.stream import Item, values_in

MAX_FILES = 100_000
_LOG_SUFFIXES = {".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".xes", ".xml", ".gz"}
_JSON_START = re.compile(r'\s*(\{|\[\s*[\[\]{"])')
_JSON_RPC = re.compile(r'"jsonrpc"\s*:')
_OBJECT_START = re.compile(r'\{\s*"')
_DAMAGED = Remark("JSON-RPC line", "Could not read {count}, so steps may be missing: {names}.")


class _Found(Enum):
    NAMED = auto()
    IN_FOLDER = auto()
    AMONG_RESULTS = auto()  # in a folder where an agent saves large results


def read_paths(paths: Iterable[Path], options: Options) -> Traces:
    """A file that was named must be a log. One that was found in a folder may be anything."""
    pipeline, formats = Pipeline(options), Counter[str]()
    intake, files = pipeline.intake, _files(paths)
    refusals: dict[Path, InputError] = {}
    owners = Counter[str]()  # of each run id, in files

    def read(path: Path, wary: bool) -> None:
        before = len(intake.runs)
        intake.path, intake.wary = path, wary
        try:
            _read_file(path, pipeline)
        except InputError as error:
            damaged = path.suffix.lower() in _LOG_SUFFIXES and not isinstance(error, Unrecognised)
            if files[path] is _Found.NAMED or damaged or len(intake.runs) > before:
                raise
            refusals[path] = error
            return
        finally:
            intake.path = None
        if len(files) > 1:
            owners.update({trace.id for trace in intake.runs[before:]})
        formats[pipeline.format()] += 1

    for path, found in files.items():
        if found is not _Found.AMONG_RESULTS:
            read(path, wary=found is _Found.IN_FOLDER)
    for path in [] if formats else [p for p, why in refusals.items() if isinstance(why, Doubtful)]:
        del refusals[path]
        read(path, wary=False)
    passed_over = [str(error) for error in refusals.values()]
    passed_over += [
        f"{path}: a saved result that no call names"
        for path, found in files.items()
        if found is _Found.AMONG_RESULTS and path.resolve() not in intake.saved
    ]
    if not formats:
        raise InputError(passed_over[0] if passed_over else "there are no files to read")

    traces = pipeline.finish()
    calls = sum(len(trace.calls) for trace in traces)
    origin = ", ".join(f"{counted(number, 'file')} of {kind}" for kind, number in formats.items())
    total = f"Read {counted(len(traces), 'run')} with {counted(calls, 'call')} from {origin}."
    traces.notes.insert(0, total)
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


def _files(paths: Iterable[Path]) -> dict[Path, _Found]:
    """Each file once, in order."""
    files: dict[Path, tuple[Path, _Found]] = {}
    for path in paths:
        for file in path.rglob("*") if path.is_dir() else [path]:
            parts = file.relative_to(path).parts
            if file == path:
                files[file.resolve()] = file, _Found.NAMED
            elif file.is_file() and not any(part.startswith(".") for part in parts):
                found = _Found.AMONG_RESULTS if saved.FOLDERS & {*parts} else _Found.IN_FOLDER
                files.setdefault(file.resolve(), (file, found))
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
        traces, kind = (
            table.read_csv(text, source, options, pipeline.intake.wary),
            "events in a table",
        )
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
