"""Noticing an async tool that blocks the event loop, and so every other call."""

import time
import types
from collections.abc import Callable, Coroutine, Generator
from typing import Any

NOTICEABLE_SECONDS = 0.5


@types.coroutine
def watched(
    work: Coroutine[Any, Any, Any], on_stall: Callable[[float], None]
) -> Generator[Any, Any, Any]:
    """Await `work`, and call `on_stall(seconds)` after each long stretch between its awaits."""
    resume: Callable[[Any], Any] = work.send
    value = None
    while True:
        started = time.monotonic()
        try:
            awaited = resume(value)
        except StopIteration as stop:
            return stop.value
        finally:
            if (seconds := time.monotonic() - started) > NOTICEABLE_SECONDS:
                on_stall(seconds)
        try:
            resume, value = work.send, (yield awaited)
        except BaseException as error:  # a cancellation is the work's to handle
            resume, value = work.throw, error
