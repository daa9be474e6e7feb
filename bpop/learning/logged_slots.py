"""What a slot's value was in a logged run, worked back from the calls that the agent made."""

from collections.abc import Mapping, Sequence
from typing import Any

from bpop.plan import terms as t
from bpop.plan.model import Knowledge, Plan
from bpop.plan.values import decoded
from bpop.traces.model import Call, Trace

NO_ANSWER: Any = object()


def calls_for(plan: Knowledge, action: str, calls: Sequence[Call]) -> list[Call]:
    """Those of its tool's `calls` that have the step's constants."""
    inputs = plan.inputs.get(action, {})
    fixed = [(name, s.value) for name, s in inputs.items() if isinstance(s, t.Constant)]
    return [c for c in calls if all((c.params or {}).get(name) == value for name, value in fixed)]


def recorded_slots(plan: Plan, trace: Trace) -> dict[str, Any]:
    """The values that the agent gave the plan's slots, but not whether a step should run."""
    found: dict[str, Any] = {}
    for action in plan.actions:
        calls = [call for call in trace.calls if call.action == plan.tool(action)]
        terms = (plan.rule(action).for_each, *plan.inputs.get(action, {}).values())
        for node in (node for term in filter(None, terms) for node in t.walk(term) if calls):
            if isinstance(node, t.Slot) and node.name not in found:
                value = recorded_answer(plan, action, node.name, calls)
                found |= {} if value is NO_ANSWER else {node.name: value}
    return found


def recorded_answer(plan: Knowledge, action: str, slot: str, calls: Sequence[Call]) -> Any:
    """`calls` are those of the step's tool that are not yet accounted for."""
    rule, inputs = plan.rule(action), t.Record(fields=plan.inputs.get(action, {}))
    passed = [dict(call.params or {}) for call in calls]
    own = [dict(call.params or {}) for call in calls_for(plan, action, calls)]

    def is_slot(source: t.Term) -> bool:
        return isinstance(source, t.Slot) and source.name == slot

    if rule.for_each and is_slot(rule.for_each.over):
        return [_element(inputs.fields, params) for params in own or passed] or NO_ANSWER
    if any(map(is_slot, t.walk(inputs))):
        return _within(inputs, (own or passed)[0], slot) if passed else NO_ANSWER
    return NO_ANSWER


def _element(inputs: Mapping[str, t.Source], params: dict[str, Any]) -> Any:
    items = {s.path: params.get(name) for name, s in inputs.items() if isinstance(s, t.Item)}
    return items[()] if () in items else {path[0]: value for path, value in items.items()}


def _within(source: t.Source, value: Any, slot: str) -> Any:
    parts: list[tuple[t.Source, Any]] = []
    match source:
        case t.Slot() if source.name == slot:
            return value
        case t.Record() if isinstance(value, dict):
            parts = [(part, value[name]) for name, part in source.fields.items() if name in value]
        case t.Array() if isinstance(value, list):
            parts = list(zip(source.items, value, strict=False))
        case t.Each() if isinstance(value, list):
            parts = [(source.make, element) for element in value[:1]]
        case t.Json():
            parts = [(source.of, decoded(value))]
    found = (_within(part, own, slot) for part, own in parts)
    return next((answer for answer in found if answer is not NO_ANSWER), NO_ANSWER)
