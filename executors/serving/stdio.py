"""Serving on standard input and output, until the host hangs up or sends a signal."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from bpop.errors import InputError
from executors.backends.mcp.rpc import PARSE_ERROR, Message, decoded, encoded, error
from executors.backends.registry import CallError
from executors.backends.threads import in_thread
from executors.serving.host import Host
from executors.serving.server import Gateway

LAST_SECONDS = 1.5  # for the requests that are open when the input ends; hosts wait about two


class Wire:
    """The protocol's two streams. Threads serve them, since they may be files or a terminal."""

    def __init__(self, reading: int, writing: int) -> None:
        self._lines = os.fdopen(reading, "rb", closefd=False)
        self._writing = writing

    async def read(self) -> bytes:
        return await in_thread(self._lines.readline)

    async def write(self, line: bytes) -> None:
        data = memoryview(line)
        with contextlib.suppress(BrokenPipeError):  # the end of the input is about to stop us
            while data:
                data = data[await in_thread(partial(os.write, self._writing, data)) :]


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
    wire: Wire, open_gateway: Callable[[Host, contextlib.AsyncExitStack], Awaitable[Gateway]]
) -> None:
    """Raises `InputError` if there is nothing to serve."""
    outbox: asyncio.Queue[Message] = asyncio.Queue()
    host = Host(outbox.put_nowait)

    async def write() -> None:
        while True:
            await wire.write(encoded(await outbox.get()))
            outbox.task_done()

    async def work(stack: contextlib.AsyncExitStack) -> None:
        gateway = await open_gateway(host, stack)
        gateway.failed.add_done_callback(lambda _: working.cancel())
        try:
            await _converse(wire, host, gateway)
        finally:
            host.hang_up(CallError("HostGone", "the host has hung up"))
            if gateway.failed.done():
                raise InputError(gateway.failed.result())

    writer = asyncio.create_task(write())
    async with contextlib.AsyncExitStack() as stack:
        working = asyncio.create_task(work(stack))
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError, RuntimeError):  # Windows; another thread
                asyncio.get_running_loop().add_signal_handler(number, working.cancel)
        await asyncio.wait([working])
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(outbox.join(), LAST_SECONDS)
    writer.cancel()
    if not working.cancelled():
        working.result()


async def _converse(wire: Wire, host: Host, gateway: Gateway) -> None:
    while line := await wire.read():
        messages = decoded(line)
        if line.strip() and not messages:
            host.notify({"id": None} | error(PARSE_ERROR, "The line holds no JSON-RPC message"))
        for message in messages:
            host.receive(message, gateway)
    if not host.has_spoken:
        await gateway.check()
    elif host.answering:
        await asyncio.wait(host.answering.values(), timeout=LAST_SECONDS)
