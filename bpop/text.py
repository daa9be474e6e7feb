"""Files as people save them, turned into text and JSON. Every reader starts here."""

import codecs
import gzip
import io
import json
import re
import sys
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from bpop.errors import InputError
from bpop.storage import PathLike

MAX_BYTES = 512 * 2**20  # per file, after decompression
MAX_DEPTH = 100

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
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    b"PAR1": "a Parquet file; load it with pandas and pass the DataFrame to bpop.read_traces",
}


def read_text(path: PathLike, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """The text of a file, gzipped or not, with plain newlines. The path "-" is standard input."""
    try:
        if str(path) == "-":
            content = _read(sys.stdin.buffer, path, limit)
        else:
            with Path(path).open("rb") as stream:
                if Path(path).stat().st_size > limit:
                    raise _too_large(path, limit)
                content = _read(stream, path, limit)
        if content.startswith(b"\x1f\x8b"):
            with gzip.GzipFile(fileobj=io.BytesIO(content)) as unpacked:
                content = _read(unpacked, path, limit)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data is cut short or damaged; copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = _decode(content, path, encoding).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return _unwrapped(text)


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


def _read(stream: BinaryIO | gzip.GzipFile, source: object, limit: int) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(2**20):
        if content.write(chunk) and content.tell() > limit:
            raise _too_large(source, limit)
    return content.getvalue()


def _decode(content: bytes, source: object, encoding: str | None) -> str:
    for magic, kind in _CONTAINERS.items():
        if content.startswith(magic):
            raise InputError(f"{source}: this is {kind}")
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_encoding(content)
    try:
        head = content[:4096].decode(chosen, errors="replace")
        binary = len(_BINARY.findall(head)) > len(head) / 50  # text may hold a stray NUL
        text = "" if binary else content.decode(chosen)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, line {line}: the byte 0x{content[error.start]:02x} is not {chosen}, and a "
            "legacy code page cannot be told from the bytes; save the file as UTF-8 or, for a log, "
            "name its encoding (--encoding cp1252, gbk, shift_jis, ...)"
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(f"{source}: {chosen!r} is no encoding of text files") from None
    if binary:
        raise InputError(f"{source}: this is a binary file; export it as JSON, CSV or XES text")
    return text


def _unwrapped(text: str) -> str:
    """Blank out a Markdown fence, and comment lines above JSON. Line numbers stay as they were."""
    if text.startswith("```") and text.rstrip().endswith("\n```"):
        text = text[text.index("\n") : text.rindex("```")]
    comments = _COMMENTS_ABOVE_JSON.match(text)
    return "\n" * comments[0].count("\n") + text[comments.end() :] if comments else text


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
