"""What counts as a secret or as personal data: by a field's name, by its value, and within text."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import chain
from types import MappingProxyType
from typing import Any

Marks = Mapping[str, bool]  # by field name: True for a secret, False for none, whatever it holds
NO_MARKS: Marks = MappingProxyType({})

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_SECRET_NAME = re.compile(
    r"pass(word|wd|phrase|code)|secret(?!ar|io|iv)|credential|key material|plaintext$"
    r"|(^| )(pwd|pass|pw|jwt|otp|totp|mnemonic)$"
    r"|(api|access|private|signing|license|encryption|subscription|master|account|auth|app) ?key"
    r"|(access|auth|api|refresh|id|session|bearer|bot|security|private|csrf) ?token$"
)
# These name a credential as often as something else: a currency's token, a way to authenticate.
_DOUBTFUL_NAME = re.compile(r"token$|(^| )(auth|authorization|cookies?|pin)$")
# Idempotency and paging tokens, and facts about secrets, grant nothing.
_HARMLESS_NAME = re.compile(
    r"(client|next|page|pagination|continuation|idempotency|client request|creation) ?token$"
    r"|(secret|password|credential|key)s? "
    r"(arn|name|type|policy|length|count|status|file|path|required|last used|expires|expiry)$"
    r"|(secret|password|credential)s? id$"
)
_PLAIN_WORD = re.compile(
    r"\d{0,3}|[A-Z]{1,6}|[A-Z]?[a-z]{1,7}|[a-z]{1,2}[A-Z]{2,5}|(?i:oauth2|api.?key)"
)
_PLACEHOLDER = re.compile(
    r"(?i:none|null|nil|true|false|undefined|n/a|\[?redacted\]?)|\[secret\]?|[*•]*"
    r"|\$[A-Z_][A-Z_\d]*|\$\{.*|\$\(.*|<[\w -]+>|\{\{.*"
)

# Text is searched only if it holds one of these, which is far quicker to find out.
_HINTS = ("pass", "pw", "secret", "token", "key", "auth", "cookie", "credential", "jwt", "otp")
_VALUE = (
    r"""(?:\\?"(?P<double>(?:[^"\\\n]|\\[^"]|\\"(?![\s,}\]]|$)){0,4096}+)\\?"|"""
    r"""'(?P<single>(?:[^'\\\n]|\\.){0,4096}+)'|(?P<bare>[^\s"'&;]{1,4096}))"""
)
_NAME = re.compile(r"(?<![\w-])[\w-]{2,60}+")
_ASSIGNED = re.compile(
    rf"""(?P<sign>\\?["']?[ \t]*+(?:=>?|:)[ \t]*|[ \t]+)(?:b(?=["']))?{_VALUE}"""
)
_SCHEMES = ("bearer", "basic", "token", "digest", "apikey")
# Each pattern, after the text that must be there for it to match. Its last group is the secret.
_SHAPES = tuple(
    (hints, re.compile(pattern))
    for hints, pattern in (
        (("://",), r"://[^/\s:@]*:(?!\d+/)([^\s@]{1,256})@"),
        (("sig",), r"[?&](?i:sig|signature|x-amz-signature|x-goog-signature)=([^&\s\"']{8,})"),
        (("key=",), r"[?&]key=([\w-]{20,})"),
        (("hooks",), r"(?:hooks\.slack\.com/services|discord\.com/api/webhooks)/([\w/-]{16,})"),
        (("bearer ",), r"\bBearer ((?![a-z]+\.?(?![\w.~+/=-]))[\w.~+/=-]{8,})"),
        (("authorization",), r"(?i:authorization)\W{1,6}[A-Za-z]{3,8} ([\w.~+/=:-]{6,})"),
        (("cookie:",), r"(?i:cookie): *([^=\s\"']{1,80}=[^\"'\n]+)"),
        (("curl",), r"\s(?:-u|--user|-U|--proxy-user)[ =]?[\"']?[^\s:\"']{0,80}:([^\s\"']+)"),
        (("curl",), r"\s-b +[\"']?([^=\s\"']{1,80}=[^\s\"']+)"),
        (("mysql", "mariadb"), rf"\b(?:mysql|mariadb)[^\n|;&]{{0,200}}? -p{_VALUE}"),
        (
            ("sshpass", "login", "mongo"),
            rf"\b(?:sshpass|(?:login|mongo\w*) [^\n|;&]{{0,200}}?) ?(?<= )-p ?{_VALUE}",
        ),
        (("redis-cli",), rf"redis-cli[^\n|;&]{{0,200}}? -a {_VALUE}"),
        (("-stdin",), rf"\b(?:echo|printf) (?:-n )?{_VALUE} *\|[^\n|]{{0,200}}--password-stdin"),
        (
            ("password is", "passphrase is"),
            r"(?i:pass(?:word|phrase) is):? (?!(?:not|in|too|the|being|now)\b)"
            r"(?![a-z]+(?:ed|ing|id|ect|ong)\b)([^\s,;]{5,}(?<![.!?]))",
        ),
        (("identified by", "password '"), r"(?i:identified by|password) '([^'\n]+)'"),
        (("private key",), r"-----BEGIN [A-Z ]*PRIVATE KEY(?: BLOCK)?-----((?:[^-]|-(?!----))+)"),
    )
)
_ANY_HINT = re.compile("|".join(map(re.escape, chain(_HINTS, *dict(_SHAPES)))))
_KNOWN_KEYS = re.compile(
    r"(?<![\w-])(sk-[\w-]{20,}|[sr]k_(?:live|test)_\w{10,}|whsec_\w{16,}"
    r"|gh[pousr]_\w{30,}|github_pat_\w{22,}|glpat-[\w-]{20,}|xox[abeprs]-[\w-]{10,}"
    r"|xapp-\d-[\w-]{10,}|A[KS]IA[0-9A-Z]{16}|LTAI[0-9A-Za-z]{12,}|AIza[\w-]{35}"
    r"|ya29\.[\w-]{20,}|GOCSPX-[\w-]{20,}|(?:hf|npm|gsk|r8)_[A-Za-z0-9]{30,}"
    r"|pypi-AgE[\w-]{30,}|SG\.[\w-]{16,}\.[\w-]{16,}|dapi[0-9a-f]{32}|hvs\.[\w-]{24,}"
    r"|do[opr]_v1_[0-9a-f]{64}|shp(?:at|ss|ca|pa)_[0-9a-f]{32}|dckr_pat_[\w-]{20,}"
    r"|(?:xai|pplx|tvly)-[\w-]{30,}|lsv2_(?:pt|sk)_\w{30,}|lin_api_\w{30,}"
    r"|eyJ[\w-]{8,}\.eyJ[\w-]{8,}\.[\w-]*)",
)

