"""The one rule for a result that says that its call failed. Readers and the engine both use it.

Many tools report a failure by returning it. Only the conventions for that count: a text that opens
with an error, a runner's report of a command that exited badly, and an error's envelope. Whatever
describes the thing asked about, such as a cancelled order or an error inside a log file, is data.
"""

import json
import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from bpop.files.text import embedded_json

MAX_MESSAGE = 2_000

_EDGE = 400  # characters at each end of a text, where a tool speaks of the call itself
_REASONS = "|".join(re.escape(status.phrase) for status in HTTPStatus if status >= 400)
# After "error:" or "failed:", these make it a count or a measurement.
_NO_CAUSE = (
    r"(?![ \t]*(?:(?:none|null|false|no|n/a|\(none\))\W*$|(?![45]\d\d\b(?![.,]\d))[-+±.\d]))"
)
# Before "error:", these make it a fact about something else: "Last error:", "Logged error:".
_OTHER_ERROR = r"""(?:no|last|latest|previous|recent|first|top|most|common|known|standard|std|mean
    |fix|add|handle|on|re|subject|title|(?!un)\w+ed)\b"""
# What can fail as part of making a call. A build, a test or a payment may be what was asked about.
_THE_CALL = r"""(?:command|request|execution|operation|query|call|script|tool|connection
    |authentication|authorization|validation|navigation|search|fetch|upload|download
    |[a-z]+(?:_[a-z]+)+\ verification|(?!test_)[a-z]+(?:_[a-z]+)+(?=\ failed(?::|\ for\ `)))"""
_CLAUSE_ENDS = r"(?=[ \t]*(?:$|[:.!(]|[-,]\s)|\ (?:to|for|by|on|after|with)\b)"
_OPENINGS = (
    r"""\[?error\b(?!-\w|\s(?:rate|count|budget|log|level|handling|report|summary|bar)s?\b)
        (?!:\s*(?:none|null|false|0)\s*\Z)""",
    r"traceback\s\(most\srecent | (?:an\s(?:unexpected\s)?error\soccurred|there\swas\san\serror)",
    r"failed\sto\s | mcp\serror\b | <tool_use_error> | \[errno\s\d+\] | (?-i:E[A-Z]{4,11}):\s[a-z]+"
    r"(?:\s[a-z]+)+,\s[a-z]+\s'",
    r"(?:exception|fatal|security\sviolation|tool\s(?:call\s|execution\s)?(?:error|failed)):",
    r"(?-i:(?:\w+\.)*[A-Z]\w*(?:Error|Exception))(?::\s|\([\"'])",
    r"\#+\ (?:error\n|result\n\w*error:) | \d+\ validation\ errors?\ for\ ",
    rf"(?!{_OTHER_ERROR})(?:[a-z][\w-]*\ ){{1,3}}error(?:\ \(?\d+\)?)?:{_NO_CAUSE}\s*\S",
    rf"(?!{_OTHER_ERROR})(?:[a-z][\w-]*\ ){{0,2}}{_THE_CALL}\ (?:failed|timed\ out)"
    rf"{_CLAUSE_ENDS}(?!:\s*0\b)",
    rf"(?:http(?:/[\d.]+)?\ )?[45]\d\d:?\ (?:{_REASONS}|(?:client|server)\ error){_CLAUSE_ENDS}",
    rf"""(?:(?:access|permission)\ (?:is\ )?denied | unauthori[sz]ed | forbidden(?=:|\s*\Z)
        | rate\ limit\ exceeded | too\ many\ requests | internal\ server\ error
        | invalid\ (?:arguments?|param(?:eter)?s?|input|request)
        | missing\ required\ (?:argument|parameter)s?){_CLAUSE_ENDS}""",
    r"""(?:unable\ to|could\ not|couldn't)\ (?:connect|authenticate|access|open|read|write|parse
        |execute|create|update|delete|send)\b""",
    r"tool\ \S+\ (?:not\ found|does\ not\ exist) | (?:unknown\ tool|unsupported\ call)(?::|\ \S+$)",
    r"""(?:(?:exec\ )?command|patch|tool\ call)\ (?:was\ )?(?:aborted|rejected|cancell?ed|blocked)
        (?::|\ by\ ) | aborted\ by\ user | user\ (?:cancell?ed|rejected)\ mcp\ tool""",
    # What hosts give a model in the place of a call that nobody approved.
    r"""(?:the\ )?(?:user|human)\ (?:has\ )?(?:denied|rejected|declined|cancell?ed|did\ not\ approve
        |does(?:n't|\ not)\ want)\ [^\n.]{0,40}?\b(?:tool|call|execution|action|permission)\b""",
    r"""(?:the\ |this\ )?(?:tool\ (?:call|execution|use)|function\ call)\b[^\n.]{0,120}?
        \b(?:denied|rejected|declined|not\ approved|cancell?ed|aborted)\b""",
    r"===\ execution\ timeout\ ===",
    r"""(?-i:[a-z/][\w/.-]*):\ [^\n]*:
        \ (?:command\ not\ found|no\ such\ file\ or\ directory|permission\ denied)\Z""",
)
_ERROR_TEXT = re.compile(
    r"\s*(?:[❌⚠]\ufe0f?\s*)?(?:" + "|".join(_OPENINGS) + ")",
    re.VERBOSE | re.IGNORECASE | re.MULTILINE,
)
# How the runners of commands state an exit code: above the output, or below it.
_CODE_ABOVE = re.compile(r"\s*(?:<returncode>|(?i:exit ?code|return code):? )(-?\d+)(?:<|\n| \(|$)")
_CODE_BELOW = re.compile(
    r"(?:^<(?:exited|shellId: \S+ completed)|^\[(?:The c|C)ommand (?:finished|completed))"
    r" with exit code (-?\d+)\.?[>\]]\s*\Z"
    r"|^Command (?:completed|failed|exited) with (?:return |exit )?code:? (-?\d+)\s*\Z"
    r"|^=== EXECUTION INFO ===\nReturn code: (-?\d+)(?:\n[\w ]+: .*)*\s*\Z",
    re.MULTILINE,
)
# A last line "Exit code: 1" may describe a container, so it counts only below a labelled output.
_LABELLED = re.compile(r"[\s=-]*(?:(?:command|output|stdout|stderr)[:\s]*[:=\n-]|output too)", re.I)
_BARE_CODE = re.compile(
    r"^(?:exit|return)[ _]?code: (-?\d+)(?:\n[\w ]+: .*){0,3}\s*\Z", re.IGNORECASE | re.MULTILINE
)

