"""How a plan presents itself to a model: its name, its description and its arguments."""

import os
import re
from collections.abc import Callable, Container, Mapping
from itertools import count
from typing import Any

from bpop.errors import InputError, unknown
from bpop.explanation.summary import slot_meaning, wordings_of, writes_of
from bpop.files.storage import PathLike
from bpop.plan.folder import name_of, plan_file, plan_files
from bpop.plan.model import Plan
from bpop.plan.terms import Choice, Request, Slot, walk
from bpop.privacy.redact import Redactor
from bpop.traces.effects import Effects
from executors.backends.registry import Registry
from executors.program.answers import overrides_of
from executors.program.binding import SLOT_VARIABLE, slots_of

Schema = dict[str, Any]

REQUEST = "request"
_MOST_TOOLS = 20  # named in a description
_LONGEST_NAME = 64  # that models' APIs take
_NO_SCHEMAS = ("const", "default", "enum", "examples", "properties")  # what these keywords hold


def named_plan(source: Plan | PathLike) -> Plan:
    """The plan with a name that a tool may have: its own, or else its folder's or its file's."""
    if isinstance(source, Plan):
        plan, fallback = source, "plan"
    else:
        plan, fallback = Plan.load(plan_file(source)), name_of(source)
    spellings = (
        re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_") for text in (plan.name or "", fallback)
    )
    return plan.model_copy(update={"name": next(filter(None, spellings), "plan")[:_LONGEST_NAME]})


def named_plans(source: Plan | PathLike) -> list[Plan]:
    """The same, for each plan in a folder of them."""
    return [
        named_plan(own)
        for own in ([source] if isinstance(source, Plan) else plan_files(source).values())
    ]


def description_of(plan: Plan, registry: Registry | None = None) -> str:
    tools = list(dict.fromkeys(map(plan.tool, plan.actions)))
    more = f" and {len(tools) - _MOST_TOOLS} more" if len(tools) > _MOST_TOOLS else ""
    return (
        f"{scope_of(plan, registry)}\n\n"
        f"One call does the whole task, using {', '.join(tools[:_MOST_TOOLS])}{more}. "
        "Prefer it to making those calls yourself, unless the request wants anything more, less or "
        "other than this. Unless the reply's status is success, the task "
        "is not finished: the reply then says what was done, and how to go on."
    )


def scope_of(plan: Plan, registry: Registry | None = None) -> str:
    """What the plan is for, and what it writes. The calling agent decides by this."""
    declared = [
        name for name, tool in (registry.tools if registry else {}).items() if tool.read_only
    ]
    reads = Effects(reads=[*declared, *map(str, plan.diagnostics.get("reads") or ())])
    lines = [plan.description or f"The procedure {plan.name}."]
    if wordings := wordings_of(plan):
        lines += ["It is for requests such as:", *(f"- {text}" for text in wordings)]
    writes = writes_of(plan, reads)
    lines += ["It writes:", *(f"- {line}" for line in writes)] if writes else ["It only reads."]
    return str(Redactor(marks=plan.marks)("\n".join(lines)))


def schema_of(plan: Plan, registry: Registry, fixed: Container[str] = ()) -> Schema:
    """The plan's slots and `request`. A slot that is `fixed`, or set in the environment, is none
    of the model's business."""
    slots = {
        name: slot
        for name, slot in slots_of(plan, registry).items()
        if name not in fixed and SLOT_VARIABLE.format(name) not in os.environ
    }
    properties = {name: _slot_schema(slot, plan, registry) for name, slot in slots.items()}
    asked_for = {"description": "Leave it out, unless a reply names it under `needs`."}
    properties |= {name: asked_for for name in overrides_of(plan) if name not in fixed}
    required = [
        name for name, s in slots.items() if s.default is None and not s.ask and not s.contexts
    ]
    if any(isinstance(node, Request) for term in plan.terms() for node in walk(term)):
        required += [REQUEST] * (REQUEST not in required)
    request = {"type": "string", "description": "The user's request, word for word."}
    return {
        "type": "object",
        "properties": {REQUEST: request} | properties,
        "required": required,
        "additionalProperties": False,
    }


