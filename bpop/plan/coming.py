"""The writes that a run is about to make, as far as they can be worked out from what it knows."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.plan import steps
from bpop.plan import terms as t
from bpop.plan.evaluate import UNRECORDED, Focus, Known, Unbound, holds, select, values_of
from bpop.plan.model import Knowledge
from bpop.plan.phrases import ALWAYS, Notation, describe, loop_phrase, phrase


class Coming(NamedTuple):
    """What waits for a result that is not in yet is given in the plan's notation."""

    step: str
    params: dict[str, Any]
    later: dict[str, str]  # the other parameters
    conditions: list[str]  # on which it still depends whether the call is made

    @property
    def is_exact(self) -> bool:
        return not self.later and not self.conditions


def coming_writes(
    plan: Knowledge, pending: Sequence[str], known: Known, writes: Container[str]
) -> list[Coming]:
    """`pending` are in an order in which they could run. A body's calls come element by element."""
    results, skipped, elements = dict(known.results), {*known.skipped}, dict(known.elements)
    ahead = replace(known, results=results, skipped=skipped, elements=elements)
    homes = {action: body[0] for body in plan.bodies for action in body}
    found: dict[str, list[tuple[int, Coming]]] = {}
    unless: list[str] = []
    for action in pending:
        rule, conditions = plan.rule(action), list(unless)
        try:
            if not steps.is_due(plan, action, ahead):
                skipped.add(action)
                continue
        except Unbound:
            conditions.append(f"if {phrase(rule.when or ALWAYS)}")
        calls = list(_calls(plan, action, ahead, conditions))
        if action in writes:
            found.setdefault(homes.get(action, action), []).extend(
                (place, call) for place, _, call in calls
            )
        if not conditions and not any(call.conditions for *_, call in calls):
            results[action] = UNRECORDED
            elements |= {action: [element for _, element, _ in calls]} if rule.for_each else {}
        if rule.ends and calls:
            if action in results:
                break
            unless.append(f"unless {action} ends the run")
    return [call for own in found.values() for _, call in sorted(own, key=lambda pair: pair[0])]


def _calls(
    plan: Knowledge, action: str, known: Known, conditions: list[str]
) -> Iterator[tuple[int, Any, Coming]]:
    """Each with its element, and that element's place in the whole list."""
    inputs, loop = plan.inputs.get(action, {}), plan.rule(action).for_each
    test = loop.where if loop else None
    try:
        listed = select(loop.over, test and ALWAYS, known) if loop else [None]
    except Unbound:
        assert loop
        where = [f"if {phrase(test)}"] if test else []
        open_ones = {name: describe(own) for name, own in inputs.items() if t.reads_element(own)}
        others = {name: own for name, own in inputs.items() if name not in open_ones}
        params, later = _arguments(others, known, None)
        doubts = [*conditions, loop_phrase(loop, Notation()), *where]
        yield 0, None, Coming(action, params, later | open_ones, doubts)
        return
    for place, element in enumerate(listed):
        doubts = list(conditions)
        try:
            if test and not holds(test, known, Focus(element)):
                continue
        except Unbound:
            doubts.append(f"if {phrase(test or ALWAYS)}")
        yield place, element, Coming(action, *_arguments(inputs, known, element), doubts)


def _arguments(
    inputs: t.Inputs, known: Known, element: Any
) -> tuple[dict[str, Any], dict[str, str]]:
    params: dict[str, Any] = {}
    later = {}
    for name, source in inputs.items():
        try:
            params |= values_of({name: source}, known, Focus(element))
        except Unbound:
            later[name] = describe(source)
    return params, later
