"""Masking a run's secrets without hiding where they came from.

If one call's result holds a token that a later call sends, a plan has to learn that. Two masks do
not show it, so such a secret is replaced by a random stand-in, the same throughout the run.
"""

import secrets
from collections.abc import Iterator
from typing import Any

from bpop.privacy.redact import MASK, Redactor

_FIELDS = ("params", "result", "error")
_SCHEME = "Bearer "
_SHORTEST = 6  # a shorter text may be in a result by chance


def masked_calls(calls: list[dict[str, Any]], redact: Redactor) -> list[dict[str, Any]]:
    """`calls` with their "params", "result" and "error" masked."""
    exposed = [{key: call.get(key) for key in _FIELDS} for call in calls]
    rows = redact([list(parts.values()) for parts in exposed])
    hidden = [dict(zip(_FIELDS, row, strict=True)) for row in rows]
    stand_ins: dict[str, str] = {}
    received: set[str] = set()  # the texts of earlier results that hold a secret
    for parts, masks in zip(exposed, hidden, strict=True):
        for text, mask in _changed(parts["params"], masks["params"]):
            secret = text.removeprefix(_SCHEME)
            is_whole = mask.removeprefix(_SCHEME) == MASK and len(secret) >= _SHORTEST
            if is_whole and secret not in stand_ins and any(secret in one for one in received):
                stand_ins[secret] = f"masked-{secrets.token_hex(8)}"
        received |= {text for text, _ in _changed(parts["result"], masks["result"])}
    return [
        call | (_linked(parts, masks, stand_ins) if stand_ins else masks)
        for call, parts, masks in zip(calls, exposed, hidden, strict=True)
    ]


def _changed(value: Any, masked: Any) -> Iterator[tuple[str, str]]:
    """Each text that masking changed, with what it became. A masked object counts by its texts."""
    if isinstance(value, str) and value != masked:
        yield value, masked
    elif isinstance(value, dict | list):
        for part, mask in zip(_parts(value), _masks(value, masked), strict=True):
            yield from _changed(part, mask)


def _linked(value: Any, masked: Any, stand_ins: dict[str, str]) -> Any:
    """`masked`, with stand-ins in place of those masks that are known to hide their secrets."""
    if isinstance(value, str) and value != masked:
        for secret, stand_in in stand_ins.items():
            if value.removeprefix(_SCHEME) == secret or value.replace(secret, MASK) == masked:
                return value.replace(secret, stand_in)
    elif isinstance(value, dict | list):
        masks = _masks(value, masked)
        parts = [_linked(*pair, stand_ins) for pair in zip(_parts(value), masks, strict=True)]
        if parts != masks and isinstance(value, list):
            return parts
        if parts != masks:
            names = value if masked == MASK else masked  # those of a masked object are field names
            return dict(zip(names, parts, strict=True))
    return masked


def _parts(value: Any) -> list[Any]:
    return list(value.values() if isinstance(value, dict) else value)


def _masks(value: Any, masked: Any) -> list[Any]:
    return [MASK] * len(value) if masked == MASK else _parts(masked)
