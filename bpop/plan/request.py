"""Reading a slot's value from a request's text, by the words around it and with no model."""

import json
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from bpop.plan.terms import Context, Slot

_CODE = r"[#\w](?:[\w@#:/.+-]{0,200}\w)?"
FORMS = {
    "digits": r"\d+",
    "number": r"-?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?(?! ?%)",
    "email": r"[\w.+-]{1,64}@[\w-]+(?:\.[\w-]+)+",
    "code": rf"(?=[\w@#:/.+-]{{0,200}}\d){_CODE}",
    "word": rf"[/~.]{{0,3}}{_CODE}",
}
_DENIAL = r"(?:\bnot|n['\u2019]t|\bnever|\bexcept) (?:\w+ ){0,2}"
_STARTS, _ENDS = r"(?<![\w#])(?<!\w[@.,/-])", r"(?!\w|[@.,/-]\w)"


def value_in(request: str, slot: Slot) -> Any:
    """The value that `request` states for `slot`, once and unmistakably, or None."""
    texts = stated_in(request, slot.contexts)
    if not texts or any(is_denied(request, text) for text in texts):
        return None
    if slot.ask and slot.ask.many:
        return texts
    if len(texts) > 1:
        return None
    try:
        value = texts[0] if slot.type == "string" else json.loads(texts[0].replace(",", ""))
    except (ValueError, RecursionError):
        return texts[0]
    return texts[0] if slot.type == "either" and str(value) != texts[0] else value  # as for "1.10"


def is_denied(request: str, phrase: str) -> bool:
    """Whether `phrase` follows a "not", so that the request may mean the opposite.

    >>> is_denied("Please don't cancel order A-17", "A-17"), is_denied("Not mine. A-17", "A-17")
    (True, False)
    """
    return bool(re.search(rf"{_DENIAL}{re.escape(phrase)}", request, re.IGNORECASE))


def stated_in(request: str, contexts: Iterable[Context]) -> list[str]:
    """The distinct values that `request` states. Only exactly one is an answer.

    >>> stated_in("Refund order A-17, not order form B.", [Context(after="order ", form="code")])
    ['A-17']
    """
    values = (
        value
        for context in contexts
        if context.topic in request.casefold()
        for value in _pattern(context).findall(request)
        if value.startswith(context.prefix) and context.length in (None, len(value))
    )
    return list(dict.fromkeys(values))


@lru_cache(maxsize=1024)
def _pattern(context: Context) -> re.Pattern[str]:
    after, form, before = context.after, context.form, context.before
    lead = r"\s+".join(map(re.escape, re.split(r"\s+", after))) + r"\w+ " * context.skip
    edge = r"(?<!\w)" if after[:1].isalnum() else "" if after else _STARTS
    if form == "text":
        end = re.escape(before) if before else r"[ \t]*$"
        return re.compile(rf"{edge}{lead}(\S[^\n]{{0,500}}?){end}", re.IGNORECASE | re.MULTILINE)
    return re.compile(rf"{edge}{lead}({FORMS[form]}){_ENDS}", re.IGNORECASE)
