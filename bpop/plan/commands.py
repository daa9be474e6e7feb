"""General tools, which run a shell command, an SQL statement or an HTTP request.

Such a tool's name says little, so its calls go by what they run: `run_shell(git commit)`,
`query(UPDATE orders)`, `http(POST /refunds)`. Anything that is not known to read is taken to write.
"""

import re
import shlex
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal

from bpop.privacy.sensitive import words_of

Language = Literal["", "shell", "sql", "url", "form", "code"]

_SHELL = re.compile(r"\b(shell|bash|sh|zsh|terminal|system|ssh|cli|cmd|command|exec|subprocess)\b")
_SCRIPT = re.compile(r"\b(commands?|cmds?|cmdline|script|argv|args|input|code|line|text)$")
_CODE = re.compile(r"\b(python|javascript|js|eval|repl|interpreter|graphql|cypher|powershell)\b")
_FORM = re.compile(r"\w+=[^&\s]*(&\w+=[^&\s]*)+")
_STATEMENT = re.compile(
    r"\s*(?:(select)\b.*?\bfrom|(insert|replace|merge)\b.*?\binto|(delete)\s+from|(update)(?=\s.*\bset\b)"
    r"|(create|alter|drop|truncate)\s+(?:table|index|view)(?:\s+if(?:\s+not)?\s+exists)?"
    r"|(with)(?=\s.*\bas\s*\())\s+[\"`\[(]*([\w.]*)",
    re.IGNORECASE | re.DOTALL,
)
_CHANGES = re.compile(r"\b(insert|update|delete|into|merge|drop|alter|create)\b|;\s*\S", re.I)
_URL = re.compile(r"(?:https?://[^/\s]*|(?=/))(?:/(?:api|rest|v\d+)(?=/))*(/[^\W\d][^\W\d-]*\b)?")
_SHELLS = ("sh", "bash", "zsh")
_WITH_SUBCOMMANDS = re.compile(
    r"git|gh|uv|pip3?|poetry|npm|pnpm|yarn|cargo|go|make|docker|kubectl|helm|terraform|systemctl"
    r"|apt|apt-get|brew|aws|gcloud|az|ruff"
)
_READS = re.compile(
    r"ls|cat|head|tail|grep|rg|find|wc|pwd|stat|file|test|which|df|du|free|ps|lsof|fuser|diff|cmp"
    r"|jq|echo|date|whoami|uname|uptime|dig|(md5|sha\d+)sum|git (status|log|diff|show|rev-parse)"
    r"|(kubectl|docker|helm|systemctl|pip3?|npm) (get|describe|logs|ps|status|list|ls|show|is-\w+)"
    r"|(SELECT|GET|HEAD)( .*)?"
)
_CHECKS = re.compile(r"pytest|tox|mypy|tsc|eslint|jest|\S+ (test|check|lint|vet|validate)")
_MORE = ", and more"  # after the verb of a command that begins by reading, and may go on to write


def language_of(tool: str, parameter: str, value: Any) -> Language:
    """That of an argument which something will interpret. "code" stands for any other language."""
    text, ours, name = value if isinstance(value, str) else "", words_of(tool), words_of(parameter)
    both = f"{ours} {name}"
    if re.search(r"sql|\b(db|database|query|statement|stmt|command)\b", both) and (
        _STATEMENT.match(text) or ("sql" in both and _STATEMENT.search(text))
    ):
        return "sql"
    if _CODE.search(both) and re.search(r"\b(code|script|source|expression|query|command)$", name):
        return "code"
    if _SCRIPT.search(name) and (_SHELL.search(both) or name in ("commands", "script", "argv")):
        return "shell"
    remote = re.search(r"\b(https?|request|fetch|api|rest)\b", ours)
    located = re.search(r"\b(url|uri|endpoint)$", name) or (remote and name in ("path", "route"))
    if text.startswith(("http://", "https://")) or (located and "/" in text):
        return "url"
    return "form" if _FORM.fullmatch(text) else ""