_PERSONAL_NAMES = {
    "birth date": re.compile(r"birth ?(date|day)|date of birth|(^| )(dob|born)$"),
    "card number": re.compile(r"(card|cc) ?(number|num|no)$|^pan$"),
    "card security code": re.compile(r"(^| )(cvv|cvc|csc)$|security code$"),
    "phone number": re.compile(r"(phone|mobile|(^| )(tel|fax|cell)|msisdn)( ?(number|no))?$"),
    "identity number": re.compile(r"(^| )ssn$|social security|(passport|tax|national) (number|id)"),
    "bank account": re.compile(r"(^| )iban$|(account|routing) number$"),
}
_PERSON = re.compile(r"(first|last|full|given|family|sur|user|customer) ?name$|street|^address")
_IDENTIFIER = re.compile(r"(^| )(id|ids|id set|uuid|guid|arn|arns|identifier|handle|token|zip)$")
_STATUS = re.compile(r"(^| )(status|state|phase|outcome|verdict|conclusion|health|result)$")
_EMAIL = re.compile(r"(?<![\w.+/:-])(?!git@)[\w.+-]{1,64}@(?:[\w-]+\.)+[^\W\d_]{2,}\b")
_PHONE = re.compile(
    r"(?<![\w.:+-])(?:\+\d(?:[ ()-]{0,2}\d){7,14}|\(?\d{3}\)?[ -]\d{3}-\d{4})(?![\w-])"
)
_CARD = re.compile(r"(?<![\w.-])[2-6]\d{3}(?:[ -]?\d){9,15}(?![\w-])")


def words_of(name: str) -> str:
    """An identifier as lower-case words, whatever its style."""
    return " ".join(_WORD.findall(name)).lower()


@lru_cache(maxsize=4096)
def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.search(words_of(name)))


@lru_cache(maxsize=4096)
def is_status(name: str) -> bool:
    return bool(_STATUS.search(words_of(name)))


@lru_cache(maxsize=4096)
def is_person(name: str) -> bool:
    """Whether a field of this name says who somebody is, or where they live."""
    return bool(_PERSON.search(words_of(name)))


def is_secret(name: str) -> bool:
    """Whether a parameter or field of this name may hold a secret. See also `holds_secret`.

    >>> [is_secret(name) for name in ("AccountPassword", "api_key", "ClientToken", "secretary")]
    [True, True, False, False]
    """
    return _suspicion(name) is not None


