"""OpenAI's Responses items, as the API, the Agents SDK and Codex log them."""

import re
from collections.abc import Iterator
from typing import Any

from bpop.traces.readers.common import (
    decoded,
    dicts_in,
    dig,
    first_of,
)
from bpop.traces.readers.vocabulary import (
    UNTIL_ANSWERED,
    Answered,
    Asked,
    Event,
    Node,
)

_BOOKKEEPING = ("type", "id", "call_id", "status", "name", "server_label", "container_id")
_ANSWERS = ("output", "outputs", "result", "results", "error")
# These run at OpenAI, and one item holds both the call and what came of it.
_HOSTED = ("mcp", "web_search", "file_search", "code_interpreter", "image_generation")
_BUILT_IN = ("shell", "local_shell", "apply_patch", "computer")
_SHELL_REPORT = re.compile(
    r"(?:[A-Z][\w ]+: .*\n){0,3}?(?:Exit code:|Process exited with code) (-?\d+)\n"
    r"(?:[A-Z][\w ]+: .*\n){0,3}Output:\n?"
)


def events(node: Node) -> Iterator[Event]:
    kind = node.get("type")
    if not isinstance(kind, str):
        return
    key, failed = first_of(node, "call_id", "id"), node.get("status") in ("failed", "incomplete")
    if kind.endswith("_call_output"):
        result, code = _shell_output(node.get("output"))
        yield Answered(key, result, failed or bool(code))
    elif kind in ("function_call", "custom_tool_call"):
        yield Asked(key, node.get("name"), first_of(node, "arguments", "input"), UNTIL_ANSWERED)
    elif (tool := kind.removesuffix("_call")) in (*_HOSTED, *_BUILT_IN) and tool != kind:
        rest = {k: v for k, v in node.items() if k not in (*_BOOKKEEPING, *_ANSWERS)}
        arguments = first_of(node, "arguments", "action", "operation") or rest
        yield Asked(key, node.get("name") or tool, arguments, UNTIL_ANSWERED)
        if tool in _HOSTED:
            yield Answered(key, first_of(node, *_ANSWERS), failed or bool(node.get("error")))


def _shell_output(output: Any) -> tuple[Any, Any]:
    """The output, and the exit code that Codex or the shell tool reports around it."""
    if isinstance(output, str) and (report := _SHELL_REPORT.match(output)):
        return output[report.end() :], int(report[1])
    value = decoded(output)
    if (code := dig(value, "metadata", "exit_code")) is not None and "output" in value:
        return value["output"], code
    outcomes = [
        part["outcome"] for part in dicts_in(value) if "stdout" in part and "outcome" in part
    ]
    return value, any(dig(outcome, "exit_code") != 0 for outcome in outcomes)
