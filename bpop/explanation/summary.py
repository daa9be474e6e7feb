"""What a plan does, in a few lines, for a model that is to decide whether to use it."""

from bpop.explanation.rulebook import without_rivals
from bpop.plan import terms as t
from bpop.plan.model import Plan
from bpop.plan.phrases import describe, phrase, rule_phrases
from bpop.traces.effects import Effects

MAX_WRITES = 30
MAX_LINE = 400  # characters
MAX_WORDINGS = 8


def writes_of(plan: Plan, reads: Effects | None = None) -> list[str]:
    """A line for each write, with its arguments and its conditions."""
    reads = reads or Effects(reads=list(map(str, plan.diagnostics.get("reads") or ())))
    guessed = (action for action in plan.actions if not reads.only_reads(plan.tool(action)))
    lines = [_line(plan, action) for action in plan.writes or guessed]
    more = [f"and {len(lines) - MAX_WRITES} more"] * (len(lines) > MAX_WRITES)
    return lines[:MAX_WRITES] + more


def wordings_of(plan: Plan) -> list[str]:
    return [wording.text for wording in (plan.wordings or ())[:MAX_WORDINGS]]


def slot_meaning(plan: Plan, name: str) -> str:
    """What a request gives for a slot; empty if no wording has it."""
    holes = [wording.holes[name] for wording in plan.wordings or () if name in wording.holes]
    if not holes:
        return ""
    if all(hole.among for hole in holes):
        choices = dict.fromkeys(choice for hole in holes for choice in hole.among)
        optional = ", or nothing if it says none of that" * (len(holes) < len(plan.wordings or ()))
        return f"one of: {'; '.join(choices)}{optional}"
    hole = next(hole for hole in holes if not hole.among)
    kind = {"words": "name", "line": "text", "quote": "text", "code": "id"}.get(
        hole.kind, hole.kind
    )
    like = f" like {hole.shapes[0]}" if hole.shapes else ""
    return f"{'a list, each one ' * hole.many}{kind}{like}, as the request words it"


def _line(plan: Plan, action: str) -> str:
    rule = without_rivals(plan.rule(action))
    inputs = plan.inputs.get(action, {})
    arguments = ", ".join(f"{name}={describe(without_rivals(s))}" for name, s in inputs.items())
    lead = f"if {phrase(rule.when)}: " if rule.when else ""
    if loop := rule.for_each:
        lead += f"{rule_phrases(t.Rule(for_each=loop))[0]}: "
    line = f"{lead}{plan.tool(action)}({arguments})"
    return line if len(line) <= MAX_LINE else f"{plan.tool(action)}({arguments})"[:MAX_LINE]
