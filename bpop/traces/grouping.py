"""Finding the procedures that recur in a mixed log, by what its runs write.

Runs that write with the same tools, or nearly, are one candidate. A shell or an editor says nothing
by its name, so where a run has no other tool, its commands and files stand for it. A candidate is a
procedure if it has two runs, and most of its runs keep to an outline rather than wander.

A procedure with many branches writes another combination in nearly every run. Such runs are one
candidate if shared tools link them all, and they agree on the order of those tools.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import cache
from itertools import combinations

from bpop.errors import InputError
from bpop.traces.effects import Effects
from bpop.traces.model import Call, Trace, Traces, counted

LEAST_RUNS = 2
ALIKE = 0.7  # the share of their writes that two runs of one procedure have in common
AGREEMENT = 2 / 3  # how often two runs put two tools in the same order; by chance, a half
MAX_LOOP = 4  # calls in the body of a loop
MAX_WANDERING = 1.5  # calls per tool, once loops are folded

Signature = frozenset[str]

_TARGETS = ("file_path", "absolute_path", "notebook_path", "path", "command", "cmd", "pattern")
_GENERAL = re.compile(
    r"(?i)bash|shell|terminal|exec|command|edit|patch|file|^(read|write|grep|glob)$"
)
_BOOKKEEPING = re.compile(
    r"(?i)todo_?write|write_?todos|update_plan|finish|final_answer|submit|done"
)


def procedures_in(
    traces: Traces, calls: Sequence[list[Call]], effects: Effects, most: int
) -> dict[str, Traces]:
    """The runs of each procedure, by its name. `calls` holds each run's usable calls."""
    only_reads = cache(effects.only_reads)
    members: dict[Signature, list[int]] = defaultdict(list)
    for at, own in enumerate(calls):
        writes = [
            c for c in own if not only_reads(c.action) and not _BOOKKEEPING.fullmatch(c.action)
        ]
        members[_signature(writes or own)].append(at)
    members.pop(frozenset(), None)

    def successes(runs: Collection[int]) -> list[int]:
        return [at for at in runs if traces[at].status == "success"]

    candidates: dict[Signature, list[int]] = {}
    for family in _families([signature for signature in members if successes(members[signature])]):
        tools = frozenset().union(*family)
        runs = successes([at for signature in family for at in members[signature]])
        orders = [[call.action for call in calls[at] if call.action in tools] for at in runs]
        if len(family) > max(len(runs) / 2, len(tools)) and _agreement(orders) >= AGREEMENT:
            candidates[tools] = [at for s in list(members) if s <= tools for at in members.pop(s)]
    for signature in sorted(members, key=lambda s: (-len(successes(members[s])), sorted(s))):
        nearest = max(candidates, key=lambda own: _likeness(own, signature), default=frozenset())
        if _likeness(nearest, signature) >= ALIKE:
            candidates[nearest] += members[signature]
        elif len(candidates) < most:
            candidates[signature] = list(members[signature])

    groups: dict[str, list[Trace]] = {}
    for signature, runs in candidates.items():
        if _recurs([[call.action for call in calls[at]] for at in successes(runs)]):
            name = _name(signature, [calls[at] for at in runs])
            while name in groups:
                name += "'"
            groups[name] = [traces[at] for at in sorted(runs)]
    if not groups:
        raise InputError(
            f"Nothing recurs in these {counted(len(traces), 'run')}: no {LEAST_RUNS} successful "
            "ones write the same things in an orderly way. Group them by a field of their own, or "
            "say which tools write with --writes."
        )
    notes = [*traces.notes, _summary(len(groups), len(traces) - sum(map(len, groups.values())))]
    return {name: Traces(own, notes) for name, own in groups.items()}


def _signature(calls: list[Call]) -> Signature:
    special = frozenset(call.action for call in calls if not _target(call))
    return special or frozenset(f"{call.action} {_target(call)}" for call in calls)


def _target(call: Call) -> str:
    """For a tool that can do anything, the file or the command, without what numbers it."""
    params = call.params or {}
    value = next((params[key] for key in _TARGETS if params.get(key)), None)
    if value is None or not _GENERAL.search(call.action):
        return ""
    words = (" ".join(map(str, value)) if isinstance(value, list) else str(value)).split()
    words = words[2:] if words[1:2] in (["-c"], ["-lc"]) else words
    return re.sub(r"\d+", "", " ".join(word.rpartition("/")[2] for word in words[:2])) or "."


def _families(signatures: list[Signature]) -> list[list[Signature]]:
    """The signatures that shared tools link, directly or not."""
    from networkx.utils import UnionFind  # a slow import, which only this needs

    linked = UnionFind()
    for signature in signatures:
        linked.union(*signature)
    families: dict[str, list[Signature]] = defaultdict(list)
    for signature in signatures:
        families[linked[min(signature)]].append(signature)
    return list(families.values())


def _agreement(orders: list[list[str]]) -> float:
    seen = Counter(pair for order in orders for pair in combinations(dict.fromkeys(order), 2))
    same = sum(runs * (runs - 1) for runs in seen.values())
    opposed = sum(runs * seen[second, first] for (first, second), runs in seen.items())
    return same / (same + opposed or 1)


def _likeness(one: Signature, other: Signature) -> float:
    return len(one & other) / len(one | other)


def _recurs(runs: list[list[str]]) -> bool:
    outlines = Counter(tuple(_folded(run)) for run in runs)
    orderly = sum(
        number
        for outline, number in outlines.items()
        if number >= LEAST_RUNS or len(outline) <= MAX_WANDERING * len(set(outline))
    )
    return orderly >= max(LEAST_RUNS, len(runs) / 2)


def _folded(tools: list[str]) -> list[str]:
    """With the body of each loop once.

    >>> "".join(_folded(list("abcbcbcdd")))
    'abcd'
    """
    outline, at = [], 0
    while at < len(tools):
        size, end = 1, at + 1
        for period in range(1, MAX_LOOP + 1):
            stop = at + period
            while tools[stop : stop + period] == tools[at : at + period]:
                stop += period
            if stop > max(at + period, end):
                size, end = period, stop
        outline += tools[at : at + size]
        at = end
    return outline


def _name(signature: Signature, runs: list[list[Call]]) -> str:
    """By its commonest tools. Commands and paths may be private, so none is used."""
    tools = Counter(
        tool
        for run in runs
        for tool in dict.fromkeys(c.action for c in run if _signature([c]) <= signature)
    )
    named = [tool for tool, _ in tools.most_common(3)]
    return "+".join(named) + (f"+{len(tools) - 3}_more" if len(tools) > 3 else "")


def _summary(found: int, rest: int) -> str:
    others = f" Nothing recurs in the other {counted(rest, 'run')}." if rest else ""
    return f"Found {counted(found, 'procedure')}, by what the runs write.{others}"
