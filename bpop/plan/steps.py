"""What a step does, as pure functions. Whoever runs or replays a plan takes these in turn:

1. The request is read, once: by `bpop.plan.reading`, or with no wordings by `stated_slots`.
2. `questions` names the slots that must be asked now; ask until there are none.
3. `calls_of` checks what the step requires, and gives its calls, or None if it is skipped.
   The steps of a loop's body get theirs from `bpop.plan.bodies` instead.
4. Each call is repeated until `is_finished`, or for its `bpop.plan.pages`, and then meets
   `check_result`.
5. After a step that `ends` has made a call, nothing more starts. Otherwise `check_goal` is last.

Each raises `Unbound` where the plan does not know what to do, and then the run hands back.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.evaluate import Focus, Known, Unbound, holds, select, value_of, values_of
from bpop.plan.functions import type_of
from bpop.plan.model import Knowledge
from bpop.plan.phrases import describe, phrase
from bpop.plan.request import stated_in, value_in
from bpop.plan.values import elements_of, same

MAX_ELEMENTS = 1_000  # of one loop

Schema = dict[str, Any]


class PlannedCall(NamedTuple):
    params: dict[str, Any]
    element: Any = None  # of the step's loop


def stated_slots(plan: Knowledge, request: str | None) -> dict[str, Any]:
    """The slots whose value `request` states, once and unmistakably."""
    values = {name: value_in(request or "", slot) for name, slot in plan.slots.items()}
    return {name: value for name, value in values.items() if value is not None}


def questions(plan: Knowledge, action: str, known: Known) -> dict[str, Schema]:
    """A JSON schema for each slot that `action` must ask now. A skipped step asks no inputs."""
    rule = plan.rule(action)
    try:
        if not is_due(plan, action, known):
            return {}
        unanswered = _unanswered(_call_terms(plan, action), known)
    except Unbound:
        unanswered = _unanswered(iter([rule.when] if rule.when else []), known)
    return {slot.name: schema_for(choice, known, slot.name) for slot, choice in unanswered}


def fits(value: Any, schema: Mapping[str, Any]) -> bool:
    """Whether `value` is an answer to a schema from `questions`."""
    if "enum" in schema:
        return any(same(value, candidate) for candidate in schema["enum"])
    match schema.get("type"):
        case "array":
            return bool(isinstance(value, list) and value) and all(
                fits(element, schema["items"]) for element in value
            )
        case "object":
            fields = schema["properties"]
            whole = isinstance(value, dict) and value.keys() == fields.keys()
            return whole and all(fits(value[name], fields[name]) for name in fields)
        case "string":
            return isinstance(value, str) and bool(value.strip())
    return value is not None


def is_due(plan: Knowledge, action: str, known: Known) -> bool:
    when = plan.rule(action).when
    return not when or holds(when, known)


def calls_of(plan: Knowledge, action: str, known: Known) -> list[PlannedCall] | None:
    """All of a step's calls, so that a loop that cannot finish is never begun."""
    if not is_due(plan, action, known):
        return None
    check_demands(plan, action, known)
    return [call_for(plan, action, known, one) for one in elements_for(plan.rule(action), known)]


def check_demands(plan: Knowledge, action: str, known: Known) -> None:
    """Of a step that is due: it has its answers, and what it requires holds."""
    _check_slots(_call_terms(plan, action), known)
    if requires := plan.rule(action).requires:
        _demand(requires, known, Focus(), "the plan requires that")


def elements_for(rule: t.Rule, known: Known) -> list[Any]:
    """A step with no loop makes one call, for no element."""
    if not (loop := rule.for_each):
        return [None]
    check_length(loop, elements := select(loop.over, loop.where, known))
    return elements


def call_for(plan: Knowledge, action: str, known: Known, element: Any) -> PlannedCall:
    params = values_of(plan.inputs.get(action, {}), known, Focus(element))
    check_arguments(plan.rule(action), params)
    return PlannedCall(params, element)


def check_length(loop: t.Loop, elements: Sequence[Any]) -> None:
    if len(elements) > (most := min(loop.most or MAX_ELEMENTS, MAX_ELEMENTS)):
        taker = "this loop" if most == loop.most else "a loop"
        raise Unbound(
            f"{describe(loop.over)} has {len(elements):,} elements, and {taker} takes at most "
            f"{most:,}"
        )


