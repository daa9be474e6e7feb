"""Where secrets stand in commands, URLs and files, and how the keys of known services look."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bpop.privacy.randomness import random_parts

VALUE = (
    r"""(?:\\?"(?P<double>(?:[^"\\\n]|\\[^"]|\\"(?![\s,}\])]|$)){0,4096}+)\\?"|"""
    r"""'(?P<single>(?:[^'\\\n]|\\.){0,4096}+)'|(?P<bare>[^\s"'&;]{1,4096}))"""
)
_ARGUMENTS = r"[^\n|;&]{0,200}?"  # those of one command
_WRITTEN = re.compile(r"[A-Za-z][a-z]*(?:[_.-]?[A-Za-z][a-z]+)*|[A-Z_]+(?:-\d+)?|[\d-]{1,10}")


class Shape(NamedTuple):
    hints: tuple[str, ...]  # one of these must be in the text, which is far quicker to find out
    pattern: re.Pattern[str]  # its last group is the secret
    holds: Callable[[str], object] = bool  # where the place alone leaves a doubt


def _shape(hints: str, pattern: str, holds: Callable[[str], object] = bool) -> Shape:
    return Shape(tuple(hints.split("|")), re.compile(pattern), holds)


def _option(hints: str, command: str, flag: str) -> Shape:
    return _shape(hints, rf"\b(?:{command})\b{_ARGUMENTS} (?:{flag})(?:=| +)(?!-){VALUE}")


def _is_no_name(value: str) -> bool:
    return not _WRITTEN.fullmatch(value)


