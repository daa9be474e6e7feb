"""What must a run be told? Slots, shared between the parameters that always agree."""

from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any

from bpop.plan import terms as t
from bpop.plan.request import value_in
from bpop.plan.values import same
from bpop.structure.facts import Facts
from bpop.structure.history import History
from bpop.structure.wording import contexts_of

Values = Mapping[History, Any]


class Slots:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._parameters: dict[str, str] = {}  # by slot
        self._values: dict[str, dict[History, Any]] = {}  # as passed, by slot

    def agreeing(self, name: str, values: Values, *, shown: bool) -> t.Slot | None:
        """A slot for a parameter of this name that never differs. With `shown`, they often meet."""
        for slot in self._facts.slots:
            own = self._values[slot.name]
            shared = own.keys() & values.keys()
            fits = self._parameters[slot.name] == name and 2 * len(shared) >= shown * len(values)
            if fits and all(same(own[history], values[history]) for history in shared):
                self._enter(slot, values)
                return slot
        return None

    def contexts(self, values: Values) -> tuple[t.Context, ...]:
        examples = [(history, value) for history, value in values.items() if history.request]
        return contexts_of(examples, self._facts.redact)

    def coverage(self, values: Values) -> float:
        """The share of the runs whose value can be read from their request."""
        slot = t.Slot(name="", type="either", contexts=self.contexts(values))
        stated = (value_in(history.request or "", slot) for history in values)
        return sum(value is not None for value in stated) / len(values)

    def new(self, action: str, name: str, values: Values, **parts: Any) -> t.Slot:
        names = (f"{action}.{name}" + (f".{n}" if n > 1 else "") for n in count(1))
        textual = all(isinstance(value, str) for value in values.values())
        slot = t.Slot(
            name=next(own for own in names if own not in self._parameters),
            type="string" if textual else "json",
            **parts,
        )
        self._facts.slots.append(slot)
        self._parameters[slot.name], self._values[slot.name] = name, {}
        for history in self._facts.histories if slot.contexts else ():
            if (stated := value_in(history.request or "", slot)) is not None:
                history.slots[slot.name] = stated
        self._enter(slot, values)
        return slot

    def short_names(self, used: Iterable[str]) -> dict[str, str]:
        """A slot takes its parameter's name, unless another slot would too."""
        names = {slot: self._parameters[slot] for slot in used if slot in self._parameters}
        taken = list(names.values())
        return {slot: name for slot, name in names.items() if taken.count(name) == 1}

    def _enter(self, slot: t.Slot, values: Values) -> None:
        self._values[slot.name].update(values)
        for history, value in values.items():
            history.slots[slot.name] = value
