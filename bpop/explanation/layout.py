"""Breaking a long statement into lines, at its loosest joints first.

Every break is inside brackets, where Python allows one between any two tokens, so how a statement
is broken never changes what it says.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

WIDTH = 100
INDENT = "    "

_HEAD = re.compile(
    r"(?:if|for item in) (?P<test>.*):$|\w+ = (?!(?:read|write|call)\b)(?P<value>.*)"
)
# The groups are the kinds of joint, from the loosest. A line would end where one of them does.
_TOKEN = re.compile(
    r"""(, )|( (?=for |else ))|( (?=if ))|( (?=or ))|( (?=and ))|((?<=[\w\]])\((?![")]))"""
    r"""|( (?=[=!]= |[<>]=? |not in )|(?<!not)(?<!for item) (?=in ))|( (?=[-+*/] ))"""
    r"""|("(?:[^"\\]|\\.)*+")|[()\[\]{}]"""
)
_IN_STRING = 9


class _Joint(NamedTuple):
    depth: int
    kind: int
    place: int


def lines_of(statement: str, indent: str = "") -> list[str]:
    """
    >>> print(*lines_of(f"if {'a' * 50} and {'b' * 50}:"), sep="\\n")  # doctest: +ELLIPSIS
    if (a...
            and b...):
    """
    if len(indent + statement) <= WIDTH:
        return [indent + statement]
    head = _HEAD.match(statement)
    inner = head[head.lastindex or 0] if head else ""
    if head and any(joint.depth == 0 for joint in _joints(inner)):
        start = head.start(head.lastindex or 0)
        statement = f"{statement[:start]}({inner}){statement[start + len(inner) :]}"
    joints = [joint for joint in _joints(statement) if joint.depth]
    hanging = indent + INDENT * bool(head and head["test"])  # so that it stands out from the block

    def broken(start: _Joint, end: _Joint, inner: list[_Joint]) -> Iterator[str]:
        if len(line := line_between(start, end)) <= WIDTH or not inner:
            yield line
            return
        loosest = min(joint[:2] for joint in inner)
        cuts = [at for at, joint in enumerate(inner) if joint[:2] == loosest]
        first = 0
        for cut, following in pairwise([*cuts, len(inner)]):
            if (
                len(line_between(start, inner[following] if following < len(inner) else end))
                > WIDTH
            ):
                yield from broken(start, inner[cut], inner[first:cut])
                start, first = inner[cut], cut + 1
        yield from broken(start, end, inner[first:])

    def line_between(start: _Joint, end: _Joint) -> str:
        lead = hanging + INDENT * start.depth if start.place else indent
        opening, closing = ('"' * (joint.kind == _IN_STRING) for joint in (start, end))
        return f"{lead}{opening}{statement[start.place : end.place]}{closing}".rstrip()

    return list(broken(_Joint(0, 0, 0), _Joint(0, 0, len(statement)), joints))


def _joints(text: str) -> Iterator[_Joint]:
    depth = 0
    for found in _TOKEN.finditer(text):
        depth += (found[0] in ("(", "[", "{")) - (found[0] in (")", "]", "}"))
        if found.lastindex == _IN_STRING:
            spaces = re.finditer(r' (?!"$)', found[0]) if len(found[0]) > WIDTH // 2 else ()
            yield from (_Joint(depth, _IN_STRING, found.start() + own.end()) for own in spaces)
        elif found.lastindex:
            yield _Joint(depth, found.lastindex, found.end())
