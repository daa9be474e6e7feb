"""The official SDK's transports: HTTP, SSE, and a child process on Windows.

Importing the SDK takes as long as all the rest of `bpop serve`, so only these servers pay for it.
Where a request fails in transit, the SDK makes up an error reply. Here that reply also gets a
`CallError` under "failure", which says whether the request may have been carried out.
"""

import contextlib
import json
import logging
from collections.abc import AsyncIterator, Callable
from typing import Any

import httpx2
from mcp import types
from mcp.client.sse import sse_client
from mcp.client.stdio import StdioServerParameters, stdio_client
from mcp.client.streamable_http import MCP_SESSION_ID, streamable_http_client
from mcp.shared import inbound
from mcp.shared.message import ClientMessageMetadata, SessionMessage

from bpop.errors import InputError
from executors.backends.mcp.config import Server
from executors.backends.mcp.process import listening
from executors.backends.mcp.revisions import VERSION, envelope_of
from executors.backends.mcp.rpc import INVALID_PARAMS, METHOD_NOT_FOUND, Message, part
from executors.backends.registry import CallError

logging.getLogger("mcp").addHandler(logging.NullHandler())  # its tracebacks quote URLs and output

_NEVER_SENT = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.PoolTimeout)


class Streams:
    def __init__(self) -> None:
        self.reading: Any = None
        self.writing: Any = None
        self._refusals: dict[int | str, httpx2.Response] = {}  # by the request's id
        # What HTTP repeats in headers, as the server's replies have told it:
        self._version: str | None = None
        self._schemas: dict[str, Any] = {}

    async def send(self, message: Message) -> None:
        """Raises `CallError` for a message that would break the SDK's stream."""
        try:
            parsed = types.jsonrpc_message_adapter.validate_json(json.dumps(message))
        except ValueError:
            raise CallError("BadParameters", "they cannot be written as JSON in UTF-8") from None
        metadata = ClientMessageMetadata(headers=self._headers(message))
        await self.writing.send(SessionMessage(parsed, metadata))

    async def __aiter__(self) -> AsyncIterator[Message]:
        async for item in self.reading:
            if isinstance(item, SessionMessage):
                message = item.message.model_dump(mode="json", by_alias=True, exclude_unset=True)
                self._learn(part(message, "result"))
                failure = self._failure(message, item.metadata) if "error" in message else None
                yield message | ({"failure": failure} if failure else {})

    async def note_refusal(self, response: httpx2.Response) -> None:
        """The SDK reports every HTTP error alike, so a hook keeps the response."""
        if response.is_error and response.request.method == "POST":
            sent = json.loads(await response.request.aread())
            if "method" in sent and "id" in sent:
                self._refusals[sent["id"]] = response

    def _learn(self, result: Message) -> None:
        match result:
            case {"protocolVersion": str(version), "capabilities": _}:
                self._version = version
            case {"tools": list(tools)}:
                self._schemas |= {str(part(t).get("name")): part(t, "inputSchema") for t in tools}

    def _headers(self, message: Message) -> dict[str, str]:
        if "method" not in message or not (envelope := envelope_of(message)):
            return {inbound.MCP_PROTOCOL_VERSION_HEADER: self._version} if self._version else {}
        method, params = message["method"], part(message, "params")
        headers = {
            inbound.MCP_PROTOCOL_VERSION_HEADER: str(envelope[VERSION]),
            inbound.MCP_METHOD_HEADER: method,
        }
        if isinstance(name := params.get(inbound.NAME_BEARING_METHODS.get(method, "taskId")), str):
            headers[inbound.MCP_NAME_HEADER] = inbound.encode_header_value(name)
            if method == "tools/call":
                marked = inbound.x_mcp_header_map(self._schemas.get(name))
                headers |= inbound.mcp_param_headers(marked, part(params, "arguments"))
        return headers

    def _failure(self, reply: Message, metadata: Any) -> CallError | None:
        """None if the error is the server's own answer."""
        code, said = reply["error"]["code"], reply["error"]["message"]
        if (response := self._refusals.pop(reply["id"], None)) is None:
            if not getattr(metadata, "error_type", None):
                return None
            if isinstance(metadata.cause, _NEVER_SENT):
                return CallError("Unreachable", _described(metadata.cause), "busy")
            if isinstance(metadata.cause, httpx2.LocalProtocolError):
                return CallError("BadHeader", _described(metadata.cause))
            return CallError("ConnectionLost", said, "unknown")
        status, pause = response.status_code, response.headers.get("retry-after", "")
        if status in (400, 404):
            # The specification asks for 404 if a session is unknown; its own example sends 400.
            in_session = MCP_SESSION_ID in response.request.headers
            if in_session and code not in (INVALID_PARAMS, METHOD_NOT_FOUND):
                return CallError("SessionEnded", said)
            if response.headers.get("content-type", "").startswith("application/json"):
                return None
        if status == 429:
            return CallError("HTTP429", said, "busy", float(pause) if pause.isdecimal() else 0)
        return CallError(f"HTTP{status}", said, "refused" if status < 500 else "unknown")


@contextlib.asynccontextmanager
async def started(server: Server, hear: Callable[[str], None]) -> AsyncIterator[Streams]:
    """Raises `InputError` if the transport breaks."""
    streams, headers = Streams(), dict(server.headers)
    try:
        async with contextlib.AsyncExitStack() as stack:
            transport: Any
            if server.command:
                program, *arguments = server.command
                launch = StdioServerParameters(
                    command=program, args=arguments, env=server.environment, cwd=server.cwd
                )
                transport = stdio_client(launch, stack.enter_context(listening(hear)))
            elif server.sse:
                transport = sse_client(
                    server.url, headers, sse_read_timeout=86_400, max_sse_event_size=None
                )
            else:
                http = httpx2.AsyncClient(
                    headers=headers,
                    timeout=httpx2.Timeout(30, read=None),  # a call's own timeout is the caller's
                    event_hooks={"response": [streams.note_refusal]},
                )
                transport = streamable_http_client(
                    server.url,
                    http_client=await stack.enter_async_context(http),
                    max_sse_event_size=None,
                    keep_open_on_network_error=True,
                )
            streams.reading, streams.writing = await stack.enter_async_context(transport)
            yield streams
    except Exception as error:
        raise InputError(_described(error)) from None


def _described(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, httpx2.HTTPStatusError):
        return f"HTTP {error.response.status_code}"
    if isinstance(error, httpx2.LocalProtocolError):  # its message quotes the header
        return "a header holds a character that HTTP does not allow"
    return str(error) or type(error).__name__
