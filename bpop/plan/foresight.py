"""Look before the first write: would a later step be stopped by what is already known?

The steps still to come are walked with their results left open. Whatever can be evaluated without
those results is evaluated now, so that a run hands back before it has changed anything.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.plan import steps
from bpop.plan import terms as t
from bpop.plan.evaluate import UNRECORDED, Focus, Known, NotYet, Unbound, Unrecorded, values_of
from bpop.plan.model import Knowledge

GOAL = ""  # in the place of a step's name
_OPEN = (NotYet, Unrecorded)


class Obstacle(NamedTuple):
    action: str
    doubt: Unbound
    known: Known  # with the steps before it taken as made or skipped


def first_obstacle(plan: Knowledge, pending: Sequence[str], known: Known) -> Obstacle | None:
    """`pending` are in an order in which they could run."""
    results, skipped, elements = dict(known.results), {*known.skipped}, dict(known.elements)
    ahead = replace(known, results=results, skipped=skipped, elements=elements)
    action = GOAL
    try:
        for action in pending:
            rule = plan.rule(action)
            with suppress(*_OPEN):
                if not steps.is_due(plan, action, ahead):
                    skipped.add(action)
                    continue
                chosen = _check_calls(plan, action, ahead)
                elements |= {action: chosen} if rule.for_each else {}
                results[action] = UNRECORDED
            if rule.ends:  # then nothing after it need happen
                return None
        action = GOAL
        for part in plan.goal.of if isinstance(plan.goal, t.And) else filter(None, [plan.goal]):
            with suppress(*_OPEN):
                steps.check_goal(plan.model_copy(update={"goal": part}), ahead)
    except Unbound as doubt:
        return Obstacle(action, doubt, ahead)
    return None


def _check_calls(plan: Knowledge, action: str, known: Known) -> list[Any]:
    """Each argument on its own, since another may wait for a write. Returns the loop's elements."""
    rule, inputs = plan.rule(action), plan.inputs.get(action, {})
    with _unless_waiting([rule, *inputs.values()], known):
        steps.check_demands(plan, action, known)
    elements = steps.elements_for(rule, known)
    for name, source in inputs.items():
        with _unless_waiting([source], known):
            for element in elements:
                steps.check_arguments(rule, values_of({name: source}, known, Focus(element)))
    return elements


@contextmanager
def _unless_waiting(terms: Sequence[t.Term], known: Known) -> Iterator[None]:
    """A question whose answer draws on a result is not asked before that result is in."""
    try:
        yield
    except _OPEN:
        return
    except Unbound:
        slots = (node for term in terms for node in t.walk(term) if isinstance(node, t.Slot))
        origins = (slot.chosen_from for slot in slots if slot.name not in known.slots)
        if not any(own and known.results.get(own, UNRECORDED) is UNRECORDED for own in origins):
            raise
