"""What counts as a secret, and how it is kept out of everything that is stored or shown."""

import json
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any
from urllib.parse import quote, quote_plus

from bpop.text import embedded_json

MASK = "[secret]"

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_SECRET_NAME = re.compile(
    r"pass(word|wd|phrase)|secret|credential|(^| )(pwd|pass|auth|authorization|cookie|jwt)$"
    r"|(api|access|private|signing|license|encryption|subscription|master|account) ?key"
    r"|key material|token$"
)
# Idempotency and paging tokens, and the names of secrets, grant nothing.
_HARMLESS_NAME = re.compile(
    r"(client|next|page|continuation|idempotency) token$"
    r"|(secret|password|credential)s? (arn|name|id)$"
)
# Values that give themselves away: a password in a URL or a query, a header, well-known key shapes.
_SECRET_VALUE = re.compile(
    r"://[^/\s:@]*:(?!\d+/)([^\s@]+)@"
    r"|(?i:password|passwd|secret|token|api[_-]?key)=([^&\s;\"']+)"
    r"|(?i:--password |--token |--api-key |password: |api[_-]?key: )([^\s;\"']{6,})"
    r"|\b(?:Bearer|Authorization: Basic) ([\w.~+/=-]{8,})"
    r"|\b(sk-[\w-]{20,}|gh[pousr]_\w{30,}|xox[abp]-[\w-]{10,}|A[KS]IA[0-9A-Z]{16})"
    r"|-----BEGIN [A-Z ]*PRIVATE KEY-----([^-]+)"
)
_SHORTEST_FRAGMENT = 6  # a shorter secret is masked only where it is a whole word


def words_of(name: str) -> str:
    """An identifier as lower-case words, whatever its style."""
    return " ".join(_WORD.findall(name)).lower()


@lru_cache(maxsize=4096)
def is_secret(name: str) -> bool:
    """Whether a parameter or field of this name holds a secret.

    >>> [is_secret(name) for name in ("AccountPassword", "api_key", "ClientToken", "VpcId")]
    [True, True, False, False]
    """
    words = words_of(name)
    return bool(_SECRET_NAME.search(words)) and not _HARMLESS_NAME.search(words)


class Redactor:
    """Masks secrets in JSON values. It remembers those it meets, and masks them anywhere after."""

    def __init__(self, known: Iterable[Any] = ()) -> None:
        self._known: set[str] = set()
        self._pattern: re.Pattern[str] | None = None
        self._remember(list(known))

    def __call__(self, value: Any) -> Any:
        self.learn(value)
        return self._mask(value)

    def learn(self, value: Any) -> None:
        if isinstance(value, dict):
            pair = (
                {str(name).lower(): child for name, child in value.items()}
                if len(value) < 4
                else {}
            )
            if _holds_secret(pair.get("name", pair.get("key")), pair.get("value")):
                self._remember(pair["value"])  # as environment variables are often listed
            for name, child in value.items():
                (self._remember if _holds_secret(name, child) else self.learn)(child)
        elif isinstance(value, list | tuple):
            for child in value:
                self.learn(child)
        elif isinstance(value, str):
            if (inner := embedded_json(value)) is not None:
                self.learn(inner)
            for found in _SECRET_VALUE.finditer(value):
                self._remember(found[found.lastindex or 0])

    def _remember(self, secret: Any) -> None:
        if isinstance(secret, dict | list):
            for part in secret.values() if isinstance(secret, dict) else secret:
                self._remember(part)
        elif isinstance(secret, str) and secret not in (MASK, "") and secret not in self._known:
            plain = secret.encode(errors="replace")
            self._known |= {
                secret,
                quote(plain, safe=""),
                quote_plus(plain),
                json.dumps(secret)[1:-1],
            }
            self._pattern = None

    def _mask(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {k: MASK if _holds_secret(k, v) else self._mask(v) for k, v in value.items()}
        if isinstance(value, list | tuple):
            return [self._mask(child) for child in value]
        if not isinstance(value, str) or not self._known:
            return value
        if self._pattern is None:
            self._pattern = re.compile(
                "|".join(map(_as_pattern, sorted(self._known, key=len)[::-1]))
            )
        return self._pattern.sub(MASK, value)


def _holds_secret(name: object, value: Any) -> bool:
    return is_secret(str(name)) and not isinstance(value, bool | None)


def _as_pattern(secret: str) -> str:
    escaped = re.escape(secret)
    return escaped if len(secret) >= _SHORTEST_FRAGMENT else rf"(?<![\w.-]){escaped}(?![\w.-])"
