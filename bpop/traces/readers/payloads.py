"""Taking the wrappers off a call's arguments and its result, whichever logger put them on."""

import ast
import json
import re
import warnings
from collections.abc import Sequence
from typing import Any

from bpop.files.text import embedded_json

MAX_LAYERS = 8
MAX_LITERAL = 2**18  # characters; Python's parser takes far more memory than JSON's

_TEXT_TYPES = ("text", "input_text", "output_text")
_TEXT_KEYS = {"type", "text", "annotations", "meta", "_meta", "cache_control", "citations", "id"}
_TEXT_KEYS |= {"cache_prompt", "enable_truncation", "logprobs", "providerOptions"}
_MCP_KEYS = {"content", "isError", "is_error", "structuredContent", "structured_content"}
_MCP_KEYS |= {"meta", "_meta", "resultType", "result_type"}
_BOTO3 = "ResponseMetadata"
_CALL_KEYS = {"args", "kwargs", "sanitize_inputs_outputs"}
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_MESSAGE_REPR = re.compile(rf"(?:ToolMessage\()?content=({_QUOTED}),? (.*tool_call_id=.*)", re.S)


def parsed(value: Any) -> Any:
    """The object or list that a string holds as JSON, as JSON within JSON, or as Python's `repr`.

    >>> parsed("{'sent': True}"), parsed('"[1]"'), parsed('"plain"')
    ({'sent': True}, [1], '"plain"')
    """
    text = value
    for _ in range(MAX_LAYERS):
        if not isinstance(text, str):
            break
        if (start := text.lstrip()[:1]) in ("{", "["):
            inner = embedded_json(text)
            inner = _literal(text) if inner is None else inner
            return inner if isinstance(inner, dict | list) else value
        text = unquoted(text) if start == '"' else None
    return value


def unquoted(text: Any) -> Any:
    """A value that a logger encoded as JSON whatever its type, or `text` if it is no JSON."""
    if not isinstance(text, str) or text.lstrip().startswith(("{", "[")):
        return text
    try:
        return json.loads(text)
    except ValueError:
        return text


def arguments_of(logged: Any, names: Sequence[str] = ()) -> dict[str, Any] | None:
    """A call's arguments by name, or None if they are damaged. `names` are the tool's parameters.

    >>> arguments_of('{"args": [7], "kwargs": {"rush": true}}', ["item", "rush"])
    {'item': 7, 'rush': True}
    """
    value = parsed(logged)
    if not isinstance(value, dict):
        if isinstance(value, str) and value.lstrip().startswith("{"):
            return None
        return {} if value == "" else {names[0] if len(names) == 1 else "input": value}
    if isinstance(value.get("kwargs"), dict) and value.keys() <= _CALL_KEYS:
        positional = value.get("args") or []
        if isinstance(positional, list):
            labels = [*names, *(f"arg{at}" for at in range(len(names), len(positional)))]
            return dict(zip(labels, positional, strict=False)) | value["kwargs"]
    if value.get("type") == "tool_call" and isinstance(value.get("args"), dict):
        return value["args"]
    return value


def result_of(logged: Any) -> tuple[Any, bool]:
    """What the tool returned, and whether any wrapper around it marks a failure.

    >>> result_of({"content": [{"type": "text", "text": '{"id": 7}'}], "isError": False})
    ({'id': 7}, False)
    """
    value, failed = logged, False
    for _ in range(MAX_LAYERS):
        value = parsed(value)
        if (opened := _opened(value)) is None:
            break
        value, failed = opened[0], failed or opened[1]
    return value, failed


def without_metadata(result: Any) -> Any:
    """A reply of boto3 without its HTTP envelope, as the AWS backend gives it.

    >>> without_metadata({"VpcId": "vpc-1", "ResponseMetadata": {"HTTPStatusCode": 200}})
    {'VpcId': 'vpc-1'}
    """
    reply = parsed(result) if isinstance(result, str) and _BOTO3 in result else result
    envelope = reply.get(_BOTO3) if isinstance(reply, dict) else None
    if not isinstance(envelope, dict) or "Error" in envelope:  # other clouds put errors there
        return result
    return {key: value for key, value in reply.items() if key != _BOTO3}


def text_of(content: Any) -> str:
    """The words of a message, whether they are a string or stand in blocks."""
    if isinstance(content, dict):
        content = content.get("text") or (content.get("type") == "text" and content.get("content"))
    if isinstance(content, list):
        return "\n".join(filter(None, map(text_of, content)))
    return content if isinstance(content, str) else ""


def _opened(value: Any) -> tuple[Any, bool] | None:
    if isinstance(value, str):
        found = _MESSAGE_REPR.match(value)
        return (
            (_literal(found[1]) or found[1][1:-1], "status='error'" in found[2]) if found else None
        )
    if isinstance(value, list):
        return (_joined(value), False) if any(map(_is_text_block, value)) else None
    if not isinstance(value, dict):
        return None
    if _is_text_block(value):
        return value["text"], False
    if value.get("lc") and isinstance(value.get("kwargs"), dict):  # LangChain's serialisation
        return value["kwargs"], False
    if value.get("type") == "tool" and isinstance(value.get("data"), dict):
        return value["data"], False
    if "tool_call_id" in value and "content" in value:
        return value["content"], value.get("status") == "error"
    if value.keys() <= _MCP_KEYS and _is_mcp_result(value):
        return _from_mcp(value), bool(value.get("isError") or value.get("is_error"))
    return None


def _from_mcp(reply: dict[str, Any]) -> Any:
    """The value that the MCP backend gives for this reply, so that a plan's paths fit both."""
    blocks = reply["content"] if isinstance(reply.get("content"), list) else []
    parts = [parsed(block["text"]) if _is_text_block(block) else block for block in blocks]
    value = reply.get("structuredContent", reply.get("structured_content"))
    if value is None:
        return parts if len(parts) > 1 else next(iter(parts), None)
    wraps = isinstance(value, dict) and list(value) in (["result"], ["content"])
    return next(iter(value.values())) if wraps and parts != [value] else value


def _is_mcp_result(value: dict[str, Any]) -> bool:
    content = value.get("content")
    if not isinstance(content, list):
        return "structuredContent" in value
    return len(value) > 1 or any(map(_is_text_block, content))


def _is_text_block(block: Any) -> bool:
    return (
        isinstance(block, dict)
        and block.get("type") in _TEXT_TYPES
        and isinstance(block.get("text"), str)
        and block.keys() <= _TEXT_KEYS
    )


def _joined(blocks: list[Any]) -> Any:
    """Text in several blocks is one text. Objects, one to a block, are a list."""
    parts = [block["text"] if _is_text_block(block) else block for block in blocks]
    values = [parsed(part) for part in parts] if len(parts) > 1 else parts
    return "\n".join(parts) if all(isinstance(value, str) for value in values) else values


def _literal(text: str) -> Any:
    if len(text) > MAX_LITERAL:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd escapes
            value = ast.literal_eval(text.strip())
        return value if isinstance(value, str) else embedded_json(json.dumps(value))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
