"""Does a step end the run, as an escalation does?"""

import math
from collections.abc import Collection

from bpop.learning.cases import Look
from bpop.learning.search.score import MARGIN
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, ancestors, wait_for


def mark_endings(facts: Facts, known: Collection[str]) -> None:
    """Each ending moves up, to just after the steps that ever came before it. A loop is none."""
    steps = facts.steps
    for step in [
        step for step in steps.values() if not (step.reads or step.loop) and step.share < 1
    ]:
        before = {
            other.name
            for other in steps.values()
            if any(
                own[0] < step.calls[row][0] for row, own in other.calls.items() if row in step.calls
            )
        }
        if step.tool in known or _cuts_off(
            step, [s for s in steps.values() if s.name not in before and s is not step], facts
        ):
            step.ends = True
            first = (
                before
                | ancestors(step.name, steps)
                | {n for own in before for n in ancestors(own, steps)}
            )
            order = sorted(
                steps, key=lambda name: 1 if name == step.name else 2 * (name not in first)
            )
            for name in order:
                steps[name] = steps.pop(name)


def order_endings(kept: list[Step], steps: dict[str, Step]) -> None:
    """No write may race a step that ends the run."""
    for at, ending in enumerate(kept):
        for step in kept if ending.ends else ():
            if kept.index(step) > at:
                wait_for(step, ending.name, steps)
            elif not step.reads:
                wait_for(ending, step.name, steps)


def _cuts_off(step: Step, strangers: list[Step], facts: Facts) -> bool:
    """Whether it comes last, and several writes that its cases should have had never came."""
    for row, own in step.calls.items():
        if any(not isinstance(call, Look) for call in facts.cases[row].calls[own[-1] + 1 :]):
            return False
    writes = [other for other in strangers if not other.reads and not other.ends]
    surprises = [
        -len(step.calls) * math.log2(max(1 - other.share / (1 - step.share), 1e-3))
        for other in writes
    ]
    # One rival step is a plain branch, which two guards say better.
    return sum(surprises) - max(surprises, default=0) > 3 * MARGIN
