"""The terms in which a plan says things: sources, which have values, and conditions.

Both are small trees of plain data. This source turns a list of ids into the JSON string
`[{"ServerId": ...}, ...]`:

    ids = Output(action="RunInstances", path=("Ids",))
    Json(of=Each(over=ids, make=Record(fields={"ServerId": Item()})))

`bpop.plan.evaluate` gives them their meaning. A part that format 1 lacks is left out of a file
while it is unused, so that a plan which decides nothing is still format 1.
"""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field

from bpop.plan.functions import TESTS

Steps = tuple[str | int, ...]


def unless_used(default: Any) -> Any:
    """A field that is written only where it differs from `default`."""
    return Field(default=default, exclude_if=lambda value: value == default)


class Term(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Constant(Term):
    kind: Literal["constant"] = "constant"
    value: Any


class Context(Term):
    """Where a request states a value: `after` some words, in some `form`."""

    after: str = ""
    form: Literal["word", "code", "digits", "number", "email", "text"] = "word"
    skip: int = Field(default=0, ge=0, le=3, exclude_if=lambda words: not words)  # words in between
    prefix: str = unless_used("")  # of the value itself, as in "ORD-"
    length: int | None = unless_used(None)
    topic: str = unless_used(
        ""
    )  # lower-case text without which the request is about something else
    before: str = unless_used("")  # what ends a "text"; by default, the end of the line


class Choice(Term):
    """What an answer may be: one of `among`, an object with `fields`, or a list of `many` such."""

    among: "Source | None" = unless_used(None)
    fields: dict[str, "Choice"] = unless_used({})
    many: bool = unless_used(False)
    text: bool = unless_used(False)  # free text, as against any JSON value
    question: str = unless_used("")


class Slot(Term):
    """A value given at run time; `default` serves when none is. A secret has no default.

    One that is not given is read from the request by its `contexts`, or else, with `ask`, asked for
    when a step needs it.
    """

    kind: Literal["slot"] = "slot"
    name: str
    type: Literal["string", "json", "either"] = "string"  # how command-line text is read
    default: Any = None
    secret: bool = False
    chosen_from: str | None = None  # an action whose result offered the value, at no fixed place
    contexts: tuple[Context, ...] = unless_used(())
    ask: Choice | None = unless_used(None)


class Request(Term):
    """The text of the run's request."""

    kind: Literal["request"] = "request"


class Now(Term):
    """The time at which the run began, as ISO text."""

    kind: Literal["now"] = "now"


class Output(Term):
    """The value at `path` in the result of `action`.

    A JSON string on the way is decoded, and other text counts as its `key: value` lines.
    """

    kind: Literal["output"] = "output"
    action: str
    path: Steps = ()


class Item(Term):
    """The value at `path` in the current element of the enclosing loop, `Each` or `Pick`."""

    kind: Literal["item"] = "item"
    path: Steps = ()


class Paired(Term):
    """The value at `path` in the result that the loop `action` got for the current element."""

    kind: Literal["paired"] = "paired"
    action: str
    path: Steps = ()


class Reply(Term):
    """The value at `path` in the result of the call that `until` or `expect` is judging."""

    kind: Literal["reply"] = "reply"
    path: Steps = ()


class Each(Term):
    """A list with one `make` per element of `over` that meets `where`."""

    kind: Literal["each"] = "each"
    over: "Source"
    make: "Source"
    where: "Condition | None" = unless_used(None)


class Pick(Term):
    """`make` of the one element that meets `where`, or of the one with the `least` or `most`."""

    kind: Literal["pick"] = "pick"
    over: "Source"
    make: "Source" = Item()
    where: "Condition | None" = unless_used(None)
    least: "Source | None" = unless_used(None)
    most: "Source | None" = unless_used(None)


class Gather(Term):
    """The distinct values at `path` in `of`, where a null in the path stands for every element."""

    kind: Literal["gather"] = "gather"
    of: "Source"
    path: tuple[str | None, ...]


class Omit(Term):
    """As a case of a parameter's or a field's `Switch`: leave it out."""

    kind: Literal["omit"] = "omit"


class Case(Term):
    when: "Condition"
    then: "Source"


class Switch(Term):
    """The value of the first of `cases` that holds."""

    kind: Literal["switch"] = "switch"
    cases: tuple[Case, ...] = Field(min_length=1)


class Record(Term):
    kind: Literal["record"] = "record"
    fields: dict[str, "Source"]


class Array(Term):
    kind: Literal["array"] = "array"
    items: tuple["Source", ...]


class Json(Term):
    """A value encoded as one JSON string."""

    kind: Literal["json"] = "json"
    of: "Source"


class Join(Term):
    """Text made of `parts`."""

    kind: Literal["join"] = "join"
    parts: tuple["Source", ...]


class Excerpt(Term):
    """The word that comes `after` some words in a text result."""

    kind: Literal["excerpt"] = "excerpt"
    of: Output
    after: str


class Apply(Term):
    """One of `bpop.plan.functions`, applied to the values `of` some sources."""

    kind: Literal["apply"] = "apply"
    function: str
    of: tuple["Source", ...]


class First(Term):
    """The first of these that exists: its step ran, and its field or its element is there."""

    kind: Literal["first"] = "first"
    of: tuple["Source", ...] = Field(min_length=1)


class Agreed(Term):
    """Sources that the logs cannot tell apart. Where they differ, nothing is known."""

    kind: Literal["agreed"] = "agreed"
    of: tuple["Source", ...] = Field(min_length=1)


class Test(Term):
    """Like `Apply`, for a function that says yes or no."""

    __test__ = False  # for pytest, which would take it for a class of tests
    kind: Literal["test"] = "test"
    function: str
    of: tuple["Source", ...]


class Equal(Term):
    kind: Literal["equal"] = "equal"
    left: "Source"
    right: "Source"


class Less(Term):
    """Of two numbers, or two ISO dates."""

    kind: Literal["less"] = "less"
    left: "Source"
    right: "Source"


class Among(Term):
    """True of `values`, and false of `others`. Of a value in neither, nothing is known."""

    kind: Literal["among"] = "among"
    of: "Source"
    values: tuple[Any, ...]
    others: tuple[Any, ...] = ()


class Contains(Term):
    """An element of a list, a key of an object, or whole words of a text in any letter case."""

    kind: Literal["contains"] = "contains"
    whole: "Source"
    part: "Source"


class Empty(Term):
    kind: Literal["empty"] = "empty"
    of: "Source"


class Exists(Term):
    """Whether its step ran, and its field or its element is there and not null."""

    kind: Literal["exists"] = "exists"
    of: "Source"


class Ran(Term):
    """Whether `action` made a call, as against being skipped."""

    kind: Literal["ran"] = "ran"
    action: str


class Given(Term):
    """Whether a slot has a value without being asked for."""

    kind: Literal["given"] = "given"
    of: Slot


class Not(Term):
    kind: Literal["not"] = "not"
    of: "Condition"


class And(Term):
    kind: Literal["and"] = "and"
    of: tuple["Condition", ...] = Field(min_length=1)


class Or(Term):
    kind: Literal["or"] = "or"
    of: tuple["Condition", ...] = Field(min_length=1)


class Agree(Term):
    """Rules that the logs cannot tell apart. Where they differ, nothing is known."""

    kind: Literal["agree"] = "agree"
    of: tuple["Condition", ...] = Field(min_length=1)


Source = Annotated[
    Constant
    | Slot
    | Request
    | Output
    | Item
    | Paired
    | Reply
    | Each
    | Pick
    | Gather
    | Switch
    | Omit
    | Record
    | Array
    | Json
    | Join
    | Excerpt
    | Now
    | Apply
    | First
    | Agreed,
    Field(discriminator="kind"),
]
Condition = Annotated[
    Equal | Less | Among | Contains | Empty | Ran | Given | Not | And | Or | Agree | Test | Exists,
    Field(discriminator="kind"),
]
_CONDITIONS = frozenset(get_args(get_args(Condition)[0]))
Inputs = dict[str, Source]
AnyTerm = TypeVar("AnyTerm", bound=Term)


class Loop(Term):
    """The steps whose loops name one `body` are made element by element. With none, a step's
    calls are all made at once."""

    over: Source
    where: Condition | None = unless_used(None)
    body: str = unless_used("")
    most: int | None = unless_used(None)  # elements; at more, the run hands back


class Pages(Term):
    """How a read is repeated until its list ends: `by` a cursor in the reply, or by counting.

    It ends where `last` holds of the pages so far. With no `last`, it ends where there is no
    cursor or, by counting, at a page that is empty or shorter than `size`.
    """

    parameter: str
    by: Reply | Literal["offset", "number"]
    within: str = unless_used("")  # the object or the URL that holds `parameter`, if one does
    items: Steps = unless_used(())  # where a reply holds its list
    start: int = unless_used(0)  # what the count is if the first call does not pass it
    size: int = unless_used(0)
    last: Condition | None = unless_used(None)


class Until(Term):
    condition: Condition
    seconds: float = Field(default=600, gt=0, le=7 * 86_400)  # then the run hands back


class Rule(Term):
    """How a step decides. `bpop.plan.steps` says what each part does."""

    when: Condition | None = unless_used(None)
    for_each: Loop | None = unless_used(None)
    until: Until | None = unless_used(None)
    expect: Condition | None = unless_used(None)
    ends: bool = unless_used(False)
    after: tuple[str, ...] = unless_used(())  # steps that could make stale what this one reads
    requires: Condition | None = unless_used(None)  # of a step that is due, or the run hands back
    types: dict[str, str] = unless_used({})  # by parameter; at another, the run hands back
    sizes: dict[str, tuple[float, float]] = unless_used({})  # likewise a number's or a length's
    pages: Pages | None = unless_used(None)
    not_found: tuple[str, ...] = unless_used(
        ()
    )  # the words of errors that count as the result null
    exit_codes: tuple[int, ...] = unless_used(())  # beside 0, those that are answers


class Hole(Term):
    """What may stand at one place in a wording."""

    kind: Literal["number", "time", "date", "duration", "email", "code", "quote", "line", "words"]
    among: tuple[str, ...] = unless_used(())  # if given, nothing else may
    many: bool = unless_used(False)  # a list, as in "a, b and c"
    shapes: tuple[str, ...] = unless_used(())  # of a code, as in "ORD-*"
    words: int = Field(default=1, ge=1, le=10_000, exclude_if=lambda most: most == 1)
    allows: tuple[str, ...] = unless_used(())  # the function words that logged values had
    case: Literal["", "lower", "upper", "title"] = unless_used("")  # of all logged values


class Wording(Term):
    """A request as the logs have it, with `{name}` for each hole. A hole fills the slot of its
    name, or has no effect if there is none."""

    text: str = Field(max_length=20_000)
    holes: dict[str, Hole] = unless_used({})


def is_condition(term: Term) -> bool:
    return type(term) in _CONDITIONS


def applying(function: str, *of: Source) -> Any:
    return (Test if function in TESTS else Apply)(function=function, of=of)


def children(term: Term) -> Iterator[Term]:
    for value in () if isinstance(term, Constant) else vars(term).values():
        if isinstance(value, Term):
            yield value
        elif isinstance(value, tuple | dict):
            parts = value.values() if isinstance(value, dict) else value
            yield from (part for part in parts if isinstance(part, Term))


def walk(source: Term) -> Iterator[Any]:
    """`source` and every term inside it."""
    yield source
    for child in children(source):
        yield from walk(child)


def transform(term: AnyTerm, change: Callable[[Any], Any]) -> AnyTerm:
    """`term` with `change` applied to every term in it, from the inside out."""

    def visit(value: Any) -> Any:
        if isinstance(value, Term):
            return transform(value, change)
        if isinstance(value, dict):
            return {name: visit(part) for name, part in value.items()}
        return tuple(map(visit, value)) if isinstance(value, tuple) else value

    if next(children(term), None) is not None:
        term = term.model_copy(update={name: visit(value) for name, value in vars(term).items()})
    changed: AnyTerm = change(term)
    return changed


def steps_read(*terms: Term | None) -> list[str]:
    """The steps that must be over before `terms` can be evaluated."""
    names: list[str | None] = []
    for node in (node for term in terms if term for node in walk(term)):
        if isinstance(node, Output | Paired | Ran):
            names.append(node.action)
        elif isinstance(node, Slot):
            names.append(node.chosen_from)
        elif isinstance(node, Rule):
            names += node.after
    return list(dict.fromkeys(filter(None, names)))


def reads_element(term: Term) -> bool:
    """Whether it reads the element of the loop around it. An `Each` or a `Pick` has its own."""
    if isinstance(term, Each | Pick):
        return reads_element(term.over)
    return isinstance(term, Item | Paired) or any(map(reads_element, children(term)))


def all_of(*conditions: Condition | None) -> Condition | None:
    """Their conjunction, flat and without repeats; None, which always holds, of none."""
    parts: list[Condition] = []
    for condition in filter(None, conditions):
        inner = condition.of if isinstance(condition, And) else (condition,)
        parts += [part for part in inner if part not in parts]
    return And(of=tuple(parts)) if len(parts) > 1 else next(iter(parts), None)


def negated(condition: Condition) -> Condition:
    if isinstance(condition, Among) and condition.others:
        return Among(of=condition.of, values=condition.others, others=condition.values)
    if isinstance(condition, Agree):
        return Agree(of=tuple(map(negated, condition.of)))
    return condition.of if isinstance(condition, Not) else Not(of=condition)
