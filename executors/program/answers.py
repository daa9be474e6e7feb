"""What could the caller give, so that a step which is stuck goes on?"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from bpop.plan import steps
from bpop.plan import terms as t
from bpop.plan.evaluate import Known, NotYet, Unbound, Unrecorded, value_of
from bpop.plan.model import Knowledge
from bpop.plan.steps import Schema


class Override(NamedTuple):
    """An argument that a rule chooses, and the slot that can stand in for the rule."""

    action: str
    parameter: str
    slot: t.Slot


def overrides_of(plan: Knowledge) -> dict[str, Override]:
    """By the parameter's name, or by ACTION.PARAMETER where that name means anything else too."""
    names = Counter([*plan.slots, *(name for own in plan.inputs.values() for name in own)])
    found = {}
    for action, inputs in plan.inputs.items():
        for parameter, source in inputs.items():
            if isinstance(source, t.Pick | t.Agreed | t.Switch) and not t.reads_element(source):
                name = parameter if names[parameter] == 1 else f"{action}.{parameter}"
                slot = t.Slot(name=name, type="either", ask=t.Choice(among=_candidates(source)))
                found[name] = Override(action, parameter, slot)
    return found


def open_questions(plan: Knowledge, action: str, known: Known) -> dict[str, Schema]:
    """The asked slots of `action` that have no value, or one that is not on offer."""
    needs = {}
    with suppress(Unbound):
        needs = steps.questions(plan, action, known)
    for name in known.slots:
        others = {other: value for other, value in known.slots.items() if other != name}
        with suppress(Unbound):
            schema = steps.questions(plan, action, replace(known, slots=others)).get(name)
            if schema and not steps.fits(known.slots[name], schema):
                needs[name] = schema
    return needs


def open_choices(plan: Knowledge, action: str, known: Known) -> dict[str, Schema]:
    """The arguments of `action` that its rules cannot choose, if nothing else is in its way."""
    needs = {}
    with suppress(Unbound):
        if steps.is_due(plan, action, known):
            steps.check_demands(plan, action, known)
            for name, own in overrides_of(plan).items():
                if own.action == action and _is_stuck(plan.inputs[action][own.parameter], known):
                    needs[name] = steps.schema_for(own.slot.ask or t.Choice(), known, name)
    return needs


def _is_stuck(source: t.Source, known: Known) -> bool:
    try:
        value_of(source, known)
    except Unbound as doubt:
        return not isinstance(doubt, NotYet | Unrecorded)
    return False


def _candidates(source: t.Source) -> t.Source | None:
    match source:
        case t.Agreed(of=(t.Pick() as pick, *_)) | (t.Pick() as pick) if isinstance(
            pick.make, t.Item
        ):
            return t.Each(over=pick.over, make=pick.make)
    return None