def named(tool: str, params: Mapping[str, Any] | None) -> str:
    """`tool` with what this call runs, if it is a general tool.

    >>> named("bash", {"command": "cd web && git commit -m 'Fix it'"}), named("get", {"id": 1})
    ('bash(git commit)', 'get')
    >>> named("http", {"method": "post", "url": "https://shop.example/v2/orders/17/refund"})
    'http(POST /orders)'
    """
    params = params or {}
    for name, value in params.items() if tool == tool_of(tool) else ():
        match language_of(tool, name, value):
            case "shell" if verb := shell_verb(_script(value)):
                return f"{tool}({verb})"
            case "sql":
                return f"{tool}({_sql_verb(value)})"
            case "url" if isinstance(method := params.get("method"), str) and method.isalpha():
                found = _URL.match(value if "://" in value else f"/{value.lstrip('/')}")
                return f"{tool}({method.upper()} {(found and found[1]) or '/'})"
    return tool


def tool_of(name: str) -> str:
    return name.partition("(")[0] if name.endswith(")") else name


def verb_of(name: str) -> str:
    return unnumbered(name)[len(tool_of(name)) + 1 : -1]


def unnumbered(name: str) -> str:
    """A verb that comes in several forms has a number after it for each further one."""
    return re.sub(r" \d+\)$", ")", name)


def only_reads(verb: str) -> bool:
    return bool(_READS.fullmatch(verb)) and not verb.endswith(_MORE)


def is_check(verb: str) -> bool:
    """Whether it runs tests or the like. It may write, but it is run for its verdict."""
    return bool(_CHECKS.fullmatch(verb))


def _script(command: Any) -> str:
    """A command may come as a list of words, which often only hands a text to a shell."""
    if not isinstance(command, list):
        return command if isinstance(command, str) else ""
    words = list(map(str, command))
    return words[-1] if words[2:] and words[0].rpartition("/")[2] in _SHELLS else shlex.join(words)


@lru_cache(maxsize=2**12)
def _words(command: str) -> tuple[str, ...]:
    lexer = shlex.shlex(command.replace("\n", " ; "), posix=True, punctuation_chars=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    try:
        return tuple(lexer)
    except ValueError:
        return tuple(command.split())


@lru_cache(maxsize=2**12)
def shell_verb(command: str) -> str:
    parts: list[list[str]] = [[]]
    for word in _words(command):
        if word in ("&&", "||", ";", "|", "&"):
            parts.append([])
        elif parts[-1] or not re.match(r"\w+=|sudo$", word):
            parts[-1].append(word)
    verbs = [_verb(part) for part in parts if part and part[0] != "cd"]
    if not verbs or not verbs[0]:
        return ""
    pure = all(map(only_reads, verbs)) and not re.search(
        r"(?<!2)>|\$\(|`|--output|-(exec|delete|ok|k|s)\b", command
    )
    return verbs[0] + _MORE * (only_reads(verbs[0]) and not pure)


def _verb(words: list[str]) -> str:
    program = words[0].rpartition("/")[2]
    if words[2:] and (words[1] == "-m" or [program, words[1]] in (["uv", "run"], ["npx", "-y"])):
        return _verb(words[2:]) if program.startswith(("python", "uv", "npx")) else program
    rest = (word for word in words[1:2] if re.fullmatch(r"[a-z][a-z-]*", word))
    verb = " ".join([program, *rest]) if _WITH_SUBCOMMANDS.fullmatch(program) else program
    return verb if re.fullmatch(r"[\w. -]{1,40}", verb) else ""


def _sql_verb(statement: str) -> str:
    *keywords, table = found.groups() if (found := _STATEMENT.search(statement)) else ("",)
    verb = f"{next(filter(None, keywords), '').upper()} {table}".strip()
    bare = re.sub(r"'[^']*'", "", statement)
    return verb + _MORE * bool(
        only_reads(verb) and (_CHANGES.search(bare) or not _STATEMENT.match(statement))
    )