def check_arguments(rule: t.Rule, params: Mapping[str, Any]) -> None:
    for name in rule.types.keys() & params.keys() if rule.types else ():
        if (found := type_of(params[name])) != (wanted := rule.types[name]):
            raise Unbound(f"{name} would be of type {found}, and every logged one was {wanted}")
    for name in rule.sizes.keys() & params.keys() if rule.sizes else ():
        (least, most), size = rule.sizes[name], size_of(params[name])
        if size is not None and not least <= size <= most:
            what = "be" if size is params[name] else "have a length of"
            raise Unbound(f"{name} would {what} {size:,}, unlike any that was logged")


def size_of(value: Any) -> float | None:
    """A number itself, or the length of a text or a list."""
    if isinstance(value, str | list):
        return len(value)
    return value if type(value) in (int, float) else None


def is_finished(rule: t.Rule, known: Known, call: PlannedCall, result: Any) -> bool:
    return not rule.until or holds(rule.until.condition, known, Focus(call.element, result))


def check_result(rule: t.Rule, known: Known, call: PlannedCall, result: Any) -> None:
    if rule.expect:
        _demand(rule.expect, known, Focus(call.element, result), "the plan expects that")


def check_goal(plan: Knowledge, known: Known) -> None:
    if plan.goal:
        _demand(plan.goal, known, Focus(), "the goal is not met, which is that")


def _demand(condition: t.Condition, known: Known, focus: Focus, lead: str) -> None:
    for part in condition.of if isinstance(condition, t.And) else (condition,):
        try:
            met = holds(part, known, focus)
        except Unbound as gap:
            raise type(gap)(f"{lead} {phrase(part)}, but {gap}") from None
        if not met:
            raise Unbound(f"{lead} {phrase(part)}")


def _call_terms(plan: Knowledge, action: str) -> Iterator[t.Term]:
    """What a step that is due needs for its calls."""
    return filter(None, (plan.rule(action).for_each, *plan.inputs.get(action, {}).values()))


def _slots_in(terms: Iterator[t.Term]) -> list[t.Slot]:
    """Those that are needed, as against tested for being given, or one choice of several."""
    nodes = [node for term in terms for node in t.walk(term)]
    tested = {node.of.name for node in nodes if isinstance(node, t.Given)}
    slots = [node for node in nodes if isinstance(node, t.Slot)]
    choices = (own for node in nodes if isinstance(node, t.First) for own in t.walk(node))
    spare = {id(own) for own in choices}
    needed = {slot.name: slot for slot in slots if id(slot) not in spare}
    return [slot for name, slot in needed.items() if name not in tested]


def _unanswered(terms: Iterator[t.Term], known: Known) -> list[tuple[t.Slot, t.Choice]]:
    return [
        (slot, slot.ask)
        for slot in _slots_in(terms)
        if slot.ask and slot.name not in known.slots and _lacks_default(slot, known)
    ]


def _lacks_default(slot: t.Slot, known: Known) -> bool:
    """A default does not stand in for a request whose value is there but unclear."""
    return slot.default is None or bool(stated_in(known.request or "", slot.contexts))


def _check_slots(terms: Iterator[t.Term], known: Known) -> None:
    """A choice must be one of those on offer, whoever made it."""
    for slot in _slots_in(terms):
        if slot.name not in known.slots:
            if slot.contexts and _lacks_default(slot, known):
                raise Unbound(f"the request does not state one {slot.name}")
        elif slot.ask and (slot.ask.among or slot.ask.fields):
            schema = schema_for(slot.ask, known, slot.name)
            if not fits(known.slots[slot.name], schema):
                raise Unbound(f"the value of {slot.name} is not among those on offer")


def schema_for(choice: t.Choice, known: Known, name: str) -> Schema:
    schema: Schema = {"type": "string"} if choice.text else {}
    if choice.fields:
        fields = {key: schema_for(own, known, key) for key, own in choice.fields.items()}
        schema = {"type": "object", "properties": fields, "required": list(fields)}
    elif choice.among:
        if not (candidates := elements_of(value_of(choice.among, known))):
            raise Unbound(f"{describe(choice.among)} offers nothing for {name}")
        schema = {"enum": candidates}
    if choice.many:
        schema = {"type": "array", "items": schema, "minItems": 1}
    return schema | ({"description": choice.question} if choice.question else {})
