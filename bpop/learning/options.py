"""What a user may say about learning."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from bpop.errors import InputError, unknown
from bpop.learning.conventions import Conventions
from bpop.traces.effects import Effects
from bpop.traces.model import Trace, Traces
from bpop.traces.selection import REPEATS, effects_of


@dataclass(frozen=True, kw_only=True)
class Options:
    min_support: float | None = None  # for the steps that no rule explains
    repeats: str = "number"
    ignore: Collection[str] = ()
    require: Collection[str] = ()  # these run always, unless a rule explains them
    keep: Collection[str] = ()  # these stay in the plan
    reads: Collection[str] = ()
    writes: Collection[str] = ()
    marks: Mapping[str, bool] = field(default_factory=dict)
    hints: Mapping[str, bool] = field(default_factory=dict)  # the tools that a backend says read
    flat: bool = False  # learn one fixed set of calls, and no rule
    endings: Collection[str] = ()  # the tools that are known to end a run
    rehearsed: bool = False  # every write was needed, and every read was made whether needed or not
    conventions: Conventions | None = None  # of the tools, if a larger log has shown them

    def __post_init__(self) -> None:
        if self.repeats not in REPEATS:
            raise unknown("way to treat repeats:", self.repeats, REPEATS)
        if not 0 <= (self.min_support or 0) <= 1:
            raise InputError(
                f"the least support is a share of the runs, from 0 to 1, not {self.min_support}"
            )

    def effects(self, traces: Sequence[Trace]) -> Effects:
        logged = effects_of(traces, self.reads, self.writes)
        return replace(logged, known={**logged.known, **self.hints})

    def usable(self, traces: Sequence[Trace], **how: bool) -> Traces:
        """The runs to learn from. `how` are the keywords of `Conventions.usable`."""
        conventions = self.settled(traces).conventions or Conventions()
        return conventions.usable(traces, self.ignore, {*self.require, *self.keep}, **how)

    def settled(self, traces: Sequence[Trace]) -> Self:
        """With the conventions of these traces, unless some are known."""
        if self.conventions:
            return self
        return replace(self, conventions=Conventions.of(traces, self.effects(traces), self.ignore))

    def within(self, traces: Sequence[Trace]) -> Self:
        """Without the actions whose tools these runs never call."""
        tools = {call.action for trace in traces for call in trace.calls}

        def called(actions: Collection[str]) -> set[str]:
            return {a for a in actions if {a, a.rpartition("#")[0], a.partition("(")[0]} & tools}

        return replace(self, require=called(self.require), keep=called(self.keep))
