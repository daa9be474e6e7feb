"""A read that is repeated until its list ends, and whose pages then count as one result."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from bpop.plan import terms as t
from bpop.plan.evaluate import Focus, Known, Missing, Unbound, follow, holds, value_of
from bpop.plan.values import decoded, identity, is_code, name_of, parts_of, same

MAX_PAGES = 1_000

_SIZE = re.compile("limit|size|per_?page|max_?results|count", re.IGNORECASE)


def next_page(
    pages: t.Pages, first: Mapping[str, Any], replies: Sequence[Any]
) -> dict[str, Any] | None:
    """The arguments of the call that follows `replies`, or None if the list has ended."""
    lists = [items_in(reply, pages.items) for reply in replies]
    if pages.last:
        if holds(pages.last, Known(), Focus(reply=merged(pages.items, replies))):
            return None
    elif not isinstance(pages.by, t.Reply) and len(lists[-1]) < _full(pages, first):
        return None
    start = _argument(first, pages) or pages.start
    if pages.by == "offset":
        place = start + sum(map(len, lists))
    elif pages.by == "number":
        place = start + len(lists)
    elif (place := _cursor(pages.by, replies[-1])) in (None, ""):
        if pages.last:
            raise Unbound("the list goes on, and its reply has no cursor")
        return None
    stalled = any(same(replies[-1], earlier) for earlier in replies[-3:-1])
    if stalled or (not lists[-1] and isinstance(pages.by, str)) or len(replies) >= MAX_PAGES:
        raise Unbound(f"the list has not ended after {len(replies):,} pages")
    return _with_argument(first, pages, place)


def merged(items: t.Steps, replies: Sequence[Any]) -> Any:
    """The last reply, with the elements of all. A record that two pages both hold counts once."""
    elements: list[Any] = []
    for reply in replies:
        earlier = set(map(identity, elements)) if len(replies) > 1 else set()
        elements += (
            own
            for own in items_in(reply, items)
            if identity(own) not in earlier or not _has_id(own)
        )
    return _with(replies[-1], items, elements)


def items_in(reply: Any, items: t.Steps) -> list[Any]:
    if not isinstance(found := decoded(follow(reply, items, "a page")), list):
        raise Unbound("a page holds no list")
    return found


def _full(pages: t.Pages, params: Mapping[str, Any]) -> int:
    """The length of a full page, which a caller may have set lower than the logs had it."""
    asked = (
        v for path, v in parts_of(dict(params)) if _SIZE.search(name_of(path)) and type(v) is int
    )
    return max(min([pages.size, *asked]), 1)


def _with_argument(params: Mapping[str, Any], pages: t.Pages, value: Any) -> dict[str, Any]:
    if not pages.within:
        return {**params, pages.parameter: value}
    if not isinstance(holder := params.get(pages.within) or {}, str):
        return {**params, pages.within: {**holder, pages.parameter: value}}
    url = urlsplit(holder)
    query = dict(parse_qsl(url.query, keep_blank_values=True)) | {pages.parameter: value}
    return {**params, pages.within: url._replace(query=urlencode(query)).geturl()}


def _argument(params: Mapping[str, Any], pages: t.Pages) -> int:
    """Where the first call starts to count."""
    holder = params.get(pages.within) or {} if pages.within else params
    holder = dict(parse_qsl(urlsplit(holder).query)) if isinstance(holder, str) else holder
    return int(start) if (start := str(holder.get(pages.parameter))).isdecimal() else 0


def _cursor(source: t.Reply, reply: Any) -> Any:
    try:
        return value_of(source, Known(), Focus(reply=reply))
    except Missing:
        return None


def _has_id(element: Any) -> bool:
    return any(is_code(part) or path[-1:] == ("id",) for path, part in parts_of(element))


def _with(value: Any, path: t.Steps, inner: Any) -> Any:
    if not path:
        return inner
    return {**decoded(value), path[0]: _with(decoded(value)[path[0]], path[1:], inner)}