_TAKES_A_SECRET = (
    r"--password-stdin|--with-token|sudo\b[^\n|;&]{0,40}? -\w*S\b|passwd --stdin"
    r"|secrets? (?:set|put|create|versions add)\b"
)
_SHAPES = (
    # URLs
    _shape("://", r"://[^/\s:@]*:(?!\d+/)([^\s@]{1,256})@"),
    _shape("://", r"://([\w-]{16,256})(?::[\w-]*)?@", random_parts),
    _shape("sig", r"[?&](?i:sig|signature|x-amz-signature|x-goog-signature)=([^&\s\"']{8,})"),
    _shape("key=|appid=", r"[?&](?:key|appid)=([\w-]{20,}|[\w-]{4,}(?![\w/.%]))", _is_no_name),
    _shape("code=", r"[?&]code=([\w/+=%.-]{16,})", random_parts),
    _shape("hooks", r"(?:hooks\.slack\.com/services|discord\.com/api/webhooks)/([\w/-]{16,})"),
    _shape(":aa", r"(?<!\d)(\d{6,12}:AA[\w-]{30,})"),  # Telegram
    # Headers
    _shape("bearer ", r"\bBearer ((?![a-z]+\.?(?![\w.~+/=-]))[\w.~+/=-]{8,})"),
    _shape(
        "authorization",
        r"""(?i:authorization)[\\"'\] ]{0,4}[:=,][\\"'> ]{0,4}[A-Za-z]{3,8} """
        r"(?![a-z]+\.?(?![\w.~+/=:-]))([\w.~+/=:-]{6,})",
    ),
    _shape("cookie:", r"(?i:cookie): *([^=\s\"']{1,80}=[^\"'\n]+)"),
    # Commands
    _shape("curl", r"\s(?:-u|--user|-U|--proxy-user)[ =]?[\"']?[^\s:\"']{0,80}:([^\s\"']+)"),
    _shape("curl", r"\s-b +[\"']?([^=\s\"']{1,80}=[^\s\"']+)"),
    _shape("mysql|mariadb", rf"\b(?:mysql|mariadb){_ARGUMENTS} -p{VALUE}"),
    _shape(
        "sshpass|login|mongo", rf"\b(?:sshpass|(?:login|mongo\w*) {_ARGUMENTS}) ?(?<= )-p ?{VALUE}"
    ),
    _shape("7z|rar ", rf"\b(?:7z\w?|rar|unrar) {_ARGUMENTS} -p{VALUE}"),
    _shape("vault |authtoken ", r"\b(?:vault login|authtoken) ([\w.-]+)", random_parts),
    _shape("net user|rabbitmq", rf"\b(?:net user|rabbitmqctl add_user) \w\S* (?![/*|>]){VALUE}"),
    _option("redis-cli", "redis-cli", "-a"),
    _option("sqlcmd|bcp |zip |mosquitto", r"sqlcmd|bcp|zip|unzip|mosquitto_\w+", "-P"),
    _option("ldap", r"ldap\w+", "-w"),
    _option("ssh-keygen", "ssh-keygen", "-[NP]"),
    _option("secret set", "secret set", "--body|-b|--value"),
    _option("securestring", "SecureString", "--value"),
    _shape("securestring", rf" --value[= ]{VALUE}(?={_ARGUMENTS}SecureString)"),
    _shape("securestring", rf"(?i:ConvertTo-SecureString)(?: -\w+){{0,3}} (?![$(-]){VALUE}"),
    _shape("create secret", rf" --from-literal[= ](?!user)[\w.-]+={VALUE}"),
    _shape("htpasswd", rf"\bhtpasswd -\w*b\w* (?:\S+ ){{1,2}}{VALUE}(?= *(?:$|[\n|;&>]))"),
    _shape("smb", r"\bsmb\w+ [^\n|;&]{0,200}?-U ?[\"']?[^\s%]+%([^\s\"']+)"),
    _shape("openssl", r" -pass(?:in|out|word)? [\"']?pass:([^\s\"']+)"),
    _shape(
        "-stdin|-with-token|sudo|secret",
        rf"\b(?:echo|printf) (?:-n |[\"']%s[\"'] )?{VALUE} *\|"
        rf"(?=[^\n|]{{0,200}}?(?:{_TAKES_A_SECRET}))",
    ),
    _shape("<<<", rf"(?:{_TAKES_A_SECRET})[^\n|]{{0,200}}?<<< *{VALUE}"),
    _shape("chpasswd", r"\becho [\"']?[\w.-]+:([^\s\"']+)[\"']? *\| *(?:sudo )?chpasswd"),
    # Prose, code and files
    _shape(
        "password is|passphrase is",
        r"(?i:pass(?:word|phrase) is):? "
        r"(?!(?:not|in|too|the|being|now|never|always|only|still|None)\b)"
        r"(?![a-z]+(?:ed|ing|id|ect|ong)\b)([^\s,;]{5,}(?<![.!?]))",
    ),
    _shape("identified by|password '", r"(?i:identified by|password) '([^'\n]+)'"),
    _shape("machine ", r"\bmachine \S+\s+login \S+\s+password (\S+)"),  # .netrc
    _shape(
        "auth|.login(",
        r"""(?:\bauth ?= ?|BasicAuth|\.login)\([^,()\n]{1,80}, ?["']([^"'\n]+)["']\)""",
    ),
    _shape("private key", r"-----BEGIN [A-Z ]*PRIVATE KEY(?: BLOCK)?-----((?:[^-]|-(?!----))+)"),
)
HINTS = frozenset(hint for shape in _SHAPES for hint in shape.hints)
KNOWN_KEYS = re.compile(
    r"(?<![\w-])(sk-[\w-]{20,}|[sr]k_(?:live|test)_\w{10,}|whsec_\w{16,}"
    r"|gh[pousr]_\w{30,}|github_pat_\w{22,}|glpat-[\w-]{20,}|xox[abeprs]-[\w-]{10,}"
    r"|xapp-\d-[\w-]{10,}|A[KS]IA[0-9A-Z]{16}|LTAI[0-9A-Za-z]{12,}|AIza[\w-]{35}"
    r"|ya29\.[\w-]{20,}|GOCSPX-[\w-]{20,}|(?:hf|npm|gsk|r8)_[A-Za-z0-9]{30,}"
    r"|pypi-AgE[\w-]{30,}|SG\.[\w-]{16,}\.[\w-]{16,}|dapi[0-9a-f]{32}|hvs\.[\w-]{24,}"
    r"|do[opr]_v1_[0-9a-f]{64}|shp(?:at|ss|ca|pa)_[0-9a-f]{32}|dckr_pat_[\w-]{20,}"
    r"|(?:xai|pplx|tvly)-[\w-]{30,}|lsv2_(?:pt|sk)_\w{30,}|lin_api_\w{30,}"
    r"|eyJ[\w-]{8,}\.eyJ[\w-]{8,}\.[\w-]*)",
)


def placed_in(text: str, hints: set[str]) -> Iterator[tuple[str, str]]:
    """What stands in a secret's place, and the text around it. `text` holds these `HINTS`."""
    for shape in _SHAPES:
        if not hints.isdisjoint(shape.hints):
            for found in shape.pattern.finditer(text):
                if shape.holds(value := found[found.lastindex or 0]):
                    yield value, found[0]
