"""What the search has found for an argument: the best source, joined with its rivals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

from bpop.learning.cases import Case
from bpop.learning.search.columns import Column, Scope
from bpop.learning.search.picks import Picked
from bpop.learning.search.rules import joined
from bpop.learning.search.score import (
    MARGIN,
    MAX_RIVALS,
    members,
)
from bpop.learning.search.target import Scored, Target
from bpop.plan import terms as t
from bpop.plan.functions import VALUES
from bpop.plan.phrases import TODAY


@dataclass
class Found:
    source: Any
    bits: float
    wrong: set[Case] = field(default_factory=set)
    requires: list[t.Condition] = field(default_factory=list)
    picks: list[Picked] = field(default_factory=list)
    silent: set[Case] = field(default_factory=set, kw_only=True)  # where it has no value
    asked: dict[str, dict[Case, Any]] = field(default_factory=dict)  # each new slot's values
    left_out: list[str] = field(default_factory=list)  # optional parameters that follow no rule
    prose: list[str] = field(
        default_factory=list
    )  # the paths in it that agents worded as they liked

    @classmethod
    def of(cls, source: Any, parts: Iterable["Found"], bits: float = 0.0) -> "Found":
        whole = cls(source, bits)
        for part in parts:
            whole.bits += part.bits
            whole.wrong |= part.wrong
            whole.requires += part.requires
            whole.picks += part.picks
            whole.asked |= part.asked
            whole.left_out += part.left_out
        return whole


def with_rivals(scope: Scope, target: Target, best: Scored, scored: Sequence[Scored] = ()) -> Found:
    """A rival reads no step that the best does not: one route to the facts is enough."""
    column = best.column
    close = {
        own.column.term.model_dump_json(): own.column
        for own in [best, *scored]
        if own.bits < best.bits + MARGIN and not own.wrong & ~best.wrong
        if own.right == best.right and {*own.column.steps} <= {*column.steps}
        if own.column.steps or not column.steps or isinstance(own.column.term, t.Constant)
        if not (isinstance(column.term, t.Slot) and isinstance(own.column.term, t.Constant))
    }
    rivals = list(close.values())[: 1 + MAX_RIVALS]
    terms = [_spelled(own, target, best.right) for own in rivals]
    found = Found(joined(t.Agreed, terms), best.bits)
    if isinstance(column, Picked) and column.listing:
        picks = [
            own.term for own in rivals if isinstance(own, Picked) and own.listing is column.listing
        ]
        if all(case.now is None for case in scope.cases) and (upcoming := _next_instead(column)):
            picks += upcoming
            found.source = joined(t.Agreed, [*terms, *upcoming])
        known = any(column.term is own.term for own in scope.columns)
        found.picks = [] if known else [replace(column, term=joined(t.Agreed, picks))]
        found.requires = [] if column.in_front else column.listing.uncut
    return found


def _spelled(column: Column, target: Target, rows: int) -> t.Source:
    """In the letter case of the target."""
    pairs = [(column.values[row], target.values[row]) for row in members(rows)]
    differs = any(own != wanted for own, wanted in pairs)
    for spelling in ("lower", "upper", "capitalize", "title") if differs else ():
        if all(isinstance(own, str) and VALUES[spelling](own) == wanted for own, wanted in pairs):
            return t.applying(spelling, column.term)
    return cast(t.Source, column.term)


def _next_instead(column: Picked) -> list[t.Source]:
    """With no times in the logs, the earliest or the latest date may have been the next to come."""
    pick = column.term
    measure = isinstance(pick, t.Pick) and (pick.least or pick.most)
    parts = column.listing.parts if column.listing else []
    if not measure or not any(p.term == measure and p.kind == "moment" for p in parts):
        return []
    ahead = t.all_of(pick.where, t.Not(of=t.applying("before", measure, TODAY)))
    return [t.First(of=(t.Pick(over=pick.over, make=pick.make, where=ahead, least=measure), pick))]
