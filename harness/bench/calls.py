"""The actions of the executor benchmark, as a Python backend."""

import time


def pause(seconds: float, *_after: object) -> tuple[float, float]:
    started = time.time()
    time.sleep(seconds)
    return started, time.time()


async def nothing() -> None:
    pass
