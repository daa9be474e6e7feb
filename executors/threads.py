"""Blocking work off the event loop."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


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
        with contextlib.suppress(RuntimeError):  # the loop has closed, and nobody is waiting
            loop.call_soon_threadsafe(deliver, result, error)

    threading.Thread(target=run, daemon=True).start()
    result, error = await finished
    if error:
        raise error
    return result
