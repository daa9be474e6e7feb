"""What follows `mcp:` in a backend's name: a command, a URL, or a file of `mcpServers`.

`${NAME}` and `${NAME:-default}` are read from the environment only as a server starts, so a name
that uses them can be stored as it is.
"""

import json
import logging
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from bpop.errors import InputError
from bpop.files.text import parse_json, read_text
from bpop.privacy.redact import MASK, Redactor, holds_secret
from bpop.privacy.sensitive import is_placeholder, secrets_in

HEADERS = "BPOP_MCP_HEADERS"
CONCURRENT_WRITES = "BPOP_MCP_CONCURRENT_WRITES"
SOLE_SERVER = "mcp"
MAX_BYTES = 16 * 2**20

_VARIABLE = re.compile(r"\$\{(?:env:)?(\w+)(?::-([^}]*))?\}")
_ASSIGNMENT = re.compile(r"([A-Za-z_]\w*)=(.*)", re.DOTALL)
_HEADER = re.compile(r"([\w-]+):\s*(\S.*)")
_CREDENTIAL = re.compile(r"(^|[-_])(key|pat|auth|authorization|bearer|cookie)$", re.IGNORECASE)
# An unbroken run of letters and digits, as in a key or a UUID but not in a package's name.
_OPAQUE = re.compile(
    r"(?=.*[A-Za-z])(?=(?:.*\d){2})"
    r"(?:[\w+=-]*[A-Za-z\d]{16}[\w+=-]*|[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})"
)
_LONGEST_KEY = 512
# VS Code's files may hold comments, and a comma before a closing bracket.
_STRING = r'("(?:[^"\\\n]|\\.)*+"?)'
_COMMENT = re.compile(_STRING + r"|//.*|/\*[\s\S]*?(?:\*/|\Z)")
_LAST_COMMA = re.compile(_STRING + r"|,(?=\s*+[}\]])")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Server:
    """How to reach one server: by `command` or by `url`."""

    name: str = SOLE_SERVER
    command: tuple[str, ...] = field(default=(), repr=False)
    env: Mapping[str, str] = field(default_factory=dict, repr=False)
    cwd: str | None = None
    url: str = field(default="", repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    sse: bool = False  # the HTTP transport from before 2025
    concurrent_writes: bool = False
    inherits_secrets: bool = False

    @property
    def title(self) -> str:
        return _title(self.name)

    @property
    def environment(self) -> dict[str, str]:
        """Ours, as a shell would pass it on, without BPOP's own settings and the `withheld`."""
        withheld = self.withheld
        return {k: v for k, v in _inherited().items() if k not in withheld} | dict(self.env)

    @property
    def withheld(self) -> list[str]:
        """The variables of ours that hold secrets, and were not named for this server."""
        if self.inherits_secrets or not self.command:
            return []
        secret = (name for name, value in _inherited().items() if _is_credential(name, value))
        return sorted(name for name in secret if name not in self.env)

    @property
    def secrets(self) -> set[str]:
        found = {*_in_words(self.command), *_in_url(self.url)}
        found |= {*_in_pairs(self.env.items()), *_in_pairs(self.headers.items())}
        found |= set(_in_environment()) if self.inherits_secrets else set()
        return {secret for secret in found if not is_placeholder(secret)}


def read_servers(target: str, *, under_host: bool = False) -> list[Server]:
    """Raises `InputError`, which never quotes a secret.

    `under_host` says that a host started BPOP in place of the server. If `target` is one command,
    the environment is then the one that the user wrote for that command, and all of it is passed.
    """
    if MASK in target:
        raise InputError("the journal does not keep this server's secrets; give --backend again")
    if _is_config(target):
        return _read_config(Path(target).expanduser())
    if _is_url(target):
        return [_server(SOLE_SERVER, {"url": target, "headers": _headers_from_environment()})]
    words, env = _split(target), {}
    while words and (assigned := _ASSIGNMENT.fullmatch(words[0])):
        env[assigned[1]] = assigned[2]
        del words[0]
    if not words:
        raise InputError("mcp: needs a command, a URL or a .json file after it")
    command, *arguments = map(os.path.expanduser, words)
    server = _server(SOLE_SERVER, {"command": command, "args": arguments, "env": env})
    return [replace(server, inherits_secrets=under_host)]


def portable(target: str) -> str:
    """`target` with a file's path made absolute, for a run that is resumed from another folder."""
    return str(Path(target).expanduser().resolve()) if _is_config(target) else target


def shown(target: str) -> str:
    """`target` as it may be stored or printed.

    >>> shown("crm-server --api-key k-81f2a7 --team ${TEAM}")
    'crm-server --api-key [secret] --team ${TEAM}'
    """
    if _is_config(target):
        return target
    words = [target] if _is_url(target) else _split(target)
    secrets = Server(command=tuple(words)).secrets
    redact = Redactor(secret for secret in secrets if not _VARIABLE.search(secret))
    masked = [redact(word) for word in words]
    if masked == words:
        return target
    return " ".join(masked)


def _is_url(target: str) -> bool:
    return target.lower().startswith(("http://", "https://"))


def _is_config(target: str) -> bool:
    """A command's last argument may be a JSON file too."""
    if _is_url(target) or not target.lower().endswith(".json"):
        return False
    return len(target.split()) == 1 or os.path.isfile(target)  # noqa: PTH113 (never raises)


def _split(command: str) -> list[str]:
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32":  # where a backslash parts the folders of a path
        words.escape = ""
    try:
        return list(words)
    except ValueError as error:
        raise InputError(f"the command after mcp: cannot be read: {str(error).lower()}") from None


def _headers_from_environment() -> Any:
    text = os.environ.get(HEADERS, "").strip()
    if text.startswith("{"):
        return parse_json(text, HEADERS)
    lines = [_HEADER.fullmatch(line.strip()) for line in text.splitlines() if line.strip()]
    if None in lines:
        raise InputError(f"{HEADERS} takes lines of NAME: VALUE, or a JSON object")
    return {line[1]: line[2] for line in lines if line}


def _read_config(path: Path) -> list[Server]:
    """An entry that cannot be used is left out with a warning, unless none can."""
    text = read_text(path, limit=MAX_BYTES)
    for extra in (_COMMENT, _LAST_COMMA):  # blanked, so that an error's line and column hold
        text = extra.sub(lambda found: found[1] or re.sub(r".", " ", found[0]), text)
    document = parse_json(text, path)
    fields = document if isinstance(document, dict) else {}
    entries = fields.get("mcpServers", fields.get("servers"))
    if not isinstance(entries, dict):
        raise InputError(f'{path}: it needs an object of servers under "mcpServers"')
    servers, faults = [], []
    for name, entry in entries.items():
        try:
            if not (isinstance(entry, dict) and entry.get("disabled") is True):
                servers.append(_server(name, entry, _editor_variables(path)))
        except InputError as error:
            faults.append(f"{path}: {error}")
    if not servers:
        raise InputError("\n".join(faults) or f"{path}: it names no server that is enabled")
    for fault in faults:
        log.warning("%s; going on without it", fault)
    return servers


def _editor_variables(path: Path) -> dict[str, str]:
    """What VS Code and Cursor define for a file in a workspace's `.vscode` or `.cursor`."""
    folder = path.absolute().parent
    workspace = folder.parent if folder.name in (".vscode", ".cursor") else folder
    return {
        "workspaceFolder": str(workspace),
        "workspaceFolderBasename": workspace.name,
        "userHome": os.path.expanduser("~"),  # noqa: PTH111 (never raises)
        "pathSeparator": os.sep,
    }


def _title(name: str) -> str:
    return "the MCP server" if name == SOLE_SERVER else f"the server {name}"


def _server(name: str, entry: Any, defined: Mapping[str, str] | None = None) -> Server:
    place, variables = _title(name), {**(defined or {}), **os.environ}

    def own(key: str, kind: type, default: Any) -> Any:
        value = default if entry.get(key) is None else entry[key]
        if not isinstance(value, kind):
            raise InputError(f'{place}: "{key}" should be like {json.dumps(default)}')
        return value

    def text(value: Any) -> str:
        return _expanded(value if isinstance(value, str) else json.dumps(value), variables, place)

    def texts(key: str) -> dict[str, str]:
        return {inner: text(value) for inner, value in own(key, dict, {}).items()}

    if not isinstance(entry, dict) or bool(entry.get("command")) == bool(entry.get("url")):
        raise InputError(f'{place} needs either a "command" or a "url"')
    if entry.get("envFile"):
        log.warning('%s: its "envFile" is not read; name the variables under "env"', place)
    everywhere = os.environ.get(CONCURRENT_WRITES, "").lower() in ("1", "true", "yes")
    concurrent = own("concurrentWrites", bool, everywhere)
    if entry.get("command"):
        command = tuple(map(text, [own("command", str, ""), *own("args", list, [])]))
        cwd = text(own("cwd", str, "")) or None
        return Server(name, command, texts("env"), cwd, concurrent_writes=concurrent)
    url = text(own("url", str, ""))
    if not _is_url(url):
        raise InputError(f"{place}: its URL should start with http:// or https://")
    path = url.partition("?")[0].rstrip("/")
    sse = own("type", str, "sse" if path.endswith("/sse") else "http") == "sse"
    return Server(name, url=url, headers=texts("headers"), sse=sse, concurrent_writes=concurrent)


def _expanded(text: str, variables: Mapping[str, str], place: str) -> str:
    if asked := re.search(r"\$\{input:[\w.-]*\}", text):
        raise InputError(f"{place} uses {asked[0]}, which only an editor can ask for")

    def value(found: re.Match[str]) -> str:
        name, default = found.groups()
        if name not in variables and default is None:
            raise InputError(f"{place} needs the environment variable {name}, which is not set")
        return variables.get(name) or default or ""

    return _VARIABLE.sub(value, text)


def _inherited() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("BPOP_")}


