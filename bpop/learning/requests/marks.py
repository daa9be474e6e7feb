"""Which spans of a request are values?

A span is one if it is a quotation, a `name: value` line, a date, time, duration, number, address or
code, or a secret; if a successful run passed it to a tool, or a result states it, in any letter
case; or if it is a value in other requests.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bpop.learning.cases import Case
from bpop.learning.search.prose import PROSE
from bpop.plan.functions import words_in
from bpop.plan.values import is_code, name_of, parts_of
from bpop.plan.wordings import (
    BREAK,
    FUNCTION_WORDS,
    KINDS,
    LONGEST_PHRASE,
    QUOTE,
    Request,
    essential,
)
from bpop.privacy.redact import MASK, Redactor
from bpop.traces.model import Call

MAX_TOKENS = 1_000  # of a request that are looked at; a longer one has no wording
MAX_RUNS = 20  # of one request

_LINE = re.compile(r"^[ \t]*([^\W\d][\w -]{0,40}):[ \t]+(\S[^\n]*?)[ \t]*$", re.MULTILINE)
_TIMELY = re.compile(
    r"\d|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|noon|midday|fortnight|week|month|year"
    r"|hour|minute|second|tomorrow)|days?\b"
)
_SMALL_WORDS = FUNCTION_WORDS | {"a", "an", "the", "of", "i", "'s"}

Role = tuple[str, str]  # a tool and its parameter, or "" and a field of a result


@dataclass(frozen=True)
class Item:
    """A word of a request, or a value."""

    key: str  # the word, or the kind of value in braces
    start: int  # in characters
    end: int
    roles: Counter[Role] = field(default_factory=Counter)  # where the value was seen in calls
    name: str = ""  # if the request names it
    many: bool = False

    @property
    def kind(self) -> str:
        return self.key[1:-1] if len(self.key) > 2 and self.key[0] == "{" else ""


class Marker:
    """Marks one request. What its runs passed and read is gathered once, for any vocabulary."""

    def __init__(self, cases: Sequence[Case], redact: Redactor) -> None:
        self.text = text = cases[0].request or ""
        self._request, self._redact = Request(text), redact
        self._words = f" {words_in(text)} "
        self._passed: dict[str, set[Role]] = {}  # by the words of a whole value
        self._within: set[tuple[str, Role]] = set()
        self._shown: set[str] = set()  # the values that successful runs passed or read
        self._broken: set[str] = set()  # those that had punctuation in them
        runs = [run for case in cases for run in (*case.runs, *case.failures)]
        for run in list({id(run): run for run in runs}.values())[:MAX_RUNS]:
            for call in run.calls:
                self._note(call.action, dict(call.params or {}), run.status == "success")
                self._note("", call.result if run.status == "success" else None, True)
            self._follow(run.calls if run.status == "success" else ())
        self._typed = list(self._typed_spans())

    def items(self, vocabulary: Collection[str] = ()) -> list[Item]:
        tokens, keys = self._request.tokens, self._request.keys[:MAX_TOKENS]
        spans = {start: (end, kind, name) for start, end, kind, name in self._typed}
        firm = {
            at
            for at, (end, kind, _) in spans.items()
            if kind not in ("number", "code")
            for at in range(at, end)
        }
        is_form = any(kind == "line" for _, kind, _ in spans.values())
        at = 0
        while at < len(keys) and not is_form:
            end = self._phrase_end(at, firm, vocabulary)
            if end and not (at in spans and end == at + 1):
                spans = {start: own for start, own in spans.items() if not at <= start < end}
                spans[at] = end, "words", ""
            at = end or at + 1
        inside = {at for start, (end, *_) in spans.items() for at in range(start + 1, end)}
        places = [at for at in range(len(keys)) if at not in inside]
        items = []
        for at in (
            places[n]
            for n in essential([f"{{{spans[p][1]}}}" if p in spans else keys[p] for p in places])
        ):
            end, kind, name = spans.get(at, (at + 1, "", ""))
            start, stop = tokens[at].start, tokens[end - 1].end
            if kind == "quote":
                start, stop = tokens[at - 1].end, tokens[end].start
            roles = self.roles(self.text[start:stop]) if kind else Counter()
            items.append(Item(f"{{{kind}}}" if kind else keys[at], start, stop, roles, name))
        return _with_lists(items, self.text)

    def roles(self, value: str) -> Counter[Role]:
        """Where `value` was passed or read whole, and, counting half, within an argument."""
        words = words_in(value)
        whole = Counter(dict.fromkeys(sorted(self._passed.get(words, ())), 2))
        return (
            Counter({role: 1 for text, role in sorted(self._within) if f" {words} " in text})
            | whole
        )

    def _note(self, tool: str, value: Any, successful: bool) -> None:
        for path, part in parts_of(value):
            if type(part) not in (str, int, float) or (not tool and len(str(part)) > 200):
                continue
            role, spellings = (
                (tool, name_of(path)),
                {str(part), f"{part:g}"} if isinstance(part, float) else {str(part)},
            )
            stated = [own for own in map(words_in, spellings) if own and f" {own} " in self._words]
            # A message or a branch name that opens as the request does is no value of it.
            if PROSE.search(role[1]) or str(part).casefold() not in self.text.casefold():
                stated = [own for own in stated if " " not in own or self._words.find(f" {own} ")]
            for words in stated:
                self._passed.setdefault(words, set()).add(role)
                self._broken |= {words} if re.search(r"[.,;:!?\n]", str(part)) else set()
                # Results hold many ordinary words, so there it takes a name or a phrase.
                if successful and (
                    tool or " " in words or (str(part).istitle() and f" {part}" in self.text)
                ):
                    self._shown.add(words)
            if tool and not stated:
                self._within.add((f" {words_in(str(part))} ", role))

    def _follow(self, calls: Sequence[Call]) -> None:
        """A value that is looked up also plays the part of the ids that the lookup gives.

        That tells the two apart in "Close A as a duplicate of B" and "Keep B and close A".
        """
        origins: dict[str, set[str]] = defaultdict(set)
        for call in calls:
            passed = [(name_of(path), own) for path, own in parts_of(dict(call.params or {}))]
            for name, value in passed:
                words = origins.get(value, ()) if isinstance(value, str) else ()
                self._within |= {(own, (call.action, name)) for own in words if len(words) == 1}
            stated = {f" {words_in(own)} " for _, own in passed if isinstance(own, str)}
            stated = {own for own in stated if own.strip() and own in self._words}
            for code in (own for _, own in parts_of(call.result) if stated and is_code(own)):
                origins[code] |= stated

    def _phrase_end(self, at: int, firm: Collection[int], vocabulary: Collection[str]) -> int:
        """Of the longest known value that starts at `at`, if any."""
        tokens, keys, best = self._request.tokens, self._request.keys, 0
        if not words_in(keys[at]):
            return 0
        for end in range(at + 1, min(at + 3 * LONGEST_PHRASE, len(keys)) + 1):
            if (end - 1 in firm and end - at <= LONGEST_PHRASE) or keys[end - 1] == QUOTE:
                break
            words = words_in(self.text[tokens[at].start : tokens[end - 1].end])
            known = words in self._shown or words in vocabulary
            known = known and (BREAK not in keys[at:end] or words in self._broken)
            # A message that repeats most of the request is built from the values within it.
            inner = (own for own in self._shown if own != words and f" {own} " in f" {words} ")
            known = known and not (2 * len(words) > len(self._words) and any(inner))
            if known and words_in(keys[end - 1]) and not _SMALL_WORDS.issuperset(keys[at:end]):
                best = end
        return best

    def _typed_spans(self) -> Iterator[tuple[int, int, str, str]]:
        """Each one's first token, the one after its last, its kind, and any name."""
        text, tokens, keys = self.text, self._request.tokens, self._request.keys[:MAX_TOKENS]
        lines = list(_LINE.finditer(text))
        is_form = len(lines) == len(text.strip().splitlines()) and (
            len(lines) > 1 or "_" in text.partition(":")[0]
        )
        fields = {found.start(2): found for found in lines if is_form}
        masked, at = self._redact(text), 0
        while at < len(keys):
            start, end, kind, name = tokens[at].start, at + 1, "", ""
            opens = at and keys[at - 1] == QUOTE and keys[: at - 1].count(QUOTE) % 2 == 0
            if start in fields:
                end = next(
                    (n for n in range(at, len(keys)) if tokens[n].start >= fields[start].end(2)),
                    len(keys),
                )
                kind, name = "line", fields[start][1].strip()
            elif opens and keys[at] != QUOTE and QUOTE in keys[at:]:
                end, kind = keys.index(QUOTE, at), "quote"
            elif (
                masked != text
                and keys[at] != BREAK
                and (word := text[start:].split()[0].rstrip(".,;"))
                and MASK in self._redact(word)
            ):
                end = next(
                    (n for n in range(at, len(keys)) if tokens[n].start >= start + len(word)),
                    len(keys),
                )
                kind = "secret"
            elif not fields:
                end, kind = self._longest_typed(at)
            if kind:
                yield at, end, kind, name
            at = end

    def _longest_typed(self, at: int) -> tuple[int, str]:
        """In "in 3 weeks" or "a 2 hour call", the value begins at the number."""
        tokens, keys = self._request.tokens, self._request.keys
        leading = keys[at] in ("in", "the", BREAK) or (
            keys[at] == "a" and keys[at + 1 : at + 2] == ["half"]
        )
        for end in () if leading else range(min(at + 5, len(keys)), at, -1):
            text = self.text[tokens[at].start : tokens[end - 1].end]
            kinds = ["number", "email"] * (end == at + 1)
            if keys[end - 1] not in (BREAK, "ago") and _TIMELY.search(text.lower()):
                kinds += ["time", "date", "duration"] + ["code"] * (
                    end == at + 1 and bool(re.search(r"\d", text))
                )
            if kind := next((own for own in kinds if KINDS[own](text)), ""):
                return end, kind
        return at + 1, ""


def _with_lists(items: list[Item], text: str) -> list[Item]:
    """Values in a row that were all passed for one parameter are one list."""
    merged: list[Item] = []
    for item in items:
        last = len(merged) - 1 - (bool(merged) and merged[-1].key in ("and", "&"))
        before = merged[last] if last >= 0 and item.kind not in ("", "quote", "line") else None
        between = text[before.end : item.start].strip() if before else ""
        shared = (
            before.roles & item.roles
            if before and before.key == item.key and between
            else Counter()
        )
        if (
            before
            and any(tool and n > 1 for (tool, _), n in shared.items())
            and between.strip(", ") in ("", "and", "&")
        ):
            merged[last:] = [replace(before, end=item.end, many=True)]
        else:
            merged.append(item)
    return merged
