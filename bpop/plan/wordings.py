"""Matching a request against a wording, from end to end.

A wording is a logged request with typed holes: "Cancel my meetings on {day} before {time}". Letter
case, spacing, punctuation and courtesies do not count. Every other word must be the wording's own
or fill a hole, and a hole takes only what resembles its logged values.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import lru_cache
from string import Formatter
from typing import Any, NamedTuple

from bpop.plan import dates
from bpop.plan.functions import number
from bpop.plan.terms import Hole, Wording

MAX_REQUEST = 100_000  # characters; a longer request matches no wording
MAX_TRIES = 20_000  # of a span in a hole, for one wording
LONGEST_PHRASE = 8  # tokens of a date, a time or a duration
LONGEST_NAME = 4  # words

QUOTE, BREAK = "'", "."  # the keys of every quotation mark, and of all punctuation
_LETTER = r"[^\W\u2e80-\ua4cf]"  # scripts without spaces are read a character at a time
_TOKEN = re.compile(
    rf"(?:#(?!\d+\b)|[$€£¥]|-(?=\d)|[~.]*/)?{_LETTER}+(?:(?:[-./:@+]+|(?<=\d),(?=\d{{3}}\b)){_LETTER}+)*"
    rf"|(?<=\w)['\u2019]{_LETTER}+|\n|\S"
)
_COURTESIES = sorted(
    (
        tuple(phrase.split())
        for phrase in (  # noqa: SIM905
            "please,kindly,hi,hello,hey,thanks,many thanks,thank you,can you do that,can you,"
            "could you,would you,i need to,we need to,i need you to,i want you to,i 'd like you to"
        ).split(",")
    ),
    key=len,
    reverse=True,
)
_POLITE = {phrase[0] for phrase in _COURTESIES}
# Within a name, these words begin another object, a condition or a further wish, or name nobody.
FUNCTION_WORDS = frozenset(
    "and or but nor then also plus too if unless when while until because so only just except not "  # noqa: SIM905
    "no never 't without instead all every each any both other others everyone everybody anyone "
    "everything anything nobody nothing none it them him her me us my your their this that these "
    "those to from with for at on in by after before since about now again later please thanks "
    "today tomorrow yesterday tonight is are was were".split()
)
_NUMBER = re.compile(r"[$€£¥]?-?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?")
_EMAIL = re.compile(r"[\w.+-]+@[\w-]+(?:\.[\w-]+)+")
_SEPARATOR = re.compile(r"\s*(?:,\s*(?:and\s+)?|\s(?:and|&)\s)\s*", re.IGNORECASE)
_CAPITALISED = re.compile(r"[^\W\d_]+(?:['\u2019-][^\W\d_]+)*")
_ANY_DAY = date(2024, 1, 1)


class Token(NamedTuple):
    key: str  # what is compared
    start: int
    end: int


class Gap(NamedTuple):
    """The place of a hole among a wording's keys."""

    name: str


def tokens_of(text: str) -> list[Token]:
    """
    >>> [token.key for token in tokens_of("Pay Ann's bill INV-7, \u201cnow\u201d!")]
    ['pay', 'ann', "'s", 'bill', 'inv-7', '.', "'", 'now', "'", '.']
    """
    return [Token(_key(found[0]), *found.span()) for found in _TOKEN.finditer(text)]


def courtesy_at(keys: Sequence[Any], at: int) -> int:
    """How many keys from `at` on are punctuation or one courtesy."""
    if keys[at] not in _POLITE:
        return int(keys[at] == BREAK)
    return next((len(own) for own in _COURTESIES if tuple(keys[at : at + len(own)]) == own), 0)


def essential(keys: Sequence[Any]) -> list[int]:
    """The positions of the keys that count."""
    kept, at = [], 0
    while at < len(keys):
        skipped = courtesy_at(keys, at)
        kept += [] if skipped else [at]
        at += skipped or 1
    return kept


@lru_cache(maxsize=2**16)
def pattern_of(text: str) -> tuple[str | Gap, ...]:
    """The keys and the gaps of a wording's text."""
    keys: list[str | Gap] = []
    for literal, name, _, _ in Formatter().parse(text):
        # A letter stands in for the hole before, so that "{name}'s" splits as "Ann's" does.
        glued = bool(keys) and isinstance(keys[-1], Gap) and re.match(r"['\u2019]\w", literal)
        keys += [token.key for token in tokens_of(f"x{literal}" if glued else literal)][
            bool(glued) :
        ]
        keys += [Gap(name)] if name is not None else []
    return tuple(keys[at] for at in essential(keys))


