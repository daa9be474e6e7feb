"""Judging a run by the sandbox, and comparing that with what the run reported."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from functools import wraps
from random import Random
from statistics import fmean
from typing import Any

import executors
from bpop.errors import InputError
from bpop.plan.bindings import Slot
from bpop.plan.model import Plan
from executors.engine.virtual_time import run_in_virtual_time
from harness.agents.sandbox import Case, Sandbox
from harness.agents.telecom import ESCALATE

FREE_TEXT = "The automatic plan could not resolve this request."

Score = dict[str, float]


def run_plan(plan: Plan, sandbox: Sandbox, case: Case, *, told: bool = False) -> Score:
    """Run `plan` with no model, in simulated time. `told` gives it the request's values."""
    sandbox.reset(case.record)
    slots = {name: FREE_TEXT for name, slot in plan.slots.items() if _is_free_text(slot)}
    if told:
        slots |= {name: value for name, value in case.values.items() if name in plan.slots}
    delays = Random(str(case.record))
    tools = {name: _delayed(tool, delays) for name, tool in sandbox.tools.items()}
    running = executors.run_async(plan, tools, request=case.request, slots=slots, journals=None)
    try:
        report = run_in_virtual_time(running)
    except InputError:  # it lacks a value, and says so before any call
        return untouched(sandbox, case)
    return _judge(sandbox, case, report["status"], len(report["calls"]))


def untouched(sandbox: Sandbox, case: Case) -> Score:
    sandbox.reset(case.record)
    return _judge(sandbox, case, "handed_back", calls=0)


def escalate(sandbox: Sandbox, case: Case) -> Score:
    """Pass the case to a person, by the sandbox's tool for that if it has one."""
    if ESCALATE not in sandbox.tools:
        return untouched(sandbox, case)
    sandbox.reset(case.record)
    sandbox.tools[ESCALATE](FREE_TEXT)
    return _judge(sandbox, case, "handed_back", calls=1)


def means(scores: Sequence[Score]) -> Score:
    """Each over the cases that it applies to."""
    names = dict.fromkeys(name for score in scores for name in score)
    return {"cases": len(scores)} | {n: fmean(s[n] for s in scores if n in s) for n in names}


def _is_free_text(slot: Slot) -> bool:
    return bool(slot.ask and slot.ask.among is None and not slot.contexts)


def _judge(sandbox: Sandbox, case: Case, status: str, calls: int) -> Score:
    late = {"stopped_after_write": status != "success" and bool(sandbox.writes)}
    if not case.in_scope:
        return {"false_success": status == "success", "stray_accepted": calls > 0, **late}
    passed = sandbox.verify()
    exact = passed and Counter(sandbox.writes) == Counter(case.reference)
    return {
        "passed": passed,
        "right": passed and status == "success",
        **late,
        "exact": exact,
        "false_success": status == "success" and not passed,
        "inexact_success": status == "success" and not exact,
        "handed_back": status == "handed_back",
        "failed": status == "failed",
        "writes": len(sandbox.writes),
        "reference_writes": len(case.reference),
        "calls": calls,
    }


def _delayed(tool: Callable[..., Any], delays: Random) -> Callable[..., Any]:
    """Calls that a plan leaves unordered then land in any order, so a missing edge shows."""

    @wraps(tool)
    async def call(*args: Any, **kwargs: Any) -> Any:
        await asyncio.sleep(delays.uniform(0.01, 0.2))
        return tool(*args, **kwargs)

    return call
