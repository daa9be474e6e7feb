"""A step of the plan, while it is being learned."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bpop.learning.cases import Case
from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.values import identity


class Tally(NamedTuple):
    """The cases for and against a rule."""

    agree: int
    against: tuple[str, ...] = ()  # by the id of a run

    @classmethod
    def of(cls, cases: int, against: Iterable[Case]) -> "Tally":
        ids = tuple(sorted(case.id for case in against))
        return cls(max(cases - len(ids), 0), ids)


@dataclass(eq=False)
class Step:
    name: str
    tool: str
    reads: bool
    calls: dict[int, list[int]] = field(default_factory=dict)  # their positions, by case
    constants: dict[str, Any] = field(default_factory=dict)  # that tell it from its siblings
    repeated: bool = False  # whether its calls in one case have different arguments
    share: float = 1.0  # of the solved cases, in which the agent itself made it
    seen: dict[int, list[tuple[int, Any]]] = field(default_factory=dict)  # when, and what result
    inputs: t.Inputs = field(default_factory=dict)
    when: t.Condition | None = None
    possible: t.Condition | None = None  # the part of a read's `when` without which it has no call
    strictly: t.Condition | None = None  # a read's `when`, such that it hands back in doubt
    requires: t.Condition | None = None
    loop: t.Loop | None = None
    until: t.Until | None = None
    expect: t.Condition | None = None
    types: dict[str, str] = field(default_factory=dict)
    sizes: dict[str, tuple[float, float]] = field(default_factory=dict)
    ways: t.Rule = field(default_factory=t.Rule)  # its tool's pages, and the failures that answer
    ends: bool = False
    vouches: bool = False  # whether agents always made this read before some write
    is_copy: bool = False  # of a step whose call a body makes again for each element
    after: list[str] = field(default_factory=list)
    needless: set[int] = field(default_factory=set)  # the cases that made it against its guard
    bits: float = 0.0  # of its rules, and of its calls given them
    left_out: list[str] = field(default_factory=list)  # optional parameters that it never passes
    prose: list[str] = field(default_factory=list)  # parameters that agents worded as they liked
    tallies: dict[str, Tally] = field(default_factory=dict)  # by part of the rule, or parameter

    @property
    def about(self) -> str:
        """What it runs, or else its tool without the namespace; and its constants."""
        name = commands.verb_of(self.tool) or re.split(r"__|[:./]", self.tool)[-1]
        return " ".join([name, *map(str, self.constants.values())])

    @property
    def is_steady(self) -> bool:
        """Whether no case saw its result change."""
        return all(len({identity(result) for _, result in own}) < 2 for own in self.seen.values())

    @property
    def rule(self) -> t.Rule:
        return t.Rule(
            when=self.when,
            requires=self.requires,
            for_each=self.loop,
            until=self.until,
            expect=self.expect,
            types=self.types,
            sizes=self.sizes,
            pages=None if self.until else self.ways.pages,
            not_found=self.ways.not_found,
            exit_codes=self.ways.exit_codes,
            ends=self.ends,
            after=tuple(dict.fromkeys(self.after)),
        )

    @property
    def terms(self) -> list[t.Term]:
        return [
            term for term in (self.when, self.requires, self.loop, *self.inputs.values()) if term
        ]

    @property
    def selections(self) -> list[t.Each]:
        """The elements that pass its loop's filter, or that of one of its arguments."""
        sources = (own.of[0] if isinstance(own, t.Agreed) else own for own in self.inputs.values())
        filtered = [self.loop, *(own for own in sources if isinstance(own, t.Pick | t.Each))]
        found = (
            t.Each(over=f.over, where=f.where, make=t.Item()) for f in filtered if f and f.where
        )
        return [own for own in found if not t.reads_element(own)]

    @property
    def asks(self) -> bool:
        """Whether it needs a value that no request states."""
        return any(map(asks, self.terms))


def asks(term: t.Term) -> bool:
    return any(isinstance(node, t.Slot) and not node.contexts for node in t.walk(term))


def ancestors(name: str, steps: Mapping[str, Step], *, by_data: bool = False) -> set[str]:
    """The steps that must be over before this one."""
    found, queue = set[str](), [name]
    for own in queue:
        earlier = {*t.steps_read(*steps[own].terms), *(() if by_data else steps[own].after)} - found
        found |= earlier
        queue += earlier
    return found


def wait_for(step: Step, name: str, steps: Mapping[str, Step]) -> None:
    """Let `step` wait for another, unless that one already waits for it."""
    if name != step.name and step.name not in ancestors(name, steps):
        step.after.append(name)
