"""Calls per second and calls in flight, overall and per service.

A call is let through only when every limit on it has room at the same instant; taking them one
after another would let calls bunch up behind the last. Among the calls that could go, the highest
priority goes first, so a full service holds up no other.
"""

import asyncio
import heapq
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count

from asyncio_throttle import Throttler

from bpop.errors import InputError

# The server counts arrivals, which lag sends by varying amounts. So windows are a little long, and
# a burst is spread out, to keep calls from queueing on the way.
MARGIN = 1.06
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
    services: Mapping[str, Limit] = field(default_factory=dict)


class _Window(Throttler):
    """asyncio-throttle's sliding window, asked when it will have room instead of being polled."""

    def delay(self) -> float:
        self.flush()
        if len(self._task_logs) < self.rate_limit:
            return 0.0
        return max(float(self._task_logs[0] + self.period - time.monotonic()), 1e-4)

    def take(self) -> None:
        self._task_logs.append(time.monotonic())


class _Gate:
    def __init__(self, limit: Limit) -> None:
        self.room = limit.concurrency or math.inf
        self.windows = []
        if limit.rate:
            calls = max(int(limit.rate), 1)
            self.windows.append(_Window(calls, MARGIN * max(calls / limit.rate, 1)))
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
        self._queues: dict[str, list[tuple[float, int, asyncio.Future[None]]]] = defaultdict(list)
        self._arrivals = count()
        self._timer: asyncio.TimerHandle | None = None

    async def acquire(self, service: str, priority: float = 0) -> None:
        if self._unlimited:
            return
        turn = asyncio.get_running_loop().create_future()
        heapq.heappush(self._queues[service], (-priority, next(self._arrivals), turn))
        self._dispatch_soon()
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.release(service)
            raise

    def release(self, service: str) -> None:
        if not self._unlimited:
            for gate in self._gates(service):
                gate.room += 1
            self._dispatch_soon()

    def _dispatch_soon(self) -> None:
        # Two turns of the loop: in the first, the successors of a finished action join the queue.
        loop = asyncio.get_running_loop()
        loop.call_soon(loop.call_soon, self._dispatch)

    def _dispatch(self) -> None:
        if self._timer:
            self._timer.cancel()
        while heads := list(self._heads()):
            delay, _, service = min(heads)
            if delay > 0:
                if delay < math.inf:
                    self._timer = asyncio.get_running_loop().call_later(delay, self._dispatch)
                return
            for gate in self._gates(service):
                gate.room -= 1
                for window in gate.windows:
                    window.take()
            heapq.heappop(self._queues[service])[2].set_result(None)

    def _heads(self) -> Iterator[tuple[float, tuple[float, int], str]]:
        """For each service's first waiter: how long until it may go, and its rank."""
        overall = self._overall.delay()
        for service, queue in self._queues.items():
            while queue and queue[0][2].cancelled():
                heapq.heappop(queue)
            if queue:
                own = self._services[service].delay() if service in self._services else 0.0
                yield max(overall, own), queue[0][:2], service

    def _gates(self, service: str) -> list[_Gate]:
        return [self._overall, *([self._services[service]] if service in self._services else [])]
