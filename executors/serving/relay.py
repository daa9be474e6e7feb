"""MCP servers behind BPOP, as one server.

With one server, `Relay` passes every message on as it is. With several, `Hub` has to choose:

    a greeting, or a list             goes to all, and their answers are joined
    a request about one tool, prompt, resource or task
                                      goes to the server that has it, if that is known
    any other request                 goes to all, and the first server with a result answers
    a notification                    goes to all

A server that fails, or lags far behind the others, is left out of that answer.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

from bpop.errors import InputError, unknown
from executors.backends.mcp import revisions
from executors.backends.mcp.backend import Servers
from executors.backends.mcp.connection import Connection
from executors.backends.mcp.rpc import (
    INVALID_PARAMS,
    Message,
    Party,
    error,
    not_found,
    part,
    with_params,
)
from executors.backends.mcp.tools import Routes, result_of, routes_of
from executors.backends.registry import CallError

Answer = TypeVar("Answer")

LAG_SECONDS = 10.0  # that the other servers are waited for, once one has answered
MAX_OWNED = 100_000
_LISTS = {
    "prompts/list": "prompts",
    "resources/list": "resources",
    "resources/templates/list": "resourceTemplates",
    "tasks/list": "tasks",
}

log = logging.getLogger(__name__)


class Relay:
    takes_unlisted_tools = True  # it is for the server to say what it has

    def __init__(self, servers: Servers) -> None:
        self.backend = servers
        self._connections = servers.connections

    async def started(self) -> None:
        """Raises `InputError` if no command can even be run. A URL is tried at the greeting."""
        for connection in self._connections:
            if connection.server.command:
                await connection.link.started()
            if not connection.link.lost:
                return
        raise InputError("\n".join(one.did_not_start() for one in self._connections))

    async def greet(self, message: Message) -> Message:
        return await self._connections[0].greet(message)

    async def request(self, message: Message) -> Message:
        return await self._connections[0].request(message)

    def notify(self, message: Message) -> None:
        for connection in self._connections:
            connection.notify(message)

    async def tools(self) -> dict[str, Message]:
        """Asks the servers anew. One that does not answer keeps the tools that it had."""
        await _answers(self._offering("tools"), self.backend.list_tools)
        return {name: route.listed for name, route in self.backend.tools.routes.items()}

    async def revive(self, tools: Iterable[str]) -> None:
        known = self.backend.tools
        for connection in {known.route(tool).connection for tool in tools if tool in known}:
            await connection.revive()

    def value_of(self, reply: Message) -> Any:
        return result_of(reply)

    def _offering(self, capability: str) -> list[Connection]:
        return [one for one in self._connections if one.offers(capability)]


class Hub(Relay):
    takes_unlisted_tools = False

    def __init__(self, servers: Servers, host: Party) -> None:
        super().__init__(servers)
        self._host = host
        self._prompts: Routes = {}
        self._owners: dict[str, Connection] = {}  # of each URI, URI template and task

    async def greet(self, message: Message) -> Message:
        if message["method"] == revisions.DISCOVER:
            replies = await asyncio.gather(*(one.greet(message) for one in self._connections))
            if not all(map(revisions.is_new_welcome, replies)):
                return not_found(message)  # so the host opens in the old way, which all know
        else:
            await self._open(message)
        welcomes = {one.server.name: one.welcome for one in self._connections if one.welcome}
        capabilities: Message = {"tools": {"listChanged": True}}
        for welcome in welcomes.values():
            capabilities = _united(capabilities, part(welcome, "capabilities"))
        instructions = "\n\n".join(
            f"# {name}\n\n{welcome['instructions']}"
            for name, welcome in welcomes.items()
            if welcome.get("instructions")
        )
        said = {"capabilities": capabilities, "instructions": instructions}
        return revisions.welcome(message, said)

    async def request(self, message: Message) -> Message:
        method, params = message["method"], part(message, "params")
        if method == "ping":
            return {"result": {}}
        if method == "tools/list":  # which `tools` has just asked for
            return _listing(message, "tools", _renamed(self.backend.tools.routes))
        if method in _LISTS:
            return await self._list(message, _LISTS[method])
        if method == "tools/call":
            return await self._by_name(message, "tool", self.backend.tools.routes)
        if method == "prompts/get" or "name" in part(params, "ref"):
            if str((part(params, "ref") or params).get("name")) not in self._prompts:
                await self._list({"method": "prompts/list"}, "prompts")
            return await self._by_name(message, "prompt", self._prompts)
        subject = params.get("uri") or params.get("taskId") or part(params, "ref").get("uri")
        if owner := self._owner(str(subject)):
            return await self._ask(owner, message)
        return await self._ask_all(message)

    async def _open(self, message: Message) -> None:
        """A server that starts late joins when it can, and the host is told to list again."""
        faults: list[str] = []

        async def greet(connection: Connection) -> None:
            try:
                await connection.join(message)
            except CallError as failure:
                faults.append(failure.message)
                raise

        def announce(greeting: asyncio.Task[None]) -> None:
            if not greeting.cancelled() and not greeting.exception():
                for kind in ("tools", "prompts", "resources"):
                    self._host.notify({"method": f"notifications/{kind}/list_changed"})

        if not await _answers(self._connections, greet, late=announce):
            raise CallError("ServerGone", "\n".join(faults))

    async def _list(self, message: Message, key: str) -> Message:
        asked = self._offering(message["method"].partition("/")[0])
        lists = await _answers(asked, lambda one: one.listed(message, key))
        if key == "prompts":
            self._prompts = routes_of(lists)
            return _listing(message, key, _renamed(self._prompts))
        for connection, items in reversed(lists.items()):  # of two with one URI, the first has it
            self._note_owner(connection, items)
        return _listing(message, key, [item for items in lists.values() for item in items])

    async def _by_name(self, message: Message, kind: str, routes: Routes) -> Message:
        reference = part(message, "params", "ref")
        name = str((reference or part(message, "params")).get("name"))
        if name not in routes:
            return error(INVALID_PARAMS, str(unknown(kind, name, routes)))
        connection, listed = routes[name]
        own = {"name": listed["name"]}
        renamed = with_params(message, **({"ref": reference | own} if reference else own))
        return await self._ask(connection, renamed)

    async def _ask(self, connection: Connection, message: Message) -> Message:
        reply = await connection.request(message)
        result = part(reply, "result")
        blocks = result["content"] if isinstance(result.get("content"), list) else []
        self._note_owner(connection, [result, part(result, "task"), *blocks])
        return reply

    async def _ask_all(self, message: Message) -> Message:
        refusals: list[Message] = []

        async def ask(connection: Connection) -> Message:
            if "error" in (reply := await self._ask(connection, message)):
                refusals.append(reply)
                raise _Declined
            return reply

        kind = message["method"].partition("/")[0]
        opened = [one for one in self._connections if one.welcome is not None]
        asked = [one for one in opened if kind in part(one.welcome, "capabilities")] or opened
        return [*(await _answers(asked, ask)).values(), *refusals, not_found(message)][0]

    def _note_owner(self, connection: Connection, items: list[Any]) -> None:
        for item in items:
            for key in ("uri", "uriTemplate", "taskId"):
                if isinstance(subject := part(item).get(key), str):
                    self._owners[subject] = connection
        while len(self._owners) > MAX_OWNED:
            del self._owners[next(iter(self._owners))]

    def _owner(self, subject: str) -> Connection | None:
        """The server that named `subject`, or else the template that has most of its start."""
        if subject in self._owners:
            return self._owners[subject]
        starts = {name.partition("{")[0]: one for name, one in self._owners.items() if "{" in name}
        fitting = [start for start in starts if start and subject.startswith(start)]
        return starts[max(fitting, key=len)] if fitting else None


class _Declined(Exception):
    """The request was not for this server."""


async def _answers(
    connections: list[Connection],
    ask: Callable[[Connection], Awaitable[Answer]],
    late: Callable[[asyncio.Task[Answer]], object] | None = None,
) -> dict[Connection, Answer]:
    """What each server answers, without those that fail or lag.

    A question to one that lags is withdrawn, unless there is `late` to hear of its end.
    """

    async def logged(connection: Connection) -> Answer:
        try:
            return await ask(connection)
        except CallError as failure:
            log.warning("%s", failure.message)
            raise

    tasks = {one: asyncio.create_task(logged(one)) for one in connections}
    try:
        for next_done in asyncio.as_completed(tasks.values()):
            with contextlib.suppress(CallError, _Declined):
                await next_done
                await asyncio.wait(tasks.values(), timeout=LAG_SECONDS)
                break
    except asyncio.CancelledError as cancellation:
        for task in tasks.values():
            task.cancel(*cancellation.args)
        raise
    for connection, task in tasks.items():
        if not task.done():
            log.warning("%s lags, and is not waited for", connection.server.title)
            task.add_done_callback(late) if late else task.cancel()
    return {
        one: task.result() for one, task in tasks.items() if task.done() and not task.exception()
    }


def _renamed(routes: Routes) -> list[Message]:
    return [route.listed | {"name": name} for name, route in routes.items()]


def _listing(request: Message, key: str, items: list[Message]) -> Message:
    return revisions.completed(request, {"result": {key: items}})


def _united(ours: Any, theirs: Any) -> Any:
    """The capabilities that either has."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours | {key: _united(ours.get(key), value) for key, value in theirs.items()}
    return ours or theirs
