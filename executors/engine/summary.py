"""A run's outcome. It is also a trace, so `bpop infer` can learn from it."""

import contextlib
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from bpop.explanation.summary import slot_meaning
from bpop.plan.bindings import Unbound, resolve
from bpop.plan.model import Plan
from bpop.plan.reading import NotUnderstood
from bpop.plan.wordings import MAX_REQUEST
from bpop.privacy.redact import Redactor
from executors.backends.conversion import plain
from executors.backends.registry import Registry
from executors.engine.options import Options
from executors.journal.ledger import Call, Ledger
from executors.planners import Intent

if TYPE_CHECKING:
    from executors.engine.spec import RunSpec


class Report(TypedDict):
    id: str  # empty if the request was handed back before a run began
    status: str  # success, handed_back, failed, interrupted or preview
    error: str | None
    plan: str | None
    mode: str
    backend: str
    planner: str
    planner_calls: int
    tokens: int | None  # None unless a model reported them
    fallbacks: list[list[str]]
    seconds: float
    calls: list[dict[str, Any]]
    created: list[dict[str, Any]]  # each call that changed something, with the new ids if known
    in_doubt: list[str]
    request: str | None
    now: str
    skipped: list[str]
    warnings: list[str]
    # For whoever goes on from a run that did not succeed:
    pending: list[str]  # the steps neither done nor skipped
    resumable: bool  # whether resuming it, with what it `needs`, could end otherwise
    needs: dict[str, Any]  # the JSON schema of each slot whose value would help
    known: dict[str, Any]  # "slots", and the finished steps' "results"
    writes: NotRequired[list[dict[str, Any]]]  # of a preview: those that would follow


def report_of(
    spec: "RunSpec", registry: Registry, ledger: Ledger, redact: Redactor, status: str, reason: str
) -> Report:
    unfinished = (call for call in ledger.latest.values() if call.state != "done")
    errors = [f"{call.action}: {call.error}" for call in unfinished if call.error]
    # A poll is listed once.
    took_effect = {
        call.action if call.step else id(call): call for call in ledger.calls if call.took_effect
    }
    reads = {*spec.plan.actions} - {*spec.plan.writes} if spec.plan.writes else ()
    calls = [_traced(call, redact) for call in ledger.calls]
    return Report(
        id=spec.id,
        status=status,
        error=None
        if status in ("success", "preview")
        else redact("; ".join(filter(None, [*errors, reason]))),
        plan=spec.plan.name,
        mode=spec.mode,
        backend=spec.backend.name.partition(":")[0],
        planner=spec.planner.name,
        planner_calls=ledger.planner_calls,
        tokens=ledger.tokens,
        fallbacks=ledger.fallbacks,
        seconds=ledger.seconds,
        calls=calls,
        created=[
            {"action": call.action, "id": redact(_created_id(call, registry))}
            for call in took_effect.values()
            if not registry.tools[call.tool].read_only and (call.step or call.action) not in reads
        ],
        in_doubt=[call.action for call in ledger.calls if call.state == "doubt"],
        request=redact(spec.request),
        now=spec.now,
        skipped=list(ledger.skipped),
        warnings=[redact(warning) for warning in spec.plan.warnings],
        pending=[],
        resumable=False,
        needs={},
        known={},
    )


def refusal_of(
    doubt: NotUnderstood,
    plan: Plan | None,
    options: Options,
    intent: Intent | None,
    redact: Redactor,
) -> Report:
    """The report of a request for which nothing was called, and no journal begun."""
    request = options.request or ""
    return Report(
        id="",
        status="handed_back",
        error=redact(doubt.reason),
        plan=plan.name if plan else None,
        mode=options.mode or "expert",
        backend="",
        planner=options.planners()[0].name,
        planner_calls=int(intent is not None),
        tokens=intent.tokens if intent else None,
        fallbacks=[],
        seconds=0.0,
        calls=[],
        created=[],
        in_doubt=[],
        request=redact(request) if len(request) <= MAX_REQUEST else None,
        now=options.time(),
        skipped=[],
        warnings=[],
        pending=list(plan.actions) if plan else [],
        resumable=False,
        needs={name: {"description": slot_meaning(plan, name)} for name in doubt.needs if plan},
        known={"slots": {}, "results": {}},
    )


def _traced(call: Call, redact: Redactor) -> dict[str, Any]:
    traced = {
        "action": call.tool,
        "step": call.action,
        "params": redact(plain(call.params)),
        "result": redact(plain(call.result)),
        "ok": call.state == "done",
        "start": call.start,
        "end": call.start if call.end is None else call.end,
        "by": "plan" if call.inputs is None else "planner",
    }
    return traced | ({"error": redact(call.error)} if call.error else {})


def _created_id(call: Call, registry: Registry) -> Any:
    with contextlib.suppress(Unbound):
        if source := registry.tools[call.tool].creates:
            return plain(resolve(source, {"params": call.params, "result": call.result}, {}))
    return None
