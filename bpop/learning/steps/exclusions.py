"""Reasons that never met in the logs: what would the agent do with both?

It might act on both, or let one overrule the other. No case says, so such a run hands back.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

from bpop.learning.search.columns import read
from bpop.learning.search.rules import Fit
from bpop.learning.search.score import members
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, ancestors, asks
from bpop.plan import terms as t


def as_logged(fit: Fit, yes: int) -> Iterator[t.Condition]:
    """A category that a guard tests must be one in which the write was made."""
    columns = [column for atom in fit.atoms for column in atom.columns]
    for test in (node for node in t.walk(fit.condition) if isinstance(node, t.Among)):
        own = next((column for column in columns if column.term == test.of), None)
        made = [own.values[row] for row in members(yes)] if own else []
        known = sorted((*test.values, *test.others), key=str)
        met, unmet = (tuple(v for v in known if (v in made) is seen) for seen in (True, False))
        if (
            met
            and unmet
            and all(v in met for v in made)
            and not _confines(fit.condition, test.of, met)
        ):
            yield t.Among(of=test.of, values=met, others=unmet)


def _confines(condition: t.Condition, source: t.Source, values: Sequence[object]) -> bool:
    if isinstance(condition, t.Agree | t.And):
        return any(_confines(part, source, values) for part in condition.of)
    same = isinstance(condition, t.Among) and condition.of == source
    return same and all(value in values for value in getattr(condition, "values", ()))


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
    parts = (part for test in tests for part in t.children(test) if not t.is_condition(part))
    return {own.model_dump_json() for own in parts if t.steps_read(own)}


def _is_early(condition: t.Condition, facts: Facts) -> bool:
    """Whether it can be settled before any write, and with no question."""
    names = {
        own for name in t.steps_read(condition) for own in (name, *ancestors(name, facts.steps))
    }
    return not asks(condition) and all(facts.steps[name].reads for name in names)
