"""Passing a request to the provider, and its response back, byte for byte."""

import json
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from urllib.request import getproxies, proxy_bypass

import httpx2
from starlette.types import Scope, Send

from executors.proxy.apis.common import Body

MAX_HEARD = 32 * 2**20  # bytes of a response that are kept, to see what the model replied

Headers = list[tuple[bytes, bytes]]

# These are about one connection, and not about the message (RFC 9110, section 7.6.1).
_HOP_BY_HOP = {
    b"connection",
    b"keep-alive",
    b"proxy-connection",
    b"te",
    b"transfer-encoding",
    b"upgrade",
}
_HOP_BY_HOP |= {b"proxy-authorization", b"proxy-authenticate"}
_CONNECTING = {"connect": 30.0, "read": None, "write": None, "pool": None}  # the agent has its own


class Upstream:
    """A bare transport adds no header, keeps no cookie and follows no redirect."""

    def __init__(self, url: str) -> None:
        self.url = httpx2.URL(url)
        tunnels = self.url.scheme == "https" and not proxy_bypass(self.url.host)
        self._transport = httpx2.AsyncHTTPTransport(
            verify=ssl.create_default_context(),
            limits=httpx2.Limits(
                max_connections=None, max_keepalive_connections=32, keepalive_expiry=2
            ),
            proxy=getproxies().get("https") if tunnels else None,
        )

    async def ask(self, scope: Scope, content: bytes | AsyncIterator[bytes]) -> httpx2.Response:
        """Raises `httpx2.TransportError`. The host is always the upstream's, whatever the path."""
        query = scope["query_string"]
        target = b"/" + scope["raw_path"].removeprefix(b"/") + b"?" * bool(query) + query
        own = {b"host", b"expect", *([b"content-length"] * isinstance(content, bytes))}
        request = httpx2.Request(
            scope["method"],
            self.url,
            headers=_passed(scope["headers"], own),
            content=content,
            extensions={"target": target, "timeout": _CONNECTING},
        )
        return await self._transport.handle_async_request(request)

    async def close(self) -> None:
        await self._transport.aclose()


async def relay(response: httpx2.Response, send: Send, heard: bytearray | None = None) -> None:
    """If the provider breaks off, so does this, and the agent sees a broken response."""
    headers = _passed(response.headers.raw)
    await send({"type": "http.response.start", "status": response.status_code, "headers": headers})
    with suppress(httpx2.TransportError):
        async for chunk in response.aiter_raw():
            if heard is not None and len(heard) < MAX_HEARD:
                heard += chunk
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body"})


def documents_in(headers: httpx2.Headers, heard: bytes) -> list[Body]:
    """The one JSON document of a response, or the whole events of its stream."""
    content = httpx2.Response(200, headers=headers, content=heard).content  # decompressed
    if "event-stream" not in headers.get("content-type", ""):
        return [json.loads(content)]
    lines = (line[5:].strip() for line in content.split(b"\n")[:-1] if line.startswith(b"data:"))
    return [json.loads(line) for line in lines if line.startswith(b"{")]


def _passed(headers: Iterable[tuple[bytes, bytes]], own: Iterable[bytes] = ()) -> Headers:
    listed = [(name.lower(), value) for name, value in headers]
    named = (value.lower().split(b",") for name, value in listed if name == b"connection")
    dropped = {*_HOP_BY_HOP, *own, *(name.strip() for names in named for name in names)}
    return [(name, value) for name, value in listed if name not in dropped]
