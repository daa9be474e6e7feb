"""Seeing one call through: limits, the journal, retries, and the wait until it is ready.

A call that was throttled or met a busy service is tried again. One that may have taken effect is
sent again only if its tool declares that harmless; otherwise it stays in doubt for the operator.
A halt wakes the calls that queue or sleep, and spares those in flight.
"""

import asyncio
import hashlib
import random
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from bpop.plan.bindings import Inputs, Record, Unbound, resolve
from bpop.plan.failures import exit_code_of, is_not_found
from bpop.plan.terms import Rule
from bpop.privacy.redact import MASK
from bpop.traces.failure import failure_in
from executors.backends import Backend
from executors.backends.conversion import stated
from executors.backends.registry import CallError, Registry, Waiter
from executors.backends.threads import in_thread
from executors.engine.approval import Approval
from executors.engine.limits import Limiter, Permit
from executors.engine.retries import Patience as Patience
from executors.engine.stalls import watched
from executors.journal.ledger import Call, Ledger
from executors.journal.writer import Unjournalled

_queues: WeakValueDictionary[tuple[int, int, str], asyncio.Lock] = WeakValueDictionary()


class Halted(Exception):
    pass


@dataclass(slots=True)
class Invocation:
    """A call to be made."""

    action: str  # its name in the journal
    tool: str
    params: dict[str, Any]
    priority: float = 0
    step: str | None = None  # where the call's result is not by itself the step's
    inputs: Inputs | None = None  # where a planner chose them
    token: str | None = None  # the user's own
    withdrawn: Callable[[], bool] | None = None  # asked when its turn first comes
    rule: Rule | None = None  # if it takes some failures as answers


