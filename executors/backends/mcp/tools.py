"""What a plan sees of servers' tools: their names, their parameters and their results."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from bpop.files.text import embedded_json
from bpop.plan.bindings import Inputs, Slot
from bpop.privacy.redact import is_secret
from executors.backends.mcp.config import SOLE_SERVER
from executors.backends.mcp.connection import Connection
from executors.backends.mcp.rpc import INVALID_PARAMS, METHOD_NOT_FOUND, Message, part
from executors.backends.registry import CallError, Tool

# A server that lost touch with its own service cannot know what became of the call.
_LOST_TOUCH = re.compile(
    r"timed? ?out|deadline exceeded|ECONNRESET|socket hang up|bad gateway"
    r"|connection (was )?(reset|closed|aborted|lost)",
    re.IGNORECASE,
)
# The last four are MCP's own: wrong headers, a capability or a revision lacking, a sign-in needed.
_NEVER_RAN = (INVALID_PARAMS, METHOD_NOT_FOUND, -32020, -32021, -32022, -32042)


class Route(NamedTuple):
    connection: Connection
    listed: Message  # a tool or a prompt, as its server describes it


Routes = dict[str, Route]


def routes_of(lists: Mapping[Connection, list[Message]]) -> Routes:
    """Each keeps its name, unless two servers share it. Then it is `SERVER__NAME`."""
    found = {
        (connection, item["name"]): Route(connection, item)
        for connection, items in lists.items()
        for item in items
        if isinstance(item.get("name"), str)
    }
    owners = Counter(name for _, name in found)
    routes = {name: route for (_, name), route in found.items() if owners[name] == 1}
    for (connection, name), route in found.items():
        if owners[name] > 1:
            while name in routes or name in owners:
                name = f"{connection.server.name}__{name}"
            routes[name] = route
    return routes


class Tools(Mapping[str, Tool]):
    """Lists each tool once, but also knows it by the longer names that agents' hosts log."""

    def __init__(self, routes: Routes) -> None:
        self.routes = routes
        self._tools = {name: _describe(route) for name, route in routes.items()}

    def route(self, name: str) -> Route:
        return self.routes[self._own_name(name)]

    def __getitem__(self, name: str) -> Tool:
        return self._tools[self._own_name(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tools)

    def __len__(self) -> int:
        return len(self._tools)

    def _own_name(self, name: str) -> str:
        """The key in `routes` for `TOOL`, `SERVER__TOOL` or `mcp__SERVER__TOOL`."""
        if name in self.routes:
            return name
        qualified = name.removeprefix("mcp__") if name.count("__") > 1 else name
        server, _, tool = qualified.partition("__")
        if tool in self.routes and self._tools[tool].service in (server, SOLE_SERVER):
            return tool
        return qualified


def result_of(reply: Message) -> Any:
    """What a plan sees of a reply to `tools/call`: the tool's own value, without MCP's wrapping.

    Raises `CallError` unless the reply says that the call is done.
    """
    if "error" in reply:
        code, said = part(reply, "error").get("code"), str(part(reply, "error").get("message"))
        raise CallError("MCPError", said, "refused" if code in _NEVER_RAN else "unknown")
    result = part(reply, "result")
    if result.get("resultType") == "input_required":
        raise CallError("InputRequired", "the server asks the user first")
    if "task" in result or result.get("resultType", "complete") != "complete":
        raise CallError("Unfinished", "the server goes on with the call as a task", "unknown")
    blocks, value = result.get("content"), result.get("structuredContent")
    if not isinstance(blocks, list) and value is None:
        raise CallError("BadResult", "the reply holds no content", "unknown")
    blocks = blocks if isinstance(blocks, list) else []
    texts = [text for text in map(_text_in, blocks) if text is not None]
    if result.get("isError"):
        said = "\n".join(texts) or str(value or "")
        raise CallError("ToolError", said, "unknown" if _LOST_TOUCH.search(said) else "refused")
    if value is None:
        parts = [_value_in(block) for block in blocks]
        return parts if len(parts) > 1 else next(iter(parts), None)
    # Structured content had to be an object until 2026, so servers put other values in a field.
    is_wrapper = isinstance(value, dict) and list(value) in (["result"], ["content"])
    if is_wrapper and list(map(embedded_json, texts)) != [value]:
        return next(iter(value.values()))
    return value


def _text_in(block: Any) -> str | None:
    match block:
        case {"type": "text", "text": str(text)}:
            return text
    return None


def _value_in(block: Any) -> Any:
    if (text := _text_in(block)) is None:
        return block
    inner = embedded_json(text)
    return text if inner is None else inner


def _describe(route: Route) -> Tool:
    """A required parameter is a slot of its own name, unless the plan binds it."""
    server, schema = route.connection.server, part(route.listed, "inputSchema")
    hints, properties = part(route.listed, "annotations"), part(schema, "properties")
    names = schema.get("required")
    required = tuple(map(str, names)) if isinstance(names, list) else ()
    inputs: Inputs = {}
    for name in filter(None, required):
        is_text = part(properties, name).get("type") == "string"
        inputs[name] = Slot(name=name, type="string" if is_text or is_secret(name) else "either")
    # Most servers drop a parameter that they do not know, and go on without it.
    is_open = not properties or schema.get("additionalProperties", False) is not False
    reads = hints.get("readOnlyHint") is True
    return Tool(
        service=server.name,
        description=str(route.listed.get("description") or ""),
        inputs=inputs,
        required=required,
        accepted=None if is_open or "patternProperties" in schema else (*properties,),
        read_only=reads,
        schema=schema,
        idempotent=hints.get("idempotentHint") is True,
        queue=None if reads or server.concurrent_writes else server.name,
    )