@lru_cache(maxsize=2**16)
def words_of_wording(text: str) -> frozenset[str]:
    return frozenset(key for key in pattern_of(text) if isinstance(key, str))


class Request:
    """A request, split once for all the wordings that are tried on it."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokens_of(text) if len(text) <= MAX_REQUEST else []
        self.keys = [token.key for token in self.tokens]
        self.words = frozenset(self.keys)
        self._one_case = text in (text.lower(), text.upper())

    def readings(self, wording: Wording) -> list[dict[str, Any]]:
        """The holes' values, for each way in which this is `wording`. Two ways are enough."""
        if not self.tokens or not words_of_wording(wording.text) <= self.words:
            return []
        pattern, tries = pattern_of(wording.text), 0
        found: list[dict[str, Any]] = []
        stack: list[tuple[int, int, dict[str, Any]]] = [(0, 0, {})]
        while stack and len(found) < 2:
            part, at, values = stack.pop()
            if at < len(self.keys) and (skipped := courtesy_at(self.keys, at)):
                stack.append((part, at + skipped, values))
            if part == len(pattern) or at == len(self.keys):
                whole = (part, at) == (len(pattern), len(self.keys))
                found += [values] if whole and values not in found else []
            elif isinstance(gap := pattern[part], Gap):
                for end, value in self._fillings(wording.holes[gap.name], at):
                    if (tries := tries + 1) > MAX_TRIES:
                        return []
                    if str(values.get(gap.name, value)).casefold() == str(value).casefold():
                        stack.append((part + 1, end, {gap.name: value} | values))
            elif gap == self.keys[at]:
                stack.append((part + 1, at + 1, values))
        return found

    def _fillings(self, hole: Hole, at: int) -> Iterator[tuple[int, Any]]:
        """Each span from `at` on that `hole` takes: where it ends, and its value."""
        tokens, start = self.tokens, self.tokens[at].start
        if hole.kind == "quote":  # from mark to mark, whatever lies between
            if at and self.keys[at - 1] == QUOTE and QUOTE in self.keys[at:]:
                end = self.keys.index(QUOTE, at)
                yield from self._taken(hole, end, self.text[tokens[at - 1].end : tokens[end].start])
        elif self.keys[at] == BREAK:
            return
        elif (
            self.keys[at] == QUOTE
            and hole.kind in ("words", "code")
            and not (hole.among or hole.many)
        ):
            yield from self._in_quotes(hole, at)
        elif hole.kind == "line":
            rest = self.text[start:].partition("\n")[0].rstrip()
            line = rest if hole.words > 1 else rest.split()[0].rstrip(".,;")
            end = at + len(tokens_of(line))
            yield from self._taken(hole, end, line)
        else:
            longest = len(tokens) if hole.many else 2 * max(hole.words, LONGEST_PHRASE)
            for end in range(at + 1, min(at + longest, len(tokens)) + 1):
                if self.keys[end - 1] == BREAK or (
                    hole.many and self.keys[end - 1] in ("and", "&")
                ):
                    continue
                taken = list(self._taken(hole, end, self.text[start : tokens[end - 1].end]))
                if hole.many and not taken and hole.kind != "date":
                    return
                yield from taken

    def _in_quotes(self, hole: Hole, at: int) -> Iterator[tuple[int, Any]]:
        """Quotation marks make one name of whatever they enclose."""
        if QUOTE in self.keys[at + 2 :]:
            end = self.keys.index(QUOTE, at + 1)
            text = self.text[self.tokens[at].end : self.tokens[end].start]
            prefixes = tuple(shape.partition("*")[0] for shape in hole.shapes) or ("",)
            if text.strip() and "\n" not in text and text.startswith(prefixes):
                yield end + 1, text

    def _taken(self, hole: Hole, end: int, text: str) -> Iterator[tuple[int, Any]]:
        parts = split_list(text) if hole.many else [text]
        if all(takes(hole, part) for part in parts):
            values = [_spelled(hole, part, one_case=self._one_case) for part in parts]
            yield end, values if hole.many else values[0]


