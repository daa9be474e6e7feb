"""The one rule for a result that says that its call failed. Readers and the engine both use it.

Many tools report a failure by returning it. Only the conventions for that count. A field that
describes the thing asked about, such as a cancelled order or a test that did not pass, is data.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from bpop.files.text import embedded_json

MAX_MESSAGE = 2_000

_ERROR_TEXT = re.compile(
    r"""\s*(?:
        (?i:\[?error\b(?!-\w|\s(?:rate|count|budget|log|level|handling|report|summary|bar)s?\b)
            (?!:\s*(?:none|null|false|0)\s*$)
          | traceback\s\(most\srecent | an\serror\soccurred | failed\sto\s | mcp\serror\b
          | (?:exception|fatal|tool\s(?:call\s|execution\s)?(?:error|failed)): | <tool_use_error>)
        | (?:\w+\.)*[A-Z]\w*(?:Error|Exception)(?::\s|\(["'])
    )""",
    re.VERBOSE,
)
_NOTHING = {"", "false", "no", "0", "none", "null", "ok"}
_MESSAGES = ("error", "errormessage", "errormsg", "message", "msg", "reason", "detail", "stderr")
# What an error's envelope holds. Beside any other field, a status describes a thing, not the call.
_ENVELOPE = {*_MESSAGES, "status", "code", "errorcode", "errortype", "details", "requestid"}
_PAYLOADS = {"data", "result", "content", "output"}


def failure_in(result: Any) -> str | None:
    """The message with which `result` says that its call failed, or None.

    >>> failure_in({"error": "card declined"}), failure_in("Error: the ledger is locked")
    ('card declined', 'Error: the ledger is locked')
    >>> [failure_in(data) for data in ({"status": "cancelled"}, {"passed": False}, "Error rate: 0")]
    [None, None, None]
    """
    if isinstance(result, str):
        if _ERROR_TEXT.match(result):
            return result.strip()[:MAX_MESSAGE]
        result = embedded_json(result)
    if not isinstance(result, Mapping):
        return None
    fields = {str(key).lower().replace("_", ""): value for key, value in result.items()}
    if not _says_failed(fields):
        return None
    said = next((fields[key] for key in _MESSAGES if _is_message(fields.get(key))), result)
    if isinstance(said, Mapping) and isinstance(said.get("message"), str):
        said = said["message"]
    return (said if isinstance(said, str) else json.dumps(said, default=str))[:MAX_MESSAGE]


def _says_failed(fields: dict[str, Any]) -> bool:
    if _is_set(fields.get("error")) or _is_set(fields.get("iserror")):
        return True
    if fields.get("ok") is False or fields.get("success") is False:
        return True
    if fields.get("errors") and fields.get("data", True) is None:  # GraphQL
        return True
    code = fields.get("exitcode", fields.get("returncode"))
    if (
        isinstance(code, int)
        and code
        and not fields.keys().isdisjoint(("stdout", "stderr", "output"))
    ):
        return True
    status = fields.get("status")
    status = status.lower() if isinstance(status, str) else None
    if status == "error":
        return fields.keys() <= _ENVELOPE | _PAYLOADS
    if status in ("failed", "failure", "fail") or "errormessage" in fields:
        explained = any(_is_message(fields.get(key)) for key in _MESSAGES)
        return explained and status not in ("ok", "success") and fields.keys() <= _ENVELOPE
    return False


def _is_set(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() not in _NOTHING
    return bool(value) and not isinstance(value, float)  # a fraction is a measured error


def _is_message(value: Any) -> bool:
    return isinstance(value, str | Mapping | list) and _is_set(value)
