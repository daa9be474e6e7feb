"""Event logs as tables: finding the separator, the header, and the role of each column."""

import csv
import json
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from bpop.errors import InputError, unknown
from bpop.traces.model import Traces, listed
from bpop.traces.readers.common import (
    MAX_RUNS,
    Doubtful,
    Options,
    Unrecognised,
    plain,
    too_many_runs,
)
from bpop.traces.readers.events import CLOCK_ONLY, STARTS, Events, to_traces

SEPARATORS = ",;\t|"
HEADER_WITHIN = 50  # lines
MAX_CELL = 2**24

# For each role, headings in tiers. The first tier with a match decides; two matches are ambiguous.
_HEADINGS = {
    "case": (
        "caseconceptname",
        "case caseid casenumber trace traceid run runid",
        "session sessionid conversationid threadid episode episodeid instanceid processinstanceid",
    ),
    "activity": (
        "conceptname",
        "activity activityname action actionname tool toolname",
        "event eventname operation function stepname task taskname",
        "name step",
    ),
    "time": (
        "timetimestamp",
        "end endtime endtimestamp enddate endedat complete completetime completetimestamp"
        " completedat finishedat finishtime timestampend timeend dateend endts stoptime",
        "timestamp datetime eventtime ts timestampms timems epoch",
        "time",
        "date createdat",
    ),
    "start": (
        "start starttime starttimestamp startdate startedat begin begintime timestampstart"
        " timestart datestart startts",
    ),
    "lifecycle": ("lifecycletransition", "lifecycle transition"),
    "status": ("status",),
    "success": ("ok success",),
    "error": ("error iserror",),
    "params": ("params parameters arguments args",),
    "result": ("result output",),
    "read_only": ("readonly",),
}
_FLAGS = ("case", "activity", "time", "start")
_RANKS = ("seq", "sequence", "position", "step", "stepnumber", "stepindex", "index", "order")
_LOOKS_LIKE_TIME = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\b(?![-/.])|\d\d?:\d\d|1\d{9}(\d{3})*\b|\d{8}T\d{4}"
)
_OF_SPANS = {"spanid", "contextspanid", "parentspanid", "parentrunid", "parentobservationid"}
_LINE = re.compile(r"[^\n]*\n|[^\n]+")

Rows = Iterable[tuple[int, Sequence[str]]]  # each with its line number


def read_csv(text: str, source: str, options: Options, wary: bool = False) -> Traces:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL))
    skipped, separator = _find_header(text, source, options)
    rows = _rows(text, skipped, separator, source)
    _, header = next(rows)
    return read_table(header, rows, source, options, wary)


def read_records(
    events: Sequence[dict[str, Any]], source: str, options: Options, wary: bool = False
) -> Traces:
    header = list({key: None for event in events for key in event})
    rows = ([cell_text(event.get(key)) for key in header] for event in events)
    return read_table(header, enumerate(rows, 1), source, options, wary)


def read_table(
    header: Sequence[str], rows: Rows, source: str, options: Options, wary: bool = False
) -> Traces:
    """With `wary`, a loose heading such as `name` is an activity only in timed runs of several."""
    header = [heading.strip() for heading in header]
    if not options.activity:
        refuse_trace_export(header, source)
    candidates = {role: _candidates(role, header, options) for role in _HEADINGS}
    for role in ("case", "activity"):
        if not candidates[role]:
            raise _no_column(role, header, source)
    names = [plain(heading) for heading in header]
    plainly = " ".join(_HEADINGS["activity"][:2]).split()
    doubted = wary and not options.activity and names[candidates["activity"][0]] not in plainly
    if doubted and not any(candidates[role] for role in ("time", "start", "params")):
        raise Doubtful(source)
    extras = [at for at, name in enumerate(names) if name in (*_RANKS, "date", "eventtype")]
    cells: dict[int, list[str]] = {at: [] for own in (*candidates.values(), extras) for at in own}
    fields = {}
    lines = array("L")
    verdicts = [at for at, name in enumerate(names) if name and name == _verdict(options)]
    case, needed = candidates["case"][0], max([*cells, *verdicts]) + 1
    for line, row in rows:
        if len(row) != len(header) and (len(row) < needed or any(row[len(header) :])):
            raise InputError(
                f"{source}, line {line}: {len(row)} cells, where the header has {len(header)}; "
                "the row is cut short, is no event, or has a separator that needs quoting"
            )
        if (key := row[case].strip()) == header[case]:  # files joined end to end repeat it
            continue
        if key not in fields:
            fields[key] = dict(zip(header, row, strict=False))
            if len(fields) > MAX_RUNS:
                raise too_many_runs(source)
        for at in verdicts:  # the last word on a run counts
            fields[key][header[at]] = row[at].strip() or fields[key][header[at]]
        lines.append(line)
        for at, column in cells.items():
            column.append(row[at].strip())

    if doubted and len(fields) == len(lines):
        raise Doubtful(source)
    chosen = {
        role: _only(role, own, header, cells, source) for role, own in candidates.items() if own
    }
    columns = {role: cells[at] for role, at in chosen.items()}
    spare = {names[at]: cells[at] for at in extras if at not in chosen.values()}
    _complete(columns, spare)
    if not {"time", "start", "rank"} & set(columns):
        first = next(iter(fields.values()), {})
        _check_no_time({h: text for h, text in first.items() if h != header[case]}, source)
    traces = to_traces(Events(columns, lambda at: f"{source}, line {lines[at]}", fields), options)
    used = ", ".join(f"{role} from {header[at]!r}" for role, at in chosen.items())
    traces.notes.insert(0, f"Took {used}.")
    return traces


