"""The failures that a step takes as answers: "there is no such thing", and an exit code."""

import re
from collections.abc import Mapping
from typing import Any

from bpop.plan.functions import words_in
from bpop.plan.terms import Rule
from bpop.plan.values import decoded

# What a lookup is made with, as against what it looks for: "API key not found".
_MEANS = {"key", "token", "credentials", "session", "permission"}
_MEANS |= {"host", "server", "route", "endpoint", "command", "module", "table"}


def is_not_found(rule: Rule, message: str | None) -> bool:
    """Whether an error has all the words of one that meant, in the logs, that nothing was there."""
    said = {*error_words(message or "")}
    logged = ({*words.split()} for words in rule.not_found if words.strip())
    return any(said >= words and not (said - words) & _MEANS for words in logged)


def error_words(message: str) -> list[str]:
    """
    >>> error_words("DoesNotExist: no user 7")
    ['does', 'not', 'exist', 'no', 'user', '7']
    """
    return words_in(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", message)).split()


def exit_code_of(result: Any) -> int | None:
    fields = own if isinstance(own := decoded(result), Mapping) else {}
    named = (v for k, v in fields.items() if re.fullmatch("(exit|return)_?code", str(k), re.I))
    return next((code for code in named if type(code) is int), None)