class _Turn(NamedTuple):
    permit: Permit
    queue: asyncio.Lock | None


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
        self._tools = backend.registry.tools
        self._resting: set[asyncio.Task[Any]] = set()
        self._deadlines: set[asyncio.Timeout] = set()
        self.approval: Approval | None = None
        self.halted = False
        self.stalls: dict[str, float] = {}  # the longest that each tool blocked the event loop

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
        token: str | None = None,
    ) -> bool:
        """`make` the one call of a step that decides nothing. A missing input fails it."""
        chosen, results = inputs if planned else None, self._ledger.blackboard
        invocation = Invocation(action, tool, {}, priority, inputs=chosen, token=token)
        try:
            invocation.params = resolve(Record(fields=inputs), results, slots)
        except Unbound as missing:
            return self._refuse(invocation, missing)
        return await self.make(invocation)

    async def make(self, invocation: Invocation) -> bool:
        """Whether the call ended up done. The ledger says what happened otherwise."""
        begun, tool = self._ledger.unfinished(invocation.action), self._tools[invocation.tool]
        if begun and begun.state == "doubt" and not tool.repeatable:
            return False
        try:
            _check_whole(invocation.params)
            if begun and begun.doubted:
                invocation.params = _as_first_sent(begun.params, invocation.params)
        except Unbound as missing:
            return self._refuse(invocation, missing)
        try:
            if not begun and self.approval:
                await self._await_approval(self.approval, invocation)
            if not begun or begun.state != "returned":
                await self._send(invocation)
            call = self._ledger.latest[invocation.action]
            if call.state == "returned" and tool.wait:
                await self._await_ready(call, tool.wait, invocation.priority)
        except Unjournalled:  # no call is made that the journal does not know of
            self.halt()
            return False
        except Halted:
            return False
        return call.state == "done"

    async def pause(self, seconds: float) -> None:
        """Sleep by the backend's clock. Raises `Halted`."""
        with self._rest():
            await asyncio.sleep(seconds * self._backend.time_scale)

    async def _await_approval(self, approval: Approval, invocation: Invocation) -> None:
        step = invocation.step or invocation.action
        with self._rest():
            allowed = await approval.allows(step, invocation.tool, invocation.params)
        if not allowed:
            self.halt()
            raise Halted

    def _refuse(self, invocation: Invocation, missing: Unbound) -> bool:
        begun = self._ledger.unfinished(invocation.action)
        with suppress(Unjournalled):
            if not begun:
                self._record("intent", **self._intent(invocation) | {"params": {}})
            kind = "unready" if begun and begun.state == "returned" else "refused"
            self._record(kind, action=invocation.action, error=f"MissingInput: {missing}")
        return False

    async def _send(self, invocation: Invocation) -> None:
        action, tool, intent = (
            invocation.action,
            self._tools[invocation.tool],
            self._intent(invocation),
        )
        params = invocation.params | ({tool.token: intent["token"]} if tool.token else {})
        retry_after = 0.0
        for attempt in range(1, self._patience.attempts + 1):
            begun = self._ledger.unfinished(action)
            # A halt must list all that was created, so it lets a doubt be settled first.
            with self._rest(haltable=not (begun and begun.doubted)):
                if attempt > 1:
                    backoff = self._patience.backoff_before(attempt) * self._jitter.uniform(0.5, 1)
                    await asyncio.sleep(max(backoff, retry_after) * self._backend.time_scale)
                turn = await self._take_turn(invocation.tool, invocation.priority)
            try:
                if not begun and invocation.withdrawn and invocation.withdrawn():
                    raise Halted
                self._record("intent", **intent)
                if (self._backend.is_cloud or self._backend.durable) and not tool.read_only:
                    await in_thread(self._flush)
                result = await self._answer(invocation, params)
            except CallError as error:
                retry_after = error.retry_after
                lost = error.fate == "unknown" and not tool.read_only
                again = error.fate == "busy" or (error.fate == "unknown" and tool.repeatable)
                again = again and attempt < self._patience.attempts
                kind = "lost" if lost else "busy" if again else "refused"
                self._record(kind, action=action, error=str(error))
                if not again:
                    return
            else:
                self._record("returned" if tool.wait else "done", action=action, result=result)
                return
            finally:
                self._end_turn(turn, invocation.tool)

    def _intent(self, invocation: Invocation) -> dict[str, Any]:
        intent: dict[str, Any] = {"action": invocation.action, "tool": invocation.tool}
        intent |= {"token": self._token(invocation), "params": invocation.params}
        if invocation.step:
            intent["step"] = invocation.step
        if invocation.inputs is not None:
            intent["inputs"] = invocation.inputs
        return intent

    async def _answer(self, invocation: Invocation, params: dict[str, Any]) -> Any:
        """Raises `CallError` for a failure, whether the tool raised it or returned it."""
        tool, rule = invocation.tool, invocation.rule
        try:
            result = await self._attempt(tool, params)
        except CallError as error:
            if rule and error.fate == "refused" and is_not_found(rule, str(error)):
                return None
            raise
        # A cloud's SDK raises its errors, so what it returns is data.
        exempt = self._backend.is_cloud or self._tools[tool].errors_are_data
        if (exempt and not rule) or (message := failure_in(stated(result))) is None:
            return result
        if rule and is_not_found(rule, message):
            return None
        if exempt or (rule and exit_code_of(stated(result)) in rule.exit_codes):
            return result
        raise CallError("ErrorResult", message)

    async def _await_ready(self, call: Call, wait: Waiter, priority: float) -> None:
        loop = asyncio.get_running_loop()
        deadline, pause = loop.time() + self._patience.ready_timeout, self._patience.poll
        try:
            query = wait.request(call.params, call.result)
            while (why := await self._poll(wait, query, priority)) is not None:
                if loop.time() > deadline:
                    raise CallError("NotReady", why)
                await self.pause(min(pause, self._patience.longest_sleep))
                pause = min(pause * 1.25, self._patience.longest_sleep)
        except (CallError, Unbound) as error:
            self._record("unready", action=call.action, error=str(error))
        else:
            self._record("ready", action=call.action)

    async def _poll(self, wait: Waiter, query: dict[str, Any], priority: float) -> str | None:
        with self._rest():
            turn = await self._take_turn(wait.tool, priority)
        try:
            reply = await self._attempt(wait.tool, query)
        except CallError as error:
            if self._backend.registry.means_not_yet(error):
                return str(error)
            reply = error  # for a deletion, NotFound means ready
        finally:
            self._end_turn(turn, wait.tool)
        return wait.pending(query, reply)

    async def _attempt(self, tool: str, params: dict[str, Any]) -> Any:
        deadline = asyncio.timeout(self._patience.timeout)
        try:
            async with deadline:
                self._deadlines.add(deadline)
                return await watched(self._backend.call(tool, params), partial(self._stalled, tool))
        except TimeoutError:
            raise CallError(
                "Timeout", f"no reply in {self._patience.timeout:g} s", "unknown"
            ) from None
        finally:
            self._deadlines.discard(deadline)

    def _stalled(self, tool: str, seconds: float) -> None:
        """The other calls could not be heard meanwhile, so that time is not held against them."""
        self.stalls[tool] = max(seconds, self.stalls.get(tool, 0))
        for deadline in self._deadlines:
            if not deadline.expired() and (when := deadline.when()):
                deadline.reschedule(when + seconds)

    async def _take_turn(self, name: str, priority: float) -> _Turn:
        tool = self._tools[name]
        queue = _queue(self._backend.registry, tool.queue) if tool.queue else None
        if queue:
            await queue.acquire()
        try:
            return _Turn(await self._limiter.acquire(tool.service, priority, name), queue)
        except asyncio.CancelledError:
            if queue:
                queue.release()
            raise

    def _end_turn(self, turn: _Turn, tool: str) -> None:
        self._limiter.release(turn.permit, tool if self._backend.is_cloud else None)
        if turn.queue:
            turn.queue.release()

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

    def _token(self, invocation: Invocation) -> str | None:
        if begun := self._ledger.unfinished(invocation.action):
            return begun.token
        if invocation.token or not self._tools[invocation.tool].token:
            return invocation.token
        # A call that failed for good created nothing, and its parameters may now differ.
        material = f"{self._run_id}/{invocation.action}/{len(self._ledger.calls)}"
        digest = hashlib.sha256(material.encode(errors="replace")).digest()
        return str(uuid.UUID(bytes=digest[:16], version=4))

    @cached_property
    def _jitter(self) -> random.Random:
        return random.Random(self._run_id)


def _queue(registry: Registry, name: str) -> asyncio.Lock:
    """The lock of a `Tool.queue`, shared by all the runs on this loop and backend."""
    return _queues.setdefault((id(asyncio.get_running_loop()), id(registry), name), asyncio.Lock())


def _check_whole(params: dict[str, Any]) -> None:
    for name, value in params.items():
        if MASK in str(value):
            raise Unbound(
                f"{name} needs a secret, which the journal does not keep; "
                "give its producer's result with --assume-done ACTION=JSON"
            )


def _as_first_sent(sent: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    """A token protects only the same call: with another region, say, it would create anew."""
    for name, value in sent.items():
        if value != params.get(name) and MASK not in str(value):
            raise Unbound(f"{name} is not what it was when this call was first sent")
    return {name: value for name, value in params.items() if name in sent}
