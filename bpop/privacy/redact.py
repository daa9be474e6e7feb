"""Keeping secrets out of everything that is stored or shown."""

import json
import re
import shlex
from collections.abc import Iterable
from typing import Any
from urllib.parse import quote, quote_plus

from bpop.files.text import embedded_json
from bpop.privacy.sensitive import (
    NO_MARKS,
    Marks,
    holds_secret,
    is_placeholder,
    is_secret,
    mark_of,
    personal_kind,
    secrets_in,
    words_of,
)

__all__ = ["MASK", "Marks", "Redactor", "holds_secret", "is_secret", "personal_kind", "words_of"]

MASK = "[secret]"

_SHORTEST_FRAGMENT = 6  # a shorter secret is masked only where it is a whole word
_SHORTEST_ASSIGNMENT = 5  # "pwd=x"
_FIELD_WORDS = ("password", "secret", "token")  # a weak password, but as a key only a name
# These describe a credential, and are no part of it.
_LABEL = re.compile(
    r"(^| )(type|scheme|method|kind|name|user|username|domain|path|region|arn|description|title"
    r"|format|status|date|at|tags|scopes?|host|engine|provider|version|stages|required|ref)$"
    r"|^(secret )?id$"
)
# What says which field of a form a browser's tool fills, and what it types there.
_LOCATORS = ("element", "selector", "locator", "label", "field", "placeholder")
_NAME = re.compile(r"[a-z]+(?:[_./-][a-z]+)+|[A-Z]+(?:_[A-Z]+)+")
_WIDGET = re.compile(r"( (input|field|box|textbox|text))+$")
_TYPED = ("value", "text", "Value")


class Redactor:
    """Masks secrets in JSON values. It remembers those it meets, and masks them anywhere after.

    `marks` overrules it on a field: True for a secret, False for none.

    >>> Redactor(marks={"seed": True})({"seed": "s-1234", "token": "ETH", "log": "used s-1234"})
    {'seed': '[secret]', 'token': 'ETH', 'log': 'used [secret]'}
    """

    def __init__(self, known: Iterable[Any] = (), marks: Marks = NO_MARKS) -> None:
        self.marks = marks
        self._long: dict[str, set[str]] = {}  # by their first letters: a log may hold thousands
        self._short: set[str] = set()
        self._whole_words: re.Pattern[str] | None = None
        self._seen: set[str] = set()
        for secret in known:
            self._remember(secret)

    def __call__(self, value: Any) -> Any:
        self.learn(value)
        return self._mask(value)

    def learn(self, value: Any) -> None:
        if isinstance(value, str):
            if (inner := embedded_json(value)) is not None:
                self.learn(inner)
            elif len(value) >= _SHORTEST_ASSIGNMENT:
                for secret in secrets_in(value, self.marks):
                    self._remember(secret)
        elif isinstance(value, dict):
            if len(value) < 8 and not value.keys().isdisjoint(_TYPED):
                self._learn_pair({str(name).lower(): child for name, child in value.items()})
            for name, child in value.items():
                if holds_secret(name, child, self.marks):
                    self._remember(_secret_parts(name, child))
                if not self.marks or mark_of(name, self.marks) is not False:
                    self.learn(child)
        elif isinstance(value, list | tuple):
            for child in value:
                self.learn(child)
            if len(value) > 1 and all(isinstance(child, str) for child in value):
                self._learn_words(list(value))

    def _learn_pair(self, fields: dict[str, Any]) -> None:
        """A name beside its value, as variables, headers and the fields of a form are listed."""
        name, value = fields.get("name", fields.get("key")), fields.get("value")
        if holds_secret(name, value, self.marks) or fields.get("type") == "SecureString":
            self._remember(value)
        typed = fields.get("text", value)
        for locator in (fields.get(key) for key in _LOCATORS):
            if isinstance(locator, str) and isinstance(typed, str):
                field = _WIDGET.sub("", words_of(locator[:200]))
                if holds_secret(field, typed, self.marks):
                    self._remember(typed)

    def _learn_words(self, words: list[str]) -> None:
        """A command's arguments, or a header as a pair."""
        if any(word.startswith("-") for word in words):
            self.learn(shlex.join(words))
        elif len(words) == 2 and "-" in words[0] and holds_secret(words[0], words[1], self.marks):
            self._remember(words[1])

    def _remember(self, secret: Any) -> None:
        if isinstance(secret, dict):
            self._remember([part for name, part in secret.items() if not _is_label(name)])
        elif isinstance(secret, list | tuple):
            for part in secret:
                self._remember(part)
        elif isinstance(secret, int) and abs(secret) >= 10 ** (_SHORTEST_FRAGMENT - 1):
            self._remember(str(secret))
        elif isinstance(secret, str) and secret not in self._seen and not is_placeholder(secret):
            self._seen.add(secret)
            for form in _spellings(secret):
                if len(form) >= _SHORTEST_FRAGMENT:
                    self._long.setdefault(form[:_SHORTEST_FRAGMENT], set()).add(form)
                else:
                    self._short.add(form)
                    self._whole_words = None

    def _mask(self, value: Any) -> Any:
        if isinstance(value, dict):
            masked: dict[Any, Any] = {}
            for name, child in value.items():
                key = (
                    self._mask(name) if isinstance(name, str) and name not in _FIELD_WORDS else name
                )
                while key in masked:  # two secrets as keys stay two entries
                    key += "'"
                masked[key] = MASK if holds_secret(name, child, self.marks) else self._mask(child)
            return masked
        if isinstance(value, list | tuple):
            return [self._mask(child) for child in value]
        return self._mask_text(value) if isinstance(value, str) and self._seen else value

    def _mask_text(self, text: str) -> str:
        starts: Iterable[str] = self._long
        if len(self._long) > 200:  # then a pass over the text is quicker than a search for each
            pieces = {text[at : at + _SHORTEST_FRAGMENT] for at in range(len(text))}
            starts = pieces & self._long.keys()
        found = [form for start in starts if start in text for form in self._long[start]]
        for form in sorted(found, key=lambda form: (-len(form), form)):
            text = MASK.join(part.replace(form, MASK) for part in text.split(MASK))
        if self._short and self._whole_words is None:
            choices = "|".join(map(re.escape, sorted(self._short, key=len, reverse=True)))
            self._whole_words = re.compile(rf"(?<![\w.-])(?:{choices})(?![\w-]|\.\w)")
        return self._whole_words.sub(MASK, text) if self._whole_words else text


def _is_label(name: object) -> bool:
    return bool(_LABEL.search(words_of(str(name)))) and not is_secret(str(name))


def _secret_parts(name: object, value: Any) -> Any:
    """A list of secrets is mostly one of their names, which are masked there and nowhere else."""
    if not isinstance(value, list) or not words_of(str(name)).endswith(("secrets", "secret list")):
        return value
    return [part for part in value if not (isinstance(part, str) and _NAME.fullmatch(part))]


def _spellings(secret: str) -> set[str]:
    """A secret as it is, and as a URL, JSON, a `repr` or a shell would escape it."""
    data = secret.encode(errors="replace")
    escaped = (json.dumps(secret), json.dumps(secret, ensure_ascii=False), repr(secret))
    return {
        *(secret, quote(data, safe=""), quote_plus(data), repr(data)[2:-1], ascii(secret)[1:-1]),
        *(text[1:-1] for text in escaped),
        secret.replace("'", "'\"'\"'"),
    }
