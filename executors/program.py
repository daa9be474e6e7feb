"""A plan bound to a backend and to slot values, with everything checked before the first call."""

import json
import os
import secrets
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bpop.bindings import Constant, Inputs, Slot
from bpop.errors import CycleError, InputError, unknown
from bpop.order import Pair, PartialOrder
from bpop.plan import Plan
from bpop.redact import MASK, is_secret
from executors.registry import Registry, Tool

SLOT_VARIABLE = "BPOP_SLOT_{}"


class Text(str):
    """A value as a person typed it, still to be read by its slot's type."""


@dataclass(frozen=True)
class Program:
    plan: Plan  # with a source for every input
    order: PartialOrder
    needs: list[Pair]  # what data flow and the API demand, whether or not `order` has it
    slots: dict[str, Any]  # the value of each, defaults included
    secrets: frozenset[str]  # the names of the secret slots

    def pending(self, done: Container[str]) -> list[str]:
        return [action for action in self.plan.actions if action not in done]

    @property
    def shown_slots(self) -> dict[str, Any]:
        return {name: MASK if name in self.secrets else value for name, value in self.slots.items()}

    @cached_property
    def priority(self) -> dict[str, float]:
        """The length of the longest path from each action to the end."""
        return self.order.reversed().finish_times(self.plan.seconds)


def bind(
    plan: Plan,
    registry: Registry,
    given: Mapping[str, Any],
    *,
    strict: bool = False,
    invent_secrets: bool = False,
) -> Program:
    """Raises `InputError` if `plan` cannot run. Unless `strict`, its order gains what it needs."""
    stated = plan.order()
    plan = _open_constants(with_sources(plan, registry), given)
    called = {plan.tool(action): action for action in reversed(plan.actions)}
    needs = plan.data_edges + [
        (called[earlier], action)
        for action in plan.actions
        for earlier in registry.tools[plan.tool(action)].after
        if earlier in called
    ]
    try:
        edges = [*stated.edges, *needs, *plan.pinned]
        order = stated if strict else PartialOrder.from_edges(edges, plan.actions)
    except CycleError as error:
        raise InputError(f"the plan's order goes against its data flow: {error}") from None
    hidden = secret_slots(plan)
    slots = _slot_values(plan.slots, given, hidden if invent_secrets else frozenset())
    if registry.check:
        registry.check(plan, slots)
    return Program(plan, order, needs, slots, hidden)


def secret_slots(plan: Plan) -> frozenset[str]:
    return frozenset(name for name, slot in plan.slots.items() if slot.secret or is_secret(name))


def with_sources(plan: Plan, registry: Registry) -> Plan:
    """`plan` with the registry's bindings wherever it has none of its own."""
    inputs = {}
    for action in plan.actions:
        name = plan.tool(action)
        if name not in registry.tools:
            raise unknown("action", name, registry.tools)
        tool = registry.tools[name]
        inputs[action] = tool.inputs | plan.inputs.get(action, {})
        inputs[action].pop(tool.token or "", None)  # each run makes its own
        check_parameters(action, tool, inputs[action])
    bound = plan.model_copy(update={"inputs": inputs})
    for producer, consumer in bound.data_edges:
        if producer not in inputs:
            raise InputError(f"{consumer} needs the result of {producer}, which is not in the plan")
    return bound


def check_parameters(action: str, tool: Tool, inputs: Inputs) -> None:
    for name in inputs:
        if tool.accepted is not None and name not in tool.accepted:
            raise unknown(f"parameter of {action}:", name, tool.accepted)
    if missing := [name for name in tool.required if name not in inputs and name != tool.token]:
        raise InputError(f"{action} has no source for {', '.join(missing)}")


def _open_constants(plan: Plan, given: Mapping[str, Any]) -> Plan:
    """Turn into slots the constants that `given` names, as PARAMETER or ACTION.PARAMETER."""
    inputs = {action: dict(sources) for action, sources in plan.inputs.items()}
    slots = plan.slots
    by_name: dict[str, list[tuple[str, str, Any]]] = {}
    for action, sources in inputs.items():
        for parameter, source in sources.items():
            if isinstance(source, Constant):
                for name in (parameter, f"{action}.{parameter}"):
                    by_name.setdefault(name, []).append((action, parameter, source.value))
    for name in sorted(set(given) - set(slots), key=len):
        if name not in by_name:
            raise unknown("slot", name, [*slots, *(n for n in by_name if "." not in n)])
        places = by_name[name]
        if any(value != places[0][2] for *_, value in places):
            choices = " or ".join(f"{action}.{parameter}" for action, parameter, _ in places)
            raise InputError(f"{name} has different values in the plan; set {choices}")
        for action, parameter, value in places:
            kind = "string" if isinstance(value, str) else "json"
            inputs[action][parameter] = Slot.model_validate({"name": name, "type": kind})
    return plan.model_copy(update={"inputs": inputs})


def _slot_values(
    slots: Mapping[str, Slot], given: Mapping[str, Any], inventable: frozenset[str]
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    missing = []
    for name, slot in slots.items():
        variable = os.environ.get(SLOT_VARIABLE.format(name))
        value = given.get(name, slot.default if variable is None else Text(variable))
        if value is not None or name in given:
            values[name] = _read(slot, str(value)) if isinstance(value, Text) else value
        elif name in inventable:
            values[name] = f"Aa1_{secrets.token_hex(8)}"
        else:
            missing.append(name)
    if missing:
        raise InputError(
            f"no value for {', '.join(missing)}: pass --set {missing[0]}=VALUE, "
            f"or set {SLOT_VARIABLE.format(missing[0])} in the environment"
        )
    return values


def _read(slot: Slot, text: str) -> Any:
    try:
        return text if slot.type == "string" else json.loads(text)
    except (ValueError, RecursionError):
        if slot.type == "either":
            return text
        raise InputError(f"the slot {slot.name} takes JSON, such as 2, true or [1, 2]") from None
