"""Results that a harness cut short, and the files in which it saved the whole of them.

The path in a log is one on the machine that wrote it, and a tool's output could forge it. So it is
never opened. Only its end is sought, in a folder of saved results beside the log.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.files.text import read_text

FOLDERS = {"tool-results", "tool-outputs", "tool-output"}

_EDGE = 1_000  # characters at each end of a result, where a harness puts its notice
_ABOVE = re.compile(
    r"\s*(?:<persisted-output>|<tool_output_masked>|Output too large"
    r"|(?P<error>Error: result \(.{1,60}\) exceeds maximum allowed tokens)"
    r"|Warning: truncated output|Total output lines: \d+\n)"
)
_BELOW = re.compile(
    r"^(?:The tool call succeeded but the output was truncated|\(The output of the tool call \()",
    re.MULTILINE,
)
_PATH = re.compile(r"(?:[Ss]aved to(?: the file)?|full output see):? (.+?)\.?$", re.MULTILINE)


class Cut(NamedTuple):
    path: str  # as the log gives it; empty if it names none
    preview: str | None


def cut_in(result: Any) -> Cut | None:
    """What stands for a result that was too large, or None if `result` is whole."""
    if not isinstance(result, str):
        return None
    if above := _ABOVE.match(result):
        notice = result[:_EDGE]
    elif below := _BELOW.search(tail := result[-_EDGE:]):
        notice = tail[below.start() :]
    else:
        return None
    path = _PATH.search(notice)
    return Cut(path[1] if path else "", None if above and above["error"] else result)


def saved_beside(log: Path, cut: Cut) -> tuple[Path, str] | None:
    """The file that holds the whole result, and its text."""
    parts = re.split(r"[/\\]+", cut.path)
    start = max((at for at, part in enumerate(parts) if part in FOLDERS), default=None)
    if start is None:
        return None
    for home in (log.with_suffix(""), *log.parents[:3]):
        try:
            file = home.joinpath(*parts[start:]).resolve()
            if file.is_relative_to(home.resolve() / parts[start]) and file.is_file():
                return file, read_text(file)
        except (InputError, OSError, ValueError):
            continue
    return None
