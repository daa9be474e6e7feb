"""Which logged replies would a step have got in a case?"""

from collections.abc import Container
from typing import Any

from bpop.learning.cases import Case, World, key_of
from bpop.learning.search.columns import ABSENT, UNKNOWN, read
from bpop.learning.steps.step import Step
from bpop.plan.evaluate import UNRECORDED, Focus, Unbound, select, values_of
from bpop.plan.values import loose, parts_of


def settle(
    step: Step,
    row: int,
    case: Case,
    known: Any,
    *,
    world: World | None,
    first: int,
    unplanned: Container[str],
) -> Any:
    """Put the step's result into what the case knows, and return it.

    For a read that comes before the writes, the `world` stands in where the case did not make it
    before its `first` write. `unplanned` are the writing tools that the plan has not come to yet.
    """
    own = step.calls.get(row, [])
    due = read(step.when, known) if step.when else True
    if not own and (due is False or (not step.reads and case.solved)):
        known.skipped.add(step.name)
        return ABSENT
    known.results[step.name] = UNRECORDED
    try:
        elements = select(step.loop.over, step.loop.where, known) if step.loop else [None]
        planned = [values_of(step.inputs, known, Focus(element)) for element in elements]
    except Unbound:
        elements, planned = [], []
    positions = [_calls_like(step, params, case, own) for params in planned]
    if step.loop and step.reads and not step.until:
        positions = [
            [at for at in ats if not _written_to(case, at, unplanned)] for ats in positions
        ]
    if not step.loop and own:
        positions = [[at for at in case.positions[case.keys[own[0]]] if at >= own[0]]]
    seen = [
        [(at, case.calls[at].result) for at in ats[-1 if step.until else 0 :]] for ats in positions
    ]
    for params, found in zip(planned if world else (), seen, strict=False):
        call = world and world.call(key_of(step.tool, params))
        if call and not (found and found[0][0] < first):
            found.insert(0, (-1, call.result))
    if step.loop and (planned or not own):
        known.elements[step.name] = elements
        known.results[step.name] = [found[0][1] if found else UNRECORDED for found in seen]
        step.seen[row] = [(min((found[0][0] for found in seen if found), default=-1), None)]
    elif seen and seen[0] and not step.loop:
        known.results[step.name], step.seen[row] = seen[0][0][1], seen[0]
    return UNKNOWN if known.results[step.name] is UNRECORDED else known.results[step.name]


def _written_to(case: Case, position: int, tools: Container[str]) -> bool:
    """Whether one of `tools` had changed what this read is about."""
    about = {own for _, own in case.keys[position][1]}
    earlier = (key for tool, key in case.keys[:position] if tool in tools)
    return any(about <= {own for _, own in key} for key in earlier)


def _calls_like(step: Step, params: dict[str, Any], case: Case, own: list[int]) -> list[int]:
    """The positions of the case's calls with these arguments, however their free text is worded."""
    if not step.prose:
        return case.positions.get(key_of(step.tool, params), [])

    def essence(arguments: Any) -> set[Any]:
        leaves = (
            own for own in parts_of(dict(arguments or {}), "whole") if not isinstance(own[1], dict)
        )
        return {
            (path, loose(v))
            for path, v in leaves
            if not ".".join(map(str, path)).startswith(tuple(step.prose))
        }

    return [at for at in own if essence(case.calls[at].params) == essence(params)]
