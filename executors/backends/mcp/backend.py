"""The tools of MCP servers as actions.

Servers lose concurrent writes without an error, so each takes one write at a time, while reads
overlap. A tool writes unless its server says otherwise. A server that is lost stays lost until
`reconnect`: a new one may lack what the run's earlier calls did.

The connections live on a thread of their own, so one backend serves any number of event loops.
"""

import asyncio
import re
import threading
from collections import Counter
from collections.abc import Coroutine, Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from mcp import types

from bpop.errors import InputError, unknown
from bpop.files.text import embedded_json
from bpop.plan.bindings import Inputs, Slot
from bpop.privacy.redact import Redactor, is_secret
from executors.backends import Backend
from executors.backends.conversion import plain
from executors.backends.mcp.config import Server, read_servers, shown
from executors.backends.mcp.connection import Connection, Progress
from executors.backends.registry import CallError, Registry, Tool

Result = TypeVar("Result")

# A server that lost touch with its own service cannot know what became of the call.
_LOST_TOUCH = re.compile(
    r"timed? ?out|deadline exceeded|ECONNRESET|socket hang up|bad gateway"
    r"|connection (was )?(reset|closed|aborted|lost)",
    re.IGNORECASE,
)


class McpBackend(Backend):
    """Making one starts its servers, and raises `InputError` if any cannot be reached."""

    durable = True

    def __init__(self, target: str) -> None:
        servers = read_servers(target)
        self.name = f"mcp:{shown(target)}"
        self.secrets = tuple(sorted({secret for server in servers for secret in server.secrets}))
        self._connections: dict[str, Connection] = {}
        self._reconnecting = asyncio.Lock()
        self._loop = asyncio.new_event_loop()
        self._closed: Future[None] | None = None
        threading.Thread(target=_run_loop, args=[self._loop], daemon=True).start()
        try:
            self._submit(self._connect(servers)).result()
        except BaseException:
            self._shut_down().result()
            raise
        self._routes = _routes(self._connections.values())
        self.registry = Registry(_Tools(self._routes))

    @property
    def listing(self) -> list[types.Tool]:
        """The tools as their servers describe them, under the names that they have here."""
        return [tool.model_copy(update={"name": name}) for name, (_, tool) in self._routes.items()]

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        return result_of(await self.forward(tool, plain(params)))

    async def forward(
        self, tool: str, params: dict[str, Any], progress: Progress | None = None
    ) -> types.CallToolResult:
        """The server's own reply, be it an error. Raises `CallError` if there is none."""
        if self._closed:
            raise CallError("ServerGone", "the backend is closed")
        if tool not in self.registry.tools:
            raise CallError("UnknownTool", str(unknown("tool", tool, self.registry.tools)))
        server, listed = self._routes[_own_name(tool, self._routes)]
        caller = asyncio.get_running_loop()

        async def relay(done: float, total: float | None, message: str | None) -> None:
            if progress:
                await asyncio.wrap_future(
                    asyncio.run_coroutine_threadsafe(
                        _awaited(progress, done, total, message), caller
                    )
                )

        call = self._connections[server.name].call(
            listed.name,
            params,
            writes=not self.registry.tools[tool].read_only,
            progress=progress and relay,
        )
        return await asyncio.wrap_future(self._submit(call))

    @property
    def has_lost_a_server(self) -> bool:
        return any(connection.lost for connection in self._connections.values())

    async def reconnect(self) -> None:
        """Start again the servers that were lost. One that will not start stays lost."""

        async def replace_lost() -> None:
            async with self._reconnecting:
                for old in [one for one in self._connections.values() if one.lost]:
                    await old.close()
                    new = Connection(old.server, Redactor(self.secrets))
                    await asyncio.gather(new.open(), return_exceptions=True)
                    self._connections[old.server.name] = new

        await asyncio.shield(asyncio.wrap_future(self._submit(replace_lost())))

    async def close(self) -> None:
        await asyncio.shield(asyncio.wrap_future(self._shut_down()))

    async def _connect(self, servers: list[Server]) -> None:
        for server in servers:
            self._connections[server.name] = Connection(server, Redactor(self.secrets))
        await asyncio.gather(*(connection.open() for connection in self._connections.values()))

    def _shut_down(self) -> Future[None]:
        async def close_all() -> None:
            async with self._reconnecting:
                await asyncio.gather(*(one.close() for one in self._connections.values()))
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


