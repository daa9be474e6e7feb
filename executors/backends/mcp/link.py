"""One life of one server: the messages to and from it, until either side ends it."""

import asyncio
import contextlib
import logging
import sys
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any, Protocol

from executors.backends.mcp import process
from executors.backends.mcp.config import Server
from executors.backends.mcp.rpc import Message, Party, Peer
from executors.backends.registry import CallError

CLOSE_SECONDS = 7.0

log = logging.getLogger(__name__)


class Transport(Protocol):
    async def send(self, message: Message) -> None: ...

    def __aiter__(self) -> AsyncIterator[Message]: ...


class Link:
    """Making one starts the server. What the server asks or announces goes to `host`."""

    def __init__(self, server: Server, host: Party, redact: Callable[[str], str]) -> None:
        self._server, self._host, self._redact = server, host, redact
        self.lost: str | None = None  # why it takes no more messages
        self._last_words: deque[str] = deque(maxlen=5)
        self._outbox: asyncio.Queue[Message] = asyncio.Queue()
        self._peer = Peer(self._outbox.put_nowait)
        self._started, self._ending = asyncio.Event(), asyncio.Event()
        self._life = asyncio.create_task(self._live())

    async def started(self) -> None:
        """Wait until the transport is up, or the link is lost."""
        await self._started.wait()

    async def request(self, message: Message) -> Message:
        if self.lost:
            await asyncio.wait([self._life])  # for its last words
            raise CallError("ServerGone", self.explained(f"is gone: {self.lost}"))
        return await self._peer.request(message)

    def notify(self, message: Message) -> None:
        if not self.lost:
            self._peer.notify(message)

    def lose(self, why: str) -> None:
        if not self.lost:
            self.lost = why
            self._ending.set()
            patience = CLOSE_SECONDS if self._started.is_set() else 0
            asyncio.get_running_loop().call_later(patience, self._life.cancel)

    async def close(self) -> None:
        self.lose("it was closed")
        await asyncio.wait([self._life])

    def explained(self, what: str) -> str:
        words = " | ".join(self._last_words.copy())
        said = f"; it last said: {words}" if words else ""
        return self._redact(f"{self._server.title} {what}") + said

    async def _live(self) -> None:
        """The SDK's contexts must be entered and left by one task."""
        try:
            async with self._transport() as transport:
                self._started.set()
                pumps = [asyncio.create_task(way(transport)) for way in (self._read, self._write)]
                try:
                    await self._ending.wait()
                finally:
                    for pump in pumps:
                        pump.cancel()
        except Exception as error:
            self.lose(str(error) or type(error).__name__)
        finally:
            self.lose("it was closed")
            self._started.set()
            said = self.explained(f"did not answer: {self.lost}")
            self._peer.hang_up(CallError("ConnectionLost", said, "unknown"))

    def _transport(self) -> contextlib.AbstractAsyncContextManager[Any]:
        if self._server.command and sys.platform != "win32":
            return process.started(self._server, self._hear)
        from executors.backends.mcp import sdk

        return sdk.started(self._server, self._hear)

    async def _read(self, transport: Transport) -> None:
        try:
            async for message in transport:
                if isinstance(failure := message.get("failure"), CallError):
                    self._fail(message, failure)
                else:
                    self._peer.receive(message, self._host)
        except Exception as error:
            self.lose(str(error) or type(error).__name__)
        self.lose("it closed the connection")

    async def _write(self, transport: Transport) -> None:
        while True:
            message = await self._outbox.get()
            try:
                await transport.send(message)
            except CallError as failure:
                self._fail(message, failure)
            except Exception:  # each transport has its own word for a broken pipe
                return self.lose("it closed the connection")

    def _fail(self, message: Message, failure: CallError) -> None:
        said = self._redact(failure.message)
        masked = CallError(failure.code, said, failure.fate, failure.retry_after)
        self._peer.fail(message.get("id", ""), masked)
        if failure.code == "SessionEnded":
            self.lose(f"it ended the session ({said})")

    def _hear(self, line: str) -> None:
        if line := line.strip():
            said = self._redact(line)
            self._last_words.append(said[:500])
            log.info("%s: %s", self._server.name, said[:5000])
