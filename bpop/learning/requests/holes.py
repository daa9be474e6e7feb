"""The values that a procedure's requests state, under one name in all of its templates."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from bpop.learning.conventions.forms import UNNAMED
from bpop.learning.requests.contexts import contexts_of
from bpop.learning.requests.marks import Role
from bpop.learning.requests.templates import MAX_SAMPLED, Template, with_shared_holes
from bpop.learning.search.score import stems
from bpop.plan import terms as t
from bpop.plan.dates import is_moment
from bpop.plan.functions import COMPARATIVES, words_in
from bpop.plan.reading import typed
from bpop.plan.values import is_code, parts_of
from bpop.plan.wordings import KINDS, split_list
from bpop.privacy.sensitive import is_person

_PLURAL = re.compile(r"\b(?:every|each)(?: \w+){1,2}|\b\w{2,}[^\Wisu]s\b")
_NAMES = {"quote": "text", "line": "text", "secret": "password"}


@dataclass(eq=False)
class Value:
    """One thing that requests state, such as whose e-mail is meant."""

    family: str
    places: list[tuple[Template, int]] = field(default_factory=list)
    texts: dict[str, str] = field(default_factory=dict)  # by request
    roles: Counter[Role] = field(default_factory=Counter)
    name: str = ""

    def add(self, template: Template, hole: int) -> None:
        self.places.append((template, hole))
        if self.family == "line":  # a value that also stands in a sentence must end by itself
            self.family = template.kind(hole)
        self.texts = template.values(hole) | self.texts
        self.roles += template.roles(hole)
        self.name = self.name or next(iter(template.requests.values()))[hole].name

    @property
    def distinct(self) -> set[str]:
        return {words_in(text) for text in self.texts.values()}

    @property
    def surroundings(self) -> set[tuple[str, ...]]:
        return {template.around(at, at + 1) for template, at in self.places} - {()}

    @property
    def parameter(self) -> str:
        """The one that it was most often passed for, whole."""
        items = (own[at] for place, at in self.places for own in place.requests.values())
        whole = Counter(
            n for i in items for (tool, n), weight in i.roles.items() if tool and weight > 1
        )
        return max(whole, key=lambda name: (not name.startswith(UNNAMED), whole[name]), default="")

    @property
    def many(self) -> bool:
        return any(own[at].many for place, at in self.places for own in place.requests.values())

    def parts(self, text: str) -> list[str]:
        return split_list(text) if self.many else [text]

    @property
    def kind(self) -> str:
        if self.family == "quote":
            return "quote"
        many = self.many
        parts = {p for text in self.texts.values() for p in (split_list(text) if many else [text])}
        typed = (kind for kind, takes in KINDS.items() if all(map(takes, parts)))
        return next(typed, "line" if self.family == "line" else "words")

    @property
    def is_personal(self) -> bool:
        """Whether it names somebody or something in particular, and is no ordinary word."""
        inner = (
            text for request, text in self.texts.items() if not request.lstrip().startswith(text)
        )
        if self.family in ("choice", "option"):
            return False
        named = bool(self.roles) and any(text.istitle() for text in inner)
        return named or any(
            is_person(f) or "email" in f.lower() or f == "name" for _, f in self.roles
        )

    @property
    def is_particular(self) -> bool:
        """Whether it is an id, an address, a name or a secret, which no plan may hold."""
        kind = self.kind
        return (
            kind in ("code", "email")
            or self.family == "secret"
            or (kind in ("words", "line") and self.is_personal)
        )

    @property
    def is_firm(self) -> bool:
        """A word that never varied may be part of the wording, whatever it happens to equal."""
        if self.family == "name" and self.kind == "words":
            return len(self.distinct) > 1 or self.is_personal
        return self.family != "choice"


def values_in(template: Template) -> list[Value]:
    """Holes that always hold the same text are one value."""
    found: dict[Any, Value] = {}
    for hole in template.holes:
        texts = tuple(map(words_in, template.values(hole).values()))
        found.setdefault((template.kind(hole), texts), Value(template.kind(hole))).add(
            template, hole
        )
    return list(found.values())


def paired(known: Sequence[Value], new: Sequence[Value]) -> dict[Value, Value]:
    """For each of the `new` values, the known one that plays its part, if any does."""
    scores = [
        (_likeness(one, other) - abs(i / len(known) - j / len(new)) / 100, i, j)
        for i, one in enumerate(known)
        for j, other in enumerate(new)
    ]
    pairs: dict[Value, Value] = {}
    for score, i, j in sorted(scores, reverse=True):
        if score > 0 and new[j] not in pairs and known[i] not in pairs.values():
            pairs[new[j]] = known[i]
    return pairs


def pooled(templates: Sequence[Template]) -> list[Value]:
    values: list[Value] = []
    for template in templates:
        own = values_in(template)
        pairs = paired(values, own)
        for value in own:
            for place in value.places if value in pairs else ():
                pairs[value].add(*place)
        values += [value for value in own if value not in pairs]
    return values


class Stated:
    """What the requests of one procedure state. A log of free-form requests has no templates to
    speak of, so there only what was passed to a tool counts."""

    def __init__(self, templates: Sequence[Template]) -> None:
        self.free_form = self.is_free_form(templates)
        self.templates = list(templates) if self.free_form else with_shared_holes(templates)
        found = _by_parameter(self.templates) if self.free_form else pooled(self.templates)
        self.fixed = [v for v in found if not v.is_firm and len(v.distinct) == 1]
        self.values = dict(_named([v for v in found if v not in self.fixed]))
        self.slots = {name: _slot(name, value) for name, value in self.values.items()}

    @staticmethod
    def is_free_form(templates: Sequence[Template]) -> bool:
        """Whether most requests, of more than a few, are worded like no other."""
        recurring = sum(len(own.cases) for own in templates if len(own.cases) > 1)
        return 2 * recurring < sum(len(own.cases) for own in templates) > 10

    def slots_in(self, request: str | None) -> dict[str, Any]:
        """Their values, as a run would read them."""
        slots = (
            (slot, self.values[name].texts.get(request or "")) for name, slot in self.slots.items()
        )
        return {
            slot.name: typed(slot, split_list(text) if slot.ask and slot.ask.many else text)
            for slot, text in slots
            if text is not None
        }

    @property
    def stems(self) -> frozenset[str]:
        return stems(" ".join(w for own in self.templates if not self.free_form for w in own.words))

    @property
    def plurals(self) -> frozenset[str]:
        """The stems of what requests ask for all of, however few there were."""
        texts = (" ".join(template.keys) for template in self.templates if not self.free_form)
        return stems(" ".join(word for text in texts for word in _PLURAL.findall(text)))

    @property
    def bounds(self) -> dict[str, str]:
        """By value, the one word of comparison that stands before it in solved requests."""
        found: dict[str, str] = {}
        for name, value in self.values.items():
            words = {
                word
                for template, hole in value.places
                for case in template.cases
                if case.solved and (text := case.request or "")
                for before in [words_in(text[: template.requests[text][hole].start]).split()]
                for word in before[-2:-1] * (before[-1:] == ["than"]) or before[-1:]
            }
            found |= {name: words.pop()} if len(words) == 1 and words <= COMPARATIVES.keys() else {}
        return found


def _likeness(one: Value, other: Value) -> float:
    if one.name and one.name == other.name:
        return 9.0
    both = sum(one.roles[role] * other.roles[role] for role in other.roles)
    cosine = both / (math.hypot(*one.roles.values()) * math.hypot(*other.roles.values()) or 1)
    shared = bool(one.distinct & other.distinct or one.surroundings & other.surroundings)
    if "option" in (one.family, other.family):
        return float(one.distinct == other.distinct)
    if one.name or other.name:  # a line of a form, against another label or a part of a sentence
        kinds = {own.kind.replace("line", "words") for own in (one, other)}
        dated = kinds == {"date"} and not (one.name and other.name)
        return (cosine + shared + dated / 10) * (len(kinds) == 1)
    if one.family != other.family:
        textual = {one.family, other.family} <= {"name", "quote", "choice"}
        return cosine + shared if textual and (shared or cosine > 0.5) else 0.0
    typed = one.family not in ("name", "choice") or one.kind == other.kind == "code"
    return 8 * cosine + shared / 2 + typed / 10


def _by_parameter(templates: Sequence[Template]) -> list[Value]:
    found: dict[str, Value] = {}
    for template in templates:
        own = [(value.parameter, value) for value in values_in(template)]
        for name, value in own:
            if name and not value.many and [other for other, _ in own].count(name) == 1:
                found.setdefault(name, Value(value.family)).add(*value.places[0])
    return [value for value in found.values() if len(value.texts) > 1]


def _named(values: Sequence[Value]) -> Iterator[tuple[str, Value]]:
    taken: set[str] = set()
    for value in values:
        least = min(len(value.texts), MAX_SAMPLED) / 2  # a field may have had its value by chance
        usual = (role for role, count in value.roles.most_common() if count >= least)
        field = next((name for tool, name in usual if not tool), "")
        plain = _NAMES.get(value.family, value.kind if value.kind != "words" else value.family)
        if value.family == "option":
            plain = "_".join(min(value.distinct).replace("n t ", "nt ").split()[:4])
        timely = value.kind in ("date", "time", "duration")
        verbatim = not timely or all(map(is_moment, value.texts.values()))
        stem = value.name or (verbatim and (value.parameter or field)) or plain
        stem = re.sub(r"[^\w.-]+", "_", stem)
        name = next(
            own for n in count(1) if (own := stem + (f"_{n}" if n > 1 else "")) not in taken
        )
        taken.add(name)
        yield name, value


def _slot(name: str, value: Value) -> t.Slot:
    """A number is kept as text if it was ever passed as text, since 2.50 may be a version."""
    if value.family == "secret":
        return t.Slot(name=name, secret=True)
    many, kind = value.many, value.kind
    passed = (
        (value.texts[case.request or ""], part)
        for template, _ in value.places
        for case in template.cases[:20]
        for call in case.calls
        for _, part in parts_of(dict(call.params or {}))
        if isinstance(part, str)
    )
    as_text = kind != "number" or any(map(is_code, value.texts.values()))
    as_text = as_text or any(
        text == part or ("." in text and text in part) for text, part in passed
    )
    return t.Slot(
        name=name,
        type="string" if as_text and not many else "json",
        contexts=contexts_of(value.texts, kind, many=many),
        ask=t.Choice(text=as_text, many=many),
    )
