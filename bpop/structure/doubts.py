"""Which constants look as if they should not be?"""

import re

from bpop.dataflow.origins import is_identifier
from bpop.plan.constants import Fixed, constants_of
from bpop.plan.model import Knowledge
from bpop.privacy.sensitive import personal_kind
from bpop.structure.history import is_code
from bpop.traces.selection import Selection

MAX_RUNS = 50
SHORTEST = 4  # characters; shorter values turn up in results by chance

_ID = re.compile(r"#?[A-Za-z]{1,4}[-_]?\d{3,}")
_DATE = re.compile(r"\b\d{4}-\d\d-\d\d|\b\d\d?[./]\d\d?[./]\d{4}\b")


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
    if (
        not isinstance(fixed.value, str | int)
        or isinstance(fixed.value, bool)
        or len(text) < SHORTEST
    ):
        return None
    runs = [run for run in selection.runs[:MAX_RUNS] if fixed.action in run.calls]
    holders: set[str] | None = None
    for run in runs:
        earlier = list(run.calls.items())[: list(run.calls).index(fixed.action)]
        if any(text in str(call.params) for _, call in earlier):
            return None  # what the results hold is an echo
        own = {step for step, call in earlier if text in str(call.result)}
        if not (holders := own if holders is None else holders & own):
            break
    if holders:
        return f"is part of the result of {min(holders)}"
    return (
        "looks like an id"
        if is_code(text) and (is_identifier(name, text) or _ID.fullmatch(text))
        else None
    )
