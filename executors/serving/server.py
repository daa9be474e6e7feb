"""An MCP server in front of a backend: its tools pass through, and each plan is one more."""

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any

from mcp import types
from mcp.server import Server
from mcp.server.context import ServerRequestContext

from bpop.errors import InputError, unknown
from bpop.plan.model import Plan
from bpop.privacy.redact import Redactor
from bpop.traces.failure import failure_in
from executors.backends import Backend
from executors.backends.mcp.backend import McpBackend, result_of
from executors.backends.mcp.connection import Progress
from executors.backends.registry import CallError, Tool
from executors.serving.plan_tool import PlanTool
from executors.serving.recording import Recorder
from executors.serving.schema import check_arguments

START_TASK = types.Tool(
    name="start_task",
    description="Call this first for each new task that needs these tools, so that it is learned.",
    input_schema={
        "type": "object",
        "properties": {"request": {"type": "string", "description": "The task, word for word."}},
        "required": ["request"],
    },
    annotations=types.ToolAnnotations(destructive_hint=False, open_world_hint=False),
)
FINISH_TASK = types.Tool(
    name="finish_task",
    description="Call this last in each task, also after finishing what a plan handed back.",
    input_schema={
        "type": "object",
        "properties": {"success": {"type": "boolean", "description": "Whether all was done."}},
        "required": ["success"],
    },
    annotations=START_TASK.annotations,
)


class Gateway:
    """The tools of one connection. Making one raises `InputError` if a plan cannot run."""

    def __init__(
        self,
        backend: Backend,
        plans: Sequence[Plan],
        *,
        record: Path | None,
        idle: float,
        timeout: float,
        **options: Any,
    ) -> None:
        self._backend, self._timeout = backend, timeout
        self._mcp = backend if isinstance(backend, McpBackend) else None
        tools = backend.registry.tools
        passed = self._mcp.listing if self._mcp else [_listed(*pair) for pair in tools.items()]
        hints = {tool.name: tool.annotations and tool.annotations.read_only_hint for tool in passed}
        declared = {name: hint for name, hint in hints.items() if isinstance(hint, bool)}
        marks = {field: mark for plan in plans for field, mark in plan.marks.items()}
        self._redact = Redactor(backend.secrets, marks)
        self.recorder = Recorder(record, declared, self._redact, idle)
        offered = [
            PlanTool(plan, backend, self.recorder, timeout=timeout, **options) for plan in plans
        ]
        self.plans = {tool.name: tool for tool in offered}
        self.tools: dict[str, types.Tool] = {}
        for tool in (*map(_offered, offered), *passed, *([START_TASK, FINISH_TASK] * bool(record))):
            if self.tools.setdefault(tool.name, tool) is not tool:
                raise InputError(f"two tools would be called {tool.name}; rename the plan or tool")

    async def call(
        self, name: str, arguments: dict[str, Any], progress: Progress | None = None
    ) -> types.CallToolResult:
        """Errors go back as results, which a model can read and act on."""
        try:
            if name not in self.tools:
                raise unknown("tool", name, self.tools)
            if self.tools[name] in (START_TASK, FINISH_TASK):
                return self._mark(name, arguments)
            await self._revive()
            if name not in self.plans:
                return await self._pass_through(name, arguments, progress)
            outcome = await self.plans[name].call(arguments, progress)
            return _reply(outcome, is_error=outcome["status"] != "success")
        except (InputError, CallError) as error:
            doubt = isinstance(error, CallError) and error.fate == "unknown"
            warning = " (the call may have taken effect)" if doubt else ""
            return _reply(self._redact(f"{error}{warning}"), is_error=True)

    async def close(self) -> None:
        await asyncio.gather(*(plan.settle() for plan in self.plans.values()))
        self.recorder.close()

    def _mark(self, name: str, arguments: dict[str, Any]) -> types.CallToolResult:
        check_arguments(arguments, self.tools[name].input_schema)
        if name == START_TASK.name:
            self.recorder.start_task(arguments["request"])
        else:
            self.recorder.finish_task(arguments["success"])
        return _reply("Noted.")

    async def _revive(self) -> None:
        """A lost server starts again between plans, never under one."""
        busy = any(plan.is_running for plan in self.plans.values())
        if self._mcp and self._mcp.has_lost_a_server and not busy:
            self._outdate_hand_backs()
            await self._mcp.reconnect()

    def _outdate_hand_backs(self) -> None:
        for plan in self.plans.values():
            plan.outdate()

    async def _pass_through(
        self, name: str, arguments: dict[str, Any], progress: Progress | None
    ) -> types.CallToolResult:
        replies: list[types.CallToolResult] = []

        async def call() -> Any:
            try:
                async with asyncio.timeout(self._timeout):
                    if not self._mcp:
                        return await self._backend.call(name, arguments)
                    replies.append(await self._mcp.forward(name, arguments, progress))
            except TimeoutError:
                raise CallError("Timeout", f"no reply in {self._timeout:g} s", "unknown") from None
            return result_of(replies[0])

        if not self.recorder.effects.only_reads(name):
            self._outdate_hand_backs()
        try:
            result = await self.recorder.watch(
                self.recorder.current, "agent", name, arguments, call()
            )
        except CallError:
            if not replies:
                raise
        if replies:  # without the server's own envelope, which is for its own protocol version
            fields = ("content", "structured_content", "is_error")
            given = replies[0].model_fields_set
            return types.CallToolResult(**{f: getattr(replies[0], f) for f in fields if f in given})
        is_data = self._backend.registry.tools[name].errors_are_data
        return _reply(result, is_error=not is_data and failure_in(result) is not None)


def server_for(gateway: Callable[[], Awaitable[Gateway]]) -> Server[Any]:
    """The handshake is answered at once. Only the tools wait for the backend to start."""

    async def list_tools(*_: object) -> types.ListToolsResult:
        return types.ListToolsResult(tools=list((await gateway()).tools.values()))

    async def call_tool(
        context: ServerRequestContext[Any], params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        progress = context.session.report_progress
        return await (await gateway()).call(params.name, params.arguments or {}, progress)

    return Server("bpop", version=_version(), on_list_tools=list_tools, on_call_tool=call_tool)


def _listed(name: str, tool: Tool) -> types.Tool:
    names = tool.accepted or dict.fromkeys([*tool.required, *tool.inputs])
    plain = {"properties": {one: {} for one in names}, "required": list(tool.required)}
    return types.Tool(
        name=name,
        description=tool.description or None,
        input_schema={"type": "object", **(tool.schema or plain)},
        annotations=types.ToolAnnotations(
            read_only_hint=tool.read_only or None, idempotent_hint=tool.idempotent or None
        ),
    )


def _offered(plan: PlanTool) -> types.Tool:
    return types.Tool(
        name=plan.name,
        description=plan.description,
        input_schema=plan.schema,
        annotations=types.ToolAnnotations(read_only_hint=plan.read_only),
    )


def _reply(value: Any, *, is_error: bool = False) -> types.CallToolResult:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    text = text.encode(errors="replace").decode()  # half a surrogate pair would end the transport
    reply = types.CallToolResult(content=[types.TextContent(text=text)], is_error=is_error)
    if not isinstance(value, str):
        inner = json.loads(text)
        reply.structured_content = inner if isinstance(inner, dict) else {"result": inner}
    return reply


def _version() -> str:
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version("bpop")
    return "0"