def split_list(text: str) -> list[str]:
    return _SEPARATOR.split(text)


def takes(hole: Hole, text: str) -> bool:
    """Whether `text` resembles the values that `hole` had in the logs."""
    if hole.among:
        return " ".join(text.casefold().split()) in map(str.casefold, hole.among)
    if hole.kind in KINDS:
        shaped = not hole.shapes or any(_has_shape(text, shape) for shape in hole.shapes)
        return KINDS[hole.kind](text) and shaped
    if hole.kind == "quote":
        return bool(text.strip())
    if hole.kind == "line":
        return 0 < len(text.split()) <= hole.words
    if _is_proper_name(text):
        return True
    if not 0 < len(words := tokens_of(text)) <= hole.words:
        return False
    # Even where it was logged, a word that joins clauses must be part of a title.
    joints = (at for at, word in enumerate(words) if word.key in ("and", "or", BREAK))
    titled = all(0 < at < len(words) - 1 and text[words[at + 1].start].isupper() for at in joints)
    return titled and special_words(text) <= {*hole.allows}


def _is_proper_name(text: str) -> bool:
    """A few words that all have a capital are one name, however long the logged ones were."""
    words = re.sub(r"(?<= )(?:de|del|della|la|le|da|di|van|von|der|den|bin|al) ", "", text).split(
        " "
    )
    capitals = all(
        _CAPITALISED.fullmatch(word) and word[0].isupper() and not word.isupper() for word in words
    )
    return (
        capitals
        and len(words) <= LONGEST_NAME
        and special_words(text) <= {"'s"}
        and not _POLITE & {*text.lower().split()}
    )


def special_words(text: str) -> set[str]:
    """What a name may hold only if a logged one did: function words, and other kinds of value."""
    keys = [token.key for token in tokens_of(text)]
    found = {key for key in keys if key in FUNCTION_WORDS or key in (BREAK, QUOTE)}
    return found | {f"<{kind}>" for key in keys for kind, test in KINDS.items() if test(key)}


def shape_of(code: str, *, keep_prefix: bool = False) -> str:
    """A code with `*` for each run of letters and digits.

    >>> shape_of("ORD-1050"), shape_of("ORD-1050", keep_prefix=True)
    ('*-*', 'ORD-*')
    """
    found = re.match(r"\W?[^\W\d_]+(?:[-_]|(?=\d))", code) if keep_prefix else None
    prefix = found[0] if found else ""
    return prefix + re.sub(r"[^\W_]+", "*", code[len(prefix) :])


def _has_shape(code: str, shape: str) -> bool:
    prefix = shape.partition("*")[0]
    same = code.casefold().startswith(prefix.casefold())
    return same and shape_of(code[len(prefix) :]) == shape[len(prefix) :]


def _spelled(hole: Hole, text: str, *, one_case: bool) -> str:
    """As it was typed, unless its letter case cannot have been meant."""
    for choice in hole.among:
        if choice.casefold() == " ".join(text.casefold().split()):
            return choice
    if hole.case and (one_case or hole.kind in ("code", "email")):
        return str(getattr(text, hole.case)())
    return text


def _key(text: str) -> str:
    if len(text) == 1 and text in ".,;:!?\n\u3002\uff0c\uff01\uff1f":
        return BREAK
    if len(text) == 1 and text in "\"'`\u2018\u2019\u201c\u201d\u00ab\u00bb":
        return QUOTE
    return text.casefold().replace("\u2019", "'")


def _parses(read: Callable[[str], object]) -> Callable[[str], bool]:
    def parses(text: str) -> bool:
        try:
            read(text)
        except (ValueError, OverflowError):
            return False
        return True

    return parses


# From the narrowest: a hole has the first kind that takes all its values.
KINDS: dict[str, Callable[[str], bool]] = {
    "number": lambda text: bool(_NUMBER.fullmatch(text)) and _parses(number)(text),
    "time": _parses(dates.times_meant),
    "date": _parses(lambda text: dates.days_meant(text, _ANY_DAY)),
    "duration": _parses(dates.length_of),
    "email": lambda text: bool(_EMAIL.fullmatch(text)),
    "code": lambda text: bool(_TOKEN.fullmatch(text) and re.search(r"\d|[/_]|\w\.\w", text)),
}
