"""The life of a request: answer it, or pass it to the model; and then see what came of it.

Whatever goes wrong in BPOP is logged, and the request goes to the model as it came.
"""

import asyncio
import json
import logging
import math
import socket
import time
import traceback
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from urllib.parse import urlsplit

import httpx2
import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from bpop.errors import InputError
from bpop.privacy.redact import is_secret
from executors.proxy.answerer import Answerer
from executors.proxy.apis import Api, api_at
from executors.proxy.apis.common import Body, Reply, holds_own_id
from executors.proxy.evidence import Evidence
from executors.proxy.plans import Plans
from executors.proxy.settings import Settings
from executors.proxy.upstream import Upstream, documents_in, relay
from executors.proxy.witness import IDLE_SECONDS, Exchange, Witness

MAX_BODY = 64 * 2**20  # bytes of a conversation; other routes are streamed, and have no limit
MAX_BACKLOG = 64  # exchanges that wait to be recorded; then requests wait too
LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_REFUSALS = (400, 422)  # of a history that the provider does not accept

log = logging.getLogger(__name__)


@dataclass
class _Asked:
    """A request that holds a conversation."""

    api: Api
    content: bytes
    is_touched: bool  # whether the proxy made any of its turns
    exchange: Exchange | None = None  # if the conversation is whole, and has tools
    answer: Response | None = None  # if the turn is the proxy's

    @cached_property
    def body(self) -> Body | None:
        """None for what the provider is better placed to judge, such as a compressed body."""
        with suppress(ValueError, RecursionError):
            return body if isinstance(body := json.loads(self.content), dict) else None
        return None


class Proxy:
    """An ASGI application. Making one raises `InputError` if the settings will not do."""

    def __init__(self, settings: Settings) -> None:
        self.plans = plans = Plans(settings.plans)
        self._looks = bool(
            settings.plans or settings.record or settings.read_ahead or settings.trust
        )
        if self._looks:
            evidence = Evidence(settings, plans.by_name)
            self._answerer = Answerer(settings, plans, evidence)
            self._witness = Witness(settings, plans, evidence)
        self._upstream = Upstream(settings.upstream)
        self._thread = ThreadPoolExecutor(1)
        self._backlog: set[asyncio.Future[None]] = set()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, (api, is_turn) = Request(scope, receive), api_at(scope["path"])
        with suppress(ClientDisconnect):
            if not api or request.method != "POST":
                await self._other_route(request, send)
            elif (content := await _within_limit(request)) is None:
                too_large = f"the request is over {MAX_BODY // 2**20} MB, which is the limit"
                await _error(413, too_large)(scope, receive, send)
            else:
                asked = _Asked(api, content, holds_own_id(content))
                await _until_disconnected(self._take(asked, is_turn, request, send), receive)

    @asynccontextmanager
    async def lifespan(self, _: object) -> AsyncIterator[None]:
        async def sweep() -> None:
            while self._looks:
                await asyncio.sleep(IDLE_SECONDS / 10)
                self._later(lambda: self._witness.give_up(time.time() - IDLE_SECONDS))

        sweeping = asyncio.create_task(sweep())
        yield
        sweeping.cancel()
        if self._looks:
            self._later(lambda: self._witness.give_up(math.inf))
        await asyncio.gather(*self._backlog)
        await self._upstream.close()

    async def _other_route(self, request: Request, send: Send) -> None:
        uploaded = asyncio.Event()

        async def upload() -> AsyncIterator[bytes]:
            async for chunk in request.stream():
                yield chunk
            uploaded.set()

        async def receive() -> Any:
            await uploaded.wait()
            return await request.receive()

        has_body = "content-length" in request.headers or "transfer-encoding" in request.headers
        content = upload() if has_body else b"".join([chunk async for chunk in upload()])
        await _until_disconnected(self._pass(request, send, content), receive)

    async def _take(self, asked: _Asked, is_turn: bool, request: Request, send: Send) -> None:
        while len(self._backlog) >= MAX_BACKLOG:
            await asyncio.wait(self._backlog, return_when=asyncio.FIRST_COMPLETED)
        if self._looks and is_turn and asked.body:
            with _logging_faults():
                exchange = Exchange(
                    asked.api.read(asked.body), len(asked.content), _keys_in(request)
                )
                if exchange.conversation.is_whole and exchange.conversation.terms.tools:
                    asked.exchange = exchange
                    asked.answer = await self._answer(asked.api, asked.body, exchange)
        if asked.answer and asked.exchange:
            await asked.answer(request.scope, request.receive, send)
            asked.exchange.replied = time.time()
            self._later(partial(self._witness.see, asked.exchange))
        else:
            await self._pass(request, send, self._mended(asked), asked)

    def _mended(self, asked: _Asked) -> bytes:
        with _logging_faults():
            if asked.is_touched and asked.body:
                mended = asked.api.mended(asked.body, self._upstream.url.host)
                return asked.content if mended == asked.body else json.dumps(mended).encode()
        return asked.content

    async def _answer(self, api: Api, body: Body, exchange: Exchange) -> Response | None:
        calls, pause = self._answerer.decide(exchange.conversation, api.CALL_PREFIX)
        if not calls or not (reply := api.reply(body, calls)):
            return None
        await asyncio.sleep(pause)
        exchange.reply = Reply(calls[0].id)
        streamed = body.get("stream") is True
        content = (
            b"".join(api.events(reply)) if streamed else json.dumps(reply, allow_nan=False).encode()
        )
        kind = "text/event-stream" if streamed else "application/json"
        return Response(content, media_type=kind, headers={"x-bpop": "answered"})

    async def _pass(
        self,
        request: Request,
        send: Send,
        content: bytes | AsyncIterator[bytes],
        asked: _Asked | None = None,
    ) -> None:
        try:
            response = await self._upstream.ask(request.scope, content)
        except httpx2.TransportError as error:
            unreached = f"no reply from {self._upstream.url.host}: {type(error).__name__}"
            log.warning("%s", unreached)
            await _error(502, unreached)(request.scope, request.receive, send)
            return
        heard = bytearray() if asked and asked.exchange else None
        try:
            if asked and asked.is_touched and response.status_code in _REFUSALS:
                response = await self._second_try(request, response, asked)
            await relay(response, send, heard)
        finally:  # a client may hang up as soon as it has the last event
            if asked and asked.exchange and heard and response.status_code == 200:
                self._see(asked.api, asked.exchange, response.headers, heard)
            await asyncio.shield(response.aclose())

    async def _second_try(
        self, request: Request, refusal: httpx2.Response, asked: _Asked
    ) -> httpx2.Response:
        """If the request is refused without our turns too, they were not the cause."""
        with _logging_faults():
            retold = json.dumps(asked.api.retold(asked.body or {})).encode()
            response = await self._upstream.ask(request.scope, retold)
            if response.status_code in _REFUSALS:
                await response.aclose()
                return refusal
            log.warning("The provider refused the proxy's calls, so it was told of them in text.")
            await refusal.aclose()
            return response
        return refusal

    def _see(self, api: Api, exchange: Exchange, headers: httpx2.Headers, heard: bytearray) -> None:
        def see() -> None:
            with suppress(ValueError, IndexError):  # it was cut short
                exchange.reply = api.heard(documents_in(headers, bytes(heard)))
            self._witness.see(exchange)

        exchange.replied = time.time()
        self._later(see)

    def _later(self, work: Callable[[], None]) -> None:
        done = asyncio.get_running_loop().run_in_executor(self._thread, _logging_faults()(work))
        self._backlog.add(done)
        done.add_done_callback(self._backlog.discard)


