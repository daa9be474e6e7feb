"""What the user typed, apart from what a coding agent's harness writes in the user's name."""

import re
from typing import Any, NamedTuple

from bpop.traces.readers.payloads import text_of

# Users write tags too, so only those that a harness is known to write come off.
_TAGS = (
    r"system[-_]reminder|local-command-\w+|bash-(?:input|stdout|stderr)|ide_\w+|task-notification",
    r"user-prompt-submit-hook|teammate-message|environment_context|turn_aborted|skill",
    r"(?:user|apps|skills|plugins|permissions)[_ ]instructions|subagent_notification|hook_prompt",
    r"user_shell_command|recommended_plugins|(?:goal|codex_internal|session|hook)_context",
    r"state_snapshot|current_datetime|environment_details",
)
_OPENING_TAG = re.compile(rf"^[ \t]*<({'|'.join(_TAGS)})(?: [^>\n]*)?>|<(system-reminder)>", re.M)
_NOTICES = (
    *("# AGENTS.md", "[Request interrupted by user", "Caveat: The messages below were generated"),
    *("This session is being continued from a previous", "Base directory for this skill:"),
    *("Warning: apply_patch was requested", "This is the Gemini CLI.", "This is the Qwen Code."),
)
_AFTER_CONTEXT = "## My request for Codex:"
_BEFORE_FILES = "--- Content from referenced files ---"
_TAGGED = {
    tag: re.compile(rf"<{tag}>(.*)</{tag}>", re.DOTALL)
    for tag in ("user_query", "command-name", "command-args")
}


class Prompt(NamedTuple):
    text: str  # empty if the harness wrote all of it
    is_command: bool = False  # a slash command, which the harness may answer without the model


def prompt_in(content: Any) -> Prompt:
    """
    >>> prompt_in("<system-reminder>Be brief.</system-reminder>Fix a.py").text
    'Fix a.py'
    >>> prompt_in("<command-name>/release</command-name><command-args>1.4</command-args>")
    Prompt(text='/release 1.4', is_command=True)
    """
    blocks = [text_of(block) for block in (content if isinstance(content, list) else [content])]
    text = "\n".join(filter(None, map(_without_context, blocks)))
    if text.startswith("<command-"):
        words = (_within(tag, text) for tag in ("command-name", "command-args"))
        return Prompt(" ".join(filter(None, words)), is_command=True)
    if _BEFORE_FILES in text:
        text = text.partition(_BEFORE_FILES)[0].strip()
    if _AFTER_CONTEXT in text:
        text = text.partition(_AFTER_CONTEXT)[2].strip()
    return Prompt(_within("user_query", text) or text)


def _within(tag: str, text: str) -> str:
    found = _TAGGED[tag].match(text, max(text.find(f"<{tag}>"), 0))
    return found[1].strip() if found else ""


def _without_context(text: str) -> str:
    kept, at = [], 0
    while opening := _OPENING_TAG.search(text, at):
        kept.append(text[at : opening.start()])
        closing = f"</{opening[1] or opening[2]}>"
        if (end := text.find(closing, opening.end())) < 0:
            at = opening.start() if opening.start() else len(text)  # cut short, or only mentioned
            break
        at = end + len(closing)
    rest = "".join([*kept, text[at:]]).strip() if kept else text
    return "" if rest.lstrip().startswith(_NOTICES) else rest