_NOTHING = {"", "false", "no", "0", "none", "null", "ok"}
_MESSAGES = ("error", "errormessage", "errormsg", "message", "msg", "reason", "detail", "stderr")
# What an error's envelope holds. Beside any other field, a status describes a thing, not the call.
_ENVELOPE = {*_MESSAGES, "status", "code", "errorcode", "errortype", "details", "requestid"}
_HTTP_ENVELOPE = {*_ENVELOPE, "statuscode", "errors", "documentationurl", "data"}
_HTTP_ENVELOPE |= {"type", "title", "instance", "kind", "apiversion", "metadata"}
_PAYLOADS = {"data", "result", "content", "output"}


def failure_in(result: Any) -> str | None:
    """The message with which `result` says that its call failed, or None.

    >>> failure_in({"error": "card declined"}), failure_in("SQL Error: the ledger is locked")
    ('card declined', 'SQL Error: the ledger is locked')
    >>> [failure_in(data) for data in ({"status": "cancelled"}, {"passed": False}, "Error rate: 0")]
    [None, None, None]
    """
    if isinstance(result, str):
        if (inner := embedded_json(result)) is None:
            return _failure_in_text(result)
        result = inner
    if not isinstance(result, Mapping):
        return None
    fields = {str(key).lower().replace("_", ""): value for key, value in result.items()}
    if not _says_failed(fields):
        return None
    said = next((fields[key] for key in _MESSAGES if _is_message(fields.get(key))), result)
    if isinstance(said, Mapping) and isinstance(said.get("message"), str):
        said = said["message"]
    return (said if isinstance(said, str) else json.dumps(said, default=str))[:MAX_MESSAGE]


def _failure_in_text(text: str) -> str | None:
    text = text.strip()
    if _ERROR_TEXT.match(text[:_EDGE]):
        return text[:MAX_MESSAGE]
    if above := _CODE_ABOVE.match(text[:_EDGE]):
        return text[:MAX_MESSAGE] if int(above[1]) else None
    tail = text[-_EDGE:]
    if "code" not in tail.lower():
        return None
    below = _CODE_BELOW.search(tail) or (_LABELLED.match(text[:_EDGE]) and _BARE_CODE.search(tail))
    return text[-MAX_MESSAGE:] if below and int(below[below.lastindex or 0]) else None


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
    if fields.get("object") == "error" or _is_http_error(fields):
        return True
    status = fields.get("status")
    status = status.lower() if isinstance(status, str) else None
    if status == "error":
        return fields.keys() <= _ENVELOPE | _PAYLOADS
    if status in ("failed", "failure", "fail") or "errormessage" in fields:
        explained = any(_is_message(fields.get(key)) for key in _MESSAGES)
        return explained and status not in ("ok", "success") and fields.keys() <= _ENVELOPE
    return False


def _is_http_error(fields: dict[str, Any]) -> bool:
    """The body of an API's refusal: a status from 400 to 599, a message, and nothing else."""
    if not fields.keys() <= _HTTP_ENVELOPE:
        return False
    data = fields.get("data")
    codes = [fields.get(key) for key in ("status", "statuscode", "code")]
    if isinstance(data, Mapping) and "status" in data:  # WordPress
        codes.append(data["status"])
    elif data:
        return False
    return any(re.fullmatch(r"[45]\d\d", str(code)) for code in codes) and any(
        _is_message(fields.get(key)) for key in (*_MESSAGES, "errors")
    )


def _is_set(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() not in _NOTHING
    return bool(value) and not isinstance(value, float)  # a fraction is a measured error


def _is_message(value: Any) -> bool:
    return isinstance(value, str | Mapping | list) and _is_set(value)
