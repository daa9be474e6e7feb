"""The session with one server, which may outlast several of its lives.

It is opened with the host's own first message, so that the server sees the host's revision and
capabilities. A server that is lost starts again, and hears that message again, only when
`may_restart` allows it: the new one may lack what a run's earlier calls did.
"""

import asyncio
import contextlib
import itertools
import re
from collections.abc import Callable, Coroutine
from typing import Any

from executors.backends.mcp import revisions
from executors.backends.mcp.config import Server
from executors.backends.mcp.link import Link
from executors.backends.mcp.revisions import DISCOVER, INITIALIZE, INITIALIZED, envelope_of
from executors.backends.mcp.rpc import Message, Party, not_found, part, with_params
from executors.backends.registry import CallError

START_SECONDS = 60.0  # npx and uvx may first have to download the server
PROBE_SECONDS = 10.0  # as the SDK's client waits
ROOTS_SECONDS = 1.0  # for a restarted server to ask for the host's roots, and apply them
GRACE_SECONDS = 30.0  # for a write that nobody waits for any more
MAX_LISTED = 10_000
MAX_ROUNDS = 10  # of a server's questions about one request


class Connection:
    """Making one starts the server. All of its methods run on that event loop."""

    def __init__(
        self,
        server: Server,
        host: Party,
        redact: Callable[[str], str],
        may_restart: Callable[[], bool],
    ) -> None:
        self.server, self._host, self._may_restart = server, host, may_restart
        self._start = lambda: Link(server, host, redact)
        self.link = self._start()
        self.welcome: Message | None = None  # what the server said of itself, once it has
        self._hello: Message = {}  # the `initialize` that it took, if it is of an old revision
        self._envelope: Message = {}  # the latest, if it is of the new one
        self._is_confirmed = False  # the host has sent `initialized`
        self._was_probed = self._declined_probe = False  # in this life
        self._opening: asyncio.Task[Message] | None = None
        self._writing = asyncio.Lock()
        self._writes: set[asyncio.Task[Message]] = set()

    async def greet(self, message: Message) -> Message:
        """Open the session for the sender of `message`. Raises `CallError` if it will not open.

        The reply answers `message` if that is `initialize` or a probe. A host of the new revision
        need send neither, and then any of its requests will do.
        """
        if message["method"] == DISCOVER:
            return await self._probe(message)
        is_old = message["method"] == INITIALIZE
        return await self._open(self._initialize(message) if is_old else self._adopt(message))

    async def join(self, message: Message) -> None:
        """`greet`, with nobody to pass a refusal on to, so that it raises `CallError` too."""
        if refusal := part(await self.greet(message), "error"):
            self.link.lose(str(refusal.get("message")))
            raise CallError("ServerGone", self.did_not_start())

    async def request(self, message: Message) -> Message:
        await self.revive()
        try:
            return await self._exchange(message)
        except CallError as failure:
            if failure.code != "SessionEnded" or not await self.revive():
                raise
        return await self._exchange(message)  # the server refused it unread

    def notify(self, message: Message) -> None:
        is_confirmation = message["method"] == INITIALIZED["method"]
        self._is_confirmed |= is_confirmation
        is_open = self.welcome is not None and not self._is_opening
        if is_open and not (is_confirmation and self._envelope):
            self.link.notify(message)

    def offers(self, capability: str) -> bool:
        """A server that declares nothing at all is simply asked."""
        declared = part(self.welcome, "capabilities")
        return self.welcome is not None and (capability in declared or not declared)

    async def listed(self, request: Message, key: str) -> list[Message]:
        """The items under `key` on every page of a list. Raises `CallError`."""
        request = {name: value for name, value in request.items() if name != "id"}
        items: list[Any] = []
        for _ in range(MAX_LISTED):
            reply = await self.request(request)
            page = part(reply, "result")
            if not isinstance(page.get(key), list):
                said = part(reply, "error").get("message", "its reply holds no list")
                raise CallError("NoList", self.link.explained(f"did not list its {key}: {said}"))
            items += page[key]
            if not page.get("nextCursor"):
                return [item for item in items if isinstance(item, dict)]
            if len(items) > MAX_LISTED:
                break
            request = with_params(request, cursor=page["nextCursor"])
        raise CallError("NoList", f"{self.server.title} lists more than {MAX_LISTED:,} {key}")

    async def write(self, request: Message) -> Message:
        """`request`, once the writes before it are over."""
        # A server may go on with a write that was cancelled, so the turn passes only with a reply.
        await self._writing.acquire()
        write = asyncio.create_task(self.request(request))
        self._writes.add(write)
        write.add_done_callback(self._pass_turn)
        try:
            return await asyncio.shield(write)
        except asyncio.CancelledError:
            tool = request["params"]["name"]
            asyncio.get_running_loop().call_later(GRACE_SECONDS, self._give_up, write, tool)
            raise

    async def revive(self, *, always: bool = False) -> bool:
        """Whether it was lost and has been started again. Raises `CallError` if it will not be."""
        while self._opening and self._is_opening:
            await asyncio.wait([self._opening])
        if not self.link.lost or self.welcome is None or not (always or self._may_restart()):
            return False
        await self._open(self._reopen())
        return True

    def did_not_start(self) -> str:
        withheld = ", ".join(self.server.withheld)
        note = f'; BPOP withheld {withheld} from it: name under "env" any that it needs'
        return self.link.explained(f"did not start: {self.link.lost}") + (note if withheld else "")

    async def close(self) -> None:
        if self._opening:
            self._opening.cancel()
        await self.link.close()

    @property
    def _is_opening(self) -> bool:
        return bool(self._opening and not self._opening.done())

    async def _open(self, opening: Coroutine[Any, Any, Message]) -> Message:
        """An opening goes on to its end, even if whoever began it stops waiting."""

        async def in_time() -> Message:
            try:
                async with asyncio.timeout(START_SECONDS):
                    return await opening
            except TimeoutError:
                self.link.lose(f"no answer in {START_SECONDS:g} s")
            except CallError as failure:
                self.link.lose(re.sub("^HTTP", "HTTP ", str(failure)))
            raise CallError("ServerGone", self.did_not_start())

        self._opening = asyncio.create_task(in_time())
        self._opening.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(self._opening)

    async def _probe(self, probe: Message) -> Message:
        """Old servers may die or hang at a probe. To the host, they have only declined it."""
        if self._hello:
            return not_found(probe)
        link, self._was_probed, self._declined_probe = self.link, True, False
        repeating = asyncio.create_task(_repeat(link, probe))
        try:
            async with asyncio.timeout(PROBE_SECONDS):
                reply = await link.request(probe)
        except (CallError, TimeoutError):
            return not_found(probe)
        finally:
            repeating.cancel()
        if link is self.link and not self._hello:
            self._declined_probe = not revisions.is_new_welcome(reply)
            if not self._declined_probe:
                self.welcome, self._envelope = reply["result"], envelope_of(probe)
        return reply

    async def _initialize(self, hello: Message) -> Message:
        reply: Message = {}
        if self._declined_probe:
            with contextlib.suppress(CallError):  # it may have died just after
                reply = await self.link.request(hello)
        if not reply:
            if self._was_probed:
                await self._restart()
            reply = await self.link.request(hello)
        if "result" in reply:
            self.welcome, self._hello, self._envelope = part(reply, "result"), hello, {}
            if self._is_confirmed:
                self.link.notify(INITIALIZED)
        elif revisions.is_new_welcome(found := await self._probe(revisions.probe_for(hello))):
            said = found["result"]  # by a server that knows only the new revision
            return revisions.welcome(hello, said, part(said, "_meta", revisions.SERVER))
        return reply

    async def _adopt(self, request: Message) -> Message:
        """For a host that knows only the new revision, an old server is initialized by BPOP."""
        if not self._was_probed:
            await self._probe(revisions.probe_for(request))
        if self.welcome is not None:
            return {"result": self.welcome}
        self._is_confirmed = True
        client = part(envelope_of(request), revisions.CLIENT)
        return await self._initialize(revisions.own_initialize(client))

    async def _reopen(self) -> Message:
        await self._restart()
        reply = await self._initialize(self._hello) if self._hello else {}
        if "error" in reply:
            raise CallError("Refused", str(part(reply, "error").get("message")))
        if "roots" in part(self._hello, "params", "capabilities"):
            await asyncio.sleep(ROOTS_SECONDS)  # until then, it may allow more than they do
        return reply

    async def _restart(self) -> None:
        await self.link.close()
        self.link = self._start()
        self._was_probed = self._declined_probe = False

    async def _exchange(self, request: Message) -> Message:
        """The reply, with both messages unchanged if their senders' revisions are of one kind."""
        envelope = envelope_of(request)
        if envelope and self._hello:
            if request["method"] == "subscriptions/listen":  # which old revisions lack
                return not_found(request)
            reply = await self.link.request(revisions.with_envelope(request, {}))
            return revisions.completed(request, reply)
        if self._envelope and not envelope:
            return revisions.for_old_host(await self._ask_new_server(request))
        if self._envelope:
            self._envelope = envelope
        return await self.link.request(request)

    async def _ask_new_server(self, request: Message) -> Message:
        """It returns its questions in place of a result, and is then sent the request again."""
        if request["method"] == "logging/setLevel":
            self._envelope |= {revisions.LOG_LEVEL: part(request, "params").get("level")}
        if request["method"] in ("ping", "logging/setLevel"):  # which the new revision lacks
            return {"result": {}}
        first = request = revisions.with_envelope(request, self._envelope)
        for _ in range(MAX_ROUNDS):
            reply = await self.link.request(request)
            if (result := part(reply, "result")).get("resultType") != "input_required":
                return reply
            answers = {}
            for key, question in part(result, "inputRequests").items():
                if "result" not in (answer := await self._host.request(question)):
                    said = f"{self.server.title} asks for {question['method']}, and got no answer"
                    raise CallError("InputRequired", said)
                answers[key] = answer["result"]
            if not answers:  # it only needs time
                await asyncio.sleep(0.25)
            more = {"inputResponses": answers, "requestState": result.get("requestState")}
            request = with_params(first, **{name: own for name, own in more.items() if own})
            request.pop("id", None)
        raise CallError("InputRequired", f"{self.server.title} never stopped asking", "unknown")

    def _pass_turn(self, write: asyncio.Task[Message]) -> None:
        self._writes.discard(write)
        self._writing.release()
        if not write.cancelled():
            write.exception()  # it may have no reader left

    def _give_up(self, write: asyncio.Task[Message], tool: str) -> None:
        if write.cancel():
            self.link.lose(f"it never answered {tool}")


async def _repeat(link: Link, probe: Message) -> None:
    """A server on the Python SDK of early 2025 crashes at a probe, but exits at the next line."""
    for number in itertools.count():
        await asyncio.sleep(1)
        link.notify(probe | {"id": f"bpop-probe-{number}"})
