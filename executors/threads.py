"""Blocking work off the event loop."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_work: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
_idle = threading.Semaphore(0)


async def in_thread(work: Callable[[], Result]) -> Result:
    """Like `asyncio.to_thread`, but never queued behind a full pool, nor waited for at exit."""
    loop = asyncio.get_running_loop()
    finished = loop.create_future()

    def deliver(result: Result | None, error: BaseException | None) -> None:
        if not finished.cancelled():
            finished.set_result((result, error))

    def run() -> None:
        result = error = None
        try:
            result = work()
        except BaseException as raised:
            error = raised
        _idle.release()  # before the caller hears, so that its next call finds this thread free
        with contextlib.suppress(RuntimeError):  # the loop has closed, and nobody is waiting
            loop.call_soon_threadsafe(deliver, result, error)

    _hand_over(run)
    result, error = await finished
    if error:
        raise error
    return result


def _hand_over(job: Callable[[], None]) -> None:
    _work.put(job)
    if not _idle.acquire(blocking=False):
        threading.Thread(target=_serve, daemon=True).start()


def _serve() -> None:
    while True:
        _work.get()()
