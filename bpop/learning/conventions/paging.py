"""Which reads come in pages? Those that were made again with just one argument moved on."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

from bpop.plan import terms as t
from bpop.plan.evaluate import Unbound
from bpop.plan.pages import items_in, merged, next_page
from bpop.plan.values import decoded, identity, name_of, parts_of, same
from bpop.traces.effects import Effects
from bpop.traces.model import Call

MAX_RUNS = 200  # in which to look

_COUNTING = re.compile(r"page(?!.?(size|limit))|offset|skip|start|from|index", re.IGNORECASE)
_CURSOR = re.compile(r"cursor|token|marker|after|next|continu|since|page|offset|start", re.I)
_ENDING = re.compile(r"more|next|last|truncated|done|complete|total|count|pages", re.IGNORECASE)


class Cut(Call):
    """A read whose further pages the agent did not ask for."""

    __slots__ = ()


def pages_of(runs: Sequence[Sequence[Call]], effects: Effects) -> dict[str, t.Pages]:
    """For each tool, the way to page that accounts for most calls, and ends where they did."""
    by_tool: dict[str, list[list[Call]]] = defaultdict(list)
    for calls in runs:
        own: dict[str, list[Call]] = defaultdict(list)
        for call in calls:
            own[call.action] += [call] * (call.ok and bool(call.result))
        for tool in filter(effects.only_reads, own):
            by_tool[tool].append(own[tool])
    found = {}
    for tool, series in by_tool.items():
        series = sorted(series, key=len, reverse=True)
        series = [*series[: MAX_RUNS // 2], *series[MAX_RUNS // 2 :][-MAX_RUNS // 2 :]]
        ways = Counter(way for own in series for pair in pairwise(own[:20]) for way in _ways(*pair))
        options = (own for way, _ in ways.most_common(3) for own in _endings(way, series))
        scored = [(_score(option, tool, series), option) for option in options]
        if scored and (best := max(scored, key=lambda own: own[0]))[0][0] > 0:
            found[tool] = best[1]
    return found


def folded(calls: Sequence[Call], paged: Mapping[str, t.Pages]) -> list[Call]:
    """`calls`, with all the pages of a list in the place of its first."""
    left: list[Call | None] = list(calls)
    for at, call in enumerate(left):
        if not call or not (pages := paged.get(call.action)) or call.result is None:
            continue
        first = {n: v for n, v in (call.params or {}).items() if v not in (None, "")}
        replies, ended = [call.result], False
        with suppress(Unbound):
            while not (ended := (params := next_page(pages, first, replies)) is None):
                later = (
                    n for n in range(at + 1, len(left)) if _is_call(left[n], call.action, params)
                )
                if (position := next(later, None)) is None:
                    break
                replies.append(calls[position].result)
                left[position] = None
            whole = replace(call, result=merged(pages.items, replies))
            left[at] = whole if ended or type(call) is not Call else _cut(whole)
    return [call for call in left if call]


def _ways(one: Call, other: Call) -> Iterator[t.Pages]:
    """How `other` could be the page after `one`."""
    before, after = dict(one.params or {}), dict(other.params or {})
    changed = [name for name in {*before, *after} if not same(before.get(name), after.get(name))]
    if len(changed) == 1 and isinstance(inner := after.get(changed[0]), dict):
        outer = before.get(changed[0])
        pair = (
            replace(one, params=outer if isinstance(outer, dict) else {}),
            replace(other, params=inner),
        )
        yield from (
            own.model_copy(update={"within": changed[0]}) for own in _ways(*pair) if not own.within
        )
        return
    fields = dict(parts_of(one.result, lists="whole"))
    lists = {path: own for path, part in fields.items() if isinstance(own := decoded(part), list)}
    if (
        len(changed) != 1
        or not any(lists.values())
        or (place := after.get(changed[0])) in (None, "")
    ):
        return
    (name,), items = changed, max(lists, key=lambda path: len(lists[path]))
    last = {(*items, -1, *path): own for path, own in parts_of(lists[items][-1], lists="whole")}
    first, new = before.get(name) in (None, ""), dict(parts_of(other.result, "whole")).get(items)
    if (
        not isinstance(new, list)
        or not new
        or any(own in lists[items] for own in new[:1] + new[-1:])
    ):
        return
    if type(place) is int and _COUNTING.search(name):
        size, start = len(lists[items]), before.get(name)
        for by, step in (("offset", size), ("number", 1)):
            if start == place - step or (first and place - step in (0, 1)):
                yield t.Pages(parameter=name, by=by, items=items, start=(place - step) * first)
    # A cursor is no argument of the first call, as the id of a parent or a sibling would be.
    for path, value in (fields | last).items() if first else ():
        if path and same(value, place) and _CURSOR.search(f"{name} {name_of(path)}"):
            yield t.Pages(parameter=name, by=t.Reply(path=path), items=items)


def _endings(way: t.Pages, series: Sequence[Sequence[Call]]) -> Iterator[t.Pages]:
    """The likeliest first: what the reply says, before what its length suggests."""
    reply = next(call.result for own in series for call in own if _holds_list(call, way))
    fields = {path: part for path, part in parts_of(reply, lists="whole") if path}
    numbers = [t.Reply(path=path) for path, part in fields.items() if type(part) is int]
    count = t.applying("count", t.Reply(path=way.items))
    own_cursor = isinstance(way.by, t.Reply) and -1 not in way.by.path
    lasts: list[Any] = [None] * own_cursor
    for path, part in ((p, part) for p, part in fields.items() if _ENDING.search(name_of(p))):
        field = t.Reply(path=path)
        if isinstance(part, bool):
            lasts += [t.Equal(left=field, right=t.Constant(value=flag)) for flag in (False, True)]
        elif type(part) is int and re.search("total|pages", name_of(path), re.IGNORECASE):
            lasts += [
                t.Not(of=t.Less(left=own, right=field)) for own in (count, *numbers) if own != field
            ]
        elif "next" in name_of(path).lower():
            lasts.append(t.Empty(of=field))
    yield from (way.model_copy(update={"last": last}) for last in lasts)
    if not own_cursor:
        sizes = (
            len(items_in(c.result, way.items)) for own in series for c in own if _holds_list(c, way)
        )
        yield from (way, way.model_copy(update={"size": max(sizes)}))


def _score(pages: t.Pages, tool: str, series: Sequence[Sequence[Call]]) -> tuple[int, int]:
    """The further pages that it accounts for; then, the fewer lists seem cut, the better."""
    whole = [folded(own, {tool: pages}) for own in series]
    cut = sum(isinstance(call, Cut) for own in whole for call in own)
    return sum(map(len, series)) - sum(map(len, whole)), -cut


def _holds_list(call: Call, pages: t.Pages) -> bool:
    with suppress(Unbound):
        return items_in(call.result, pages.items) is not None
    return False


def _is_call(call: Call | None, tool: str, params: Mapping[str, Any] | None) -> bool:
    own = {n: v for n, v in (call.params or {}).items() if v not in (None, "")} if call else {}
    return bool(call and call.action == tool and call.ok and identity(own) == identity(params))


def _cut(call: Call) -> Cut:
    return Cut(
        call.action, call.params, call.result, True, call.start, call.end, call.turn, call.read_only
    )
