"""A backend that is no MCP server, such as a file of functions, made to answer as one."""

from collections.abc import Iterable
from typing import Any

from bpop.traces.failure import failure_in
from executors.backends import Backend
from executors.backends.mcp import revisions
from executors.backends.mcp.rpc import Message, Nobody, part
from executors.backends.registry import Tool
from executors.serving.reply import tool_reply
from executors.serving.schema import with_items


class Local(Nobody):
    """It has the methods of `Relay`. `backend` is open."""

    takes_unlisted_tools = False

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._listed = {name: _listed(name, tool) for name, tool in backend.registry.tools.items()}

    async def greet(self, message: Message) -> Message:
        return revisions.welcome(message, {"capabilities": {"tools": {}}})

    async def request(self, message: Message) -> Message:
        if message["method"] == "tools/list":
            reply = {"result": {"tools": list(self._listed.values())}}
        elif message["method"] == "tools/call":
            reply = await self._call(part(message, "params"))
        else:
            reply = await super().request(message)
        return revisions.completed(message, reply)

    async def tools(self) -> dict[str, Message]:
        return self._listed

    async def revive(self, tools: Iterable[str]) -> None:
        pass

    def value_of(self, reply: Message) -> Any:
        return reply["value"]

    async def _call(self, params: Message) -> Message:
        name = params["name"]
        value = await self.backend.call(name, part(params, "arguments"))
        failed = not self.backend.registry.tools[name].errors_are_data and failure_in(value)
        return tool_reply(value, is_error=bool(failed)) | {"value": value}


def _listed(name: str, tool: Tool) -> Message:
    names = tool.accepted or dict.fromkeys([*tool.required, *tool.inputs])
    plain = {"properties": {one: {} for one in names}, "required": list(tool.required)}
    hints = {"readOnlyHint": tool.read_only, "idempotentHint": tool.idempotent}
    return {
        "name": name,
        **({"description": tool.description} if tool.description else {}),
        "inputSchema": with_items({"type": "object", **(tool.schema or plain)}),
        "annotations": {hint: True for hint, holds in hints.items() if holds},
    }
