"""What counts as a secret or as personal data: by a field's name, by its value, and within text."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from bpop.files.text import embedded_json
from bpop.privacy import shapes
from bpop.privacy.randomness import random_parts as random_parts
from bpop.privacy.references import describes_a_secret, is_code, is_word
from bpop.privacy.references import is_placeholder as is_placeholder

Marks = Mapping[str, bool]  # by field name: True for a secret, False for none, whatever it holds
NO_MARKS: Marks = MappingProxyType({})

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_SECRET_NAME = re.compile(
    r"pass(word(?!less)|wd|phrase|code)|secret(?!ar|io|iv)|credential|key material|plaintext$"
    r"|(^| )(pwd|(store|key)?pass|pw|jwt|otp|totp|mnemonic)$"
    r"|(api|access|private|signing|license|encryption|subscription|master|account|auth|app) ?key"
    r"|(access|auth|api|refresh|id|session|bearer|bot|security|private|csrf) ?token$"
)
# These name a credential as often as something else: a currency's token, a way to authenticate.
_DOUBTFUL_NAME = re.compile(r"token$|(^| )(auth|authorization|cookies?|pin)$")
# Idempotency and paging tokens, and facts about secrets, grant nothing.
_HARMLESS_NAME = re.compile(
    r"(client|next|page|pagination|continuation|idempotency|client request|creation) ?token$"
    r"|(secret|password|credential|key)s? (arn|name|type|policy|length|count|status|file|path"
    r"|required|last used|expires|expiry|ref|version|field|label|env|env var|header|prompt|regex"
    r"|pattern|placeholder|provider|helper|store|backend|engine|prefix|algorithm|format|source"
    r"|(min|max) length|reset url|changed at)s?$"
    r"|(secret|password|credential|(api|private|signing|encryption|master) key)s? ids?$"
    r"|secrets ?manager$|(image pull|existing) secrets?$|password (authentication|encoder)$"
)
_PLAIN_WORD = re.compile(
    r"\d{0,3}|[A-Z]{1,6}|[A-Z]?[a-z]{1,7}|[a-z]{1,2}[A-Z]{2,5}|(?i:oauth2|api.?key)"
)
_NAMES_A_THING = re.compile(
    r"(?<!session)(?<!key)(^| )(ids?|uuid|guid|arn|identifier|number|sha|commit|hash|digest"
    r"|checksum|etag|revision|version|ref|sku|channel)$"
)
_COMMIT = re.compile(r"(?<!\S)[\da-f]{7,40}(?!\S)")
# In capitals, as a variable of the environment, these name a credential if they hold a random text.
_KEY_NAME = re.compile(r"[A-Z\d_]+_(?:KEY|PAT|SALT)")
_PUBLIC_KEY = re.compile(r"PUBLI|IDEMPOTENCY|CACHE|PARTITION|SORT|OBJECT|KMS|GPG|HOST|PROJECT")

# Text is searched for names only if it holds one of these, which is far quicker to find out.
_NAME_HINTS = {"pass", "pw", "secret", "token", "key", "auth", "cookie", "credential", "jwt", "otp"}
_NAME_HINTS |= {"_pat=", "_salt"}
_HINTS = tuple(_NAME_HINTS | shapes.HINTS)
_SEPARATOR = re.compile(r"[\s:=</(]")  # a text without one is a single word or number
_NAME = re.compile(r"(?<![\w-])[\w-]{2,60}+")
_ASSIGNED = re.compile(
    r"""(?P<sign>\\?["']?\]?[ \t]*+(?::=|=>?|:)[ \t]*|[ \t]+)(?:b(?=["']))?""" + shapes.VALUE
)
_ANNOTATED = re.compile(r"""\??: ?&?[\w.\[\]| ]{1,40}?(?P<sign> = )(?=["'])""" + shapes.VALUE)
# A name and its value as an element, as attributes, and as the arguments of a call that sets it.
_ELEMENT = re.compile(r"(?: [^<>\n]{0,200})?>\s*(?:<!\[CDATA\[)?([^<>\n]{1,4096}?)(?:\]\]>)?\s*</")
_ATTRIBUTE = re.compile(r"""["']\s+(?:\w+=["'][^"'\n]{0,80}["']\s+){0,3}value=["']([^"'\n]+)""")
_ARGUMENT = re.compile(r"""[\]"']{1,3}(?:, ?|\)\.(?:fill|type|send_keys)\()["']([^"'\n]+)["']\)""")
_SETTER = re.compile(
    r"(?i)(?:fill|type|set|put|define|default|getenv|environ\.get|label|element)\w*\([^()]*$"
)
_SETTING = re.compile(r"(?:\bconfig(?:ure)?(?: set)?(?: --\w+)?|\bsetx|\bsetenv|\bENV) +[^\s=]*$")
_BY_NAME = re.compile(r"\b(?:gcloud|docker|podman) ")  # their --secret takes a name
_SCHEMES = ("bearer", "basic", "token", "digest", "apikey")
_STOCK_WORDS = ("password", "pass", "secret", "token")  # as examples have them
_NEARBY = 80  # characters

_PERSONAL_NAMES = {
    "birth date": re.compile(r"birth ?(date|day)|date of birth|(^| )(dob|born)$"),
    "card number": re.compile(r"(card|cc) ?(number|num|no)$|^pan$"),
    "card security code": re.compile(r"(^| )(cvv|cvc|csc)$|security code$"),
    "phone number": re.compile(r"(phone|mobile|(^| )(tel|fax|cell)|msisdn)( ?(number|no))?$"),
    "identity number": re.compile(r"(^| )ssn$|social security|(passport|tax|national) (number|id)"),
    "bank account": re.compile(r"(^| )iban$|(account|routing) number$"),
}
_PERSON = re.compile(
    r"(first|last|full|given|family|sur|user|customer) ?name$|street|^address"
    r"|^(author|reviewer|approver)$"
)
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


def is_full_name(text: str) -> bool:
    """Whether it may be somebody's first and last name."""
    words = text.split(" ")
    capitalised = (re.fullmatch(r"[^\W\d_a-z][^\W\d_]*['.-]?\w*", word) for word in words)
    return 1 < len(words) < 5 and all(capitalised)


@lru_cache(maxsize=4096)
def is_person(name: str) -> bool:
    """Whether a field of this name says who somebody is, or where they live."""
    return bool(_PERSON.search(words_of(name)))


def is_secret(name: str) -> bool:
    """Whether a parameter or field of this name may hold a secret. See also `holds_secret`.

    >>> [is_secret(name) for name in ("AccountPassword", "api_key", "ClientToken", "secretary")]
    [True, True, False, False]
    """
    return _suspicion(name) in ("sure", "doubtful")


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
    if value in (0, 1, "0", "1") or (isinstance(value, str) and describes_a_secret(value)):
        return False
    if suspicion == "if random":
        return isinstance(value, str) and bool(random_parts(value))
    if suspicion == "doubtful" and isinstance(value, str | int | float):
        return not _PLAIN_WORD.fullmatch(str(value))
    return not (name in ("PWD", "pwd") and str(value).startswith("/"))  # the working folder


def looks_random(name: object, value: Any, marks: Marks = NO_MARKS, tool: str = "") -> bool:
    """Whether a literal may be a secret that nothing else gives away.

    Ids and digests are random too, so it counts where the value goes: not to a field that is named
    for one of those, nor as a commit to git, nor to a field that the user called harmless.

    >>> [looks_random(name, "q7Zk2XwP9fLm") for name in ("header", "board_id", "session_id")]
    [True, False, True]
    """
    if mark_of(name, marks) is False:
        return False
    if isinstance(value, Mapping | list | tuple):
        parts = value.items() if isinstance(value, Mapping) else ((name, part) for part in value)
        return any(looks_random(key, part, marks, tool) for key, part in parts)
    if not isinstance(value, str) or _NAMES_A_THING.search(words_of(str(name))):
        return False
    if (inner := embedded_json(value)) is not None:
        return looks_random(name, inner, marks, tool)
    for_git = "git" in words_of(f"{tool} {value[:10]}").split()
    return bool(random_parts(_COMMIT.sub("", value) if for_git else value))


def mark_of(name: object, marks: Marks) -> bool | None:
    """What the user said of a field, in whatever letter case or style they wrote its name."""
    wanted = _bare(str(name))
    return next((mark for field, mark in marks.items() if _bare(field) == wanted), None)


def secrets_in(text: str, marks: Marks = NO_MARKS) -> Iterator[str]:
    """The secrets within a command, a URL, a header, a `repr` or any other text.

    A plain word after `password:` may be a password, or only a type or a part of a sentence. It
    is given together with its name, so that it is masked in that place and in no other. So is a
    stock word, as in `user:password@host`.

    >>> list(secrets_in("PGPASSWORD='a b' psql; curl -u ann:s3cret 'x.test?token=ETH'"))
    ['s3cret', 'a b']
    >>> list(secrets_in("password: string; login(password=pw); password: swordfish"))
    ['password: swordfish']
    """
    yield from shapes.KNOWN_KEYS.findall(text)
    if not _SEPARATOR.search(text):
        return
    lower = text.lower()
    hints = {hint for hint in _HINTS if hint in lower}
    for placed, around in shapes.placed_in(text, hints) if hints else ():
        if not describes_a_secret(placed):
            yield around if placed in _STOCK_WORDS and " " not in around else placed
    for name in _NAME.finditer(text) if marks or hints & _NAME_HINTS else ():
        if (marks or _suspicion(name[0])) and (value := _value_of(name, marks)):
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
    if _KEY_NAME.fullmatch(name) and not _PUBLIC_KEY.search(name):
        return "if random"
    return "doubtful" if _DOUBTFUL_NAME.search(words) else None


@lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def _value_of(name: re.Match[str], marks: Marks) -> str | None:
    """The secret that a text gives to this name within it."""
    text, end = name.string, name.end()
    before = text[max(name.start() - _NEARBY, 0) : name.start()]
    if before.endswith("<"):
        found = _ELEMENT.match(text, end)
    else:
        found = _ATTRIBUTE.match(text, end)
        if not found and (argument := _ARGUMENT.match(text, end)) and _SETTER.search(before):
            found = argument
    if found:
        return found[1] if holds_secret(name[0], found[1], marks) else None
    found = _ANNOTATED.match(text, end) or _ASSIGNED.match(text, end)
    return found and _assigned(name, found, before, marks)


def _assigned(named: re.Match[str], found: re.Match[str], before: str, marks: Marks) -> str | None:
    """The value of `name=value`, `name: value` or `--name value`, if it is a secret."""
    name, sign, text = named[0], found["sign"], named.string
    value = found["double"] or found["single"] or (found["bare"] or "").rstrip(",)}]\\:`")
    is_option = name.startswith("-")
    if (is_option and name.endswith("-stdin")) or is_placeholder(value):
        return None
    if not holds_secret(name, value, marks) or (sign == ":" and before.endswith(":")):  # an ARN
        return None
    if sign.isspace() and not (is_option or _SETTING.search(before)):
        is_firm = "_" in name or words_of(name) == "password"  # "secret X" gives a secret's name
        return value if is_firm and random_parts(value) else None
    if found["bare"] and (value.lower() in _SCHEMES or value.startswith(("--", *"{[(<=:"))):
        return None
    if marks and mark_of(name, marks):
        return value
    if name == "--secret" and _BY_NAME.search(before):
        return None

    end = found.start("bare") + len(value) if found["bare"] else found.end()
    in_place = text[named.start() : end]
    is_member = before.endswith(".") or "]" in sign or name.startswith("_")
    is_keyword = before.endswith(("(", ", ", "  ", "\t")) and not name.isupper()
    in_shell = is_option or sign.isspace() or (sign == "=" and not is_keyword)
    if not any(map(str.isalnum, value)) or (len(value) < 3 and not in_shell):
        return None
    if found["bare"]:
        if is_code(value, text[end : end + _NEARBY].partition("\n")[0], in_shell=in_shell):
            return None
        if not in_shell and "=" not in sign and len(value) < 6:  # "bad password: too short"
            return None
        if not in_shell and is_word(value.rstrip(".")):
            copies = "=" in sign and (is_member or value in name)  # `self.password = given`
            return None if copies else in_place
    # In `POSTGRES_PASSWORD=postgres` and `KEY = "api_key"`, the value is a name too.
    is_name = value.lower() in name.lower() or (
        " = " in sign and is_word(value) and bool(_SECRET_NAME.search(words_of(value)))
    )
    return in_place if is_name and not sign.isspace() and not is_option else value


def _passes_luhn(number: str) -> bool:
    digits = [int(digit) for digit in reversed(number) if digit.isdigit()]
    return (sum(digits[::2]) + sum(sum(divmod(2 * digit, 10)) for digit in digits[1::2])) % 10 == 0
