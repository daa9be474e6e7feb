"""The tools of MCP servers as actions.

Servers lose concurrent writes without an error, so each takes one of a plan's writes at a time,
while reads overlap. A tool writes unless its server says otherwise. A server that does not start is
left out with a warning, unless none does.
"""

import asyncio
import contextlib
import json
import logging
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from bpop.errors import InputError, unknown
from bpop.privacy.redact import Redactor
from executors.backends import Backend
from executors.backends.conversion import plain
from executors.backends.mcp.config import Server, read_servers, shown
from executors.backends.mcp.connection import START_SECONDS, Connection
from executors.backends.mcp.revisions import INITIALIZED, own_initialize
from executors.backends.mcp.rpc import Message, Nobody, Party
from executors.backends.mcp.tools import Tools, result_of, routes_of
from executors.backends.registry import CallError, Registry

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class Servers(Backend):
    """Making one starts the servers on the running loop. It knows no tool until they are listed."""

    durable = True

    def __init__(
        self,
        target: str,
        servers: list[Server],
        host: Party,
        may_restart: Callable[[], bool] = lambda: False,
    ) -> None:
        self.name = f"mcp:{shown(target)}"
        self.secrets = tuple(sorted({secret for server in servers for secret in server.secrets}))
        self.connections = [
            Connection(server, host, Redactor(self.secrets), may_restart) for server in servers
        ]
        self._lists: dict[Connection, list[Message]] = {one: [] for one in self.connections}
        self.tools = Tools({})
        self.registry = Registry(self.tools)

    async def open(self) -> None:
        """Greet the servers in BPOP's own name, and list their tools."""

        async def fault_of(connection: Connection) -> str | None:
            try:
                connection.notify(INITIALIZED)
                await connection.join(own_initialize())
                await self.list_tools(connection)
            except CallError as failure:
                return failure.message
            return None

        faults = await asyncio.gather(*map(fault_of, self.connections))
        if all(faults):
            raise InputError("\n".join(filter(None, faults)))
        for fault in filter(None, faults):
            log.warning("%s; going on without it", fault)

    async def list_tools(self, connection: Connection) -> None:
        """Raises `CallError`, and then the server's earlier list stands."""
        if not connection.offers("tools"):
            return
        try:
            async with asyncio.timeout(START_SECONDS):
                tools = await connection.listed({"method": "tools/list"}, "tools")
        except TimeoutError:
            raise CallError(
                "Timeout", connection.link.explained("did not list its tools")
            ) from None
        if tools != self._lists[connection]:
            self._lists[connection] = tools
            self.tools = Tools(routes_of(self._lists))
            self.registry = Registry(self.tools)  # a new one: a run keeps that which it began with

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        if tool not in self.tools:
            raise CallError("UnknownTool", str(unknown("tool", tool, self.tools)))
        arguments = plain(params)
        try:
            json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode()
        except ValueError:  # many servers would never answer
            raise CallError("BadParameters", "they cannot be written as JSON in UTF-8") from None
        connection, listed = self.tools.route(tool)
        send = connection.write if self.tools[tool].queue else connection.request
        call = {"name": listed["name"], "arguments": arguments}
        return result_of(await send({"method": "tools/call", "params": call}))

    async def close(self) -> None:
        await asyncio.gather(*(connection.close() for connection in self.connections))


class McpBackend(Backend):
    """`Servers` on a thread of their own, so that one backend serves any number of event loops.

    Making one starts them, and raises `InputError` if none can be reached. A server that is lost
    stays lost until `reconnect`.
    """

    durable = True

    def __init__(self, target: str) -> None:
        wanted = read_servers(target)

        async def start() -> Servers:
            return Servers(target, wanted, Nobody())

        self._loop = asyncio.new_event_loop()
        self._closed: Future[None] | None = None
        threading.Thread(target=_run_loop, args=[self._loop], daemon=True).start()
        servers = self._servers = self._submit(start()).result()
        try:
            self._submit(servers.open()).result()
        except BaseException:
            self._shut_down().result()
            raise
        self.name, self.secrets, self.registry = servers.name, servers.secrets, servers.registry

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        if self._closed:
            raise CallError("ServerGone", "the backend is closed")
        return await asyncio.wrap_future(self._submit(self._servers.call(tool, params)))

    async def reconnect(self) -> None:
        """Start again the servers that were lost. One that will not start stays lost."""
        for connection in self._servers.connections:
            with contextlib.suppress(CallError):
                await asyncio.wrap_future(self._submit(connection.revive(always=True)))

    async def close(self) -> None:
        await asyncio.shield(asyncio.wrap_future(self._shut_down()))

    def _shut_down(self) -> Future[None]:
        async def close_all() -> None:
            await self._servers.close()
            if calls := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(calls, timeout=1)  # each is about to hear that it is lost

        if not self._closed:
            self._closed = self._submit(close_all())
            self._closed.add_done_callback(
                lambda _: self._loop.call_soon_threadsafe(self._loop.stop)
            )
        return self._closed

    def _submit(self, work: Coroutine[Any, Any, Result]) -> Future[Result]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)


def _run_loop(loop: asyncio.AbstractEventLoop) -> None:
    with asyncio.Runner(loop_factory=lambda: loop):  # which cancels what is left, and closes it
        loop.run_forever()
