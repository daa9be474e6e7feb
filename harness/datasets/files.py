"""Scenarios from a user's own graph: a WfFormat file, or a list of edges as JSON or as a table."""

import csv
from collections.abc import Sequence
from pathlib import Path

from bpop.errors import InputError
from bpop.files.text import parse_json, read_text
from bpop.inference.settings import check_size
from bpop.order import Pair, PartialOrder
from bpop.traces.readers.wfformat import Workflow, is_workflow, read_workflow
from harness.datasets.scenario import Scenario

_HEADERS = (
    ("before", "after"),
    ("from", "to"),
    ("parent", "child"),
    ("predecessor", "successor"),
    ("source", "target"),
    ("src", "dst"),
)


def file_scenario(path: Path) -> Scenario:
    text = read_text(path)
    workflow = (
        _from_json(text, path) if text.lstrip()[:1] in ("{", "[") else _from_table(text, path)
    )
    try:
        check_size(len(workflow.tasks))
        truth = PartialOrder.from_edges(workflow.edges, sorted(workflow.tasks))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    real = (tuple(workflow.starts),) if workflow.starts else ()
    return Scenario(path.stem, truth, real, workflow.seconds)


def _from_json(text: str, path: Path) -> Workflow:
    document = parse_json(text, path)
    if is_workflow(document):
        return read_workflow(document, path)
    if isinstance(document, list) and all(isinstance(e, list) and len(e) == 2 for e in document):
        return _graph([(str(before), str(after)) for before, after in document])
    raise InputError(f"{path}: expected WfFormat, or a list of [before, after] pairs")


def _from_table(text: str, path: Path) -> Workflow:
    lines = [
        (number, line.strip())
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;|") and not line.lstrip().startswith(("#", "sep="))
    ]
    separator = next((mark for mark in "\t,;|" if lines and mark in lines[-1][1]), " ")
    rows = [(number, _cells(line, separator)) for number, line in lines]
    for at, (_, cells) in enumerate(rows):
        names = [cell.lower() for cell in cells]
        if header := next((pair for pair in _HEADERS if {*pair} <= {*names}), None):
            columns = [names.index(name) for name in header]
            rows = [(n, [row[c] for c in columns if c < len(row)]) for n, row in rows[at + 1 :]]
            break
    edges = []
    for number, cells in rows:
        match [cell for cell in cells if cell not in ("", "->")]:
            case [before, after]:
                edges.append((before, after))
            case _:
                raise InputError(f"{path}, line {number}: expected two names, before and after")
    return _graph(edges)


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _graph(edges: Sequence[Pair]) -> Workflow:
    return Workflow(list({end for edge in edges for end in edge}), list(edges), {}, {})
