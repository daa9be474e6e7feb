"""The plan: what to call, what must come first, and where each input comes from."""

import json
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_serializer

from bpop.errors import InputError, unknown
from bpop.files.storage import PathLike, check_format, write_file
from bpop.files.text import parse_json, read_text
from bpop.order import Pair, PartialOrder
from bpop.plan.soundness import (
    check_body,
    check_terms,
    check_wording,
    needs_format_2,
    needs_format_3,
)
from bpop.plan.terms import (
    Condition,
    Inputs,
    Rule,
    Slot,
    Term,
    Wording,
    steps_read,
    transform,
    unless_used,
    walk,
)
from bpop.plan.text.statements import read_plan

FORMAT = 3  # the newest; a plan is written in the oldest format that can hold it
MAX_ACTIONS = 2_000
MAX_BYTES = 128 * 2**20
MAX_TEXT_BYTES = 2 * 2**20
TEXT = ".plan"  # the suffix of a plan's text

Evidence = Literal["data", "order", "pinned", "probed"]
_NO_RULE = Rule()


class Edge(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    before: str
    after: str
    probability: float = Field(default=1.0, ge=0, le=1)
    evidence: Evidence = "order"


class Knowledge(BaseModel):
    """What is known of a procedure apart from the order of its calls."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    inputs: dict[str, Inputs] = {}  # by action, then parameter
    tools: dict[str, str] = {}  # the tool behind an action named otherwise, such as a repeat
    seconds: dict[str, float] = {}  # typical durations
    pinned: tuple[Pair, ...] = ()  # kept whole: the cover drops a pair that a longer path implies
    independent: tuple[Pair, ...] = ()
    rules: dict[str, Rule] = unless_used({})  # by action
    goal: Condition | None = unless_used(None)  # must hold at the end, unless a step ended the run
    marks: dict[str, bool] = unless_used({})  # the fields that a user called secret, or harmless
    # The requests that it may act on. With None, it acts on any and reads only its slots there.
    wordings: tuple[Wording, ...] | None = unless_used(None)
    # The steps that write. Whatever waits for none of them is read and checked before any is made.
    writes: tuple[str, ...] = unless_used(())

    @property
    def decides(self) -> bool:
        """Whether this holds anything that format 1 cannot."""
        ruled = (
            bool(self.rules or self.goal or self.marks or self.writes) or self.wordings is not None
        )
        return ruled or any(map(needs_format_2, self.terms()))

    @property
    def least_format(self) -> int:
        if not self.decides:
            return 1
        newest = self.writes or self.wordings is not None or any(map(needs_format_3, self.terms()))
        return 3 if newest else 2

    @property
    def data_edges(self) -> list[Pair]:
        """Each `(producer, consumer)` pair that a binding or a rule joins."""
        takers = dict.fromkeys([*self.inputs, *self.rules])
        edges = [(giver, taker) for taker in takers for giver in steps_read(*self.terms(taker))]
        chains = (pair for body in self.bodies for pair in pairwise(body))
        return self.into_bodies([*edges, *chains])

    @property
    def bodies(self) -> list[list[str]]:
        """The steps of each loop's body, in the order of `rules`."""
        found: dict[str, list[str]] = {}
        for action, rule in self.rules.items():
            if rule.for_each and rule.for_each.body:
                found.setdefault(rule.for_each.body, []).append(action)
        return list(found.values())

    def into_bodies(self, edges: list[Pair]) -> list[Pair]:
        """`edges`, and those that they imply since a body is made as a whole."""
        homes = {action: body for body in self.bodies for action in body}
        entering = ((a, homes[b][0]) for a, b in edges if b in homes and a not in homes[b])
        leaving = ((homes[a][-1], b) for a, b in edges if a in homes and b not in homes[a])
        return list(dict.fromkeys([*edges, *entering, *leaving])) if homes else edges

    @property
    def slots(self) -> dict[str, Slot]:
        nodes = (node for term in self.terms() for node in walk(term))
        return {node.name: node for node in nodes if isinstance(node, Slot)}

    def terms(self, action: str | None = None) -> Iterator[Term]:
        """The inputs and the rule of `action`; by default those of all, and the goal."""
        for name in dict.fromkeys([*self.inputs, *self.rules]) if action is None else (action,):
            yield from self.inputs.get(name, {}).values()
            if name in self.rules:
                yield self.rules[name]
        if self.goal and action is None:
            yield self.goal

    def rule(self, action: str) -> Rule:
        return self.rules.get(action, _NO_RULE)

    def tool(self, action: str) -> str:
        return self.tools.get(action, action)

    def changed(self, change: Callable[[Any], Any]) -> Self:
        """A copy with `change` applied to every term of its inputs, rules and goal."""
        inputs = {
            action: {name: transform(source, change) for name, source in own.items()}
            for action, own in self.inputs.items()
        }
        rules = {action: transform(rule, change) for action, rule in self.rules.items()}
        goal = self.goal and transform(self.goal, change)
        return self.model_copy(update={"inputs": inputs, "rules": rules, "goal": goal})

    def without_contexts(self) -> Self:
        def change(node: Any) -> Any:
            return node.model_copy(update={"contexts": ()}) if isinstance(node, Slot) else node

        return self.changed(change)


class Plan(Knowledge):
    """A partial order to execute. `edges` is its cover; `precedence[i][j]` follows `actions`."""

    format: int = 1
    name: str | None = None
    description: str | None = None
    actions: tuple[str, ...] = Field(max_length=MAX_ACTIONS)
    edges: tuple[Edge, ...] = ()
    precedence: list[list[float]] | None = None
    diagnostics: dict[str, Any] = {}

    def model_post_init(self, _: Any) -> None:
        vars(self)["format"] = self.least_format

    @field_serializer("format")  # a copy may have gained or lost its rules
    def _written_format(self, _: int) -> int:
        return self.least_format

    @property
    def warnings(self) -> list[str]:
        stored = self.diagnostics.get("warnings")
        return list(map(str, stored)) if isinstance(stored, list) else []

    @classmethod
    def from_order(cls, order: PartialOrder, **fields: Any) -> Self:
        edges = tuple(Edge(before=before, after=after) for before, after in order.edges)
        return cls(actions=order.actions, edges=edges, **fields)

    def order(self) -> PartialOrder:
        """The order that the edges alone give; raises `InputError` where they give none."""
        return PartialOrder.from_edges(((e.before, e.after) for e in self.edges), self.actions)

    def with_data_edges(self) -> Self:
        """A copy whose edges are the cover of its own, its data flow and its pins together."""
        stated = {(edge.before, edge.after): edge for edge in self.edges}
        certain: dict[Pair, Evidence] = dict.fromkeys(self.pinned, "pinned")
        certain |= dict.fromkeys(self.data_edges, "data")
        order = PartialOrder.from_edges(self.into_bodies([*stated, *certain]), self.actions)
        stated |= {
            pair: Edge(before=pair[0], after=pair[1], evidence=why) for pair, why in certain.items()
        }
        edges = (stated.get((a, b)) or Edge(before=a, after=b) for a, b in order.edges)
        return self.model_copy(update={"edges": tuple(edges)})

    def to_dict(self) -> dict[str, Any]:
        document = self.model_dump(mode="json")
        leading = {key: document[key] for key in ("format", "name", "actions", "edges")}
        return leading | document

    def to_json(self) -> str:
        """A line per edge, per row of `precedence` and per action's inputs, so that diffs read."""

        def text(value: Any) -> str:
            return json.dumps(value, ensure_ascii=False)

        def block(value: Any) -> str:
            if value and isinstance(value, dict):
                return (
                    "{\n  "
                    + ",\n  ".join(f"{text(k)}: {text(v)}" for k, v in value.items())
                    + "\n }"
                )
            if value and isinstance(value, list) and not isinstance(value[0], str):
                return "[\n  " + ",\n  ".join(map(text, value)) + "\n ]"
            return text(value)

        return (
            "{\n" + ",\n".join(f" {text(k)}: {block(v)}" for k, v in self.to_dict().items()) + "\n}"
        )

    def save(self, path: PathLike) -> None:
        write_file(path, self.to_json() + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """From JSON, or from text if the name ends in `.plan`."""
        if is_text := str(path).lower().endswith(TEXT):
            document, lines = read_plan(read_text(path, limit=MAX_TEXT_BYTES), path)
        else:
            document = parse_json(read_text(path, limit=MAX_BYTES), path)
            version = isinstance(document, dict) and document.get("format")
            check_format("plan", version, FORMAT, path)
        try:
            plan = cls.model_validate(document)
            plan = plan.with_data_edges() if is_text else plan
            plan.check()
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise InputError(f"{path}: at {place}: {first['msg']}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        for ender, write in plan.unstopped(plan.actions) if is_text else ():
            raise InputError(
                f"{path}, line {lines[write]}: {write} would not wait for the stop() of {ender}; "
                f"add {ender} to its .after(...)"
            )
        return plan

    def unstopped(self, sequence: Sequence[str]) -> list[Pair]:
        """Each step that ends the run, with a later write of `sequence` that need not wait."""
        order, writes = self.order(), self.writes or sequence
        enders = (at for at, action in enumerate(sequence) if self.rule(action).ends)
        pairs = (
            (sequence[at], own) for at in enders for own in sequence[at + 1 :] if own in writes
        )
        return [
            pair for pair in pairs if not order.precedes(*pair) and pair not in self.independent
        ]

    def check(self) -> None:
        """Raises `InputError` if this plan could never run, whatever the backend."""
        index = self.order().index
        pairs = (*self.data_edges, *self.pinned, *self.independent)
        named = (*self.inputs, *self.tools, *self.rules, *self.writes, *steps_read(self.goal))
        for action in (*named, *(name for pair in pairs for name in pair)):
            if action not in index:
                raise unknown("action", action, self.actions)
        rows = self.precedence
        if rows and {len(rows), *map(len, rows)} != {len(index)}:
            raise InputError("precedence needs one row and one column per action")
        if self.decides:
            for wording in self.wordings or ():
                check_wording(wording)
            check_terms(self.inputs, self.rules, self.goal)
            for body in self.bodies:
                check_body({action: self.rules[action] for action in body})
            PartialOrder.from_edges(self.data_edges, self.actions)  # a step cannot wait for itself
