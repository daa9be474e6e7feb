"""Reading a request whole: which plan it asks for, and the values of that plan's slots.

A plan with wordings acts on a request in three ways only: the request matches a wording, the caller
gives the slots and so has read it (both in `read_alone`), or a model has read it (`check_reading`).
Otherwise `NotUnderstood` says why nothing is done.
"""

from collections.abc import Collection, Iterator, Mapping
from difflib import SequenceMatcher
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.plan import terms as t
from bpop.plan.evaluate import Known, Unbound, value_of
from bpop.plan.functions import has_word, number
from bpop.plan.model import Knowledge, Plan
from bpop.plan.wordings import (
    KINDS,
    MAX_REQUEST,
    Gap,
    Request,
    essential,
    pattern_of,
    takes,
    words_of_wording,
)
from bpop.privacy.redact import Redactor

MAX_QUOTED = 200  # characters of a request, in a message
MAX_COMPARED = 400  # tokens of a request, to find the words that were not understood


class Reading(NamedTuple):
    plan: str
    slots: dict[str, Any]


class NotUnderstood(InputError):
    """`needs` are the slots of `plan` whose values would let it go on."""

    def __init__(self, reason: str, plan: str | None = None, needs: Collection[str] = ()) -> None:
        super().__init__(reason, plan, needs)
        self.reason, self.plan, self.needs = reason, plan, list(needs)

    def __str__(self) -> str:
        return self.reason


def read_alone(plans: Mapping[str, Knowledge], text: str, given: Collection[str] = ()) -> Reading:
    """With no model: by a wording, or by the caller who has `given` the slots of the one plan."""
    only = next(iter(plans)) if len(plans) == 1 else None
    by_caller = only is not None and (not text or is_read_by_caller(plans[only], given))
    try:
        if reading := read_request(plans, text):
            return reading
    except NotUnderstood:
        if not by_caller:
            raise
    if only is not None and by_caller:
        return Reading(only, {})
    raise unmatched(plans, text)


def as_read(name: str, plan: Plan, slots: Mapping[str, Any], now: str | None) -> Plan:
    """`plan` for a request that has been read, in which nothing more is to be looked for."""
    if plan.wordings is None:
        return plan
    check_values(name, plan, slots, now)
    return plan.without_contexts().model_copy(update={"wordings": None})


def read_request(plans: Mapping[str, Knowledge], text: str) -> Reading | None:
    """None if no wording matches. Raises `NotUnderstood` if there are several readings."""
    request, found = Request(text), []
    for name, plan in plans.items():
        for wording in (
            w for w in plan.wordings or () if words_of_wording(w.text) <= request.words
        ):
            found += [(name, values) for values in request.readings(wording)]
    readings: list[Reading] = []
    for name, values in found:
        slots = plans[name].slots
        own = {hole: typed(slots[hole], value) for hole, value in values.items() if hole in slots}
        readings += [] if Reading(name, own) in readings else [Reading(name, own)]
    if len(names := sorted({reading.plan for reading in readings})) > 1:
        raise NotUnderstood(f"the request fits several plans: {', '.join(names)}")
    if len(readings) > 1:
        raise NotUnderstood("the request can be read in several ways", names[0], readings[0].slots)
    return readings[0] if readings else None


def unmatched(plans: Mapping[str, Knowledge], text: str) -> NotUnderstood:
    """Why no wording matches `text`, by the one that comes nearest."""
    only = next(iter(plans)) if len(plans) == 1 else None
    needs = [] if only is None else next(iter(slot_sets(plans[only])), [])
    if len(text) > MAX_REQUEST:
        reason = f"the request has {len(text):,} characters, and the limit is {MAX_REQUEST:,}"
        return NotUnderstood(reason, only, needs)
    request = Request(Redactor()(text))  # its words are about to be quoted

    def likeness(wording: t.Wording) -> float:
        words = words_of_wording(wording.text)
        shared = len(words & request.words)
        return shared / (len(words) + len(request.words) - shared or 1)

    wordings = [wording for plan in plans.values() for wording in plan.wordings or ()]
    if not wordings:
        return NotUnderstood("the logs show no wording that is safe to match", only, needs)
    nearest = max(wordings, key=likeness)
    strange = " … ".join(_strange_words(request, nearest))
    shown = (
        strange if len(strange) <= MAX_QUOTED else strange[:MAX_QUOTED].rpartition(" ")[0] + " …"
    )
    what = f"these words were not understood: {shown!r}" if strange else "it leaves something out"
    reason = f"the request matches no logged wording; {what}. The nearest is {nearest.text!r}"
    return NotUnderstood(reason, only, needs)


def slot_sets(plan: Knowledge) -> list[list[str]]:
    """The slots that a request gives, for each wording. The commonest wording is first."""
    if _reads_words(plan):  # no values can stand in for the request itself
        return []
    slots = plan.slots
    if not plan.wordings:
        return [[name for name, slot in slots.items() if slot.contexts]]
    return [[name for name in wording.holes if name in slots] for wording in plan.wordings]


def is_read_by_caller(plan: Knowledge, given: Collection[str]) -> bool:
    """Free-form requests each state other slots, so there any one of them shows a reader."""
    enough = all if plan.wordings else any
    return any(names and enough(name in given for name in names) for names in slot_sets(plan))


