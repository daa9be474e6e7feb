"""A loop with a body: several steps that are all made for one element before any is for the next.

The whole body is made when its first step is due, so whatever any of its steps waits for comes
before that one.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.plan import steps
from bpop.plan import terms as t
from bpop.plan.evaluate import Focus, Known, holds, select
from bpop.plan.model import Knowledge
from bpop.plan.phrases import ALWAYS


class Turn(NamedTuple):
    action: str
    position: int  # among that step's calls
    call: steps.PlannedCall


class Body:
    """Whoever takes a turn appends its result to `results` before asking for the next."""

    def __init__(self, plan: Knowledge, actions: Sequence[str], known: Known) -> None:
        self._plan, self._actions = plan, actions
        self.current = actions[0]  # the step that `turns` is working out
        self.due = [action for action in actions if steps.is_due(plan, action, known)]
        self.results: dict[str, list[Any]] = {action: [] for action in self.due}
        self.elements: dict[str, list[Any]] = {action: [] for action in self.due}
        self.known = replace(
            known,
            results=ChainMap(self.results, dict(known.results)),
            elements=ChainMap[str, Any](self.elements, dict(known.elements)),
            skipped={*known.skipped, *actions} - {*self.due},
        )

    def turns(self) -> Iterator[Turn]:
        """What can be worked out for all elements is worked out before the first call."""
        plan, known, members = self._plan, self.known, {*self._actions}
        loops = {action: loop for action in self.due if (loop := plan.rule(action).for_each)}
        for action, loop in loops.items():
            self.current = action
            steps.check_demands(plan, action, known)
            if members.isdisjoint(t.steps_read(loop, *plan.inputs.get(action, {}).values())):
                steps.calls_of(plan, action, known)
        filtered = ALWAYS if all(loop.where for loop in loops.values()) else None
        for element in select(loops[self.due[0]].over, filtered, known) if loops else ():
            for action, loop in loops.items():
                self.current = action
                if not loop.where or holds(loop.where, known, Focus(element)):
                    call = steps.call_for(plan, action, known, element)
                    self.elements[action].append(element)
                    steps.check_length(loop, self.elements[action])
                    yield Turn(action, len(self.results[action]), call)
