"""The values that a plan passes as they are."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.model import Knowledge
from bpop.plan.phrases import describe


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
        case t.Switch():
            for case in source.cases:
                yield from _constants(case.then, name)
        case t.Json():
            yield from _constants(source.of, name)
        case t.Join():
            texts = (p for p in source.parts if isinstance(p, t.Constant) and str(p.value).strip())
            yield from ((name, part.value) for part in texts)
