"""One MCP server, from its start to its end, and what each way of failing means for a call."""

import asyncio
import contextlib
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TextIO, cast

import httpx2
from mcp import Client, ConnectionClosedError, MCPError, SessionNotFoundError, types
from mcp.client.sse import sse_client
from mcp.client.stdio import StdioServerParameters, stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.dispatcher import ProgressFnT

from bpop.errors import InputError
from executors.backends.mcp.config import SOLE_SERVER, Server
from executors.backends.registry import CallError

Progress = Callable[[float, float | None, str | None], Awaitable[None]]

START_SECONDS = 60.0  # npx and uvx may first have to download the server
GRACE_SECONDS = 30.0  # for a write that nobody waits for any more
MAX_TOOLS = 10_000

log = logging.getLogger(__name__)
logging.getLogger("mcp").addHandler(logging.NullHandler())  # its tracebacks quote URLs and output

# The SDK reports every HTTP error alike, so a hook notes the responses to the current call.
_responses: ContextVar[list[httpx2.Response]] = ContextVar("responses")
_NEVER_RAN = (types.INVALID_PARAMS, types.METHOD_NOT_FOUND)
_NEVER_SENT = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.PoolTimeout)
# Leaves a watcher in the server's process group, which ends the group when it reads a line from the
# pipe $0, or soon after the pipe closes because this process was killed.
_TETHER = """exec 3<"$0"
( (read line <&3 || sleep 2; kill -KILL 0) >/dev/null 2>&1 & )
exec "$@" 3<&-"""


