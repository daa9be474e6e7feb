"""A run's journal: one JSON line that describes the run, then one per event, secrets masked.

Each line reaches the system before the engine acts on it, so it survives the process. On a real
cloud an intent is also flushed to disk before its call, so it survives the machine.

A journal is format 1 unless its header says otherwise. Only its owner may read it.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from bpop.errors import InputError
from bpop.files.storage import check_format, locked, write_file
from executors.journal.ledger import Event

FORMAT = 3  # the newest
FILE = "journal.jsonl"


class Contents(NamedTuple):
    header: dict[str, Any]
    events: list[Event]
    length: int  # in bytes, without a last line that a crash cut short


class Journal:
    def __init__(self, stream: BinaryIO, past: list[Event]) -> None:
        self._stream, self.past = stream, past

    def append(self, event: Event) -> None:
        line = memoryview(_line(event))
        while line:
            line = line[self._stream.write(line) :]

    def flush_to_disk(self) -> None:
        os.fsync(self._stream.fileno())


def read_journal(folder: Path) -> Contents:
    path = folder / FILE
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"there is no run {folder.name!r} in {folder.parent}") from None
    records = []
    for number, line in enumerate(content.split(b"\n")[:-1], 1):
        try:
            records.append(dict(json.loads(line)))
        except (ValueError, TypeError):
            raise InputError(f"{path}, line {number}: damaged; it is not a JSON object") from None
    check_format("journal", records[0].get("format") if records else None, FORMAT, path)
    return Contents(records[0], records[1:], content.rfind(b"\n") + 1)


@contextmanager
def open_journal(folder: Path, header: dict[str, Any]) -> Iterator[Journal]:
    """Start the journal in `folder`, or go on with the one there. Only one process may."""
    with locked(folder, f"the run {folder.name} is still going in another process"):
        with suppress(PermissionError):  # some shared volumes have no modes
            folder.chmod(0o700)
        contents = _with_header(folder, {"format": 1, **header})
        with (folder / FILE).open("ab", buffering=0) as stream:
            stream.truncate(contents.length)
            yield Journal(stream, contents.events)


def _with_header(folder: Path, header: dict[str, Any]) -> Contents:
    """A journal that exists keeps its header, but for the slots that a resumed run has gained."""
    path, events = folder / FILE, []
    if path.exists():
        stored = read_journal(folder)
        if stored.header.get("slots") == header.get("slots"):
            return stored
        header = stored.header | {key: header[key] for key in ("slots", "kinds") if key in header}
        events = stored.events
    content = b"".join(map(_line, [header, *events]))
    try:
        write_file(path, content)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; nothing was called") from None
    with suppress(PermissionError):
        path.chmod(0o600)
    return Contents(header, events, len(content))


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"
