"""What should the user be told of the learning?"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from bpop.learning.steps.step import Step, Tally
from bpop.plan import terms as t
from bpop.plan.constants import Fixed, constants_of
from bpop.plan.dates import is_moment
from bpop.plan.model import Knowledge
from bpop.plan.values import is_code
from bpop.privacy.sensitive import is_identifier, personal_kind
from bpop.traces.model import counted, listed
from bpop.traces.selection import Selection

MAX_RUNS = 50  # in which a constant is looked for

_ID = re.compile(r"#?[A-Za-z]{1,4}[-_]?\d{3,}")
_DATE = re.compile(r"\b\d{4}-\d\d-\d\d|\b\d\d?[./]\d\d?[./]\d{4}\b")


def left_out_note(steps: Sequence[Step]) -> list[str]:
    own = sorted((step for step in steps if step.share), key=lambda step: -step.share)
    what = f"{counted(len(own), 'action')} that no rule explains or needs"
    return [f"Left out {what}: {listed(map(_with_share, own))}."] if own else []


def input_notes(steps: Sequence[Step]) -> list[str]:
    optional = [name for step in steps for name in step.left_out]
    picked = [
        f"{node.name} from {origins[0]}"
        for step in steps
        for term in step.terms
        for node in t.walk(term)
        if isinstance(node, t.Slot) and (origins := t.steps_read(node))
    ]
    notes = [f"Left out parameters that only some calls pass: {listed(optional)}."] * bool(optional)
    nodes = (node for step in steps for term in step.terms for node in t.walk(term))
    if hidden := {
        n.name.rpartition(".")[2]: 0 for n in nodes if isinstance(n, t.Slot) and n.secret
    }:
        notes.append(
            f"The plan stores no value for {listed(hidden)}, which may hold secrets. Give each "
            "when the plan runs or, if it is harmless, learn with --not-secret NAME."
        )
    lead = "These came from an earlier result, but from no fixed place, so they are slots"
    return notes + [f"{lead}: {listed(dict.fromkeys(picked))}."] * bool(picked)


def support_of(tallies: dict[str, Tally]) -> dict[str, Any]:
    return {
        part: {"for": agree, "against": len(against), "examples": list(against[:3])}
        for part, (agree, against) in (
            {"when": tallies["asked"]} if "asked" in tallies else {}
        ).items()
        | tallies.items()
    }


def warnings_of(steps: Sequence[Step], left_out: Sequence[Step]) -> Iterator[str]:
    writes = [step for step in steps if not step.reads]
    if dropped := [_with_share(step) for step in left_out if not step.reads]:
        yield (
            f"The plan never makes these writes, which some runs made and no rule explains: "
            f"{listed(dropped)}. With --min-support 0 it asks about them."
        )
    if always := [step.name for step in writes if "always" in step.tallies]:
        yield f"The plan always makes {listed(always)}, which some runs did not."
    against = {
        step.name: {
            run
            for part, own in step.tallies.items()
            if part not in ("always", "asked")
            for run in own.against
        }
        for step in writes
    }
    if doubted := [f"{name} ({len(runs)})" for name, runs in against.items() if runs]:
        yield f"Some runs go against the rules of these writes: {listed(doubted)}."
    if unpassed := [name for step in writes for name in step.left_out]:
        yield f"The plan never passes {listed(unpassed)}, which some writes had."
    if prose := [f"{step.name}.{name}" for step in writes for name in step.prose]:
        yield f"Agents worded {listed(prose)} in several ways, and the plan uses the commonest."
    if dated := [step.name for step in steps if _compares_with_a_date(step.rule)]:
        yield f"The rules of {listed(dated)} hold a fixed date, which will grow stale."


def doubtful_constants(plan: Knowledge, selection: Selection) -> list[str]:
    """A warning for each. It does not repeat the value, which may be personal."""
    return [
        f"{fixed.action}.{fixed.parameter} is the same in every run, and so a constant, but it "
        f"{doubt}. Change it with --set if it should not be."
        for fixed in constants_of(plan)
        if (doubt := _doubt(fixed, selection))
    ]


def _doubt(fixed: Fixed, selection: Selection) -> str | None:
    name, text = fixed.parameter.rpartition(".")[2], str(fixed.value)
    if kind := personal_kind(name, fixed.value):
        return f"holds personal data ({kind})"
    if _DATE.search(text) and "version" not in name.lower():
        return "holds a date"
    if type(fixed.value) not in (str, int) or len(text) < 4:  # shorter values turn up by chance
        return None
    holders = []
    for run in [run for run in selection.runs[:MAX_RUNS] if fixed.action in run.calls]:
        earlier = list(run.calls.items())[: list(run.calls).index(fixed.action)]
        if any(text in str(call.params) for _, call in earlier):
            return None  # what the results hold is an echo
        holders.append({step for step, call in earlier if text in str(call.result)})
    if holders and (common := set.intersection(*holders)):
        return f"is part of the result of {min(common)}"
    return (
        "looks like an id"
        if is_code(text) and (is_identifier(name) or _ID.fullmatch(text))
        else None
    )


def _with_share(step: Step) -> str:
    return f"{step.name} ({step.share:.0%})"


def _compares_with_a_date(rule: t.Rule) -> bool:
    sides = (side for node in t.walk(rule) if isinstance(node, t.Less) for side in t.children(node))
    return any(isinstance(side, t.Constant) and is_moment(side.value) for side in sides)
