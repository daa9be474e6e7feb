"""A plan bound to a backend and to slot values, with everything checked before the first call."""

from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bpop.errors import CycleError, InputError, unknown
from bpop.order import Pair, PartialOrder
from bpop.plan.bindings import Inputs, Slot
from bpop.plan.model import Plan
from bpop.plan.reading import as_read, read_alone
from bpop.privacy.redact import MASK, holds_secret, is_secret
from bpop.privacy.sensitive import mark_of
from executors.backends.registry import Registry, Tool
from executors.journal.ledger import step_of
from executors.program.slots import SLOT_VARIABLE as SLOT_VARIABLE
from executors.program.slots import Text as Text
from executors.program.slots import open_constants, open_rules, own_tokens, slot_values


@dataclass(frozen=True)
class Program:
    plan: Plan  # with a source for every input
    order: PartialOrder
    needs: list[Pair]  # what data flow and the API demand, whether or not `order` has it
    slots: dict[str, Any]  # the value of each, defaults included; an asked one may have none
    secrets: frozenset[str]  # the names of the secret slots
    request: str | None = None
    decides: bool = False
    asks: frozenset[str] = frozenset()  # the slots that may be asked
    tokens: Mapping[str, str] = field(default_factory=dict)  # the user's own, by action
    descriptions: Mapping[str, str] = field(default_factory=dict)  # by tool
    skipped: Collection[str] = ()  # in a planner's view, the steps that are over with no result
    now: str | None = None

    def pending(self, done: Container[str]) -> list[str]:
        return [a for a in self.plan.actions if a not in done and a not in self.skipped]

    def shown(self, slots: Mapping[str, Any]) -> dict[str, Any]:
        return {name: MASK if name in self.secrets else value for name, value in slots.items()}

    @property
    def shown_slots(self) -> dict[str, Any]:
        return self.shown(self.slots)

    @property
    def secret_values(self) -> list[Any]:
        return [value for name, value in self.slots.items() if name in self.secrets]

    def looks(self, pending: Sequence[str]) -> list[str]:
        """The steps that come before any further write: the reads that wait for none."""
        if not (writes := {*self.plan.writes}.intersection(pending)):
            return []
        writes |= {body[0] for body in self.plan.bodies if writes.intersection(body)}
        index = self.order.index
        waiting = np.atleast_1d(self.order.closure[[index[step] for step in writes]].any(axis=0))
        return [step for step in pending if step not in writes and not waiting[index[step]]]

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
    request: str | None = None,
    now: str | None = None,
) -> Program:
    """Raises `InputError` if `plan` cannot run. Unless `strict`, its order gains what it needs."""
    if decides := plan.decides:
        _check_rules(plan)
    if plan.wordings is not None:
        name, stated = read_alone({plan.name or "plan": plan}, request or "", given)
        given = stated | dict(given)
        plan = as_read(name, plan, given, now)
    bound = _filled(plan, registry)
    tokens = own_tokens(plan, registry, given) if given else {}
    wanted = bound.slots
    if others := set(given) - set(wanted) - set(tokens.values()):
        bound = open_constants(*open_rules(bound, others))
        wanted = bound.slots
    needs = _checked_data_edges(bound) + _called_first(bound, registry)
    order = plan.order() if strict else _order_with(plan, needs)
    hidden = _secret_among(wanted, plan)
    slots = slot_values(bound, wanted, registry, given, request, hidden if invent_secrets else ())
    slots |= {name: str(given[name]) for name in tokens.values()}
    if registry.check:
        registry.check(bound, slots)
    harmless = {
        name
        for name in hidden & slots.keys()
        if not wanted[name].secret and not holds_secret(name, slots[name], plan.marks)
    }
    return Program(
        bound,
        order,
        needs,
        slots,
        hidden - harmless,
        request,
        decides,
        asks=frozenset(name for name, slot in wanted.items() if slot.ask),
        tokens={action: slots[name] for action, name in tokens.items()},
        descriptions={name: tool.description for name, tool in registry.tools.items()},
        now=now,
    )


def slots_of(plan: Plan, registry: Registry) -> dict[str, Slot]:
    """The plan's own slots, and those of the tools' parameters that it leaves unbound."""
    return with_sources(plan, registry).slots


def secret_slots(plan: Plan) -> frozenset[str]:
    return _secret_among(plan.slots, plan)


def with_sources(plan: Plan, registry: Registry) -> Plan:
    """`plan` with the registry's bindings wherever it has none of its own."""
    bound = _filled(plan, registry)
    _checked_data_edges(bound)
    return bound


def check_parameters(action: str, tool: Tool, inputs: Inputs) -> None:
    for name in inputs:
        if tool.accepted is not None and name not in tool.accepted:
            raise unknown(f"parameter of {action}:", name, tool.accepted)
    if missing := [name for name in tool.required if name not in inputs and name != tool.token]:
        raise InputError(f"{action} has no source for {', '.join(missing)}")


def _filled(plan: Plan, registry: Registry) -> Plan:
    inputs = {}
    for action in plan.actions:
        name = plan.tool(action)
        if name not in registry.tools:
            raise unknown("action", name, registry.tools)
        tool = registry.tools[name]
        inputs[action] = tool.inputs | plan.inputs.get(action, {})
        inputs[action].pop(tool.token or "", None)  # a logged one would bring back an old result
        check_parameters(action, tool, inputs[action])
    return plan.model_copy(update={"inputs": inputs})


def _check_rules(plan: Plan) -> None:
    """A plan that was made in memory has not been through `Plan.load`."""
    plan.check()
    for action in plan.actions:
        rule = plan.rule(loop := step_of(action))
        if loop != action and (rule.for_each or rule.pages):
            raise InputError(f"the name {action} is taken by a call of the loop {loop}")


def _checked_data_edges(plan: Plan) -> list[Pair]:
    edges = plan.data_edges
    for producer, consumer in edges:
        if producer not in plan.inputs:
            raise InputError(f"{consumer} needs the result of {producer}, which is not in the plan")
    return edges


def _called_first(plan: Plan, registry: Registry) -> list[Pair]:
    called = {plan.tool(action): action for action in reversed(plan.actions)}
    return [
        (called[earlier], action)
        for action in plan.actions
        for earlier in registry.tools[plan.tool(action)].after
        if earlier in called
    ]


def _order_with(plan: Plan, needs: list[Pair]) -> PartialOrder:
    stated = [(edge.before, edge.after) for edge in plan.edges]
    try:
        edges = plan.into_bodies([*stated, *needs, *plan.pinned])
        return PartialOrder.from_edges(edges, plan.actions)
    except CycleError as error:
        plan.order()  # raises where the edges are at fault by themselves
        raise InputError(f"the plan's order goes against its data flow: {error}") from None


def _secret_among(slots: Mapping[str, Slot], plan: Plan) -> frozenset[str]:
    def is_marked(name: str) -> bool:
        mark = mark_of(name, plan.marks)
        return is_secret(name) if mark is None else mark

    return frozenset(name for name, slot in slots.items() if slot.secret or is_marked(name))
