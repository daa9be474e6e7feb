"""A value that is put into a command, a query or a URL stays data.

`places_in` says where each value of a template stands, and `quoted` spells it for that place. Where
no spelling is known to be safe, as inside `bash -c '...'`, only a plain word may stand.
"""

import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from urllib.parse import quote, quote_plus

_PLAIN = re.compile(r"[\w/][\w@.+:/-]*")
_PROSE = re.compile(r"[\w\s@.,+:=#/-]*")
# After any of these, a shell hands text to something that interprets it again.
_INTERPRETED = re.compile(
    r"\$\(|`|<<|(^|\s)(#|-exec)|(^|[;&|]\s*)\.\s|(^|[\s;&|/])((ba|z|da|k|s)?sh|eval|source|trap"
    r"|xargs|watch|su|env|python[\d.]*|node|perl|ruby|php|awk|sed|jq|printf|sqlite3|psql|mysql"
    r"|redis-cli|curl|wget|scp|rsync|crontab|at)(?![\w./'\"-])|>\s*\S*(\.sh|\.env|rc|profile)\b"
)
# What may come between the start of a command and its program.
_LEAD = re.compile(
    r"(?:^|[;&|(\n]|sh\s+-\w*c\s|eval\s)\s*['\"]?"
    r"(?:\s*(?:sudo|nohup|nice|time|timeout|exec|command|env|xargs|then|do|\w+=\S*|-\S+|\d+\w?)\s)*"
    r"\s*[\w./'\"-]*$"
)
_SCRIPT = re.compile(r"\s(-[a-z]*[ce]|--(eval|command|execute|query))[\s=]$")


def quoted(value: Any, place: str) -> str:
    """Raises `ValueError` if `value` cannot stand there as data.

    >>> print(quoted("it's $(here)", "shell"), quoted("O'Neil", "sql '"), quoted("a/b c", "url"))
    'it'"'"'s $(here)' O''Neil a%2Fb%20c
    """
    if type(value) not in (str, int, float) or not (text := str(value)) or "\0" in text:
        raise ValueError("it cannot be put into a command")
    if place not in _SPELLINGS:
        raise ValueError(f"there is no way to quote for {place!r}")
    if place.startswith(("shell", "argument")) and text.startswith(("-", "+", "@")):
        raise ValueError("a command would take it for an option")
    if (
        place != "url as it is"
        and not place.startswith("sql")
        and re.search(r"(^|/)\.\.(/|$)|^[./]*$", text)
    ):
        raise ValueError("it would lead out of its place in a path")
    return _SPELLINGS[place](text)


def places_in(language: str, parts: Sequence[str | None]) -> Iterator[str]:
    """The place of each value in a template, where None stands for a value."""
    text = "".join("\0" if part is None else part for part in parts)
    find = {"shell": _in_shell, "sql": _in_sql, "url": _in_url, "form": _in_url}.get(language)
    for found in re.finditer("\0", text):
        yield find(text[: found.start()], text[found.end() :]) if find else "plain"


def _in_shell(before: str, after: str) -> str:
    mark, start, escaped = "", 0, False
    for at, char in enumerate(before):
        if escaped or (char == "\\" and mark != "'"):
            escaped = not escaped
        elif char in "'\"" and mark in ("", char):
            mark = "" if mark else char
        elif not mark and (char.isspace() or char in ";&|<>()"):
            start = at + 1
    rest = after.partition(mark)[0] if mark else re.split(r"[\s;&|<>()]", after)[0]
    word = re.sub("[\0'\"]", "", before[start:] + rest)
    if _LEAD.search(before):
        return "nowhere"
    script = " " in word and _SCRIPT.search(before[:start])
    unquoted = re.sub(r"'[^']*'", "''", f"{before}\0{after}")  # the words of a message do not count
    if escaped or script or _INTERPRETED.search(unquoted) or not _PROSE.fullmatch(word):
        return "plain"
    return f"shell {mark}".strip()


def _in_sql(before: str, _: str) -> str:
    closed = re.sub(r"""'[^']*'|"[^"]*"|--[^\n]*\n|/\*.*?\*/""", "", before, flags=re.DOTALL)
    outside, opened, _ = closed.partition("'")
    if not opened or re.search(r'--|/\*|\$\$|"', outside):
        return "sql number"
    test = re.split(r"\b(?:and|or|where|set|values)\b", outside, flags=re.IGNORECASE)[-1]
    return "sql like" if re.search(r"\b(i?like|glob|regexp)\b", test, re.IGNORECASE) else "sql '"


def _in_url(before: str, _: str) -> str:
    in_host = re.fullmatch(r"(\w+://[^/?#]*)?", before)
    return ("host" if before else "url as it is") if in_host else "url"


def _only(pattern: re.Pattern[str] | str, what: str) -> Callable[[str], str]:
    def checked(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"only {what} can safely stand there")
        return text

    return checked


_SQL_TEXT = _only(r"[^\\]*", "text with no backslash")  # databases disagree on what it means
_SPELLINGS: dict[str, Callable[[str], str]] = {
    "plain": _only(_PLAIN, "a plain word"),
    "nowhere": _only(r"(?!)", "a fixed command"),
    "argument": str,  # one of a list of words, which no shell reads
    "shell": shlex.quote,
    "shell '": lambda text: text.replace("'", "'\\''"),
    'shell "': lambda text: re.sub(r'([\\"$`])', r"\\\1", text),
    "sql number": _only(r"\d+(\.\d+)?", "a number from 0 up"),
    "sql '": lambda text: _SQL_TEXT(text).replace("'", "''"),
    "sql like": lambda text: _only(r"[^\\%_*?\[]*", "text with no wildcard")(text).replace(
        "'", "''"
    ),
    "host": _only(r"[\w-]+", "a plain word"),
    "url": lambda text: quote(text, safe="@:"),
    "url strict": lambda text: quote(text, safe=""),
    "url form": quote_plus,
    "url as it is": str,
}
