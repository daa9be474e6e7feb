"""A server as a child process, which speaks a message a line. Nothing it starts outlives it."""

import asyncio
import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import TextIO

from bpop.errors import InputError
from executors.backends.mcp.config import Server
from executors.backends.mcp.rpc import Message, decoded, encoded

MAX_LINE_BYTES = 256 * 2**20
EXIT_SECONDS = 2.0  # after its input has closed, and again after SIGTERM

# Leaves a watcher in the server's process group, which ends the group when it reads a line from the
# pipe $0, or soon after the pipe closes because this process was killed.
_TETHER = """exec 3<"$0"
( (trap '' TERM; read line <&3 || sleep 2; kill -KILL 0) >/dev/null 2>&1 & )
exec "$@" 3<&-"""


class Pipes:
    def __init__(self, process: asyncio.subprocess.Process, hear: Callable[[str], None]) -> None:
        assert process.stdin and process.stdout
        self._input, self._output, self._hear = process.stdin, process.stdout, hear

    async def send(self, message: Message) -> None:
        self._input.write(encoded(message))
        await self._input.drain()

    async def __aiter__(self) -> AsyncIterator[Message]:
        try:
            async for line in self._output:
                if not (messages := decoded(line)):  # a banner, say
                    self._hear(line.decode(errors="replace"))
                for message in messages:
                    yield message
        except ValueError:
            raise InputError(f"it sent a line of over {MAX_LINE_BYTES // 2**20} MB") from None


@contextlib.asynccontextmanager
async def started(server: Server, hear: Callable[[str], None]) -> AsyncIterator[Pipes]:
    """`hear` gets each line that the server prints and that is no message."""
    with listening(hear) as errors, _tethered(server) as command:
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=errors,
            env=server.environment,
            cwd=server.cwd,
            limit=MAX_LINE_BYTES,
            start_new_session=True,
        )
        try:
            yield Pipes(process, hear)
        finally:
            await _stop(process)


@contextlib.contextmanager
def listening(hear: Callable[[str], None]) -> Iterator[TextIO]:
    """A stream for a server's standard error."""
    reading, writing = os.pipe()

    def listen() -> None:
        with os.fdopen(reading, errors="replace") as lines:
            for line in lines:
                hear(line)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        with os.fdopen(writing, "w") as stream:
            yield stream
    finally:
        listener.join(0.2)


async def _stop(process: asyncio.subprocess.Process) -> None:
    """In the order that the specification gives: the end of its input, SIGTERM, SIGKILL."""
    assert process.stdin
    process.stdin.close()
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(EXIT_SECONDS):
                while process.returncode is None:  # `wait` would also wait for its children
                    await asyncio.sleep(0.01)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, number)
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(process.wait(), EXIT_SECONDS)


@contextlib.contextmanager
def _tethered(server: Server) -> Iterator[tuple[str, ...]]:
    """The server's command, changed so that nothing it starts outlives the block or BPOP."""
    program = server.command[0]
    sought = Path(server.cwd or "", program) if os.sep in program else None
    if not shutil.which(
        sought.absolute() if sought else program, path=server.environment.get("PATH")
    ):
        raise InputError(f"there is no command {program}")
    with tempfile.TemporaryDirectory(prefix="bpop-") as folder:
        os.mkfifo(pipe := Path(folder, "tether"))
        with pipe.open("r+b", buffering=0) as tether:
            try:
                yield ("/bin/sh", "-c", _TETHER, str(pipe), *server.command)
            finally:
                tether.write(b"\n")
