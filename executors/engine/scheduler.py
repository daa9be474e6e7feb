"""Frontier scheduling in plain asyncio.

An action starts the moment its last predecessor ends; there are no layers. After a failure nothing
new starts, and the actions under way are left to finish. What an action is, and what may hold it
back, is the caller's business.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence

import numpy as np

from bpop.order import PartialOrder


async def schedule(
    order: PartialOrder,
    pending: Sequence[str],
    perform: Callable[[str], Awaitable[bool]],
    priority: Mapping[str, float],
) -> list[str]:
    """Perform the `pending` actions of `order`, and return those that failed."""
    remaining = order.restricted_to(sorted(pending, key=priority.__getitem__, reverse=True))
    successors = [np.flatnonzero(row).tolist() for row in remaining.cover]
    waiting_for = remaining.cover.sum(axis=0).tolist()
    failed: list[str] = []

    async def run(action: int) -> None:
        if not await perform(remaining.actions[action]):
            failed.append(remaining.actions[action])
        if not failed:
            for successor in successors[action]:
                waiting_for[successor] -= 1
                if waiting_for[successor] == 0:
                    group.create_task(run(successor))

    async with asyncio.TaskGroup() as group:
        for action, predecessors in enumerate(waiting_for):
            if predecessors == 0:
                group.create_task(run(action))
    return failed
