"""Calls per second and calls in flight, overall, per service and per tool.

A call is let through only when every limit on it has room at the same instant; taking them one
after another would let calls bunch up behind the last. Among the calls that could go, the highest
priority goes first, so a full service holds up no other.

A server counts arrivals, which lag sends by varying amounts, most of all on a new connection. So
windows are a little long, bursts are spread out, and a reply that comes later than the fastest of
its kind moves its call's place in the window back by as much.
"""

import asyncio
import bisect
import heapq
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from asyncio_throttle import Throttler

from bpop.errors import InputError

MARGIN = 1.04
BURST_SECONDS = 0.01


@dataclass(frozen=True)
class Limit:
    rate: float | None = None  # calls per second
    concurrency: int | None = None

    def __post_init__(self) -> None:
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise InputError(f"a rate must be above 0, not {self.rate}")
        if self.concurrency is not None and self.concurrency < 1:
            raise InputError(f"a concurrency must be at least 1, not {self.concurrency}")


@dataclass(frozen=True)
class Limits:
    overall: Limit = field(default_factory=Limit)
    services: Mapping[str, Limit] = field(default_factory=dict)  # or single tools, by name


class Permit(NamedTuple):
    service: str
    at: float
    tool: str = ""  # if it has limits of its own


_Lane = tuple[str, str]  # a service, and such a tool


class _Window(Throttler):
    """asyncio-throttle's sliding window, asked when it will have room instead of being polled."""

    def delay(self) -> float:
        self.flush()
        if len(self._task_logs) < self.rate_limit:
            return 0.0
        return max(float(self._task_logs[0] + self.period - time.monotonic()), 1e-4)

    def take(self, now: float) -> None:
        self._task_logs.append(now)

    def postpone(self, taken: float, until: float) -> None:
        at = bisect.bisect_left(self._task_logs, taken)
        if at < len(self._task_logs) and self._task_logs[at] == taken:
            del self._task_logs[at]
            bisect.insort(self._task_logs, until)


class _Gate:
    def __init__(self, limit: Limit) -> None:
        self.room = limit.concurrency or math.inf
        self.windows = []
        if limit.rate:
            calls = int(limit.rate) if limit.rate % 1 == 0 else 1  # a fraction needs even spacing
            self.windows.append(_Window(calls, MARGIN * calls / limit.rate))
            self.windows.append(_Window(math.ceil(2 * limit.rate * BURST_SECONDS), BURST_SECONDS))

    def delay(self) -> float:
        return max((w.delay() for w in self.windows), default=0.0) if self.room else math.inf


class Limiter:
    """Shared by all the runs on one event loop. Each `acquire` is followed by one `release`."""

    def __init__(self, limits: Limits | None = None) -> None:
        self.limits = limits or Limits()
        self._unlimited = self.limits == Limits()
        self._overall = _Gate(self.limits.overall)
        self._services = {name: _Gate(limit) for name, limit in self.limits.services.items()}
        self._queues: dict[_Lane, list[tuple[float, int, asyncio.Future[Permit]]]]
        self._queues = defaultdict(list)
        self._arrivals = count()
        self._fastest: dict[str, float] = {}  # round trips, by tool
        self._warm_since = math.inf
        self._timer: asyncio.TimerHandle | None = None

    async def acquire(self, service: str, priority: float = 0, tool: str = "") -> Permit:
        if self._unlimited:
            return Permit(service, 0)
        turn = asyncio.get_running_loop().create_future()
        lane = service, tool if tool != service and tool in self._services else ""
        heapq.heappush(self._queues[lane], (-priority, next(self._arrivals), turn))
        self._dispatch_soon()
        try:
            return await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.release(turn.result())
            raise

    def release(self, permit: Permit, tool: str | None = None) -> None:
        """Give the `tool` where the call crossed a network, so that its lag is allowed for."""
        if self._unlimited:
            return
        now = time.monotonic()
        for gate in self._gates((permit.service, permit.tool)):
            gate.room += 1
            if tool and gate.windows:
                arrival = max(permit.at, now - self._fastest.get(tool, 0))
                gate.windows[0].postpone(permit.at, arrival)
        if tool and permit.at > self._warm_since:
            self._fastest[tool] = min(self._fastest.get(tool, math.inf), now - permit.at)
        self._warm_since = min(self._warm_since, now)
        self._dispatch_soon()

    def _dispatch_soon(self) -> None:
        # Two turns of the loop: in the first, the successors of a finished action join the queue.
        loop = asyncio.get_running_loop()
        loop.call_soon(loop.call_soon, self._dispatch)

    def _dispatch(self) -> None:
        if self._timer:
            self._timer.cancel()
        while heads := list(self._heads()):
            delay, _, lane = min(heads)
            if delay > 0:
                if delay < math.inf:
                    self._timer = asyncio.get_running_loop().call_later(delay, self._dispatch)
                return
            now = time.monotonic()
            for gate in self._gates(lane):
                gate.room -= 1
                for window in gate.windows:
                    window.take(now)
            heapq.heappop(self._queues[lane])[2].set_result(Permit(lane[0], now, lane[1]))

    def _heads(self) -> Iterator[tuple[float, tuple[float, int], _Lane]]:
        """For each lane's first waiter: how long until it may go, and its rank."""
        for lane, queue in self._queues.items():
            while queue and queue[0][2].cancelled():
                heapq.heappop(queue)
            if queue:
                yield max(gate.delay() for gate in self._gates(lane)), queue[0][:2], lane

    def _gates(self, lane: _Lane) -> list[_Gate]:
        return [self._overall, *(self._services[name] for name in lane if name in self._services)]
