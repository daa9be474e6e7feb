"""What stands where a secret could and is none: a placeholder, a type, a secret's name, or code."""

import re

from bpop.privacy.randomness import random_parts

_PLACEHOLDER = re.compile(
    r"(?i:none|null|nil|true|false|undefined|n/a|\[?redacted\]?)|\[secret\]?|[*•]*"
    r"|\$[A-Z_][A-Z_\d]*|\$\{.*|\$\(.*|<[\w -]+>|\{\{.*"
)
_TYPE = re.compile(
    r"(?i:&?str|string|text|bytes|bytea|(?:n?var)?char2?|bool|boolean|int|integer|number|object|any"
    r"|secretstr|securestring|required|optional|enabled|disabled|inherit|include|same-origin)"
    r"(?:\(\d+\)?|\[\]?|[?!])?"
)
_REFERENCE = re.compile(
    r"arn:[\w-]+:[\w-]+:\S+|projects/[\w-]+/secrets/\S+|(?:op|vault)://\S+"
    r"|https://[\w-]+\.vault\.azure\.net/\S*|/(?:var/)?run/secrets/\S+|\$env:\w+|%[A-Z_]+%"
    r"|!(?:secret|vault|env|Ref|Sub)"
    r"|\{[a-z_.]+\}|(?i:your[ _-](?:[a-z]+[ _-])*(?:key|token|password|secret)(?:[ _-]here)?)"
    r"|(?:process\.env|import\.meta\.env|os\.environ)[.\[]\S+"
)
_VARIABLE = re.compile(r"(?:[A-Z]{2,}_)+(?:KEY|TOKEN|SECRET|PASSWORD)")
_NAME = r"[A-Za-z_$][A-Za-z_]*(?:\d{1,3}[A-Za-z_]*)?"
_CALL = re.compile(rf"[!&*]?{_NAME}(?:(?:\??\.|::|->){_NAME})*!?[(\[<]")
_MEMBER = re.compile(rf"[!&*@]?{_NAME}(?:(?:\??\.|::|->){_NAME})+!?")
_WORD = re.compile(r"[&*@$]?[A-Za-z_]+[?!]?")
_KEYWORDS = {"await", "new", "lambda", "function", "async", "typeof", "not", "yield"}
# After a variable or a type: the next argument, the end of a statement, a default, a union.
_GOES_ON = re.compile(r"[,)]|;[ \t]*(?:$|\}|//)| *\}| +(?:=|\|\|?|\?\??|or|if|as) ", re.MULTILINE)


def is_placeholder(text: str) -> bool:
    """Whether `text` only stands where a secret would: `$TOKEN`, `****`, `none`."""
    return bool(_PLACEHOLDER.fullmatch(text))


def describes_a_secret(text: str) -> bool:
    """Whether `text` is a secret's type or setting, or says where one is kept.

    >>> [describes_a_secret(text) for text in ("string", "op://shop/db", "STRIPE_KEY", "hunter2")]
    [True, True, True, False]
    """
    if _VARIABLE.fullmatch(text):
        return not random_parts(text)
    return bool(_TYPE.fullmatch(text) or _REFERENCE.fullmatch(text))


def is_word(text: str) -> bool:
    """Whether `text` could as well be a variable, a type or a word of a sentence as a password."""
    return bool(_WORD.fullmatch(text)) and not random_parts(text)


def is_code(value: str, rest: str, *, in_shell: bool) -> bool:
    """Whether a `value` without quotes is an expression. `rest` is what follows it on its line.

    >>> is_code("os.getenv(", '"PW")', in_shell=False), is_code("pw", ")", in_shell=False)
    (True, True)
    >>> is_code("hunter2", ")", in_shell=False), is_code("tall.green.tree", "", in_shell=True)
    (False, False)
    """
    if call := _CALL.match(value):
        after = value[call.end() :] + rest
        return not random_parts(call[0]) and (not after or bool(re.search(r"[)\]>]|,$", after)))
    if in_shell or random_parts(value):
        return False
    if value in _KEYWORDS or _MEMBER.fullmatch(value):
        return True
    return bool(_WORD.fullmatch(value) and _GOES_ON.match(rest))
