"""Which sources are there to read, once some steps are bound?"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from bpop.plan import terms as t
from bpop.plan.evaluate import UNRECORDED
from bpop.plan.values import elements_of
from bpop.privacy.redact import Redactor
from bpop.structure.columns import Column, Row, all_paths_in, column_of, has_match, is_seen, read
from bpop.structure.history import History, Step

NEAREST = 60  # steps, whose results a rule may read
REGULAR = 0.9  # of the runs; a read that is repeated less often is no step to build on


class Facts:
    """Rules read the request, slots and results, and never a record's other fields."""

    def __init__(self, histories: Sequence[History], redact: Redactor) -> None:
        self.histories, self.redact = histories, redact
        self.steps: dict[str, Step] = {}  # those bound so far, in order
        self.discarded: set[str] = set()
        self.slots: list[t.Slot] = []
        self.picks: list[t.Pick] = []
        self.rows = [Row(history) for history in histories]
        self._of_step: dict[str, list[tuple[Any, float]]] = {}
        self._of_list: dict[tuple[str, int], list[t.Source]] = {}

    def add(self, step: Step) -> None:
        self.steps[step.name] = step
        for history in self.histories:
            history.settle(step)
        for node in (node for source in step.inputs.values() for node in t.walk(source)):
            if isinstance(node, t.Pick) and (pick := with_make(node, t.Item())) not in self.picks:
                self.picks.append(pick)

    def discard(self, step: Step) -> None:
        """Let no later rule build on a step that the plan leaves out."""
        self.discarded.add(step.name)

    def of_run(self, steps: Iterable[str] | None = None) -> list[tuple[Any, float]]:
        """What can be read once `steps` are over, each with how unlikely it is to matter."""
        offered = self.steps if steps is None else steps
        names = [name for name in offered if name not in self.discarded][-NEAREST:]
        found: list[tuple[Any, float]] = [(t.Request(), 0.0)]
        found += [(slot, 0.0) for slot in self.slots if not slot.secret]
        for name in names:
            step = self.steps[name]
            if step.decides or _is_dependable(step):
                found += self._results_of(step)
            if step.decides and step.share < 1:
                found.append((t.Ran(action=name), 1.0))
        for pick in self.picks:
            found.append((has_match(pick), -1.0))
            found += [(with_make(pick, part), -0.5) for part in self.of_elements(pick.over)]
        return [(term, bits) for term, bits in found if {*t.steps_read(term)} <= {*names}]

    def of_elements(self, over: t.Source) -> list[t.Source]:
        """An element's own fields, and those of the results that loops got for it."""
        loops = [step for step in self.steps.values() if step.loop and step.loop.over == over]
        key = over.model_dump_json(), len(loops)
        if key not in self._of_list:
            lists = (read(over, history.known) for history in self.histories)
            elements = [one for whole in filter(is_seen, lists) for one in elements_of(whole) or ()]
            found = list(_parts(t.Item(), elements))
            for step in loops:
                replies = [one for whole in self._results(step) for one in whole]
                found += _parts(t.Paired(action=step.name), replies)
            self._of_list[key] = found
        return self._of_list[key]

    def column(self, source: Any, rows: Sequence[Row], bits: float = 0.0) -> Column:
        column = column_of(source, rows, bits, self.preconditions(source))
        if isinstance(source, t.Output) and isinstance(self._sample(source.action), str):
            column.fact = source.action  # a text, its lines and its words
        return column

    def preconditions(self, source: t.Term) -> list[t.Condition]:
        steps = (self.steps[name] for name in t.steps_read(source))
        given: list[t.Condition] = [t.Ran(action=s.name) for s in steps if s.may_be_skipped]
        loop = self.steps[source.action].loop if isinstance(source, t.Paired) else None
        return given + ([loop.where] if loop and loop.where else [])

    def _results_of(self, step: Step) -> list[tuple[Any, float]]:
        if step.name not in self._of_step:
            bits = 0.0 if step.reads else 1.0 if step.share == 1 else 6.0
            parts = _parts(t.Output(action=step.name), self._results(step))
            self._of_step[step.name] = [(p, bits + 2 * isinstance(p, t.Gather)) for p in parts]
        return self._of_step[step.name]

    def _sample(self, action: str) -> Any:
        return next((s.result for h in self.histories for s in h.sightings[action]), None)

    def _results(self, step: Step) -> list[Any]:
        seen = (s.result for history in self.histories for s in history.sightings[step.name])
        return [result for result in seen if result is not UNRECORDED]


def with_make(pick: t.Pick, make: t.Source) -> t.Pick:
    return pick.model_copy(update={"make": make})


def _is_dependable(read: Step) -> bool:
    """Whether a rule may build on a read: not a stray repeat, nor one that costs a question."""
    if read.first:
        return read.share >= REGULAR * read.first.share
    return read.share >= REGULAR or not read.asks


def _parts(whole: t.Output | t.Item | t.Paired, values: Iterable[Any]) -> Iterator[t.Source]:
    for path in all_paths_in(value for value in values if value is not UNRECORDED):
        if None not in path:
            yield whole.model_copy(update={"path": path})
        elif path[-1] is not None:
            yield t.Gather(of=whole, path=path)
