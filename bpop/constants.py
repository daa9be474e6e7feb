"""A plan's constants, and those of them that look as if they should not be."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from bpop import terms as t
from bpop.dataflow.origins import is_identifier
from bpop.phrases import describe
from bpop.plan import Knowledge
from bpop.sensitive import personal_kind
from bpop.traces.selection import Selection

MAX_RUNS = 50
SHORTEST = 4  # characters; shorter values turn up in results by chance

_DATE = re.compile(r"\b\d{4}-\d\d-\d\d|\b\d\d?[./]\d\d?[./]\d{4}\b")


class Fixed(NamedTuple):
    action: str
    parameter: str
    value: Any

    @property
    def shown(self) -> str:
        return describe(t.Constant(value=self.value))


def constants_of(plan: Knowledge) -> list[Fixed]:
    return [
        Fixed(action, name, value)
        for action, inputs in plan.inputs.items()
        for name, value in _constants(t.Record(fields=inputs), "")
    ]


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
    return "looks like an id" if is_identifier(name, text) and len(selection.runs) < 3 else None


def _constants(source: t.Source, name: str) -> Iterator[tuple[str, Any]]:
    match source:
        case t.Constant():
            yield name, source.value
        case t.Record():
            for field, part in source.fields.items():
                yield from _constants(part, f"{name}.{field}" if name else field)
        case t.Array():
            for part in source.items:
                yield from _constants(part, name)
        case t.Each():
            yield from _constants(source.make, name)
        case t.Json():
            yield from _constants(source.of, name)
