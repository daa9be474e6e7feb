"""What should the user be told of the learning?"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

from bpop.plan import terms as t
from bpop.structure.history import History, Step, Tally
from bpop.traces.model import counted, listed


def left_out_note(steps: list[Step]) -> list[str]:
    shares = [f"{s.name} ({s.share:.0%})" for s in sorted(steps, key=lambda step: -step.share)]
    what = f"{counted(len(steps), 'action')} that no rule explains or needs"
    return [f"Left out {what}: {listed(shares)}."] if steps else []


def support_of(tallies: dict[str, Tally]) -> dict[str, Any]:
    return {
        part: {"for": agree, "against": len(against), "examples": list(against[:3])}
        for part, (agree, against) in tallies.items()
    }


def warnings_of(
    steps: dict[str, Step], left_out: list[Step], optional: list[str], histories: Sequence[History]
) -> list[str]:
    warnings = []
    if dropped := [f"{step.name} ({step.share:.0%})" for step in left_out if not step.reads]:
        warnings.append(
            f"The plan never makes these writes, which some runs made and no rule explains: "
            f"{listed(dropped)}. With --min-support 0 it asks about them."
        )
    if always := [name for name, step in steps.items() if "always" in step.tallies]:
        warnings.append(f"The plan always makes {listed(always)}, which some runs did not.")
    against = {
        name: {
            run for part, tally in step.tallies.items() if part != "always" for run in tally.against
        }
        for name, step in steps.items()
        if not step.reads and not step.asks_whether
    }
    doubted = [f"{name} ({len(runs)})" for name, runs in against.items() if runs]
    if doubted:
        warnings.append(f"Some runs go against the rules of these writes: {listed(doubted)}.")
    unpassed = [
        p for p in optional if any(p.startswith(f"{n}.") and not s.reads for n, s in steps.items())
    ]
    if unpassed:
        warnings.append(f"The plan never passes {listed(unpassed)}, which some writes had.")
    if dated := [name for name, step in steps.items() if _compares_with_a_date(step.rule)]:
        warnings.append(f"The rules of {listed(dated)} hold a fixed date, which will grow stale.")
    loops = [step for step in steps.values() if step.loop and not step.reads]
    for one, other in combinations(loops, 2):
        if _take_turns(one, other, histories):
            warnings.append(
                f"The agent made {one.name} and {other.name} element by element. The plan makes "
                f"{one.name} for all elements first, which is wrong for a rolling change."
            )
    return warnings


def _compares_with_a_date(rule: t.Rule) -> bool:
    sides = (side for node in t.walk(rule) if isinstance(node, t.Less) for side in t.children(node))
    return any(isinstance(side, t.Constant) and isinstance(side.value, str) for side in sides)


def _take_turns(one: Step, other: Step, histories: Sequence[History]) -> bool:
    """Whether `other` was always made for the first element before `one` was for the second."""
    turns = []
    for history in histories:
        first, later = history.at.get(one.name, []), history.at.get(other.name, [])
        if len(first) == len(later) > 1:
            calls = zip((one, other), (first[0], later[0]), strict=True)
            keys = [(history.calls[at].params or {}).get(step.varying[0]) for step, at in calls]
            turns.append(later[0] < first[1] and keys[0] == keys[1])
    return len(turns) > 1 and all(turns)
