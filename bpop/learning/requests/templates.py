"""Which requests are worded alike? Those that differ only in values, or just in a few words."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from functools import cached_property
from itertools import chain, product
from typing import Any

from bpop.learning.cases import Case, Corpus
from bpop.learning.requests.marks import MAX_TOKENS, Item, Marker, Role
from bpop.plan.functions import COMPARATIVES, has_word, words_in
from bpop.plan.wordings import FUNCTION_WORDS, QUOTE, split_list, tokens_of

MAX_ALIGNED = 600  # templates, the commonest, which are compared in pairs
MAX_SAMPLED = 50  # requests of one template, whose roles are counted
MAX_DIFFERENCE = 5  # words in one place
SHARED = 0.6  # of their words, that two templates must have in common

_FAMILIES = {"time": "number", "code": "name", "words": "name"}


def family(kind: str) -> str:
    """Values of one family may fill the same hole."""
    return _FAMILIES.get(kind, kind)


@dataclass(eq=False)
class Template:
    """Requests with their items aligned. Where they differ in words, the kind is "choice"."""

    keys: tuple[str, ...]
    requests: dict[str, list[Item]]
    cases: list[Case]
    written: set[str]  # the tools that its successful runs wrote with
    tried: set[str]  # those, and the ones that its other runs commonly tried
    arguments: dict[Role, Counter[Any]]  # of their writes: each plain word, by its cases

    @cached_property
    def holes(self) -> list[int]:
        return [at for at, key in enumerate(self.keys) if len(key) > 2 and key[0] == "{"]

    @cached_property
    def words(self) -> set[str]:
        return {key for at, key in enumerate(self.keys) if at not in self.holes and key != QUOTE}

    @cached_property
    def plain_keys(self) -> tuple[str, ...]:
        """With the word itself for a hole that several requests fill with one ordinary word."""
        keys = list(self.keys)
        for hole in self.holes if len(self.requests) > 1 else ():
            word, *others = {*self.values(hole).values()}
            if not others and word.isalpha() and word.islower():
                keys[hole] = word
        return tuple(keys)

    def differs_in_number(self, other: "Template") -> bool:
        """Whether one asks for a thing and the other for several."""
        ours, theirs = self.words - other.words, other.words - self.words
        return any(f"{a}s" == b or a == f"{b}s" for a, b in product(ours, theirs) if len(a + b) > 6)

    def conflicts_with(self, other: "Template") -> bool:
        """Whether they differ in number, or each writes its own word for one parameter, as
        `status="won"` or `"lost"`."""
        return self.differs_in_number(other) or any(
            self._differs_in(role, other) for role in self.arguments.keys() & other.arguments.keys()
        )

    def _differs_in(self, role: Role, other: "Template") -> bool:
        words = [*self.arguments[role], *other.arguments[role]]
        if len(words) != 2 or len({*words} - {None}) != 2:
            return False
        # Either the requests do not state it, or so many state the same that it is no accident.
        sides = zip((self, other), words, strict=True)
        stating = [sum(has_word(text, word) for text in own.requests) for own, word in sides]
        everywhere = sum(stating) == len(self.requests) + len(other.requests)
        return 0 in stating or (everywhere and min(stating) > 1)

    def around(self, start: int, end: int) -> tuple[str, ...]:
        """The three keys before a stretch, and the one after. Nothing, if it comes too early."""
        return (*self.keys[start - 3 : start], *self.keys[end : end + 1]) if start >= 3 else ()

    def kind(self, hole: int) -> str:
        return self.keys[hole][1:-1]

    def values(self, hole: int) -> dict[str, str]:
        """By request."""
        return {text: text[own[hole].start : own[hole].end] for text, own in self.requests.items()}

    def roles(self, hole: int) -> Counter[Role]:
        return sum(
            (own[hole].roles for own in list(self.requests.values())[:MAX_SAMPLED]), Counter()
        )


class Requests:
    """The requests of a log, each marked with the values that it and all the others show."""

    def __init__(self, corpus: Corpus) -> None:
        self._corpus = corpus
        by_request: dict[str, list[Case]] = defaultdict(list)
        for case in (case for case in corpus.cases if case.request):
            by_request[case.request or ""].append(case)
        self._markers = {text: Marker(own, corpus.redact) for text, own in by_request.items()}
        self._items = {text: marker.items() for text, marker in self._markers.items()}
        if vocabulary := set(self._vocabulary(self.templates(corpus.cases))):
            self._items = {text: marker.items(vocabulary) for text, marker in self._markers.items()}

    def templates(self, cases: Sequence[Case], *, together: bool = False) -> list[Template]:
        """The commonest first. `together` says that the cases are all of one procedure."""
        found: dict[tuple[str, ...], Template] = {}
        for case in (case for case in cases if case.request):
            text, reads = case.request or "", self._corpus.effects.only_reads
            items = self._items[text]
            keys = tuple(f"{{{family(item.kind)}}}" if item.kind else item.key for item in items)
            own = found.setdefault(keys, Template(keys, {}, [], set(), set(), defaultdict(Counter)))
            own.requests[text] = items
            own.cases.append(case)
            for call in (call for call in case.calls if not reads(call.action)):
                own.written.add(call.action)
                for name, value in (call.params or {}).items():
                    plain = isinstance(value, str) and re.fullmatch(r"[^\W\d]+( [^\W\d]+)?", value)
                    own.arguments[call.action, name][words_in(value) if plain else None] += 1
            tries = self._corpus.attempts[text]
            own.tried |= own.written | {
                tool for tool in tries if 3 * tries[tool] > max(tries.values())
            }
        ranked = sorted(found.values(), key=lambda template: -len(template.cases))
        merged: list[Template] = []
        for template in ranked[:MAX_ALIGNED]:
            general = (
                (at, self._merged(other, template, together)) for at, other in enumerate(merged)
            )
            at, both = next(((at, own) for at, own in general if own), (len(merged), template))
            merged[at : at + 1] = [both]
        return sorted([*merged, *ranked[MAX_ALIGNED:]], key=lambda template: -len(template.cases))

    def _vocabulary(self, templates: Sequence[Template]) -> Iterator[str]:
        """The values of names that vary. They are names wherever else they stand."""
        for template in templates:
            for hole in (hole for hole in template.holes if template.kind(hole) == "name"):
                texts = template.values(hole).items()
                parts = (
                    split_list(v) if template.requests[r][hole].many else [v] for r, v in texts
                )
                values = {words_in(part) for part in chain.from_iterable(parts)}
                if len(values) > 1:
                    yield from (value for value in values if not any(map(str.isdigit, value)))

    def _merged(self, one: Template, other: Template, together: bool) -> Template | None:
        """One template for both, if they differ only in short stretches, each for each."""
        shared, longest = len(one.words & other.words), max(len(one.words), len(other.words))
        if shared < SHARED * longest - 1 or not shared or len(one.keys) >= MAX_TOKENS // 4:
            return None
        blocks, keys, worded = [], list[str](), 0
        for change, a, b, c, d in _aligned(one.keys, other.keys):
            if change == "equal":
                blocks += [((at, at + 1), (c + at - a, c + at - a + 1)) for at in range(a, b)]
                keys += one.keys[a:b]
            elif key := _joint_key(*_stretches(one, slice(a, b), other, slice(c, d))) or (
                together and _joint_key(one.plain_keys[a:b], other.plain_keys[c:d])
            ):
                blocks.append(((a, b), (c, d)))
                keys.append(key)
                worded += (key == "{choice}") * (max(b - a, d - c))
            else:
                return None
        apart = one.tried and other.tried and not one.tried & other.tried
        # Where they differ in one place only, that phrase stands for what each of them writes.
        tabled = together and keys.count("{choice}") == 1
        torn = one.differs_in_number(other) if tabled else one.conflicts_with(other)
        if worded and (apart or torn or worded > (1 - SHARED) * len(keys)):
            return None
        requests = {
            text: [
                self._spanning(text, items[slice(*block[side])], key)
                for block, key in zip(blocks, keys, strict=True)
            ]
            for side, template in enumerate((one, other))
            for text, items in template.requests.items()
        }
        cases = [*one.cases, *other.cases]
        roles = dict.fromkeys([*one.arguments, *other.arguments])
        arguments = {
            r: one.arguments.get(r, Counter()) + other.arguments.get(r, Counter()) for r in roles
        }
        tools = one.written | other.written, one.tried | other.tried
        return Template(tuple(keys), requests, cases, *tools, arguments)

    def _spanning(self, text: str, items: list[Item], key: str) -> Item:
        if len(items) == 1 and (items[0].kind or items[0].key == key):
            return items[0]
        start, end = items[0].start, items[-1].end
        return Item("{words}", start, end, self._markers[text].roles(text[start:end]))


def _aligned(ones: Sequence[str], others: Sequence[str]) -> list[tuple[str, int, int, int, int]]:
    """The opcodes of `difflib`. A first and a last name together may stand for a whole one."""
    found: list[tuple[str, int, int, int, int]] = []
    for change, a, b, c, d in SequenceMatcher(None, ones, others, False).get_opcodes():
        extra = [*ones[a:b], *others[c:d]] == ["{name}"]
        if extra and found and found[-1][0] == "equal" and ones[a - 1] == "{name}":
            _, start, _, other_start, _ = found.pop()
            found += [("equal", start, a - 1, other_start, c - 1), ("replace", a - 1, b, c - 1, d)]
        elif found and found[-1][0] == "extra" and change == "equal" and ones[a] == "{name}":
            _, start, _, other_start, _ = found.pop()
            found += [("replace", start, a + 1, other_start, c + 1), ("equal", a + 1, b, c + 1, d)]
        else:
            found.append(("extra" if extra else change, a, b, c, d))
    return found


def _stretches(one: Template, ours: slice, other: Template, theirs: slice) -> list[Sequence[str]]:
    """Their keys. Opposite a name that always held a number, as a street's does, one is a word."""
    sides = (one, ours), (other, theirs)
    numbered = any(
        own.keys[part] == ("{name}",)
        and all(re.search(r"\d.* | \d", text) for text in own.values(part.start).values())
        for own, part in sides
    )
    return [
        [k for k in own.keys[part] if not (numbered and k == "{number}")] for own, part in sides
    ]


