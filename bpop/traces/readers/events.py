"""From a table of events to runs. CSV, XES and DataFrames all end here, so they give one result."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bpop.errors import InputError
from bpop.plan.values import decoded
from bpop.traces.failure import failure_in
from bpop.traces.model import Call, Trace, Traces, counted, listed
from bpop.traces.readers.common import (
    FAILURE,
    Options,
    action_name,
    as_params,
    shows_failure,
)
from bpop.traces.readers.times import read_times

CLOCK_ONLY = re.compile(r"\d\d?:[\d:.,]+ ?[a-zA-Z.]*")
STARTS = {"start", "started", "begin"}
_COMPLETES = {"", "complete", "completed", "end", "ended", "finish", "finished"}
_ABORTS = {"ate_abort", "pi_abort", "abort", "withdraw", "autoskip", "manualskip"}
_KNOWN_STAGES = STARTS | _COMPLETES
_HALF_A_DAY = 43_200


@dataclass
class Events:
    """Columns of text, by role. `case` and `activity` are always there."""

    columns: dict[str, list[str]]
    place: Callable[[int], str]  # of an event, by its index
    fields: dict[str, dict[str, Any]] = field(default_factory=dict)  # by case


def to_traces(events: Events, options: Options) -> Traces:
    columns, traces = events.columns, Traces()
    calls = _calls(events, options, traces.notes)
    stages = [text.lower() for text in columns.get("lifecycle", ())]
    by_case: dict[str, list[int]] = defaultdict(list)
    for index, case in enumerate(columns["case"]):
        by_case[case].append(index)

    paired = not STARTS.isdisjoint(stages) and not _COMPLETES.isdisjoint(stages)
    if stages and _KNOWN_STAGES.isdisjoint(stages):
        traces.notes.append(
            f"No lifecycle word ({listed(dict.fromkeys(stages))}) marks a start or an end, "
            "so each event is a call."
        )
        stages = []
    passed_over: Counter[str] = Counter()
    dateless = any(CLOCK_ONLY.fullmatch(text) for text in columns.get("time", ())[:1])
    for case, indices in by_case.items():
        untimed = [index for index in indices if calls[index].start is None]
        if untimed and len(untimed) < len(indices):
            raise InputError(
                f"{events.place(untimed[0])}: this event has no time, while others of the case "
                f"{case!r} have; fill it in, or remove the row"
            )
        if "rank" in columns:
            indices.sort(key=lambda index: int(columns["rank"][index]))
        own = [calls[index] for index in indices]
        moments = [call.start or 0 for call in own] if dateless else [0]
        if max(moments) - min(moments) > _HALF_A_DAY:
            raise InputError(
                f"{events.place(indices[0])}: the case {case!r} may run past midnight, and its "
                "times have no dates; add them"
            )
        if stages:
            own = _by_lifecycle(own, [stages[index] for index in indices], paired, passed_over)
        traces.append(Trace(own, case, fields=events.fields.get(case, {})))
    if passed_over:
        total, kinds = counted(passed_over.total(), "event"), listed(passed_over)
        traces.notes.append(f"Passed over {total} that neither start nor end a call: {kinds}.")
    if "rank" not in columns and all(call.start is None for call in calls):
        traces.notes.append("There are no times, so the order of the file is the order of calls.")
    return traces


def _calls(events: Events, options: Options, notes: list[str]) -> list[Call]:
    columns = events.columns
    for role in ("case", "activity"):
        if "" in columns[role]:
            place = events.place(columns[role].index(""))
            remedy = "fill it in, or remove it" if any(columns[role]) else f"pass --{role}"
            raise InputError(f"{place}: this event has no {role}; {remedy}")
    spelling = _spellings(columns["activity"], notes)
    calls = [Call(spelling[text]) for text in columns["activity"]]

    size = len(calls)
    texts = columns.get("time", []) + columns.get("start", [])
    times = read_times(texts, lambda index: events.place(index % size), options.date_order)
    for index, (call, end, start) in enumerate(zip(calls, times, times[-size:], strict=False)):
        call.start = end if start is None else start
        call.end = start if end is None else end
        if start is not None and end is not None and end < start:
            raise InputError(f"{events.place(index)}: this event ends before it starts")
    for role in ("status", "success", "error"):
        failing = {text for text in set(columns.get(role, ())) if shows_failure({role: text})}
        for call, text in zip(calls, columns.get(role, ()), strict=False):
            call.ok = call.ok and text not in failing
    for call, text in zip(calls, columns.get("params", ()), strict=False):
        call.params = as_params(text)
    for call, text in zip(calls, columns.get("result", ()), strict=False):
        call.result = decoded(text)
    vouching = columns.get("success") or [""] * size  # then an error in a result is the tool's data
    for call, mark in zip(calls, vouching, strict=True) if "result" in columns else ():
        call.ok = call.ok and (bool(mark) or failure_in(call.result) is None)
    for call, text in zip(calls, columns.get("read_only", ()), strict=False):
        call.read_only = {"true": True, "false": False}.get(text.lower())
    return calls


def _spellings(activities: list[str], notes: list[str]) -> dict[str, str]:
    """People type activities by hand. Those that differ in letter case alone are one."""
    commonest: dict[str, str] = {}
    spelling = {}
    for text, _ in sorted(Counter(activities).items(), key=lambda item: (-item[1], item[0])):
        name = action_name(text)
        spelling[text] = commonest.setdefault(" ".join(name.casefold().split()), name)
    if merged := [f"{t!r} as {name!r}" for t, name in spelling.items() if action_name(t) != name]:
        notes.append(f"Read {listed(merged)}.")
    return spelling


def _by_lifecycle(
    events: list[Call], stages: list[str], paired: bool, passed_over: Counter[str]
) -> list[Call]:
    """Join each start to the next end of the same activity. A start with no end did not succeed."""
    calls: list[Call] = []
    running: dict[str, list[Call]] = defaultdict(list)
    timeline = zip(events, stages, strict=True)
    for event, stage in sorted(timeline, key=lambda e: (e[0].start or 0, e[1] not in STARTS)):
        if stage in STARTS:
            event.ok, event.answered = event.ok and not paired, not paired
            running[event.action].append(event)
            calls.append(event)
        elif stage not in _COMPLETES and stage not in _ABORTS and stage not in FAILURE:
            passed_over[stage] += 1
        else:
            begun = running[event.action].pop(0) if running[event.action] else None
            call = begun or event
            call.end, call.result, call.ok = (
                event.end,
                event.result,
                event.ok and stage in _COMPLETES,
            )
            call.answered = True
            calls += [] if begun else [call]
    listing = {id(event): index for index, event in enumerate(events)}
    return sorted(calls, key=lambda call: listing[id(call)])