def check_reading(name: str, plan: Knowledge, text: str, slots: Mapping[str, Any]) -> Reading:
    """A model's values, once they have passed the checks that a match would."""
    if not (sets := slot_sets(plan)):
        raise NotUnderstood(f"{name} acts only on requests in its logged wordings", name)
    holes: dict[str, list[t.Hole]] = {}
    for wording in plan.wordings or ():
        for hole, own in wording.holes.items():
            holes.setdefault(hole, []).append(own)
    for slot, value in slots.items():
        parts = [str(part) for part in (value if isinstance(value, list) else [value])]
        fitting = (
            hole
            for hole in holes.get(slot) or [t.Hole(kind="quote", many=isinstance(value, list))]
            if hole.many == isinstance(value, list) and parts
        )
        if not any(all(_is_stated(hole, part, text) for part in parts) for hole in fitting):
            reason = f"the model's value for {slot} is not in the request, or unlike any logged"
            raise NotUnderstood(reason, name, [slot])
    if plan.wordings:
        if not any({*names} == {*slots} for names in sets):
            lacking = [slot for slot in sets[0] if slot not in slots]
            raise NotUnderstood(f"the request does not state {', '.join(lacking)}", name, lacking)
        if unused := _unused_values(plan, text, slots):
            raise NotUnderstood(f"the plan would not use {', '.join(map(repr, unused[:5]))}", name)
    return Reading(name, {slot: typed(plan.slots[slot], value) for slot, value in slots.items()})


def check_values(name: str, plan: Knowledge, slots: Mapping[str, Any], now: str | None) -> None:
    """Work out all that rests on the slots alone, so that an unclear date stops the run at once."""
    known = Known(slots=slots, now=now)
    for term in plan.terms():
        for node in _applied_in(term):
            parts = list(t.walk(node))
            read = [part.name for part in parts if isinstance(part, t.Slot)]
            steady = t.Apply | t.Constant | t.Now | t.Slot | t.Join | t.Choice | t.Context
            if read and {*read} <= slots.keys() and all(isinstance(p, steady) for p in parts):
                try:
                    value_of(node, known)
                except Unbound as doubt:
                    raise NotUnderstood(str(doubt), name, dict.fromkeys(read)) from None


def typed(slot: t.Slot, value: Any) -> Any:
    """The value of `slot`, from the words for it."""
    if isinstance(value, list):
        return [typed(slot, part) for part in value]
    if slot.type == "json" and not (slot.ask and slot.ask.text) and KINDS["number"](str(value)):
        return number(value)
    return str(value)


def _applied_in(term: t.Term) -> Iterator[t.Apply]:
    """Leaving aside the choices of a `First` or a `Switch`, of which only one is evaluated."""
    if isinstance(term, t.Apply):
        yield term
    for child in () if isinstance(term, t.First | t.Switch) else t.children(term):
        yield from _applied_in(child)


def _reads_words(plan: Knowledge) -> bool:
    """Whether a call depends on the request's own words. The goal may: it then only fails."""
    terms = (term for action in {*plan.inputs, *plan.rules} for term in plan.terms(action))
    return any(isinstance(node, t.Request) for term in terms for node in t.walk(term))


def _is_stated(hole: t.Hole, value: str, text: str) -> bool:
    """A choice or a time may be put in other words. A name or an amount may not."""
    respelled = hole.among or hole.kind in ("date", "time", "duration")
    return takes(hole, value) and bool(respelled or has_word(text, value))


def _unused_values(plan: Knowledge, text: str, slots: Mapping[str, Any]) -> list[str]:
    """The ids and addresses in a request that are neither a slot's value nor a wording's word."""
    wordings = plan.wordings or ()
    if any(wording.holes.keys() - plan.slots.keys() for wording in wordings):
        return []  # the logs show values that have no effect, and these may be they
    used = " ".join([*map(str, slots.values()), *(wording.text for wording in wordings)])
    ids = (key for key in Request(text).keys if KINDS["code"](key) and not key[0].isdigit())
    return [value for value in dict.fromkeys(ids) if not has_word(used, value)]


def _strange_words(request: Request, wording: t.Wording) -> Iterator[str]:
    """The stretches of `request` that are neither the wording's words nor a value of its holes."""
    tokens = [request.tokens[at] for at in essential(request.keys[:MAX_COMPARED])]

    def text(start: int, end: int) -> str:
        return request.text[tokens[start].start : tokens[end - 1].end]

    pattern = pattern_of(wording.text)
    matcher = SequenceMatcher(None, pattern, [token.key for token in tokens], autojunk=False)
    for change, first, last, start, end in matcher.get_opcodes():
        replaced = pattern[first:last] if change == "replace" else ("",)
        if isinstance(gap := replaced[0], Gap):
            hole = wording.holes[gap.name]
            start = next((n for n in range(end, start, -1) if takes(hole, text(start, n))), start)
        elif isinstance(gap := replaced[-1], Gap):
            hole = wording.holes[gap.name]
            end = next((n for n in range(start, end) if takes(hole, text(n, end))), end)
        if change != "equal" and start < end:
            yield text(start, end)
