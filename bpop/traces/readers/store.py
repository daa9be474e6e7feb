"""Large results wait on disk, whole, so that memory does not follow their size.

The file is private, has no name, and goes when the last call that needs it does.
"""

import marshal
import tempfile
import threading
import weakref
from dataclasses import fields
from typing import IO, Any, NamedTuple

from bpop.errors import InputError
from bpop.traces.model import Call

LARGE = 512  # bytes
IN_MEMORY = 4 * 2**20  # of large values, before any goes to disk; as objects, far more

_PARTS = tuple(part.name for part in fields(Call))


class Store:
    def __init__(self) -> None:
        self._room = IN_MEMORY
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, value: Any) -> Any:
        """`value` itself, or a stand-in for it. `loaded` takes either."""
        try:
            data = marshal.dumps(value)
        except ValueError:  # not from a file, so its owner holds it in memory anyway
            return value
        if len(data) < LARGE:
            return value
        self._room -= len(data)
        return value if self._room > 0 else _Stored(self, self._append(data), len(data))

    def lighten(self, call: Call) -> Call:
        """`call`, or its equal that reads its result from disk whenever that is asked for."""
        kept: Any = None if call.result is None else self.keep(call.result)
        if not isinstance(kept, _Stored):
            return call
        stored = _StoredCall(*(getattr(call, part) for part in _PARTS))
        stored.result = kept
        return stored

    def read(self, offset: int, size: int) -> Any:
        assert self._file
        with self._lock:
            self._file.seek(offset)
            return marshal.loads(self._file.read(size))

    def _append(self, data: bytes) -> int:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as we do
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot set large results aside in {tempfile.gettempdir()} ({error.strerror}); "
                "make room there, or set TMPDIR"
            ) from None
        return offset


def loaded(value: Any) -> Any:
    return value.store.read(value.offset, value.size) if isinstance(value, _Stored) else value


class _Stored(NamedTuple):
    store: Store
    offset: int
    size: int


class _StoredCall(Call):
    __slots__ = ("_result",)

    @property
    def result(self) -> Any:
        return loaded(self._result)

    @result.setter
    def result(self, value: Any) -> None:
        self._result = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and all(
            getattr(self, part) == getattr(other, part) for part in _PARTS
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, tuple(getattr(self, part) for part in _PARTS)
