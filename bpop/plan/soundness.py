"""What can be told of a plan's terms without running them."""

from collections.abc import Container, Mapping
from inspect import signature

from bpop.errors import InputError, unknown
from bpop.plan import terms as t
from bpop.plan.functions import TESTS, VALUES
from bpop.plan.wordings import Gap, pattern_of

MAX_NESTING = 30

_FORMAT_1 = (t.Constant, t.Output, t.Item, t.Record, t.Array, t.Json, t.Join, t.Excerpt)
_FORMAT_3 = (t.Now, t.Apply, t.First, t.Agreed, t.Test, t.Exists, t.Pages)
_PARTS_3: dict[type, tuple[str, ...]] = {
    t.Rule: ("requires", "types", "sizes", "not_found", "exit_codes"),
    t.Loop: ("body", "most"),
}


def needs_format_2(term: t.Term) -> bool:
    # The parts that format 2 gave to `Slot` and `Each` are all terms of new kinds.
    return not all(isinstance(node, (*_FORMAT_1, t.Slot, t.Each)) for node in t.walk(term))


def needs_format_3(term: t.Term) -> bool:
    return any(
        isinstance(node, _FORMAT_3)
        or any(getattr(node, part) for part in _PARTS_3.get(type(node), ()))
        for node in t.walk(term)
    )


def check_body(rules: Mapping[str, t.Rule]) -> None:
    first, *_ = rules
    for action, rule in rules.items():
        loop, lead = rule.for_each, rules[first].for_each
        if not loop or not lead or loop.over != lead.over:
            raise InputError(f"{action} and {first} share a body, so they must walk one list")
        if rule.ends or rules.keys() & {*t.steps_read(rule.when, rule.requires, loop.over)}:
            raise InputError(
                f"{action} is in a loop's body, where a step cannot end the run, and only its "
                "where and its inputs can read the body's other steps"
            )


def check_wording(wording: t.Wording) -> None:
    try:
        names = {gap.name for gap in pattern_of(wording.text) if isinstance(gap, Gap)}
    except ValueError:
        raise InputError(f"the wording {wording.text!r} has a lone brace; double it") from None
    if odd := ", ".join(sorted(names ^ wording.holes.keys())):
        raise InputError(f"the wording {wording.text!r} does not name exactly its holes: {odd}")


def check_terms(
    inputs: Mapping[str, t.Inputs], rules: Mapping[str, t.Rule], goal: t.Condition | None
) -> None:
    """Raises `InputError` for a term that is nested too deep, misplaced, or can never end."""
    loops = {action for action, rule in rules.items() if rule.for_each}
    for action in dict.fromkeys([*inputs, *rules]):
        check_step(action, inputs.get(action, {}), rules.get(action, t.Rule()), loops)
    _check(goal, "the goal", loops)


def check_step(action: str, inputs: t.Inputs, rule: t.Rule, loops: Container[str]) -> None:
    for source in inputs.values():
        _check(source, f"the inputs of {action}", loops, element=action in loops)
    place = f"the rule of {action}"
    _check(rule.when, place, loops)
    _check(rule.requires, place, loops)
    if rule.for_each:
        _check(rule.for_each.over, place, loops)
        _check(rule.for_each.where, place, loops, element=True)
    for judge in (rule.until, rule.expect):
        _check(judge, place, loops, element=action in loops, reply=True)
    _check(rule.pages, place, loops, reply=True)
    if rule.pages and (rule.until or t.steps_read(rule.pages)):
        raise InputError(f"{place}: pages go with no until, and read only their own replies")
    if rule.until and not any(isinstance(node, t.Reply) for node in t.walk(rule.until)):
        raise InputError(f"{place} can never end: its until does not read the call's reply")


def check_term(term: t.Term, loops: Container[str], **within: bool) -> None:
    """`within` says whether there is an `element`, and a `reply`, for it to read."""
    _check(term, "in this term", loops, depth=0, **within)


def _check(
    term: t.Term | None,
    place: str,
    loops: Container[str],
    *,
    element: bool = False,
    reply: bool = False,
    depth: int = 0,
) -> None:
    if term is None:
        return
    if depth > MAX_NESTING:
        raise InputError(f"{place}: nested more than {MAX_NESTING} levels deep, which is the limit")
    if isinstance(term, t.Item | t.Paired) and not element:
        raise InputError(f"{place}: there is no list element to read outside a loop, each or pick")
    if isinstance(term, t.Paired) and term.action not in loops:
        raise InputError(f"{place}: {term.action} is no loop, so it has no result per element")
    if isinstance(term, t.Reply) and not reply:
        raise InputError(f"{place}: only until and expect have a reply to read")
    if isinstance(term, t.Apply | t.Test):
        functions = VALUES if isinstance(term, t.Apply) else TESTS
        if term.function not in functions:
            raise InputError(f"{place}: {unknown('function', term.function, functions)}")
        try:
            signature(functions[term.function]).bind(*term.of)
        except TypeError:
            count = len(term.of)
            raise InputError(f"{place}: {term.function} does not take {count} values") from None
    for child in t.children(term):
        inside = element or (isinstance(term, t.Each | t.Pick) and child is not term.over)
        _check(child, place, loops, element=inside, reply=reply, depth=depth + 1)
