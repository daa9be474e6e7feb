"""Seeing one action through: limits, the journal, retries, and the wait until it is ready.

A call that was throttled or met a busy service is tried again. One that may have taken effect is
sent again only if that is harmless, because it reads or carries a token; otherwise it stays in
doubt for the operator. A halt wakes the actions that queue or sleep, and spares those in flight.
"""

import asyncio
import hashlib
import random
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from bpop.bindings import Inputs, Unbound, resolve
from bpop.redact import MASK
from executors.backends import Backend
from executors.ledger import Call, Ledger
from executors.limits import Limiter, Permit
from executors.registry import CallError, Waiter
from executors.threads import in_thread


@dataclass(frozen=True)
class Patience:
    """Times are in seconds."""

    attempts: int = 10
    timeout: float = 300.0  # of one attempt
    backoff: float = 0.25  # doubles with each attempt
    poll: float = 0.25  # grows by a quarter with each poll
    longest_sleep: float = 10.0
    ready_timeout: float = 1800.0


class Halted(Exception):
    pass


class Caller:
    def __init__(
        self,
        run_id: str,
        backend: Backend,
        limiter: Limiter,
        patience: Patience,
        ledger: Ledger,
        record: Callable[..., None],
        flush: Callable[[], None],
    ) -> None:
        self._run_id, self._backend, self._limiter = run_id, backend, limiter
        self._patience, self._ledger, self._record, self._flush = patience, ledger, record, flush
        self._jitter = random.Random(run_id)
        self._resting: set[asyncio.Task[Any]] = set()
        self.halted = False

    def halt(self) -> None:
        self.halted = True
        while self._resting:
            self._resting.pop().cancel()

    async def perform(
        self,
        action: str,
        tool: str,
        inputs: Inputs,
        slots: dict[str, Any],
        *,
        priority: float = 0,
        planned: bool = False,
    ) -> bool:
        """Whether `action` ended up done. The ledger says what happened otherwise."""
        begun = self._ledger.unfinished(action)
        if begun and begun.state == "doubt" and not self._repeatable(tool):
            return False
        token = self._token(action, tool, begun)
        intent: dict[str, Any] = {"action": action, "tool": tool, "token": token}
        if planned:
            intent["inputs"] = inputs
        try:
            params = self._resolve(inputs, slots)
            if begun and begun.doubted:
                params = {name: params[name] for name in params if name in begun.params}
                _check_unchanged(begun.params, params)
        except Unbound as missing:
            if not begun:
                self._record("intent", params={}, **intent)
            kind = "unready" if begun and begun.state == "returned" else "refused"
            self._record(kind, action=action, error=f"MissingInput: {missing}")
            return False
        try:
            if not begun or begun.state != "returned":
                await self._send(intent | {"params": params}, priority)
            call, wait = self._ledger.latest[action], self._backend.registry.tools[tool].wait
            if call.state == "returned" and wait:
                await self._await_ready(call, wait, priority)
        except Halted:
            return False
        return call.state == "done"

    async def _send(self, intent: dict[str, Any], priority: float) -> None:
        action, tool = intent["action"], self._backend.registry.tools[intent["tool"]]
        params = intent["params"] | ({tool.token: intent["token"]} if tool.token else {})
        retry_after = 0.0
        for attempt in range(1, self._patience.attempts + 1):
            # A halt must list all that was created, so it lets a doubt be settled first.
            with self._rest(haltable=not self._in_doubt(action)):
                if attempt > 1:
                    backoff = self._patience.backoff * 2 ** (attempt - 2)
                    await self._sleep(backoff, jitter=True, least=retry_after)
                permit = await self._limiter.acquire(tool.service, priority)
            try:
                self._record("intent", **intent)
                if self._backend.is_cloud and not tool.read_only:
                    await in_thread(self._flush)
                result = await self._attempt(intent["tool"], params)
            except CallError as error:
                retry_after = error.retry_after
                lost = error.fate == "unknown" and not tool.read_only
                again = error.fate == "busy" or (
                    error.fate == "unknown" and self._repeatable(intent["tool"])
                )
                again = again and attempt < self._patience.attempts
                kind = "lost" if lost else "busy" if again else "refused"
                self._record(kind, action=action, error=str(error))
                if not again:
                    return
            else:
                self._record("returned" if tool.wait else "done", action=action, result=result)
                return
            finally:
                self._release(permit, intent["tool"])

    async def _await_ready(self, call: Call, wait: Waiter, priority: float) -> None:
        loop = asyncio.get_running_loop()
        deadline, pause = loop.time() + self._patience.ready_timeout, self._patience.poll
        try:
            request = wait.request(call.params, call.result)
            while (why := await self._poll(wait, request, priority)) is not None:
                if loop.time() > deadline:
                    raise CallError("NotReady", why)
                with self._rest():
                    await self._sleep(pause)
                pause = min(pause * 1.25, self._patience.longest_sleep)
        except (CallError, Unbound) as error:
            self._record("unready", action=call.action, error=str(error))
        else:
            self._record("ready", action=call.action)

    async def _poll(self, wait: Waiter, request: dict[str, Any], priority: float) -> str | None:
        service = self._backend.registry.tools[wait.tool].service
        with self._rest():
            permit = await self._limiter.acquire(service, priority)
        try:
            reply = await self._attempt(wait.tool, request)
        except CallError as error:
            if self._backend.registry.means_not_yet(error):
                return str(error)
            reply = error  # for a deletion, NotFound means ready
        finally:
            self._release(permit, wait.tool)
        return wait.pending(request, reply)

    async def _attempt(self, tool: str, params: dict[str, Any]) -> Any:
        try:
            async with asyncio.timeout(self._patience.timeout):
                return await self._backend.call(tool, params)
        except TimeoutError:
            raise CallError(
                "Timeout", f"no reply in {self._patience.timeout:g} s", "unknown"
            ) from None

    def _release(self, permit: Permit, tool: str) -> None:
        self._limiter.release(permit, tool if self._backend.is_cloud else None)

    async def _sleep(self, seconds: float, *, jitter: bool = False, least: float = 0) -> None:
        share = self._jitter.uniform(0.5, 1) if jitter else 1
        longest = self._patience.longest_sleep
        await asyncio.sleep(max(min(seconds, longest) * share, least) * self._backend.time_scale)

    @contextmanager
    def _rest(self, *, haltable: bool = True) -> Iterator[None]:
        """Mark a wait that `halt` may cut short."""
        task = asyncio.current_task()
        if not haltable or task is None:
            yield
            return
        if self.halted:
            raise Halted
        self._resting.add(task)
        try:
            yield
        except asyncio.CancelledError:
            if task in self._resting or task.uncancel():  # someone else cancelled it
                raise
            raise Halted from None
        finally:
            self._resting.discard(task)

    def _resolve(self, inputs: Inputs, slots: dict[str, Any]) -> dict[str, Any]:
        params = {}
        for name, source in inputs.items():
            params[name] = resolve(source, self._ledger.blackboard, slots)
            if MASK in str(params[name]):
                raise Unbound(
                    f"{name} needs a secret, which the journal does not keep; "
                    "give its producer's result with --assume-done ACTION=JSON"
                )
        return params

    def _token(self, action: str, tool: str, begun: Call | None) -> str | None:
        if begun or not self._backend.registry.tools[tool].token:
            return begun.token if begun else None
        # A call that failed for good created nothing, and its parameters may now differ.
        material = f"{self._run_id}/{action}/{len(self._ledger.calls)}"
        return str(
            uuid.UUID(
                bytes=hashlib.sha256(material.encode(errors="replace")).digest()[:16], version=4
            )
        )

    def _repeatable(self, tool: str) -> bool:
        return self._backend.registry.tools[tool].repeatable

    def _in_doubt(self, action: str) -> bool:
        return action in self._ledger.latest and self._ledger.latest[action].doubted


def _check_unchanged(sent: dict[str, Any], params: dict[str, Any]) -> None:
    """A token protects only the same call: with another region, say, it would create anew."""
    for name in {*sent, *params}:
        if sent.get(name) != params.get(name) and MASK not in str(sent.get(name)):
            raise Unbound(f"{name} is not what it was when this call was first sent")
