"""Files as people save them, turned into text and JSON. Every reader starts here."""

import codecs
import gzip
import io
import json
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, BinaryIO

from bpop.errors import InputError
from bpop.files.storage import PathLike

MAX_BYTES = 512 * 2**20  # per file, after decompression
MAX_DEPTH = 100
PIECE = 4 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which is its prefix
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_BINARY = re.compile(r"[\x00-\x06\x0e-\x19]")
_COMMENTS_ABOVE_JSON = re.compile(r"(?:\s*+(?:#|//).*+)++\s*+(?=[{\[])")
_CONTAINERS = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as CSV. "
    "For Inspect's .eval, run: inspect log convert --to json",
    b"SQLite format 3": "an SQLite database; export its runs as JSON or CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    b"PAR1": "a Parquet file; load it with pandas and pass the DataFrame to bpop.read_traces",
}


def read_text(path: PathLike, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """The text of a file, gzipped or not, with plain newlines. The path "-" is standard input."""
    return unwrapped("".join(read_pieces(path, encoding, limit)))


def read_pieces(
    path: PathLike, encoding: str | None = None, limit: int = MAX_BYTES
) -> Iterator[str]:
    """The same text a few megabytes at a time, and not yet `unwrapped`."""
    chunks = _unpacked(path, limit)
    head = next(chunks, b"")
    chosen = _encoding_of(head, path, encoding)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(chosen)(), translate=True)
    line = 1
    for chunk, following in pairwise(chain([head], chunks, [b""])):
        try:
            text = decoder.decode(chunk, final=not following)
        except UnicodeDecodeError as error:
            if error.reason == "unexpected end of data" and head.startswith(b"{"):
                text = error.object.decode(chosen, "replace")  # a log's last line may be torn
            else:
                raise _wrong_encoding(error, chosen, path, line) from None
        line += text.count("\n")
        text = text.lstrip("\ufeff") if chunk is head else text
        yield text if following else text.rstrip("\x1a")


def unwrapped(text: str) -> str:
    """Blank out a Markdown fence, and comment lines above JSON. Line numbers stay as they were."""
    if text.startswith("```") and text.rstrip().endswith("\n```"):
        text = text[text.index("\n") : text.rindex("```")]
    comments = _COMMENTS_ABOVE_JSON.match(text)
    return "\n" * comments[0].count("\n") + text[comments.end() :] if comments else text


def parse_json(text: str, source: object) -> Any:
    """The one JSON document that `text` holds."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise json_error(error, source) from None
    check_depth(document, source)
    return document


def embedded_json(text: str) -> Any:
    """The object or list that a string holds as JSON, or None."""
    if not text.lstrip().startswith(("{", "[")):
        return None
    try:
        document = json.loads(text)
        check_depth(document, "")
    except (ValueError, RecursionError):
        return None
    return document


def json_error(error: ValueError | RecursionError, source: object) -> InputError:
    if isinstance(error, RecursionError):
        return _too_deep(source)
    if not isinstance(error, json.JSONDecodeError):
        return InputError(f"{source}: not valid JSON: {error}")
    cut_short = "\n" not in error.doc[error.pos :].strip() and not error.doc.rstrip().endswith(
        ("}", "]")
    )
    remedy = "the file seems cut short; copy it again" if cut_short else "mend or remove that line"
    place = f"{source}, line {error.lineno}, column {error.colno}"
    return InputError(f"{place}: not valid JSON ({error.msg}); {remedy}")


def check_depth(document: Any, source: object) -> None:
    level = [document]
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
        if not level:
            return
    raise _too_deep(source)


def _unpacked(path: PathLike, limit: int) -> Iterator[bytes]:
    try:
        with ExitStack() as stack:
            piped = str(path) == "-"
            stream = sys.stdin.buffer if piped else stack.enter_context(Path(path).open("rb"))
            if not piped and Path(path).stat().st_size > limit:
                raise _too_large(path, limit)
            chunks = _chunks(stream, path, limit)
            head = next(chunks, b"")
            if head.startswith(b"\x1f\x8b"):
                packed = io.BytesIO(b"".join([head, *chunks]))
                yield from _chunks(gzip.GzipFile(fileobj=packed), path, limit)
            else:
                yield from chain([head], chunks)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data is cut short or damaged; copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _chunks(stream: BinaryIO | gzip.GzipFile, source: object, limit: int) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(PIECE):
        if (size := size + len(chunk)) > limit:
            raise _too_large(source, limit)
        yield chunk


def _encoding_of(head: bytes, source: object, named: str | None) -> str:
    for magic, kind in _CONTAINERS.items():
        if head.startswith(magic):
            raise InputError(f"{source}: this is {kind}")
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    chosen = marked or named or _unmarked_encoding(head)
    try:
        text = head[:4096].decode(chosen, errors="replace")
        if not marked and codecs.lookup(chosen).name in ("utf-16", "utf-32"):
            chosen = codecs.lookup(chosen).name + ("-be" if head.startswith(b"\0") else "-le")
    except (LookupError, UnicodeError):
        raise InputError(f"{source}: {chosen!r} is no encoding of text files") from None
    if len(_BINARY.findall(text)) > len(text) / 50:  # text may hold a stray NUL
        raise InputError(f"{source}: this is a binary file; export it as JSON, CSV or XES text")
    return chosen


def _wrong_encoding(error: UnicodeDecodeError, name: str, source: object, line: int) -> InputError:
    line += error.object.count(b"\n", 0, error.start)
    return InputError(
        f"{source}, line {line}: the byte 0x{error.object[error.start]:02x} is not {name}, and a "
        "legacy code page cannot be told from the bytes; save the file as UTF-8 or, for a log, "
        "name its encoding (--encoding cp1252, gbk, shift_jis, ...)"
    )


def _unmarked_encoding(content: bytes) -> str:
    # Text that is mostly ASCII has a zero in every other byte of its UTF-16 form.
    head = content[:512]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _DECLARED.match(head)
    name = declared[1].decode().lower() if declared else "utf-8"
    return "utf-8" if name.startswith("utf-") else name  # what reads as ASCII is not UTF-16


def _too_large(source: object, limit: int) -> InputError:
    return InputError(f"{source}: over the limit of {limit // 2**20} MB, unpacked; split the file")


def _too_deep(source: object) -> InputError:
    return InputError(f"{source}: nested more than {MAX_DEPTH} levels deep, which is the limit")
