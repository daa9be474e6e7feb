"""Serving on standard input and output, until the host hangs up or sends a signal."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial
from typing import Any

from mcp.server.stdio import stdio_server

from executors.backends.threads import in_thread
from executors.serving.server import Gateway, server_for


class Wire:
    """The protocol's two streams, as the SDK wants them.

    Its own read in a thread that cannot be cancelled, which would keep a server that has failed
    alive until the host next spoke.
    """

    def __init__(self, reading: int, writing: int) -> None:
        self._lines = os.fdopen(reading, encoding="utf-8", errors="replace", closefd=False)
        self._writing = writing

    async def __aiter__(self) -> AsyncIterator[str]:
        while line := await in_thread(self._lines.readline):
            yield line

    async def write(self, text: str) -> None:
        data = memoryview(text.encode())
        with contextlib.suppress(BrokenPipeError):  # the end of the input is about to stop us
            while data:
                data = data[await in_thread(partial(os.write, self._writing, data)) :]

    async def flush(self) -> None:
        pass


@contextlib.contextmanager
def claimed_wire() -> Iterator[Wire]:
    """Within the block, what tools print goes to standard error, and they can read nothing."""
    sys.stdout.flush()
    reading, writing, nothing = os.dup(0), os.dup(1), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    os.close(nothing)
    try:
        yield Wire(reading, writing)
    finally:
        sys.stdout.flush()
        os.dup2(reading, 0)
        os.dup2(writing, 1)


async def serve_on(
    wire: Any, open_gateway: Callable[[contextlib.AsyncExitStack], Awaitable[Gateway]]
) -> None:
    """Raises what `open_gateway` raises, even if the host has gone by then."""

    async def converse() -> None:
        server = server_for(lambda: asyncio.shield(opening))
        async with stdio_server(wire, wire) as (reading, writing):
            await server.run(reading, writing, server.create_initialization_options())

    def stop() -> None:
        opening.cancel()
        conversation.cancel()

    async with contextlib.AsyncExitStack() as stack:
        opening = asyncio.ensure_future(open_gateway(stack))
        conversation = asyncio.create_task(converse())
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError, RuntimeError):  # Windows; another thread
                asyncio.get_running_loop().add_signal_handler(number, stop)
        try:
            for task in (opening, conversation):
                await asyncio.wait([task])
                if not task.cancelled():
                    task.result()
        finally:
            stop()
            await asyncio.wait([conversation])
