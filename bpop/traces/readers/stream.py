"""The JSON values in a text that arrives in pieces: one, one a line, or several end to end.

A value too large for a piece is given in slices of its own shape, where that keeps its meaning:
`{"runs": [a, b]}` comes as `{"runs": [a]}` and `{"runs": [b]}`, and a bare list as its elements.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from bpop.errors import InputError
from bpop.files.text import MAX_DEPTH, check_depth, json_error

Item = tuple[str, Any]  # where a value stands, and the value
Divisible = Callable[[str | None, Any], bool]  # of a list, by its key and its first element

_BLANK = re.compile(r"[\s\ufeff]*")
_PUNCTUATION = frozenset("[]{},")
_LARGE = 4 * 2**20  # characters
_LONGEST_TOKEN = 16


class TornLine(InputError):
    """The last line is not whole, as when its writer was stopped."""


def values_in(pieces: Iterable[str], source: str, divisible: Divisible) -> Iterator[Item]:
    scanner = _Scanner(iter(pieces), source)
    while opening := scanner.peek():
        place = scanner.place()
        try:
            yield place, scanner.value(_LARGE if opening in "[{" else None)
        except _TooLarge:
            slices = _list_slices if opening == "[" else _object_slices
            yield from slices(scanner, divisible)


class _TooLarge(Exception):
    pass


class _Scanner:
    def __init__(self, pieces: Iterator[str], source: str) -> None:
        self._pieces, self._source = pieces, source
        self._text, self._at = "", 0
        self._line = 1  # of `_at`
        self._decode = json.JSONDecoder().raw_decode

    def place(self) -> str:
        return f"{self._source}, line {self._line}"

    def peek(self) -> str:
        """The next character that is not blank, or "" at the end."""
        while True:
            if (next_one := self._text[self._at : self._at + 1]) in _PUNCTUATION:
                return next_one
            self._advance(
                blank.end() if (blank := _BLANK.match(self._text, self._at)) else self._at
            )
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def take(self, expected: str) -> str:
        found = self.peek()
        if not found or found not in expected:
            cause = f"Expecting {' or '.join(map(repr, expected))}"
            raise self._refusal(json.JSONDecodeError(cause, self._text, self._at))
        self._at += 1
        return found

    def value(self, most: int | None = None) -> Any:
        while True:
            try:
                value, end = self._decode(self._text, self._at)
                if end < len(self._text) or not self._extend():  # a number may go on
                    break
            except json.JSONDecodeError as error:
                near_end = len(self._text) - error.pos < _LONGEST_TOKEN
                unfinished = near_end or error.msg.startswith("Unterminated string")
                if unfinished and most and len(self._text) - self._at > most:
                    raise _TooLarge from None
                if not unfinished or not self._extend():
                    raise self._refusal(error) from None
            except (ValueError, RecursionError) as error:
                raise json_error(error, self._source) from None
        if self._text.count("[", self._at, end) + self._text.count("{", self._at, end) > MAX_DEPTH:
            check_depth(value, self.place())
        self._advance(end)
        return value

    def elements(self) -> Iterator[Item]:
        self.take("[")
        while self.peek() != "]":
            yield self.place(), self.value()
            if self.take(",]") == "]":
                return
        self.take("]")

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _extend(self) -> bool:
        """Double what is left to read, so that a long value is parsed only a few times."""
        parts = [self._text[self._at :]]
        size = 0
        while size <= len(parts[0]) and (piece := next(self._pieces, None)) is not None:
            parts.append(piece)
            size += len(piece)
        if size:
            self._text, self._at = "".join(parts), 0
        return size > 0

    def _refusal(self, error: json.JSONDecodeError) -> InputError:
        error.lineno = self._line + self._text.count("\n", self._at, error.pos)
        refusal = json_error(error, self._source)
        last = "\n" not in self._text[self._at :].rstrip("\0 \n") and not self._extend()
        return TornLine(str(refusal)) if last else refusal


def _list_slices(scanner: _Scanner, divisible: Divisible) -> Iterator[Item]:
    place, elements = scanner.place(), scanner.elements()
    whole: list[Any] = []
    for own, element in elements:
        if not whole and divisible(None, element):
            numbered = enumerate(chain([(own, element)], elements), 1)
            yield from ((f"{own}, item {number}", item) for number, (own, item) in numbered)
            return
        whole.append(element)
    yield place, whole


def _object_slices(scanner: _Scanner, divisible: Divisible) -> Iterator[Item]:
    place, whole, sliced = scanner.place(), dict[str, Any](), False
    scanner.take("{")
    while scanner.peek() != "}":
        key = str(scanner.value())
        scanner.take(":")
        if scanner.peek() != "[":
            whole[key] = scanner.value()
        else:
            kept, dividing = list[Any](), False
            for own, element in scanner.elements():
                dividing = dividing or (not kept and divisible(key, element))
                if dividing:
                    yield own, whole | {key: [element]}
                else:
                    kept.append(element)
            sliced |= dividing
            whole |= {} if dividing else {key: kept}
        if scanner.peek() != "}":
            scanner.take(",")
    scanner.take("}")
    if not sliced:
        yield place, whole