def _in_environment() -> Iterator[str]:
    """A file's path, or a word such as a project's key, is often named like a secret."""
    for name, value in _inherited().items():
        is_word = value.isalpha() and value.isupper() and not holds_secret(name, value)
        if _is_credential(name, value) and not is_word and not os.path.exists(value):  # noqa: PTH110
            yield from _in_pairs([(name, value)])
        yield from secrets_in(value)


def _is_credential(name: str, value: str) -> bool:
    if name == "PWD":
        return False
    return holds_secret(name, value) or (len(value) >= 6 and bool(_CREDENTIAL.search(name)))


def _is_opaque(text: str) -> bool:
    return len(text) <= _LONGEST_KEY and bool(_OPAQUE.fullmatch(text))


def _in_pairs(pairs: Iterable[tuple[str, str]]) -> Iterator[str]:
    for name, value in pairs:
        if _is_credential(name, value) or _is_opaque(value):
            yield value
            if len(parts := value.split()) == 2:  # a scheme, and the credential itself
                yield parts[1]
        yield from secrets_in(value)
        yield from _in_url(value)


def _in_url(url: str) -> Iterator[str]:
    try:
        parts = urlsplit(url if _is_url(url) else "")
    except ValueError:
        return
    if login := parts.password or parts.username:
        yield from (login, unquote(login))
    yield from filter(_is_opaque, parts.path.split("/"))
    yield from _in_pairs(parse_qsl(parts.query.replace("+", "%2B")))


def _in_words(words: tuple[str, ...]) -> Iterator[str]:
    yield from secrets_in(shlex.join(words))
    for before, word in zip(("", *words), words, strict=False):
        is_value = before.startswith("-") and "=" not in before and not word.startswith("--")
        yield from _in_pairs([(before.lstrip("-") if is_value else "", word)])
        if named := re.fullmatch(r"-*([\w-]+)(?:=|:\s*)(.+)", word):
            yield from _in_pairs([(named[1], named[2])])
