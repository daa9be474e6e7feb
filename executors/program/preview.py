"""A dry run: what a plan would do, in words."""

from collections import defaultdict
from typing import Any

from bpop.plan.constants import constants_of
from bpop.plan.phrases import describe, phrase, rule_phrases, slot_phrase
from bpop.plan.terms import Slot
from bpop.privacy.redact import Redactor
from executors.backends.conversion import plain
from executors.program.binding import Program


def dry_run(program: Program) -> dict[str, Any]:
    plan, order = program.plan, program.order
    layers, edges, after = order.finish_times(), order.edges, defaultdict(list)
    for before, action in edges:
        after[action].append(before)
    redact = Redactor(program.secret_values, plan.marks)
    redact.learn([{fixed.parameter: fixed.value} for fixed in constants_of(plan)])
    redact.learn({name: slot.default for name, slot in plan.slots.items()})
    steps = [
        {
            "action": action,
            "layer": int(layers[action]),
            "after": after[action],
            "inputs": {
                name: text if isinstance(source, Slot) else redact({name: text})[name]
                for name, source in plan.inputs[action].items()
                if (text := describe(source))
            },
            "rules": [redact(clause) for clause in rule_phrases(plan.rule(action))],
        }
        for action in sorted(plan.actions, key=lambda a: (layers[a], -program.priority[a]))
    ]
    stated = {(edge.before, edge.after) for edge in plan.edges}
    unfilled = {name: slot for name, slot in plan.slots.items() if name not in program.slots}
    return {
        "status": "dry-run",
        "calls": [],
        "schedule": steps,
        "slots": redact(plain(program.shown_slots)),
        "asked": {name: redact(slot_phrase(slot)) for name, slot in unfilled.items()},
        "goal": redact(phrase(plan.goal)) if plan.goal else None,
        "warnings": [redact(warning) for warning in plan.warnings],
        # An edge of the cover is implied by no others, so the plan has it outright or not at all.
        "added_edges": [edge for edge in edges if edge not in stated],
        "critical_path": order.critical_path(plan.seconds),
    }
