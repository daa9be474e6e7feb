"""Arguments that depend on the branch taken: on which step ran, or on a condition."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from bpop.dataflow.origins import CONSISTENT
from bpop.plan import terms as t
from bpop.plan.values import identity, mentions, same
from bpop.structure.atoms import MAX_CATEGORIES, Atom, atoms_of
from bpop.structure.columns import Row, read
from bpop.structure.facts import Facts
from bpop.structure.history import Step, ancestors, is_code
from bpop.structure.search import best_fit, mask_of


def first_that_ran(
    outputs: Sequence[t.Output], rows: Sequence[Row], values: Sequence[Any], facts: Facts
) -> t.Switch | None:
    """A value that one of several steps gives, as when a user is found by e-mail or by name."""
    uncovered, chosen = dict(enumerate(rows)), []
    for output in outputs:
        ran = {at: row for at, row in uncovered.items() if output.action in row.history.at}
        agree = sum(same(read(output, row.history.known), values[at]) for at, row in ran.items())
        if agree >= max(CONSISTENT * len(ran), min(2, len(uncovered)), 1):
            chosen.append(output)
            uncovered = {at: row for at, row in uncovered.items() if at not in ran}
    steps = [facts.steps[output.action] for output in chosen]
    if len(chosen) < 2 or len(uncovered) > (1 - CONSISTENT) * len(rows):
        return None
    if steps[0].reads and not _slots_of(steps[0]):
        return None  # that read can always be made
    _make_exclusive([step for step in steps if step.reads and not step.alternative], facts)
    return t.Switch(cases=tuple(t.Case(when=t.Ran(action=o.action), then=o) for o in chosen))


def by_rule(
    rows: Sequence[Row], values: Sequence[Any], step: Step, facts: Facts
) -> t.Switch | None:
    """One of a few constants, each under its own condition."""
    counts = Counter(map(identity, values))
    if len(counts) > MAX_CATEGORIES or min(counts.values()) < 2:
        return None
    stated = (mentions(r.history.request or "", str(v)) for r, v in zip(rows, values, strict=True))
    names = len(counts) > 3 or not all(re.fullmatch(r"[a-z_-]+", str(value)) for value in values)
    if any(map(is_code, values)) or (names and 2 * sum(stated) > len(rows)):
        return None  # these are names or phrases from the world, of which there will be others
    atoms = atoms_for(rows, step, facts)
    cases, everything = [], mask_of(True for _ in rows)
    for value in {identity(value): value for value in values}.values():
        yes = mask_of(same(value, other) for other in values)
        fit = best_fit(atoms, yes, everything & ~yes, most_atoms=3)
        if not fit or fit.wrong or fit.unknown or not fit.convinces:
            return None
        cases.append(t.Case(when=fit.condition, then=t.Constant(value=value)))
    return t.Switch(cases=tuple(cases))


def atoms_for(rows: Sequence[Row], step: Step, facts: Facts) -> list[Atom]:
    """The tests that could settle an argument of `step`, with a row for each call."""
    sources = facts.of_run()
    if step.loop and rows[0].focus.element is not None:
        sources += [(part, 0.0) for part in facts.of_elements(step.loop.over)]
    return atoms_of([facts.column(source, rows, bits) for source, bits in sources], facts.redact)


def _make_exclusive(reads: list[Step], facts: Facts) -> None:
    """Take the first way whose inputs are at hand, and ask for those of the last."""
    reads.sort(key=lambda step: len(_slots_of(step)))
    earlier: list[t.Condition] = []
    free = [s for s in reads if not any(o.name in ancestors(s.name, facts.steps) for o in reads)]
    for step in reads:
        step.alternative = True
        slots = _slots_of(step)
        if step is reads[-1] and earlier:
            step.when = t.all_of(*earlier)
        elif slots and all(slot.contexts for slot in slots):
            step.when = t.all_of(*earlier, *(t.Given(of=slot) for slot in slots))
        if step in free:
            earlier.append(t.Not(of=t.Ran(action=step.name)))
        for history in facts.histories:
            history.skip(step)


def _slots_of(step: Step) -> list[t.Slot]:
    return [n for source in step.inputs.values() for n in t.walk(source) if isinstance(n, t.Slot)]
