"""Parsing, and the errors that name a line and the likely mend."""

import ast
import io
import tokenize
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError

from bpop.errors import InputError

MAX_DEPTH = 120  # of brackets and blocks; a JSON value may be nested 100 deep
TOO_DEEP = "this is nested too deeply; name its parts, as in `age = ...`"

_MENDS = {
    "U+201": 'use plain quotes, "like these"',
    "indent": "indent a block by four spaces, and nothing else",
    "never closed": "close the bracket",
    "unterminated": "close the quotes",
    "too many": TOO_DEEP,
    "expected ':'": "end the line with a colon",
    "'=='": "compare with ==",
}


class Mistake(Exception):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(line, message)
        self.line, self.message = line, message


def parse(text: str) -> list[ast.stmt]:
    try:
        with warnings.catch_warnings(action="ignore"):  # such as of "\d", which keeps its backslash
            return ast.parse(text).body
    except SyntaxError as error:
        mend = next((own for sign, own in _MENDS.items() if sign in error.msg), None)
        mend = mend or "write it as Python, with and, or, not and =="
        line = error.lineno or text.count("\n", 0, max(text.find("\0"), 0)) + 1
        raise Mistake(line, f"{error.msg}; {mend}") from None
    except ValueError:
        raise Mistake(text.count("\n", 0, text.find("\0")) + 1, "remove the NUL byte") from None
    except (RecursionError, MemoryError):
        raise Mistake(_longest_statement(text), TOO_DEEP) from None


@contextmanager
def at(node: ast.stmt | ast.expr) -> Iterator[None]:
    """Give the line of `node` to what goes wrong within."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        raise Mistake(node.lineno, f"{first['loc'][0]}: {first['msg']}") from None
    except InputError as error:
        raise Mistake(node.lineno, str(error)) from None


def stranger(
    node: ast.expr | ast.stmt, kind: str, name: str, known: Collection[str], mend: str
) -> Mistake:
    nearest = get_close_matches(name, list(known), n=1, cutoff=0.7)
    hint = f"did you mean {nearest[0]}?" if nearest else mend
    return Mistake(node.lineno, f"unknown {kind} {name[:80]}; {hint}")


def called(node: ast.AST) -> str:
    """The name of the function, if `node` calls one by a plain name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def member_of(node: ast.AST, *owners: str) -> tuple[str, str] | None:
    """The two names of `owner.name` or `owner["name"]`."""
    match node:
        case (
            ast.Attribute(value=ast.Name(id=owner), attr=name)
            | ast.Subscript(value=ast.Name(id=owner), slice=ast.Constant(value=str(name)))
        ) if owner in owners:
            return owner, name
    return None


def arguments(
    call: ast.Call, least: int, most: int | None, names: Collection[str] | None = ()
) -> tuple[list[ast.expr], dict[str, ast.expr]]:
    """From `least` to `most` plain arguments, and keywords among `names`; with None, any."""
    if len(call.args) < least or (most is not None and len(call.args) > most):
        if not least:
            raise Mistake(call.lineno, "give each value its name, as in order_id=slot.order_id")
        count = f"{'' if most else 'at least '}{least} value{'s' * (least > 1)}"
        raise Mistake(call.lineno, f"{called(call)} takes {count}")
    given: dict[str, ast.expr] = {}
    for keyword in call.keywords:
        own = {keyword.arg: keyword.value} if keyword.arg else entries(keyword.value)
        for name, value in own.items():
            if names is not None and name not in names:
                choices = f"{called(call)} takes {', '.join(names) or 'none'}"
                raise stranger(value, "keyword", name, names, choices)
            if given.setdefault(name, value) is not value:
                raise Mistake(value.lineno, f"{name} is given twice; remove one")
    return call.args, given


def entries(node: ast.expr) -> dict[str, ast.expr]:
    found: dict[Any, ast.expr] = {}
    if isinstance(node, ast.Dict):
        keys = (key.value if isinstance(key, ast.Constant) else None for key in node.keys)
        found = dict(zip(keys, node.values, strict=True))
        if len(found) == len(node.keys) and all(isinstance(key, str) for key in found):
            return found
    raise Mistake(node.lineno, 'write an object with distinct keys in quotes, as in {"a": 1}')


def elements(node: ast.expr) -> list[ast.expr]:
    return node.elts if isinstance(node, ast.List | ast.Tuple) else [node]


def _longest_statement(text: str) -> int:
    """The parser does not say where it ran out of depth. A long enough statement will be it."""
    longest, start, length = (0, 1), 1, 0
    with suppress(tokenize.TokenError, SyntaxError):
        for token in tokenize.generate_tokens(io.StringIO(text).readline):
            if token.type == tokenize.NEWLINE or length > 10 * MAX_DEPTH:
                longest, length = max(longest, (length, start)), 0
                if token.type != tokenize.NEWLINE:
                    break
            elif token.type not in (tokenize.COMMENT, tokenize.NL):
                start, length = start if length else token.start[0], length + 1
    return longest[1]