def cell_text(value: Any) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str)
    return "" if value is None else str(value)


def refuse_trace_export(header: Sequence[str], source: str) -> None:
    """Spans nest, and most are no tool calls. As events they would give a plan of model calls."""
    names = {plain(str(heading)) for heading in header}
    if names & _OF_SPANS or {"traceid", "parentid"} <= names or {"traceid", "runtype"} <= names:
        raise Unrecognised(
            f"{source}: this seems to be an export of spans, in a form that docs/logs.md does not "
            "list; export them as OTLP JSON. If every row is a call, name its column: --activity"
        )


def has_event_columns(header: Sequence[str], options: Options) -> bool:
    try:
        return all(_candidates(role, header, options) for role in ("case", "activity"))
    except InputError:
        return False


def _find_header(text: str, source: str, options: Options) -> tuple[int, str]:
    """How many lines come before the header, and what separates its cells."""
    widest: list[str] = []
    for number, line in enumerate(islice(_LINE.finditer(text, 0, 2**20), HEADER_WITHIN)):
        for separator in SEPARATORS:
            cells = next(csv.reader([line[0]], delimiter=separator, skipinitialspace=True), [])
            if has_event_columns(cells, options):
                return number, separator
            widest = max(widest, cells, key=len)
    if len(widest) < 2:
        raise Unrecognised(
            f"{source}, line 1: not JSON, XES or a table; see docs/logs.md for formats"
        )
    refuse_trace_export(widest, source)
    role = "activity" if _candidates("case", widest, options) else "case"
    _candidates("activity", widest, options)  # a column that a flag names may be what is missing
    raise _no_column(role, widest, source)


def _rows(text: str, skipped: int, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    lines = islice((line[0] for line in _LINE.finditer(text)), skipped, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    total = text.count("\n") + (not text.endswith("\n"))
    last = 0
    try:
        for row in reader:
            first, last = last + 1, reader.line_num
            if last > first and skipped + last >= total and text.count('"') % 2:
                raise InputError(
                    f"{source}, line {skipped + first}: a quote opens and never closes"
                )
            if row and (row[0].strip() or "".join(row).strip()):
                yield skipped + reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{source}, line {skipped + reader.line_num}: {error}") from None


def _candidates(role: str, header: Sequence[str], options: Options) -> list[int]:
    if role in _FLAGS and (named := getattr(options, role)):
        exact = [at for at, heading in enumerate(header) if heading.strip() == named]
        if found := exact or [at for at, text in enumerate(header) if plain(text) == plain(named)]:
            return found
        raise unknown(f"column for --{role}:", named, header)
    taken = {
        plain(name)
        for name in (options.case, options.activity, options.time, options.start)
        if name
    } | {_verdict(options)}
    for tier in _HEADINGS[role]:
        wanted = set(tier.split()) - taken
        if found := [at for at, heading in enumerate(header) if plain(heading) in wanted]:
            return found
    return []


def _verdict(options: Options) -> str:
    """The column that `--success` names, which is about runs and so about no event."""
    return plain(re.split("[<>=!]", options.success or "")[0])


def _only(
    role: str, columns: list[int], header: Sequence[str], cells: dict[int, list[str]], source: str
) -> int:
    if role in _FLAGS and any(cells[at] != cells[columns[0]] for at in columns[1:]):
        names = " or ".join(repr(header[at]) for at in columns)
        raise InputError(f"{source}: the {role} column could be {names}; choose with --{role}")
    return columns[0]


def _complete(columns: dict[str, list[str]], spare: dict[str, list[str]]) -> None:
    """Fill in the roles that only the columns' contents can settle."""
    for role in {"time", "start"} & set(columns) if "date" in spare else ():
        if all(not text or CLOCK_ONLY.fullmatch(text) for text in columns[role]):
            columns[role] = [
                f"{d} {t}".strip() for d, t in zip(spare["date"], columns[role], strict=True)
            ]
    for column in (columns.get("status", []), spare.get("eventtype", [])):
        if "lifecycle" not in columns and any(text.lower() in STARTS for text in set(column)):
            columns["lifecycle"] = [
                "complete" if text.lower() in ("success", "succeeded", "ok") else text
                for text in column
            ]
    for name in _RANKS:
        if name in spare and all(map(str.isdecimal, spare[name])):
            columns.setdefault("rank", spare[name])


def _check_no_time(row: dict[str, str], source: str) -> None:
    if suspects := [
        heading for heading, text in row.items() if _LOOKS_LIKE_TIME.match(text.strip())
    ]:
        raise InputError(f"{source}: which column orders the events? Pass --time {suspects[0]!r}")


def _no_column(role: str, header: Sequence[str], source: str) -> Unrecognised:
    columns = listed((repr(heading[:40]) for heading in header), 20)
    return Unrecognised(
        f"{source}: none of the columns {columns} looks like the {role}; pass --{role}"
    )
