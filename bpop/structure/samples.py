"""The values that an argument had, and how well a source accounts for them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

from bpop.dataflow.origins import Sample, Scope
from bpop.plan import terms as t
from bpop.plan.evaluate import Focus
from bpop.plan.values import decoded, identity, same
from bpop.structure.columns import ABSENT, Row, is_seen, read
from bpop.structure.history import History, Step
from bpop.traces.model import Call
from bpop.traces.selection import Run


class Scene(Scope):
    """A history, as the learner of data flow sees a run."""

    def __init__(self, history: History, steps: dict[str, Step]) -> None:
        self.history = history
        calls: dict[str, Call] = {}
        for name, own in sorted(history.at.items(), key=lambda entry: entry[1][0]):
            calls[name] = history.calls[own[-1] if steps[name].until else own[0]]
        super().__init__(
            Run(history.id, calls), frozenset(n for n in calls if not steps[n].varying)
        )


class Verdict(NamedTuple):
    right: int
    wrong: tuple[str, ...]  # the runs in which it gives another value
    absent: int  # it gives none, so the run would hand back

    def passes(self, samples: int, slips: float) -> bool:
        enough = self.right >= 2.5 * self.absent and 10 * self.right >= 3 * samples
        return enough and len(self.wrong) <= slips * (self.right + len(self.wrong)) + 1e-9


def history_of(sample: Sample) -> History:
    return cast(Scene, sample.scope).history


def rows_of(samples: Sequence[Sample]) -> list[Row]:
    return [Row(history_of(sample), Focus(sample.item)) for sample in samples]


def judge(source: t.Source, samples: Sequence[Sample]) -> Verdict:
    values = [read(source, row.history.known, row.focus) for row in rows_of(samples)]
    verdicts = _compared(source, values, samples)
    wrong = (history_of(s).id for s, right in zip(samples, verdicts, strict=True) if right is False)
    return Verdict(verdicts.count(True), tuple(wrong), sum(value is ABSENT for value in values))


def verdicts_of(source: t.Source, samples: Sequence[Sample]) -> list[bool | None]:
    """Whether `source` gives each sample's value; None where it gives none."""
    values = [read(source, row.history.known, row.focus) for row in rows_of(samples)]
    return _compared(source, values, samples)


def _compared(source: t.Source, values: list[Any], samples: Sequence[Sample]) -> list[bool | None]:
    def alike(value: Any, logged: Any) -> bool:
        in_any_order = isinstance(source, t.Each) and _same_set(value, logged)
        return in_any_order or same(decoded(value), decoded(logged))

    return [alike(v, s.value) if is_seen(v) else None for v, s in zip(values, samples, strict=True)]


def _same_set(one: Any, other: Any) -> bool:
    return (
        isinstance(one, list)
        and isinstance(other, list)
        and Counter(map(identity, one)) == Counter(map(identity, other))
    )


def by_run(samples: Sequence[Sample]) -> dict[History, Any]:
    """Each run's value; nothing if it varies within a run."""
    values = {history_of(sample): sample.value for sample in samples}
    return values if all(same(values[history_of(s)], s.value) for s in samples) else {}


def elements_in(samples: Sequence[Sample]) -> list[Sample]:
    return [sample._replace(value=element) for sample in samples for element in sample.value]


def argument_of(samples: Sequence[Sample], name: str) -> list[Sample]:
    return [s._replace(value=s.value[name]) for s in samples if name in s.value]