def result_of(reply: types.CallToolResult) -> Any:
    """What a plan sees of a reply: the tool's own value, without MCP's wrapping.

    Raises `CallError` if the reply is marked as an error.
    """
    texts = [block.text for block in reply.content if isinstance(block, types.TextContent)]
    value = reply.structured_content
    if reply.is_error:
        said = "\n".join(texts) or str(value or "")
        raise CallError("ToolError", said, "unknown" if _LOST_TOUCH.search(said) else "refused")
    if value is None:
        parts = [_value_in(block) for block in reply.content]
        return parts if len(parts) > 1 else next(iter(parts), None)
    # Structured content had to be an object until 2026, so servers put other values in a field.
    is_wrapper = isinstance(value, dict) and list(value) in (["result"], ["content"])
    if is_wrapper and list(map(embedded_json, texts)) != [value]:
        return next(iter(value.values()))
    return value


def _value_in(block: types.ContentBlock) -> Any:
    if not isinstance(block, types.TextContent):
        return block.model_dump(mode="json", by_alias=True, exclude_none=True)
    inner = embedded_json(block.text)
    return block.text if inner is None else inner


Routes = dict[str, tuple[Server, types.Tool]]


class _Tools(Mapping[str, Tool]):
    """Lists each tool once, but also knows it by the longer names that agents' hosts log."""

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._tools = {name: _describe(*route) for name, route in routes.items()}

    def __getitem__(self, name: str) -> Tool:
        return self._tools[_own_name(name, self._routes)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tools)

    def __len__(self) -> int:
        return len(self._tools)


def _routes(connections: Iterable[Connection]) -> Routes:
    """A tool keeps its name, unless two servers share it. Then it is `SERVER__TOOL`."""
    listed = [(one.server, tool) for one in connections for tool in one.tools]
    owners = Counter(tool.name for _, tool in listed)
    routes: Routes = {}
    for server, tool in listed:
        name = tool.name if owners[tool.name] == 1 else f"{server.name}__{tool.name}"
        if routes.setdefault(name, (server, tool))[1] is not tool:
            raise InputError(f"two MCP tools are both called {name}")
    return routes


def _own_name(name: str, routes: Routes) -> str:
    """The key in `routes` for `TOOL`, `SERVER__TOOL` or `mcp__SERVER__TOOL`."""
    if name in routes:
        return name
    qualified = name.removeprefix("mcp__") if name.count("__") > 1 else name
    server, _, tool = qualified.partition("__")
    if tool in routes and routes[tool][0].name in (server, Server.name):
        return tool
    return qualified


def _describe(server: Server, tool: types.Tool) -> Tool:
    """A required parameter is a slot of its own name, unless the plan binds it."""
    hints, schema = tool.annotations or types.ToolAnnotations(), tool.input_schema
    properties, required = schema.get("properties") or {}, tuple(schema.get("required") or ())
    inputs: Inputs = {}
    for name in required:
        is_text = isinstance(own := properties.get(name), dict) and own.get("type") == "string"
        inputs[name] = Slot(name=name, type="string" if is_text or is_secret(name) else "either")
    # Most servers drop a parameter that they do not know, and go on without it.
    is_open = not properties or schema.get("additionalProperties", False) is not False
    return Tool(
        service=server.name,
        description=tool.description or "",
        inputs=inputs,
        required=required,
        accepted=None if is_open or "patternProperties" in schema else (*properties,),
        read_only=bool(hints.read_only_hint),
        schema=schema,
        idempotent=bool(hints.idempotent_hint),
        queue=None if hints.read_only_hint or server.concurrent_writes else server.name,
    )


async def _awaited(progress: Progress, *details: Any) -> None:
    await progress(*details)


def _run_loop(loop: asyncio.AbstractEventLoop) -> None:
    with asyncio.Runner(loop_factory=lambda: loop):  # which cancels what is left, and closes it
        loop.run_forever()
