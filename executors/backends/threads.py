"""Blocking work off the event loop."""

import asyncio
import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

_work: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
_idle = threading.Semaphore(0)


async def in_thread(work: Callable[[], Result]) -> Result:
    """Like `asyncio.to_thread`, but never queued behind a full pool, nor waited for at exit."""
    loop = asyncio.get_running_loop()
    finished, context = loop.create_future(), contextvars.copy_context()

    def deliver(result: Result | None, error: BaseException | None) -> None:
        if not finished.cancelled():
            finished.set_result((result, error))

    def run() -> None:
        result = error = None
        try:
            result = context.run(work)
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


def run_to_end(work: Coroutine[Any, Any, Result]) -> Result:
    """`asyncio.run`, on another thread if this one already runs a loop, as a notebook's does."""
    if asyncio._get_running_loop() is None:
        return asyncio.run(work)
    started: queue.SimpleQueue[asyncio.Task[Result]] = queue.SimpleQueue()

    async def main() -> Result:
        started.put(task := asyncio.ensure_future(work))
        return await task

    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(contextvars.copy_context().run, lambda: asyncio.run(main()))
        try:
            return outcome.result()
        except KeyboardInterrupt:
            task = started.get()
            with contextlib.suppress(RuntimeError):  # it has just ended
                task.get_loop().call_soon_threadsafe(task.cancel)
            raise


def _hand_over(job: Callable[[], None]) -> None:
    _work.put(job)
    if not _idle.acquire(blocking=False):
        threading.Thread(target=_serve, daemon=True).start()


def _serve() -> None:
    while True:
        _work.get()()
