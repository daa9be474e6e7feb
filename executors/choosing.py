"""Which plan a request asks for, if any. A model is asked only where no wording matches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.plan.model import Plan
from bpop.plan.reading import NotUnderstood, as_read, check_reading, read_alone
from bpop.plan.wordings import MAX_REQUEST
from bpop.privacy.redact import Redactor
from executors.engine.options import Options
from executors.engine.summary import Report, refusal_of
from executors.planners import Intent, NoPlan


class Chosen(NamedTuple):
    plan: Plan  # with its request read, so that it needs its wordings no more
    slots: dict[str, Any]
    intent: Intent | None = None  # if a planner read the request


class Refused(Exception):
    """The request was handed back before any call."""

    def __init__(self, report: Report) -> None:
        super().__init__(report)
        self.report = report


async def choose(plans: Mapping[str, Plan], options: Options, now: str) -> Chosen:
    if not plans or (len(plans) > 1 and not options.request):
        raise InputError("give a plan, several plans and a request, or a run to resume")
    named = {
        name: plan if plan.name or len(plans) == 1 else plan.model_copy(update={"name": name})
        for name, plan in plans.items()
    }
    loose = options.any_wording and (len(plans) == 1 or options.has_model)
    if loose or all(plan.wordings is None for plan in plans.values()):
        return await _loosely(named, options)
    request, given, intent = options.request or "", dict(options.slots or {}), None
    try:
        try:
            name, slots = read_alone(named, request, given)
        except NotUnderstood:
            if options.any_wording:
                return await _loosely(named, options)
            if not options.has_model or len(request) > MAX_REQUEST:
                raise
            intent = await _ask(named, options)
            name, slots = _checked(intent, named, request)
        return Chosen(as_read(name, named[name], slots | given, now), slots | given, intent)
    except NotUnderstood as doubt:
        plan, redact = named.get(doubt.plan or ""), Redactor()
        redact.learn([request[:MAX_REQUEST], given])
        raise Refused(refusal_of(doubt, plan, options, intent, redact)) from None


async def _ask(plans: Mapping[str, Plan], options: Options) -> Intent:
    planner = options.own_planner or options.planners()[0].open()
    try:
        return await planner.parse(options.request or "", plans)
    except NoPlan as refusal:
        return Intent("", {}, refusal.tokens)


def _checked(intent: Intent, plans: Mapping[str, Plan], request: str) -> tuple[str, dict[str, Any]]:
    if intent.plan not in plans:
        raise NotUnderstood("the model found no plan that does what is asked")
    if intent.undone:
        raise NotUnderstood(f"{intent.plan} would leave undone: {intent.undone}", intent.plan)
    if plans[intent.plan].wordings is None:
        return intent.plan, intent.slots
    return check_reading(intent.plan, plans[intent.plan], request, intent.slots)


async def _loosely(plans: Mapping[str, Plan], options: Options) -> Chosen:
    """For plans that act on any wording. The planner is asked only if it must be."""
    plans = {name: plan.model_copy(update={"wordings": None}) for name, plan in plans.items()}
    (first, *others), given = plans.values(), dict(options.slots or {})
    if not others and (given or not options.request or first.decides or options.any_wording):
        return Chosen(first, given)
    planner = options.own_planner or options.planners()[0].open()
    if not others and not hasattr(planner, "parse"):
        return Chosen(first, given)
    intent = await planner.parse(options.request or "", plans)
    return Chosen(plans[intent.plan], intent.slots | given, intent)
