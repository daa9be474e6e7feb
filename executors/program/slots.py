"""Giving a plan's slots their values: from the user, the environment, the request, or a default."""

import json
import os
import secrets
from collections.abc import Container, Mapping
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bpop.errors import InputError, unknown
from bpop.plan.model import Plan
from bpop.plan.request import stated_in
from bpop.plan.steps import stated_slots
from bpop.plan.terms import Constant, Slot
from bpop.privacy.redact import MASK
from executors.backends.conversion import to_json
from executors.backends.registry import Registry
from executors.program.answers import overrides_of

SLOT_VARIABLE = "BPOP_SLOT_{}"

_SCALARS: dict[str, tuple[TypeAdapter[Any], str]] = {
    "boolean": (TypeAdapter(bool), "true or false"),
    "integer": (TypeAdapter(int), "a whole number"),
    "number": (TypeAdapter(int | float), "a number"),
    "string": (TypeAdapter(str), "text"),
}


class Text(str):
    """A value as a person typed it, still to be read by its slot's type."""


def slot_values(
    plan: Plan,
    slots: Mapping[str, Slot],
    registry: Registry,
    given: Mapping[str, Any],
    request: str | None,
    inventable: Container[str],
) -> dict[str, Any]:
    """The value of each of the plan's `slots`, but for those that are left to be asked."""
    values: dict[str, Any] = {}
    stated, missing = stated_slots(plan, request) if request and slots else {}, []
    for name, slot in slots.items():
        variable = os.environ.get(SLOT_VARIABLE.format(name))
        if name in given or variable is not None:
            value = given.get(name, Text(variable))
            is_text = isinstance(value, Text)
            values[name] = _read(slot, str(value), plan, registry) if is_text else to_json(value)
        elif name in stated and MASK not in str(stated[name]):
            values[name] = stated[name]
        elif slot.ask:
            continue
        elif slot.default is not None and not stated_in(request or "", slot.contexts):
            values[name] = slot.default
        elif name in inventable:
            values[name] = f"Aa1_{secrets.token_hex(8)}"
        else:
            missing.append(slot)
    if missing:
        raise _no_value(missing, request)
    return values


def open_rules(plan: Plan, names: set[str]) -> tuple[Plan, set[str]]:
    """Turn into slots the chosen arguments that `names` has. Returns the other names too."""
    overrides, inputs = overrides_of(plan), dict(plan.inputs)
    for action, parameter, slot in (overrides[name] for name in names & overrides.keys()):
        inputs[action] = inputs[action] | {parameter: slot}
    return plan.model_copy(update={"inputs": inputs}), names - overrides.keys()


def open_constants(plan: Plan, names: set[str]) -> Plan:
    """Turn into slots the constants that `names` has, as PARAMETER or ACTION.PARAMETER."""
    inputs = {action: dict(sources) for action, sources in plan.inputs.items()}
    by_name: dict[str, list[tuple[str, str, Any]]] = {}
    for action, sources in inputs.items():
        for parameter, source in sources.items():
            if isinstance(source, Constant):
                for name in (parameter, f"{action}.{parameter}"):
                    by_name.setdefault(name, []).append((action, parameter, source.value))
    for name in sorted(names, key=len):
        if name not in by_name:
            raise unknown("slot", name, [*plan.slots, *(n for n in by_name if "." not in n)])
        places = by_name[name]
        if any(value != places[0][2] for *_, value in places):
            choices = " or ".join(f"{action}.{parameter}" for action, parameter, _ in places)
            raise InputError(f"{name} has different values in the plan; set {choices}")
        for action, parameter, value in places:
            kind = "string" if isinstance(value, str) else "json"
            inputs[action][parameter] = Slot.model_validate({"name": name, "type": kind})
    return plan.model_copy(update={"inputs": inputs})


def own_tokens(plan: Plan, registry: Registry, given: Container[str]) -> dict[str, str]:
    """By action, the name under which the user gave its idempotency token."""
    takers = {a: token for a in plan.actions if (token := registry.tools[plan.tool(a)].token)}
    chosen = {}
    for action, parameter in takers.items():
        source = plan.inputs.get(action, {}).get(parameter)
        names = [f"{action}.{parameter}", *([source.name] if isinstance(source, Slot) else [])]
        if list(takers.values()).count(parameter) == 1:
            names.append(parameter)
        if name := next((name for name in names if name in given), None):
            if plan.rule(action).for_each or plan.rule(action).until:
                raise InputError(f"{name}: {action} makes several calls, and each needs its own")
            chosen[action] = name
    return chosen


def could_mean(text: Any, value: Any) -> bool:
    """Whether `value` is what a slot may have made of `text`."""
    readings = [to_json(text)]
    if isinstance(text, str):
        with suppress(ValueError, RecursionError):
            readings.append(json.loads(text))
        with suppress(ValidationError):
            kind = "boolean" if isinstance(value, bool) else "number"
            readings.append(_SCALARS[kind][0].validate_python(text))
    return value in readings


def _read(slot: Slot, text: str, plan: Plan, registry: Registry) -> Any:
    if slot.type == "string":
        return text
    if text != "null" and (scalar := _SCALARS.get(_declared_type(slot, plan, registry))):
        try:
            return scalar[0].validate_python(text)
        except ValidationError:
            if slot.type == "either":
                raise InputError(f"the slot {slot.name} takes {scalar[1]}") from None
    try:
        value = json.loads(text.lower() if text in ("True", "False") else text)
    except (ValueError, RecursionError):
        if slot.type == "either":
            return text
        raise InputError(f"the slot {slot.name} takes JSON, such as 2, true or [1, 2]") from None
    # Where it may be text, 1.10 and 1e5 are not numbers: they would not be written back so.
    misread = isinstance(value, float) and repr(value) != text
    return text if misread and slot.type == "either" else value


def _declared_type(slot: Slot, plan: Plan, registry: Registry) -> str:
    """The one JSON type that the tools declare for the parameters that `slot` fills, if any."""
    declared = set()
    for action, inputs in plan.inputs.items():
        properties = (registry.tools[plan.tool(action)].schema or {}).get("properties", {})
        for name, source in inputs.items():
            if isinstance(source, Slot) and source.name == slot.name:
                declared |= _types_in(properties.get(name)) - {"null"}
    kind = declared.pop() if len(declared) == 1 else ""
    return "" if kind == "string" and slot.type == "json" else kind


def _types_in(schema: Any) -> set[str]:
    match schema:
        case {"type": str(kind)}:
            return {kind}
        case {"type": list(kinds)}:
            return set(map(str, kinds))
        case {"anyOf": list(choices)}:
            return {kind for choice in choices for kind in _types_in(choice)}
    return {""}


def _no_value(missing: list[Slot], request: str | None) -> InputError:
    first, hint = missing[0], ""
    if first.contexts:
        hint = (
            "state exactly one in --request, " if request else "give a --request that states it, "
        )
    return InputError(
        f"no value for {', '.join(slot.name for slot in missing)}: {hint}pass "
        f"--set {first.name}=VALUE, or set {SLOT_VARIABLE.format(first.name)} in the environment"
    )