class Connection:
    """All of its methods run on one event loop."""

    def __init__(self, server: Server, redact: Callable[[str], str]) -> None:
        self.server, self._redact = server, redact
        self.tools: list[types.Tool] = []
        self.lost: str | None = None  # why it takes no more calls
        self._title = (
            "the MCP server" if server.name == SOLE_SERVER else f"the server {server.name}"
        )
        self._last_words: deque[str] = deque(maxlen=5)
        self._writing = asyncio.Lock()
        self._closing = asyncio.Event()
        self._writes: set[asyncio.Task[Any]] = set()

    async def open(self) -> None:
        """Raises `InputError`. Either way, `close` must follow."""
        ready = asyncio.Event()
        self._life = asyncio.create_task(self._live(ready))
        self._life.add_done_callback(lambda _: ready.set())
        await ready.wait()
        if self.lost:
            raise InputError(self._explained(f"did not start: {self.lost}"))

    async def close(self) -> None:
        self._closing.set()
        if not hasattr(self, "_client"):
            self._life.cancel()
        await asyncio.wait([self._life])

    async def call(
        self, tool: str, params: dict[str, Any], *, writes: bool, progress: Progress | None = None
    ) -> types.CallToolResult:
        if not writes or self.server.concurrent_writes:
            return await self._send(tool, params, progress)
        # A server may go on with a write that was cancelled, so the turn passes only with a reply.
        await self._writing.acquire()
        write = asyncio.create_task(self._send(tool, params, progress))
        self._writes.add(write)
        write.add_done_callback(self._pass_turn)
        try:
            return await asyncio.shield(write)
        except asyncio.CancelledError:
            asyncio.get_running_loop().call_later(GRACE_SECONDS, self._give_up, write, tool)
            raise

    def _pass_turn(self, write: asyncio.Task[Any]) -> None:
        self._writes.discard(write)
        self._writing.release()
        if not write.cancelled():
            write.exception()  # it may have no reader left

    def _give_up(self, write: asyncio.Task[Any], tool: str) -> None:
        if write.cancel():
            self._lose(f"it never answered {tool}")

    def _lose(self, why: str) -> None:
        self.lost = self.lost or why
        self._closing.set()

    async def _send(
        self, tool: str, params: dict[str, Any], progress: Progress | None
    ) -> types.CallToolResult:
        if self.lost:
            raise CallError("ServerGone", self._explained(f"is gone: {self.lost}"))
        try:
            types.CallToolRequestParams(name=tool, arguments=params).model_dump_json()
        except ValueError:  # in the transport, this would end the connection
            raise CallError("BadParameters", "they cannot be written as JSON in UTF-8") from None
        responses: list[httpx2.Response] = []
        _responses.set(responses)
        try:
            listener = cast("ProgressFnT | None", progress)  # the SDK passes by position
            return await self._client.call_tool(tool, params, progress_callback=listener)
        except Exception as error:
            raise self._classify(error, responses[-1] if responses else None) from None

    def _classify(self, error: Exception, response: httpx2.Response | None) -> CallError:
        said = self._redact(_described(error))
        if isinstance(error, SessionNotFoundError):
            self._lose("it ended the session")
            return CallError("ServerGone", self._explained("ended the session"))
        if isinstance(error.__cause__, _NEVER_SENT):
            return CallError("Unreachable", said, "busy")
        if isinstance(error, ConnectionClosedError):
            if self.server.command or self.server.sse:
                self._lose("it closed the connection")
            return CallError("ConnectionLost", self._explained("did not answer"), "unknown")
        if response is not None and response.is_error:
            code, pause = f"HTTP{response.status_code}", response.headers.get("retry-after", "")
            if response.status_code == 429:
                return CallError(code, said, "busy", float(pause) if pause.isdecimal() else 0)
            return CallError(code, said, "refused" if response.is_client_error else "unknown")
        never_ran = isinstance(error, MCPError) and error.code in _NEVER_RAN
        return CallError(type(error).__name__, said, "refused" if never_ran else "unknown")

    async def _live(self, ready: asyncio.Event) -> None:
        """The SDK's contexts must be entered and left by one task."""
        responses: list[httpx2.Response] = []
        _responses.set(responses)
        try:
            async with asyncio.timeout(START_SECONDS) as deadline, AsyncExitStack() as stack:
                transport = await self._transport(stack)
                client = Client(transport, cache=None, validate_tool_results=False)
                await stack.enter_async_context(client)
                self.tools = [tool async for tool in _tools_of(client)]
                self._client = client
                deadline.reschedule(None)
                ready.set()
                await self._closing.wait()
        except TimeoutError:
            self._lose(f"no answer in {START_SECONDS:g} s")
        except Exception as error:
            refused = responses and responses[-1].is_error
            self._lose(f"HTTP {responses[-1].status_code}" if refused else _described(error))
        finally:
            self._lose("it was closed")

    async def _transport(self, stack: AsyncExitStack) -> Any:
        server = self.server
        if server.sse:
            return sse_client(server.url, dict(server.headers), sse_read_timeout=86_400)
        if server.url:
            http = httpx2.AsyncClient(
                headers=dict(server.headers),
                timeout=httpx2.Timeout(30, read=None),  # a call's own timeout is the caller's
                event_hooks={"response": [_note_response]},
            )
            await stack.enter_async_context(http)
            return streamable_http_client(
                server.url, http_client=http, keep_open_on_network_error=True
            )
        errors = stack.enter_context(self._listening())
        program, *arguments = stack.enter_context(_tethered(server))
        launch = StdioServerParameters(
            command=program, args=arguments, env=server.environment, cwd=server.cwd
        )
        return stdio_client(launch, errors)

    @contextlib.contextmanager
    def _listening(self) -> Iterator[TextIO]:
        """A stream for the server's standard error, which is masked and then logged."""
        reading, writing = os.pipe()

        def listen() -> None:
            with os.fdopen(reading, errors="replace") as lines:
                for line in filter(None, map(str.strip, lines)):
                    self._last_words.append(said := self._redact(line)[:500])
                    log.info("%s: %s", self.server.name, said)

        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        try:
            with os.fdopen(writing, "w") as stream:
                yield stream
        finally:
            listener.join(0.2)

    def _explained(self, what: str) -> str:
        words = " | ".join(self._last_words.copy())
        return self._redact(f"{self._title} {what}") + (f"; it last said: {words}" if words else "")


@contextlib.contextmanager
def _tethered(server: Server) -> Iterator[tuple[str, ...]]:
    """The server's command, changed so that nothing it starts outlives the block or this process.

    The SDK sees to that on Windows. Elsewhere it spares the children of a server that exits.
    """
    if sys.platform == "win32":
        yield server.command
        return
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


async def _tools_of(client: Client) -> AsyncIterator[types.Tool]:
    cursor, count = None, 0
    while count < MAX_TOOLS:
        page = await client.list_tools(cursor=cursor)
        for tool in page.tools:
            yield tool
        if not (cursor := page.next_cursor):
            return
        count += len(page.tools) or 1
    raise InputError(f"it lists more than {MAX_TOOLS:,} tools")


async def _note_response(response: httpx2.Response) -> None:
    if response.request.method == "POST":
        _responses.get([]).append(response)


def _described(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, httpx2.HTTPStatusError):
        return f"HTTP {error.response.status_code}"
    cause = error.__cause__ if isinstance(error.__cause__, httpx2.HTTPError) else error
    if isinstance(cause, httpx2.LocalProtocolError):  # its message quotes the header
        return "a header holds a character that HTTP does not allow"
    return str(cause) or type(cause).__name__
