"""What became of an AWS call that failed, or that answered 200 and failed all the same."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from botocore import exceptions
from botocore.model import OperationModel
from botocore.retries.standard import (
    ModeledRetryableChecker,
    RetryContext,
    ThrottledRetryableChecker,
    TransientRetryableChecker,
)

from bpop.plan.bindings import Unbound, resolve
from executors.backends.aws.resources import NOT_FOUND, identifiers
from executors.backends.network import never_connected
from executors.backends.registry import CallError, Registry

FRESH_SECONDS = 300  # for how long a new id may be unknown to other parts of AWS

# Fields of a reply with status 200 that say that some or all of the work was not done.
_UNDONE_WRITES = re.compile(
    r"FunctionError|UnprocessedItems|Unsuccessful|Errors|Failures|Failed(\w+Count)?", re.IGNORECASE
)
_UNDONE_READS = re.compile(r"UnprocessedKeys")
_REMOVING = ("Delete", "Terminate", "Release", "Deregister")
_CODE_TRIMMINGS = re.compile(rf"{NOT_FOUND.pattern}|^Invalid|I[Dd](?![a-z])|Exception|Fault|\W")
_ANY_SUBJECT = ("", "resource", "entity")


class FreshIds:
    """What this backend has just made. Being eventually consistent, AWS may not find it yet."""

    def __init__(self) -> None:
        self._made: dict[str, float] = {}

    def note(self, operation: OperationModel, params: dict[str, Any], result: Any) -> None:
        if operation.name.startswith(_REMOVING):
            for _, text in _texts(params):
                self._made.pop(text, None)
        for source in identifiers(operation):
            with suppress(Unbound):
                made = resolve(source, {"params": params, "result": result}, {})
                self._made |= {text: time.monotonic() for _, text in _texts(made)}

    def explain(self, error: CallError, params: dict[str, Any]) -> bool:
        """Whether `error` says that one of them, among `params`, was not found."""
        since = time.monotonic() - FRESH_SECONDS
        self._made = {text: made for text, made in self._made.items() if made > since}
        subject = _CODE_TRIMMINGS.sub("", error.code).lower()
        return bool(NOT_FOUND.search(error.code)) and any(
            text in error.message or subject in name.lower() or subject in _ANY_SUBJECT
            for name, text in _texts(params)
            if text in self._made and error.code != "404"  # which HeadObject says of a key
        )


def classify(error: Exception, operation: OperationModel, registry: Registry) -> CallError:
    """For an exception that boto3 raised once it had begun to send the request."""
    if not isinstance(error, exceptions.ClientError):
        return never_connected(error) or CallError("NoReply", type(error).__name__, "unknown")
    detail, status = error.response["Error"], error.response["ResponseMetadata"]["HTTPStatusCode"]
    code, message = detail.get("Code") or "Unknown", detail.get("Message") or ""
    context = RetryContext(1, operation, error.response)
    if ThrottledRetryableChecker().is_retryable(context):
        return CallError(code, message, "busy")
    if TransientRetryableChecker().is_retryable(context) or ModeledRetryableChecker().is_retryable(
        context
    ):
        # botocore sends these again whatever they did. We do so only if they were turned away.
        return CallError(code, message, "busy" if status < 500 and status != 408 else "unknown")
    return registry.error(code, message, status)


def check_done(result: dict[str, Any], *, read_only: bool) -> None:
    """Raises `CallError` for a function that crashed, or a batch that was carried out in part."""
    undone = _UNDONE_READS if read_only else _UNDONE_WRITES
    for name, value in result.items():
        if value and undone.fullmatch(name):
            detail = f"{value} {result.get('Payload', '')}".strip()
            raise CallError(name, detail[:1000], "unknown")


def _texts(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Each text in `value`, with the nearest name above it."""
    if isinstance(value, str):
        yield name, value
    elif isinstance(value, dict):
        for key, child in value.items():
            yield from _texts(child, key)
    elif isinstance(value, list):
        for child in value:
            yield from _texts(child, name)