def application(settings: Settings) -> Starlette:
    proxy, hosts = Proxy(settings), [*LOOPBACK, settings.named_host, *settings.allow_hosts]
    app = Starlette(
        routes=[Route("/{path:path}", proxy)],
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=hosts, www_redirect=False)],
        lifespan=proxy.lifespan,
    )
    app.state.plans = [*proxy.plans.by_name]
    return app


def serve(settings: Settings, on_ready: Callable[[str, list[str]], object]) -> None:
    """Listen until a signal. `on_ready` gets the agent's new base URL, and the plans' names."""
    app, host = application(settings), settings.named_host
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on {host}:{settings.port}: {error}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        app,
        log_level="critical",  # an access log would show the keys that some put in a query
        server_header=False,
        date_header=False,
        proxy_headers=False,
        ws="none",
        timeout_keep_alive=120,
        timeout_graceful_shutdown=30,
    )
    on_ready(
        f"http://{host}:{listener.getsockname()[1]}{urlsplit(settings.upstream).path}",
        app.state.plans,
    )
    with listener, suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])


async def _until_disconnected(work: Any, receive: Receive) -> None:
    """An agent that hangs up cancels the work, and with it the request to the provider."""

    async def disconnected() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass

    is_over = asyncio.ensure_future(disconnected())
    working = asyncio.ensure_future(work)
    try:
        await asyncio.wait([working, is_over], return_when=asyncio.FIRST_COMPLETED)
    finally:
        is_over.cancel()
        working.cancel()
    with suppress(asyncio.CancelledError):
        await working


async def _within_limit(request: Request) -> bytes | None:
    content = bytearray()
    if int(request.headers.get("content-length", 0)) > MAX_BODY:
        return None
    async for chunk in request.stream():
        content += chunk
        if len(content) > MAX_BODY:
            return None
    return bytes(content)


def _keys_in(request: Request) -> list[str]:
    """A local model's key may be any word, such as "none", and is then no secret."""
    named = (*request.headers.items(), *request.query_params.items())
    values = (value for name, value in named if name == "key" or is_secret(name))
    return [key for value in values if len(key := value.rpartition(" ")[2]) >= 12]


def _error(status: int, message: str) -> Response:
    """In a shape that the SDKs of both OpenAI and Anthropic read."""
    error = {"type": "bpop_proxy_error", "message": f"bpop proxy: {message}"}
    return JSONResponse({"type": "error", "error": error}, status)


@contextmanager
def _logging_faults() -> Iterator[None]:
    """The error's message is left out, since it may quote the conversation."""
    try:
        yield
    except Exception as error:
        place = "".join(traceback.format_tb(error.__traceback__)[-3:])
        cause = getattr(error, "strerror", None) or type(error).__name__
        log.error("BPOP could not handle a turn, which stays the model's: %s\n%s", cause, place)