def argument_name(slot: str) -> str:
    """Models' APIs refuse a whole request over one name that holds any other character."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", slot)[-_LONGEST_NAME:]


def respelled(schema: Schema, spell: Callable[[str], str]) -> tuple[Schema, dict[str, str]]:
    """`schema` with its arguments under distinct new names, and each one's new name."""
    names: dict[str, str] = {}
    for old in schema["properties"]:
        new = spell(old)
        stem, numbers = new[: _LONGEST_NAME - 6], count(2)
        while new in names.values() or (new != old and new in schema["properties"]):
            new = f"{stem}_{next(numbers)}"
        names[old] = new
    properties = {names[old]: own for old, own in schema["properties"].items()}
    required = [names[old] for old in schema["required"]]
    return schema | {"properties": properties, "required": required}, names


def with_items(schema: Any) -> Any:
    """`schema` with `items` in each array, as a tuple's lacks. VS Code refuses a tool without.

    >>> with_items({"type": "array", "prefixItems": [{"type": "integer"}], "maxItems": 1})["items"]
    {'anyOf': [{'type': 'integer'}]}
    """
    if isinstance(schema, list):
        return [with_items(child) for child in schema]
    if not isinstance(schema, Mapping):
        return schema
    own = {key: child if key in _NO_SCHEMAS else with_items(child) for key, child in schema.items()}
    if isinstance(fields := schema.get("properties"), Mapping):  # which may have any name
        own["properties"] = {name: with_items(child) for name, child in fields.items()}
    if own.get("type") == "array" and "items" not in own:
        is_tuple = own.get("prefixItems") and own.get("maxItems") == len(own["prefixItems"])
        own["items"] = {"anyOf": own["prefixItems"]} if is_tuple else {}
    return own


def check_arguments(arguments: Mapping[str, Any], schema: Schema) -> None:
    """Raises `InputError`, which quotes no value, since one may be a secret."""
    from jsonschema import Draft202012Validator

    properties = schema["properties"]
    if missing := [name for name in schema["required"] if name not in arguments]:
        raise InputError(f"no value for {', '.join(missing)}")
    for name, value in arguments.items():
        if name not in properties:
            raise unknown("argument", name, properties)
        if error := next(Draft202012Validator(properties[name]).iter_errors(value), None):
            place = ".".join(map(str, [name, *error.absolute_path]))
            raise InputError(f"{place} breaks the rule {error.validator}: {error.validator_value}")


def _slot_schema(slot: Slot, plan: Plan, registry: Registry) -> Schema:
    schema = _shape(slot.ask) if slot.ask else {}
    borrowed = _borrowed(slot, plan, registry)
    schema = schema or borrowed or ({"type": "string"} if slot.type == "string" else {})
    notes = [slot.ask.question if slot.ask else None, borrowed.get("description")]
    if slot.contexts and plan.wordings is not None:
        notes.append(f"From the request: {slot_meaning(plan, slot.name) or 'if it states one'}.")
    elif slot.contexts:
        notes.append("Leave it out if the request states it.")
    elif slot.ask:
        notes.append("Leave it out unless you know it: the plan asks if it needs it.")
    kept = {key: part for key, part in schema.items() if key not in ("default", "title")}
    if slot.default is not None and not slot.secret:
        notes.append(f"By default {slot.default!r}.")
    return kept | ({"description": " ".join(filter(None, notes))} if any(notes) else {})


def _borrowed(slot: Slot, plan: Plan, registry: Registry) -> Schema:
    """The schema of a parameter that takes the slot as it is, if that stands alone."""
    for action in plan.actions:
        tool = registry.tools[plan.tool(action)]
        for parameter, source in (tool.inputs | plan.inputs.get(action, {})).items():
            own = ((tool.schema or {}).get("properties") or {}).get(parameter)
            takes_it = isinstance(source, Slot) and source.name == slot.name
            if takes_it and isinstance(own, dict) and _stands_alone(own):
                return own
    return {}


def _stands_alone(schema: Schema) -> bool:
    from jsonschema import Draft202012Validator as Validator

    well_formed = Validator(Validator.META_SCHEMA, format_checker=Validator.FORMAT_CHECKER).is_valid
    return not re.search(r"\$(dynamicR|r)ef", repr(schema)) and well_formed(schema)


def _shape(choice: Choice) -> Schema:
    """What can be said of an answer before the run has found its candidates."""
    schema: Schema = {"type": "string"} if choice.text else {}
    if choice.fields:
        fields = {name: _shape(own) for name, own in choice.fields.items()}
        schema = {"type": "object", "properties": fields, "required": list(fields)}
    return {"type": "array", "items": schema} if choice.many else schema
