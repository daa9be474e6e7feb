"""Stored files: written whole or not at all, and stamped with a format number."""

import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from bpop.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a draft that takes the place of `path` once the block ends without an error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_file(path: PathLike, content: str | bytes) -> None:
    with replacing(path) as stream:
        stream.write(
            content.encode(errors="backslashreplace") if isinstance(content, str) else content
        )


def append_line(path: Path, line: str) -> None:
    """Whole or not at all, though several processes may add to `path`, which is private."""
    import filelock

    with (
        filelock.FileLock(path.with_name(f".{path.name}.lock")),
        open(path, "a+b", 0, opener=privately) as stream,
    ):
        size = stream.seek(0, os.SEEK_END)
        stream.seek(max(size - 1, 0))
        lead = "" if stream.read(1) in (b"", b"\n") else "\n"
        data = memoryview(f"{lead}{line}\n".encode(errors="backslashreplace"))
        try:
            while data:
                data = data[stream.write(data) :]
        except OSError:
            stream.truncate(size)
            raise


def privately(path: str, flags: int) -> int:
    """An `opener` for a file that only its owner may read."""
    return os.open(path, flags, 0o600)


def set_aside(path: Path) -> Path | None:
    """Make room for a new file at `path` by numbering the one that is there."""
    names = (path.with_suffix(f".{number}{path.suffix}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists())) if path.exists() else None


@contextmanager
def locked(folder: Path, busy: str) -> Iterator[None]:
    """Hold `folder`, or raise `InputError(busy)`. The system frees it however the process ends."""
    import filelock

    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(busy) from None
    try:
        yield
    finally:
        lock.release()


def check_format(kind: str, found: object, newest: int, source: object) -> None:
    """Refuse a `kind` of file whose format number is missing or newer than this release's."""
    if type(found) is not int or found < 1:
        raise InputError(f'{source}: not a {kind}: it needs a whole number under "format"')
    if found > newest:
        raise InputError(
            f"{source}: this {kind} has format {found}, and this release reads up to format "
            f"{newest}; upgrade bpop"
        )


def save_arrays(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an npz archive of `arrays`, with `header` as JSON under the name "header"."""
    import numpy as np

    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    # numpy's own writer compresses harder than a chain's noise repays.
    with (
        replacing(path) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in {"header": encoded, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def load_arrays(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read what `save_arrays` wrote; the header must name this `kind` and a known format."""
    import zlib

    import numpy as np

    try:
        with Path(path).open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path}: not a {kind}, or a damaged one") from None
    if not isinstance(header, dict) or header.get("kind") != kind:
        raise InputError(f"{path}: not a {kind}")
    check_format(kind, header.get("format"), newest, path)
    return header, arrays