def holds_secret(name: object, value: Any, marks: Marks = NO_MARKS) -> bool:
    """Whether the whole `value` of this field is a secret.

    >>> holds_secret("token", "ETH"), holds_secret("token", "t-81f2"), holds_secret("pwd", "ETH")
    (False, True, True)
    """
    if value is None or isinstance(value, bool):
        return False
    if marks and (marked := mark_of(name, marks)) is not None:
        return marked
    if not (suspicion := _suspicion(str(name))):
        return False
    if suspicion == "doubtful" and isinstance(value, str | int | float):
        return not _PLAIN_WORD.fullmatch(str(value))
    return not (name in ("PWD", "pwd") and str(value).startswith("/"))  # the working folder


def mark_of(name: object, marks: Marks) -> bool | None:
    """What the user said of a field, in whatever letter case or style they wrote its name."""
    wanted = _bare(str(name))
    return next((mark for field, mark in marks.items() if _bare(field) == wanted), None)


def is_placeholder(text: str) -> bool:
    """Whether `text` only stands where a secret would: `$TOKEN`, `****`, `none`."""
    return bool(_PLACEHOLDER.fullmatch(text))


def secrets_in(text: str, marks: Marks = NO_MARKS) -> Iterator[str]:
    """The secrets within a command, a URL, a header, a `repr` or any other text.

    >>> list(secrets_in("PGPASSWORD='a b' psql; curl -u ann:s3cret 'x.test?token=ETH'"))
    ['s3cret', 'a b']
    """
    yield from _KNOWN_KEYS.findall(text)
    lower = text.lower()
    if not marks and not _ANY_HINT.search(lower):
        return
    for hints, shape in _SHAPES:
        if any(hint in lower for hint in hints):
            yield from (found[found.lastindex or 0] for found in shape.finditer(text))
    for name in _NAME.finditer(text) if marks or any(hint in lower for hint in _HINTS) else ():
        found = _ASSIGNED.match(text, name.end()) if marks or _suspicion(name[0]) else None
        if found and (value := _assigned(name[0], found, marks)):
            yield value


def personal_kind(name: object, value: Any) -> str | None:
    """What kind of personal data a field holds, anywhere within its value, or None.

    >>> personal_kind("to", "ann@example.com"), personal_kind("dob", "1990-04-01")
    ('e-mail address', 'birth date')
    """
    if isinstance(value, Mapping | list | tuple):
        parts = value.items() if isinstance(value, Mapping) else ((name, part) for part in value)
        return next(filter(None, (personal_kind(*part) for part in parts)), None)
    if isinstance(value, bool) or not isinstance(value, str | int):
        return None
    text, words = str(value), words_of(str(name))
    if "@" in text and _EMAIL.search(text):
        return "e-mail address"
    if sum(map(str.isdigit, text[:100])) >= 3:
        for kind, names in _PERSONAL_NAMES.items():
            if names.search(words):
                return kind
    if any(_passes_luhn(found[0]) for found in _CARD.finditer(text)):
        return "card number"
    return "phone number" if _PHONE.search(text) else None


@lru_cache(maxsize=16_384)
def _suspicion(name: str) -> str | None:
    words = words_of(name)
    if _HARMLESS_NAME.search(words):
        return None
    if _SECRET_NAME.search(words):
        return "sure"
    return "doubtful" if _DOUBTFUL_NAME.search(words) else None


@lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def _assigned(name: str, found: re.Match[str], marks: Marks) -> str | None:
    """The value of `name=value`, `name: value` or `--name value`, if it is a secret."""
    sign, bare = found["sign"].strip(), found["bare"]
    value = found["double"] or found["single"] or bare or ""
    if bare:
        value = bare.rstrip(",)}]\\")
        # Without quotes or an equals sign this may be prose, as in "bad password: too short".
        prose = "=" not in sign and not name.startswith("--") and len(value) < 6
        if prose or value.lower() in _SCHEMES or value.startswith(("--", "{", "[", "=")):
            return None
    if not sign and not (name.startswith("--") or ("_" in name and len(value) >= 16)):
        return None
    if name.startswith("--") and name.endswith("-stdin"):
        return None
    return value if holds_secret(name, value, marks) else None


def _passes_luhn(number: str) -> bool:
    digits = [int(digit) for digit in reversed(number) if digit.isdigit()]
    return (sum(digits[::2]) + sum(sum(divmod(2 * digit, 10)) for digit in digits[1::2])) % 10 == 0
