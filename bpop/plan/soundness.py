"""What can be told of a plan's terms without running them."""

from collections.abc import Container, Mapping
from inspect import signature

from bpop.errors import InputError, unknown
from bpop.plan import terms as t
from bpop.plan.functions import TESTS, VALUES
from bpop.plan.wordings import Gap, pattern_of

MAX_NESTING = 30

_FORMAT_1 = (t.Constant, t.Output, t.Item, t.Record, t.Array, t.Json, t.Join, t.Excerpt)


_FORMAT_3 = (t.Now, t.Apply, t.First, t.Agreed, t.Test, t.Exists)


def needs_format_2(term: t.Term) -> bool:
    # The parts that format 2 gave to `Slot` and `Each` are all terms of new kinds.
    return not all(isinstance(node, (*_FORMAT_1, t.Slot, t.Each)) for node in t.walk(term))


def needs_format_3(term: t.Term) -> bool:
    requires = isinstance(term, t.Rule) and bool(term.requires or term.types)
    return requires or any(isinstance(node, _FORMAT_3) for node in t.walk(term))


def check_wording(wording: t.Wording) -> None:
    try:
        names = {gap.name for gap in pattern_of(wording.text) if isinstance(gap, Gap)}
    except ValueError:
        raise InputError(f"the wording {wording.text!r} has a lone brace; double it") from None
    if names != wording.holes.keys():
        raise InputError(f"the wording {wording.text!r} does not name exactly its holes")


def check_terms(
    inputs: Mapping[str, t.Inputs], rules: Mapping[str, t.Rule], goal: t.Condition | None
) -> None:
    """Raises `InputError` for a term that is nested too deep, misplaced, or can never end."""
    loops = {action for action, rule in rules.items() if rule.for_each}
    for action, sources in inputs.items():
        for source in sources.values():
            _check(source, f"the inputs of {action}", loops, element=action in loops)
    for action, rule in rules.items():
        place = f"the rule of {action}"
        _check(rule.when, place, loops)
        _check(rule.requires, place, loops)
        if rule.for_each:
            _check(rule.for_each.over, place, loops)
            _check(rule.for_each.where, place, loops, element=True)
        for judge in (rule.until, rule.expect):
            _check(judge, place, loops, element=action in loops, reply=True)
        if rule.until and not any(isinstance(node, t.Reply) for node in t.walk(rule.until)):
            raise InputError(f"{place} can never end: its until does not read the call's reply")
    _check(goal, "the goal", loops)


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
        if len(term.of) != len(signature(functions[term.function]).parameters):
            raise InputError(f"{place}: {term.function} does not take {len(term.of)} values")
    for child in t.children(term):
        inside = element or (isinstance(term, t.Each | t.Pick) and child is not term.over)
        _check(child, place, loops, element=inside, reply=reply, depth=depth + 1)
