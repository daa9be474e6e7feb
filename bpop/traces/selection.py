"""Choosing the runs and actions that a plan is learned from, and saying what was left out."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache, cached_property, partial
from operator import is_
from typing import NamedTuple

from bpop.errors import InputError, unknown
from bpop.traces.concurrency import Shape, in_order, log_of, shape_of
from bpop.traces.effects import Effects
from bpop.traces.grouping import procedures_in
from bpop.traces.log import Log
from bpop.traces.model import Call, Trace, Traces, counted, listed
from bpop.traces.readers.common import field_of

REPEATS = ("number", "first")
REASONING_TOOLS = ("think", "thinking", "reasoning")
MAX_GROUPS = 200
MAX_ACTIONS = 1_000


class Run(NamedTuple):
    id: str
    calls: dict[str, Call]  # by action, in order; those below the least support too


@dataclass(frozen=True)
class Selection:
    actions: tuple[str, ...]
    tools: dict[str, str]  # for each repeat, the tool that it repeats
    runs: list[Run]
    notes: list[str]

    @cached_property
    def shapes(self) -> list[Shape]:
        index = {action: position for position, action in enumerate(self.actions)}
        kept = ([action for action in run.calls if action in index] for run in self.runs)
        return [
            shape_of(tuple(index[action] for action in own), [run.calls[action] for action in own])
            for run, own in zip(self.runs, kept, strict=True)
        ]

    @cached_property
    def log(self) -> Log:
        return log_of(self.actions, self.shapes)


def usable(
    traces: Iterable[Trace],
    *,
    ignore: Collection[str] = (),
    require: Collection[str] = (),
    failed_too: bool = False,
) -> Traces:
    """The successful runs, each with its answered and successful calls in order.

    `ignore` holds names or shell patterns, and ignoring a tool uncovers the calls made within it.
    A run with no call left is dropped. `failed_too` keeps every run, whatever its outcome or calls.
    """
    left_out: dict[str, Counter[str]] = defaultdict(Counter)

    @cache
    def objection(tool: str) -> str | None:
        if any(tool == pattern or fnmatchcase(tool, pattern) for pattern in ignore):
            return "ignored call"
        return "reasoning call" if tool.lower() in REASONING_TOOLS and tool not in require else None

    def kept(calls: Iterable[Call]) -> Iterator[Call]:
        for call in calls:
            why = objection(call.action)
            if why:
                yield from kept(call.inner)
            elif not call.ok:
                why = "failed call" if call.answered else "unanswered call"
            if why:
                left_out[why][call.action] += 1
            else:
                yield call

    chosen = Traces(notes=getattr(traces, "notes", ()))
    for trace in traces:
        if trace.status != "success" and not failed_too:
            left_out["unsuccessful run"][f"status {trace.status[:40]}"] += 1
        elif (calls := in_order(list(kept(trace.calls)))) or failed_too:
            same = len(calls) == len(trace.calls) and all(map(is_, calls, trace.calls))
            chosen.append(trace if same else replace(trace, calls=calls))
        else:
            left_out["run"]["no calls"] += 1
    chosen.notes += [_left_out(why, what) for why, what in left_out.items()]
    return chosen


def select(
    traces: Traces,
    *,
    min_support: float = 0.5,
    repeats: str = "number",
    ignore: Collection[str] = (),
    require: Collection[str] = (),
) -> Selection:
    """`ignore` holds names or shell patterns; `require` keeps an action however rare it is."""
    if repeats not in REPEATS:
        raise unknown("way to treat repeats:", repeats, REPEATS)
    if not 0 <= min_support <= 1:
        raise InputError(
            f"the least support is a share of the runs, from 0 to 1, not {min_support}"
        )
    chosen = usable(traces, ignore=ignore, require=require)
    runs, tools, repeated = _numbered(chosen, repeats)
    notes = [*chosen.notes, *([_left_out("repeated call", repeated)] if repeated else [])]
    if not runs:
        raise InputError(" ".join(["No successful run with a call is left to learn from.", *notes]))

    support = Counter(action for run in runs for action in run.calls)
    for action in require:
        if action not in support:
            raise unknown("action", action, list(support)[:100])
    kept = {a for a in support if support[a] >= min_support * len(runs) - 1e-9 or a in require}
    if rare := [f"{a} ({n / len(runs):.0%})" for a, n in support.most_common() if a not in kept]:
        scope = f"in under {min_support:.0%} of the runs"
        notes.append(f"Left out {counted(len(rare), 'action')} {scope}: {listed(rare)}.")
    if not kept:
        raise InputError(f"{notes[-1]} None is left; lower --min-support, or use --group-by.")
    if len(kept) > MAX_ACTIONS:
        raise InputError(
            f"{len(kept):,} actions are more than the {MAX_ACTIONS:,} that inference takes"
        )
    notes.append(f"Learning {counted(len(kept), 'action')} from {counted(len(runs), 'run')}.")
    return Selection(
        _by_position(kept, runs), {a: tools[a] for a in tools if a in kept}, runs, notes
    )


def effects_of(
    traces: Iterable[Trace], reads: Collection[str] = (), writes: Collection[str] = ()
) -> Effects:
    """With what the calls in `traces` say of themselves."""
    calls = (call for trace in traces for call in trace.calls if call.read_only is not None)
    return Effects(reads, writes, {call.action: bool(call.read_only) for call in calls})


def group_by(
    traces: Traces, field: str, *, effects: Effects | None = None, ignore: Collection[str] = ()
) -> dict[str, Traces]:
    """Split runs by a field of their records; a dotted name reaches into nested ones.

    The field "auto" finds the procedures that recur, by the calls that write and are not ignored.
    """
    if field == "auto" and not any(field in trace.fields for trace in traces):
        calls = [trace.calls for trace in usable(traces, ignore=ignore, failed_too=True)]
        return procedures_in(traces, calls, effects or effects_of(traces), MAX_GROUPS)
    groups: dict[str, Traces] = defaultdict(lambda: Traces(notes=traces.notes))
    for trace in traces:
        value = field_of(trace.fields, field)
        groups[f"no {field}" if value is None else str(value).strip()].append(trace)
    if list(groups) == [f"no {field}"]:
        raise unknown("field", field, list(traces[0].fields)[:100])
    if len(groups) > MAX_GROUPS:
        raise InputError(
            f"{field} has {len(groups):,} values, and the limit is {MAX_GROUPS} groups"
        )
    return dict(sorted(groups.items()))


def _numbered(traces: Traces, repeats: str) -> tuple[list[Run], dict[str, str], Counter[str]]:
    """The runs, the tool behind each repeat's name, and the repeats that were left out."""
    names = {call.action for trace in traces for call in trace.calls}
    tools: dict[str, str] = {}
    roles = _roles(traces) if repeats == "number" else {}

    @cache
    def occurrence(tool: str, number: int) -> str:
        name = f"{tool}#{number}"
        while name in names:  # a tool may really be called that
            name += "'"
        tools[name] = tool
        return name

    runs, repeated = [], Counter[str]()
    for trace in traces:
        calls: dict[str, Call] = {}
        seen: dict[str, int] = {}
        for call in trace.calls:
            tool = call.action
            if tool in seen and repeats == "first":
                repeated[tool] += 1
            else:
                seen[tool] = seen.get(tool, 0) + 1
                number = roles[tool](call) if tool in roles else seen[tool]
                calls[tool if number == 1 else occurrence(tool, number)] = call
        runs.append(Run(trace.id, calls))
    return runs, tools, repeated


