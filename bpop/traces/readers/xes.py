"""XES event logs. A document type is refused, so no entity is ever declared, let alone expanded."""

import re
from typing import Any
from xml.parsers import expat

from bpop.errors import InputError
from bpop.files.text import MAX_DEPTH
from bpop.traces.model import Traces
from bpop.traces.readers.common import Options, Unrecognised
from bpop.traces.readers.events import Events, to_traces

_KEYS = {
    "activity": "concept:name",
    "time": "time:timestamp",
    "start": "start_timestamp",
    "lifecycle": "lifecycle:transition",
}


def read_xes(text: str, source: str, options: Options) -> Traces:
    keys = {role: getattr(options, role, None) or key for role, key in _KEYS.items()}
    parser = expat.ParserCreate(namespace_separator=" ")
    columns: dict[str, list[str]] = {role: [] for role in ("case", *keys)}
    lines: list[int] = []
    fields: dict[str, dict[str, Any]] = {}
    first_event: dict[str, str] = {}  # of the open trace; like a first row, it offers fields
    path: list[str] = []
    classifier: list[str] = []  # the keys that name an activity, where `concept:name` does not
    attributes: dict[str, dict[str, str]] = {"trace": {}, "event": {}}

    def refuse(cause: str) -> InputError:
        return InputError(f"{source}, line {parser.CurrentLineNumber}: {cause}")

    def on_doctype(*_: Any) -> None:
        raise refuse("a DOCTYPE can declare entities, which are never expanded; remove it")

    def on_start(tag: str, given: dict[str, str]) -> None:
        path.append(tag.rpartition(" ")[2].lower())
        if path[0] != "log":
            raise Unrecognised(f"{source}: this XML is not XES, whose root is <log>")
        if len(path) > MAX_DEPTH:
            raise refuse(f"nested more than {MAX_DEPTH} levels deep, which is the limit")
        if path[1:] == ["event"]:
            raise refuse("an event outside any trace")
        if path[1:] == ["classifier"] and not classifier and not options.activity:
            classifier.extend(
                a or b for a, b in re.findall(r"'([^']*)'|(\S+)", given.get("keys", ""))
            )
        elif path[1:] == ["trace", "event"]:
            lines.append(parser.CurrentLineNumber)
        elif path[1:-1] in (["trace"], ["trace", "event"]) and "key" in given:
            attributes[path[-2]][given["key"]] = given.get("value", "").strip()

    def on_end(_: str) -> None:
        if path[1:] == ["trace", "event"]:
            named = (attributes["event"].get(key) for key in classifier if key != keys["lifecycle"])
            attributes["event"].setdefault(keys["activity"], "+".join(filter(None, named)))
            for role, key in keys.items():
                columns[role].append(attributes["event"].get(key, ""))
            first_event.update({} if first_event else attributes["event"])
            attributes["event"] = {}
        elif path[1:] == ["trace"]:
            own, attributes["trace"] = attributes["trace"], {}
            name = own.get("concept:name") or f"trace {len(fields) + 1}"
            name += f" ({len(fields) + 1})" if name in fields else ""
            fields[name] = first_event | own
            first_event.clear()
            columns["case"] += [name] * (len(lines) - len(columns["case"]))
        path.pop()

    parser.StartDoctypeDeclHandler = on_doctype
    parser.StartElementHandler, parser.EndElementHandler = on_start, on_end
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"not well-formed XML ({expat.ErrorString(error.code)})"
        raise refuse(f"{cause}; if the file is cut short, copy it again") from None
    for role in keys:
        if getattr(options, role, None) and lines and not any(columns[role]):
            raise InputError(
                f"{source}: no event has the attribute {keys[role]!r} that --{role} names"
            )
    return to_traces(Events(columns, lambda at: f"{source}, line {lines[at]}", fields), options)
