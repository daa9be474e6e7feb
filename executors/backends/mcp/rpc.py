"""JSON-RPC messages as plain dicts, so that what BPOP does not know is passed on as it came.

A request is a coroutine that returns the reply. Cancelling the coroutine sends MCP's notice of
cancellation, and that notice cancels the coroutine on the other side. So a relay needs no more
than to await one party's answer to another's request.
"""

import asyncio
import json
import logging
import uuid
from collections.abc import Callable
from typing import Any, Protocol

from executors.backends.registry import CallError

Message = dict[str, Any]

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
CANCELLED = "notifications/cancelled"

log = logging.getLogger(__name__)


class Party(Protocol):
    """Whoever takes messages: a host, a server, or something between them."""

    async def request(self, message: Message) -> Message:
        """The reply, with a "result" or an "error". Raises `CallError` if none can come."""

    def notify(self, message: Message) -> None: ...


class Nobody:
    """Stands in for a host where there is none to ask."""

    async def request(self, message: Message) -> Message:
        return {"result": {}} if message["method"] == "ping" else not_found(message)

    def notify(self, message: Message) -> None:
        pass


class Peer:
    """The party at the far end of a wire. `send` puts a message on the wire, and never waits."""

    def __init__(self, send: Callable[[Message], None]) -> None:
        self._send = send
        self._awaited: dict[int | str, asyncio.Future[Message]] = {}
        self.answering: dict[int | str, asyncio.Task[None]] = {}  # the peer's own requests

    async def request(self, message: Message) -> Message:
        """A request keeps its id. One that has none is given one that nobody else uses."""
        key = message.get("id", f"bpop-{uuid.uuid4().hex[:12]}")
        reply = self._awaited[key] = asyncio.get_running_loop().create_future()
        self.notify(message | {"id": key})
        try:
            return await reply
        except asyncio.CancelledError as cancellation:
            notice = next((said for said in cancellation.args if isinstance(said, dict)), {})
            if message["method"] != "initialize":  # which MCP forbids to cancel
                self.notify({"method": CANCELLED, "params": notice | {"requestId": key}})
            raise
        finally:
            self._awaited.pop(key, None)

    def notify(self, message: Message) -> None:
        self._send({"jsonrpc": "2.0"} | message)

    def receive(self, message: Message, other: Party) -> None:
        """Take a message from the peer. Its requests and notifications are for `other`."""
        match message:
            case {"method": str(), "id": int(key) | str(key)}:
                task = self.answering[key] = asyncio.create_task(self._answer(message, other))
                task.add_done_callback(lambda _: self.answering.pop(key, None))
            case {"method": method, "params": {"requestId": int(key) | str(key)} as notice} if (
                method == CANCELLED and key in self.answering
            ):
                self.answering[key].cancel(notice)
            case {"method": str()}:
                other.notify(message)
            case {"id": int(key) | str(key)} if key in self._awaited:
                if not self._awaited[key].done():
                    self._awaited[key].set_result(message)

    def fail(self, key: int | str, failure: CallError) -> None:
        """No reply to this request will come."""
        if key in self._awaited and not self._awaited[key].done():
            self._awaited[key].set_exception(failure)

    def hang_up(self, failure: CallError) -> None:
        for key in self._awaited:
            self.fail(key, failure)
        for task in self.answering.values():
            task.cancel()

    async def _answer(self, message: Message, other: Party) -> None:
        try:
            reply = await other.request(message)
        except CallError as failure:
            reply = error(INTERNAL_ERROR, str(failure))
        except Exception as fault:  # its text may quote a secret
            log.error("%s was not answered: %s", message["method"], type(fault).__name__)
            reply = error(INTERNAL_ERROR, f"BPOP failed with {type(fault).__name__}")
        answer = {part: reply[part] for part in ("result", "error") if part in reply}
        self.notify({"id": message["id"]} | answer)


def decoded(line: bytes) -> list[Message]:
    """The message on a line, or the several of a batch. None at all if it holds anything else."""
    try:
        found = json.loads(line.decode("utf-8-sig", errors="replace"))
    except (ValueError, RecursionError):
        return []
    return [one for one in (found if isinstance(found, list) else [found]) if isinstance(one, dict)]


def encoded(message: Message) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


def part(message: Any, *path: str) -> Message:
    """The object at `path`, or an empty one if the sender put anything else there.

    >>> part({"params": {"_meta": None}}, "params", "_meta")
    {}
    """
    for key in path:
        message = message.get(key) if isinstance(message, dict) else None
    return message if isinstance(message, dict) else {}


def with_params(message: Message, **params: Any) -> Message:
    return message | {"params": part(message, "params") | params}


def error(code: int, text: str) -> Message:
    return {"error": {"code": code, "message": text}}


def not_found(message: Message) -> Message:
    return error(METHOD_NOT_FOUND, f"Method not found: {message['method']}")
