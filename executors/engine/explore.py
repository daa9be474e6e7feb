"""Gathering traces in Explore mode until more of them stop showing anything new."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import replace
from itertools import combinations, cycle

from executors.engine.spec import RunSpec
from executors.engine.summary import Report
from executors.planners import PlannerSpec


async def explore(
    spec: RunSpec,
    planners: Sequence[PlannerSpec],
    execute: Callable[[RunSpec], Awaitable[Report]],
    *,
    runs: int,
    patience: int,
) -> AsyncIterator[tuple[Report, int]]:
    """Yield each run, with the number of pairs seen in both orders so far.

    The `planners` take turns. It ends after `runs`, or once `patience` runs in a row, and a turn of
    every planner, have added no pair.
    """
    seen: set[tuple[str, str]] = set()
    flipped = idle = 0
    for number, planner in zip(range(runs), cycle(planners)):
        report = await execute(
            replace(
                spec,
                id=f"{spec.id}-{number + 1}",
                planner=replace(planner, seed=planner.seed + number),
                backend=replace(spec.backend, seed=spec.backend.seed + number),
                intent=None if number else spec.intent,
            )
        )
        if report["status"] == "success":
            seen.update(combinations([call["step"] for call in report["calls"] if call["ok"]], 2))
        now = sum((after, before) in seen for before, after in seen) // 2
        flipped, idle = now, 0 if now > flipped else idle + 1
        yield report, flipped
        stuck = report["status"] == "interrupted" or report["in_doubt"]
        if stuck or idle >= max(patience, len(planners)):
            return
