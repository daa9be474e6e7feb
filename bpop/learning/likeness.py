"""Is a logged call the one that a plan would make?"""

from collections.abc import Container
from typing import Any

from bpop.learning.cases import key_of
from bpop.plan.commands import verb_of
from bpop.plan.values import decoded, loose, same
from bpop.privacy.redact import MASK
from bpop.traces.model import Call


def is_alike(
    planned: dict[str, Any], prose: Container[str], request: str | None, reads: bool, logged: Call
) -> bool:
    """`prose` holds the paths, such as ".body.text", that agents worded as they liked."""
    if logged.params is None or (reads and key_of("", logged.params) == key_of("", planned)):
        return True

    def alike(path: str, theirs: Any, ours: Any) -> bool:
        if isinstance(theirs, dict) and isinstance(ours, dict):
            fields = (alike(f"{path}.{key}", theirs[key], ours[key]) for key in ours)
            return theirs.keys() == ours.keys() and all(fields)
        spelled = bool(verb_of(logged.action)) and theirs == str(ours)  # in a command, all is text
        return path in prose or spelled or _is_same_value(theirs, ours, request)

    return alike("", dict(logged.params), planned)


def _is_same_value(logged: Any, planned: Any, request: str | None) -> bool:
    """JSON text may be spaced otherwise, a log may have masked a secret, and an agent may have
    changed the letter case of a phrase that the request gave."""
    quoted = isinstance(planned, str) and " " in planned and planned in (request or "")
    return (
        logged == MASK
        or same(decoded(logged), decoded(planned))
        or (quoted and loose(logged) == loose(planned))
    )
