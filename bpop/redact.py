"""What counts as a secret, and how it is kept out of everything that is stored or shown."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

MASK = "[secret]"

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_SECRET_NAME = re.compile(
    r"pass(word|wd|phrase)|secret|credential|(^| )(pwd|pass|auth|authorization|cookie|jwt)$"
    r"|(api|access|private|signing|license) ?key|key material|token$"
)
# Idempotency and paging tokens, and the names of secrets, grant nothing.
_HARMLESS_NAME = re.compile(r"(client|next|page|continuation|idempotency) token$| (arn|name)$")


@lru_cache(maxsize=4096)
def is_secret(name: str) -> bool:
    """Whether a parameter or field of this name holds a secret.

    >>> [is_secret(name) for name in ("AccountPassword", "api_key", "ClientToken", "VpcId")]
    [True, True, False, False]
    """
    words = " ".join(_WORD.findall(name)).lower()
    return bool(_SECRET_NAME.search(words)) and not _HARMLESS_NAME.search(words)


def redact(value: Any, known: Iterable[str] = ()) -> Any:
    """A copy of a JSON value, masking fields with secret names and each `known` secret in text."""
    secrets = sorted(filter(None, known), key=len, reverse=True)

    def clean(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: MASK if is_secret(str(key)) else clean(item[key]) for key in item}
        if isinstance(item, list | tuple):
            return [clean(element) for element in item]
        if isinstance(item, str):
            for secret in secrets:
                item = item.replace(secret, MASK)
        return item

    return clean(value)