def _roles(traces: Iterable[Trace]) -> dict[str, Callable[[Call], int]]:
    """How to number the repeats of each tool that every run calls with the same few values.

    `create(name="web")` and `create(name="db")` are two actions, whichever of them comes first.
    """
    by_tool: dict[str, list[list[Call]]] = defaultdict(list)
    recorded = any(call.params for trace in traces for call in trace.calls)
    for trace in traces if recorded else ():
        own: dict[str, list[Call]] = defaultdict(list)
        for call in trace.calls:
            own[call.action].append(call)
        for tool, calls in own.items():
            by_tool[tool].append(calls)

    roles: dict[str, Callable[[Call], int]] = {}
    for tool, runs in by_tool.items():
        for name in (runs[0][0].params or ()) if len(runs[0]) > 1 else ():
            value = partial(_parameter, name=name)
            numbers = {value(call): number for number, call in enumerate(runs[0], 1)}
            if all(sorted(map(value, calls)) == sorted(numbers) for calls in runs):
                roles[tool] = partial(_number, name=name, numbers=numbers)
                break
    return roles


def _parameter(call: Call, name: str) -> str:
    return repr((call.params or {}).get(name))


def _number(call: Call, name: str, numbers: dict[str, int]) -> int:
    return numbers[_parameter(call, name)]


def _left_out(kind: str, counts: Counter[str]) -> str:
    details = listed(f"{name} ({number:,})" for name, number in counts.most_common())
    return f"Left out {counted(counts.total(), kind)}: {details}."


def _by_position(actions: set[str], runs: list[Run]) -> tuple[str, ...]:
    """In the order in which they tend to come, which is the easiest to read."""
    total, seen = Counter[str](), Counter[str]()
    for run in runs:
        seen.update(run.calls.keys())
        for position, action in enumerate(run.calls):
            total[action] += position
    return tuple(sorted(actions, key=lambda action: (total[action] / seen[action], action)))
