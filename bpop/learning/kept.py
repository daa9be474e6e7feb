"""Carrying the rules that a user marked with `keep(...)` into a plan that was learned again.

A marked condition is added to the learned one. An argument takes the place of the learned one, as
does a condition whose mark says `alone=True`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.learning.verdicts import Check, Verdict
from bpop.plan import terms as t
from bpop.plan.model import Edge, Plan
from bpop.plan.phrases import Notation, conjuncts
from bpop.plan.text.draft import ARGUMENT, GOAL
from bpop.traces.model import counted, listed


class Kept(NamedTuple):
    step: str
    part: str
    terms: list[Any]
    replaces: bool

    @property
    def shown(self) -> str:
        return f"{self.step or 'the goal'}: {' and '.join(map(Notation(), self.terms))}"


class Finding(NamedTuple):
    rule: Kept
    agree: int
    against: list[str]  # the ids of runs

    def __str__(self) -> str:
        runs = f"{counted(len(self.against), 'logged run')} against it"
        which = f" ({listed(self.against, 5)})" if self.against else ""
        return f"Kept your rule for {self.rule.shown}, with {runs}{which}."


def with_kept(
    plan: Plan, earlier: Plan, check: Callable[[Plan], Check]
) -> tuple[Plan, list[Finding]]:
    """`plan` with the marked rules of `earlier`. `check` replays a plan on the logs.

    A run is against a rule if, because of that rule, the plan would stop or do something else.
    """
    if not (rules := list(_marked(earlier))):
        return plan, []
    findings, changed, before = [], plan, check(plan).verdicts
    for rule in rules:
        after = check(_with_rule(plan, rule, earlier)).verdicts
        pairs = zip(before, after, strict=False)
        against = [new.run for old, new in pairs if _is_against(plan.tool(rule.step), old, new)]
        findings.append(Finding(rule, sum(own.outcome == "same" for own in after), against))
        changed = _with_rule(changed, rule, earlier)
    return _with_notes(changed, findings), findings


def _is_against(tool: str, without: Verdict, verdict: Verdict) -> bool:
    """Where learning found the same rule, a run that differs at its step is against both."""
    differs_there = verdict.outcome == "different" and f"call {tool}(" in verdict.reason
    return differs_there or (verdict.outcome in ("different", "handed_back") and verdict != without)


def _marked(plan: Plan) -> Iterator[Kept]:
    for step, parts in plan.diagnostics.get("kept", {}).items():
        for part, mark in parts.items():
            whole = _terms(plan, step, part)
            yield Kept(step, part, [whole[number] for number in mark["numbers"]], mark["alone"])


def _terms(plan: Plan, step: str, part: str) -> list[Any]:
    """An argument's source, or the parts of a condition."""
    rule = plan.rule(step)
    match part:
        case "goal":
            return conjuncts(plan.goal)
        case "where":
            return conjuncts(rule.for_each.where if rule.for_each else None)
        case "until":
            return conjuncts(rule.until.condition if rule.until else None)
        case "when" | "requires" | "expect":
            return conjuncts(getattr(rule, part))
    return [plan.inputs[step][part.removeprefix(ARGUMENT)]]


def _with_rule(plan: Plan, kept: Kept, earlier: Plan) -> Plan:
    step, part = kept.step, kept.part
    try:
        if step != GOAL and step not in plan.actions:
            raise InputError(f"the new plan has no step {step}")
        terms = [_in_slots_of(plan, term) for term in kept.terms]
        plan = _with_reads(plan, t.steps_read(*terms), earlier)
        if part.startswith(ARGUMENT):
            own = plan.inputs.get(step, {}) | {part.removeprefix(ARGUMENT): terms[0]}
            update: dict[str, Any] = {"inputs": plan.inputs | {step: own}}
        else:
            condition = t.all_of(*([] if kept.replaces else _terms(plan, step, part)), *terms)
            update = _with_condition(plan, kept, condition, earlier)
        plan = plan.model_copy(update=update).with_data_edges()
        plan.check()
    except InputError as error:
        raise InputError(
            f"cannot keep your rule for {kept.shown}, since {error}. Nothing was written; remove "
            "its keep(...), or learn into another --out"
        ) from None
    return plan


def _with_condition(plan: Plan, kept: Kept, condition: Any, earlier: Plan) -> dict[str, Any]:
    if kept.step == GOAL:
        return {"goal": condition}
    rule, update = plan.rule(kept.step), {kept.part: condition}
    if kept.part == "where":
        if not rule.for_each:
            raise InputError(f"{kept.step} is in no loop in the new plan")
        update = {"for_each": rule.for_each.model_copy(update=update)}
    elif kept.part == "until" and (until := earlier.rule(kept.step).until):
        update = {"until": until.model_copy(update={"condition": condition})}
    return {"rules": plan.rules | {kept.step: rule.model_copy(update=update)}}


def _in_slots_of(plan: Plan, term: t.Term) -> Any:
    slots = plan.slots
    return t.transform(term, lambda n: slots.get(n.name, n) if isinstance(n, t.Slot) else n)


def _with_reads(plan: Plan, steps: list[str], earlier: Plan) -> Plan:
    """A read that only the user's rule needs comes along with it."""
    for step in steps:
        if step in plan.actions:
            continue
        if step in earlier.writes or not earlier.writes:
            raise InputError(f"the new plan has no step {step}")
        plan = _with_reads(plan, t.steps_read(*earlier.terms(step)), earlier)
        inputs = {n: _in_slots_of(plan, own) for n, own in earlier.inputs.get(step, {}).items()}
        waited = (e.before for e in earlier.edges if e.after == step and e.before in plan.actions)
        update = {
            "actions": (*plan.actions, step),
            "edges": (*plan.edges, *(Edge(before=before, after=step) for before in waited)),
            "inputs": plan.inputs | {step: inputs},
            "rules": plan.rules | {step: _in_slots_of(plan, earlier.rule(step))},
            "tools": plan.tools | {step: earlier.tool(step)},
            "precedence": None,
        }
        plan = plan.model_copy(update=update)
    return plan


def _with_notes(plan: Plan, findings: list[Finding]) -> Plan:
    """With the marks again, and the evidence."""
    support = {step: dict(own) for step, own in plan.diagnostics.get("support", {}).items()}
    marks: dict[str, dict[str, Any]] = {}
    for (step, part, terms, alone), agree, against in findings:
        own = [_in_slots_of(plan, term) for term in terms]
        numbers = [n for n, one in enumerate(_terms(plan, step, part)) if one in own]
        marks.setdefault(step, {})[part] = {"numbers": numbers, "alone": alone}
        key = "for_each" if part == "where" else part.removeprefix(ARGUMENT)
        tally = {"for": agree, "against": len(against), "examples": against[:3]}
        keys = map(str, numbers) if step == GOAL else [key]
        support.setdefault(step, {}).update(dict.fromkeys(keys, tally))
    notes = {"kept": marks, "support": support}
    return plan.model_copy(update={"diagnostics": plan.diagnostics | notes})