def _joint_key(ones: Sequence[str], others: Sequence[str]) -> str:
    """The hole that two different stretches could both fill, if any."""
    if not (0 < len(ones) <= MAX_DIFFERENCE and 0 < len(others) <= MAX_DIFFERENCE):
        return ""
    kinds = {key for key in chain(ones, others) if len(key) > 2 and key[0] == "{"}
    words = {*ones, *others} - kinds
    if QUOTE in words or not kinds <= {"{name}", "{choice}", "{number}"}:
        return ""
    if kinds == {"{name}", "{number}"} and not words:
        return "{name}"
    if "{number}" in kinds:
        return ""
    if "{name}" in kinds:
        whole = ("{name}",) in (tuple(ones), tuple(others))
        return "{name}" if whole and not words & (FUNCTION_WORDS - {"and", "in", "on"}) else ""
    compares = words <= COMPARATIVES.keys()
    return (
        "{choice}" if compares or not words & {"not", "no", "never", "'t", "if", "unless"} else ""
    )


def with_shared_holes(templates: Sequence[Template]) -> list[Template]:
    """A phrase that is a choice in one template is one in the others too, and a word that stands
    just where they have a name is a name."""
    holes = [(template, hole) for template in templates for hole in template.holes]
    places = {own.around(at, at + 1) for own, at in holes if own.kind(at) == "name"} - {()}
    choices = {
        tuple(token.key for token in tokens_of(text))
        for template, hole in holes
        for text in template.values(hole).values()
        if template.kind(hole) == "choice" and len(words_in(text)) > 3
    }
    found = []
    for template in templates:
        for phrase in sorted(choices, key=lambda own: (-len(own), own)):
            starts = range(len(template.keys))
            start = next((n for n in starts if template.keys[n : n + len(phrase)] == phrase), None)
            if start is not None:
                template = _with_hole(template, start, start + len(phrase), "choice")
        for at, key in enumerate(template.keys):
            if (
                key.isalpha()
                and key not in FUNCTION_WORDS
                and template.around(at, at + 1) in places
            ):
                template = _with_hole(template, at, at + 1, "name")
        found.append(template)
    return [_with_option(template, found) for template in found]


def _with_option(template: Template, others: Sequence[Template]) -> Template:
    """Words that another template does without are an option, such as "Don't notify them"."""
    keys = template.keys
    for shorter in (own.keys for own in others if len(own.cases) > 1 < len(template.cases)):
        start = next(
            (at for at, key in enumerate(shorter) if keys[at : at + 1] != (key,)), len(shorter)
        )
        end = start + len(keys) - len(shorter)
        plain = template.words.issuperset(keys[start:end])
        if (
            1 < end - start < len(shorter) + MAX_DIFFERENCE
            and plain
            and keys[end:] == shorter[start:]
        ):
            return _with_hole(template, start, end, "option")
    return template


def _with_hole(template: Template, start: int, end: int, kind: str) -> Template:
    requests = {
        text: [*own[:start], Item("{words}", own[start].start, own[end - 1].end), *own[end:]]
        for text, own in template.requests.items()
    }
    keys = (*template.keys[:start], f"{{{kind}}}", *template.keys[end:])
    return replace(template, keys=keys, requests=requests)
