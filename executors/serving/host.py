"""The agent's host, as the servers behind BPOP see it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from executors.backends.mcp.revisions import envelope_of
from executors.backends.mcp.rpc import Message, Nobody, Party, Peer, part
from executors.backends.registry import CallError

PROGRESS = "notifications/progress"


class Host(Peer):
    def __init__(self, send: Callable[[Message], None]) -> None:
        super().__init__(send)
        self.has_spoken = False
        self._is_new = False  # it speaks the revision in which a server sends no requests
        self._extensions: dict[str, Callable[[], None]] = {}  # of deadlines, by progress token

    def receive(self, message: Message, other: Party) -> None:
        self.has_spoken = True
        if "method" in message and "id" in message:
            self._is_new = bool(envelope_of(message))
        super().receive(message, other)

    async def request(self, message: Message) -> Message:
        """A server's request gets a new id, since two servers may choose the same."""
        if self._is_new:
            return await Nobody().request(message)
        return await super().request({k: v for k, v in message.items() if k != "id"})

    def notify(self, message: Message) -> None:
        token = repr(part(message, "params").get("progressToken"))
        if message.get("method") == PROGRESS and token in self._extensions:
            self._extensions[token]()
        super().notify(message)

    @contextlib.asynccontextmanager
    async def waiting(self, request: Message, seconds: float | None) -> AsyncIterator[None]:
        """Raises `CallError` once `request` has gone for `seconds` with no reply or progress."""
        token = repr(progress_token(request))

        def extend() -> None:
            if seconds is not None and not deadline.expired():
                deadline.reschedule(asyncio.get_running_loop().time() + seconds)

        try:
            async with asyncio.timeout(seconds) as deadline:
                self._extensions[token] = extend
                yield
        except TimeoutError:
            raise CallError("Timeout", f"no reply in {seconds:g} s", "unknown") from None
        finally:
            self._extensions.pop(token, None)


def progress_token(request: Message) -> int | str | None:
    return part(request, "params", "_meta").get("progressToken")
