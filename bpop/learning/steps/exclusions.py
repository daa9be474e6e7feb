"""Two writes whose reasons never met in the logs: what would the agent do with both?

It might make both, or let one overrule the other. No case says, so a run that has both hands back.
"""

from collections.abc import Sequence
from itertools import combinations

from bpop.learning.search.columns import read
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, ancestors
from bpop.plan import terms as t


def keep_apart(writes: Sequence[Step], facts: Facts) -> None:
    """`writes` are in the order of the plan. The first of two gets the requirement."""
    ruled = [step for step in writes if "when" in step.tallies and not step.loop]
    for first, second in combinations(ruled, 2):
        if not first.when or not second.when or _subjects(first.when) & _subjects(second.when):
            continue  # rules about one fact are likely to exclude each other
        never = all(read(second.when, facts.known[row]) is False for row in first.calls)
        if never and not first.calls.keys() & second.calls.keys() and _is_early(second.when, facts):
            first.requires = t.all_of(first.requires, t.negated(second.when))


def _subjects(condition: t.Condition) -> set[str]:
    """What it compares."""
    tests = (node for node in t.walk(condition) if t.is_condition(node))
    parts = (part for test in tests for _, own in test for part in _each(own))
    sources = (p for p in parts if isinstance(p, t.Term) and not t.is_condition(p))
    return {own.model_dump_json() for own in sources if t.steps_read(own)}


def _each(value: object) -> Sequence[object]:
    return value if isinstance(value, tuple) else [value]


def _is_early(condition: t.Condition, facts: Facts) -> bool:
    """Whether it can be settled before any write, and with no question."""
    names = {
        own for name in t.steps_read(condition) for own in (name, *ancestors(name, facts.steps))
    }
    asks = any(isinstance(node, t.Slot) and not node.contexts for node in t.walk(condition))
    return not asks and all(facts.steps[name].reads for name in names)
