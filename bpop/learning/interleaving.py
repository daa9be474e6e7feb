"""Did an agent take turns between two loops that a plan makes one after the other?

That would spoil a rolling change, in which one node is drained and restarted before the next.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

from bpop.plan.model import Plan
from bpop.plan.terms import Apply, Gather, Output, Source


def interleaved(
    plan: Plan, positions: Mapping[str, Sequence[int]], elements: Mapping[str, Sequence[Any]]
) -> tuple[str, str] | None:
    """Two such steps, given where their calls stand in the run, and what they were made for."""
    for one, other in permutations((action for action in positions if action in elements), 2):
        together = any(one in body and other in body for body in plan.bodies)
        shared = any(element in elements[other] for element in elements[one])
        nested = any(own in _lists(plan, other) for own in _lists(plan, one))
        between = min(positions[one]) < min(positions[other]) < max(positions[one])
        if between and (shared or nested) and not together:
            return one, other
    return None


def _lists(plan: Plan, action: str) -> list[Source]:
    """The list that a loop walks, and those whose elements hold it or led to it."""
    loop, found = plan.rule(action).for_each, list[Source]()
    source = loop and loop.over
    while source:
        found.append(source)
        match source:
            case Gather(of=inner) | Apply(function="nested", of=(inner, *_)):
                source = inner
            case Output(action=earlier, path=()):
                return found + _lists(plan, earlier)
            case _:
                break
    return found
