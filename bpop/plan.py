"""The plan: what to call, what must come first, and where each input comes from."""

import json
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bpop.bindings import Inputs, Slot, producers, walk
from bpop.errors import InputError, unknown
from bpop.order import Pair, PartialOrder
from bpop.storage import PathLike, check_format, write_file
from bpop.text import parse_json, read_text

FORMAT = 1
MAX_ACTIONS = 2_000
MAX_BYTES = 128 * 2**20

Evidence = Literal["data", "order", "pinned", "probed"]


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

    @property
    def data_edges(self) -> list[Pair]:
        """Each `(producer, consumer)` pair that a binding joins."""
        return [(giver, taker) for taker in self.inputs for giver in producers(self.inputs[taker])]

    @property
    def slots(self) -> dict[str, Slot]:
        sources = (source for inputs in self.inputs.values() for source in inputs.values())
        return {node.name: node for top in sources for node in walk(top) if isinstance(node, Slot)}

    def tool(self, action: str) -> str:
        return self.tools.get(action, action)


class Plan(Knowledge):
    """A partial order to execute. `edges` is its cover; `precedence[i][j]` follows `actions`."""

    format: int = FORMAT
    name: str | None = None
    description: str | None = None
    actions: tuple[str, ...] = Field(max_length=MAX_ACTIONS)
    edges: tuple[Edge, ...] = ()
    precedence: list[list[float]] | None = None
    diagnostics: dict[str, Any] = {}

    @classmethod
    def from_order(cls, order: PartialOrder, **fields: Any) -> Self:
        edges = tuple(Edge(before=before, after=after) for before, after in order.edges)
        return cls(actions=order.actions, edges=edges, **fields)

    def order(self) -> PartialOrder:
        """The order that the edges alone give; raises `InputError` where they give none."""
        return PartialOrder.from_edges(((e.before, e.after) for e in self.edges), self.actions)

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
        document = parse_json(read_text(path, limit=MAX_BYTES), path)
        check_format("plan", isinstance(document, dict) and document.get("format"), FORMAT, path)
        try:
            plan = cls.model_validate(document)
            plan._check()
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise InputError(f"{path}: at {place}: {first['msg']}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return plan

    def _check(self) -> None:
        index = self.order().index
        pairs = (*self.data_edges, *self.pinned, *self.independent)
        for action in (*self.inputs, *self.tools, *(name for pair in pairs for name in pair)):
            if action not in index:
                raise unknown("action", action, self.actions)
        rows = self.precedence
        if rows and {len(rows), *map(len, rows)} != {len(index)}:
            raise InputError("precedence needs one row and one column per action")
