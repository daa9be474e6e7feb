"""The meaning of sources and conditions, for the engine, `check`, learning and rehearsal alike.

Logic has three values. What cannot be evaluated raises `Unbound`, and is never taken as false;
only `and` and `or` get past it, where their other parts settle the answer.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.functions import FUNCTIONS, NO_ANSWER, NoElement
from bpop.plan.phrases import describe, phrase
from bpop.plan.request import is_denied
from bpop.plan.values import decoded, elements_of, identity, magnitude, mentions, pairs_in, same

UNRECORDED: Any = object()  # in a replay, the result of a read that the logged run did not make


class Unbound(LookupError):
    """A source or a condition has no value in this run."""


class Missing(Unbound):
    """There is no such thing: the step was skipped, or its result has no such field or element."""


class Unrecorded(Unbound):
    """A replay needs a result that its log does not hold."""


class NotGiven(Unbound):
    """A slot has no value."""


class NotYet(Unbound):
    """It needs the result of a step that is still to come."""


@dataclass
class Known:
    """What a run knows so far. A loop's result is a list, in the order of its `elements`."""

    results: Mapping[str, Any] = field(default_factory=dict)
    slots: Mapping[str, Any] = field(default_factory=dict)
    request: str | None = None
    skipped: Collection[str] = ()
    elements: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    now: str | None = None


class Focus(NamedTuple):
    """What `Item` and `Reply` stand for."""

    element: Any = None
    reply: Any = None


NOWHERE = Focus()


def value_of(source: t.Source, known: Known, focus: Focus = NOWHERE) -> Any:
    match source:
        case t.Constant():
            return source.value
        case t.Output():
            result = _result(source.action, known)
            return follow(result, source.path, f"the result of {source.action}")
        case t.Slot():
            if source.name not in known.slots and source.default is None:
                raise NotGiven(f"the slot {source.name!r} has no value")
            return known.slots.get(source.name, source.default)
        case t.Item():
            return follow(focus.element, source.path, "a list element")
        case t.Paired():
            result = _paired(source.action, known, focus.element)
            return follow(result, source.path, f"a result of {source.action}")
        case t.Reply():
            return follow(focus.reply, source.path, "the result")
        case t.Request():
            if known.request is None:
                raise Unbound("this plan reads the request, and none was given")
            return known.request
        case t.Each():
            chosen = select(source.over, source.where, known, focus)
            with _of_elements():
                return [value_of(source.make, known, Focus(one, focus.reply)) for one in chosen]
        case t.Pick():
            return value_of(source.make, known, _pick(source, known, focus))
        case t.Gather():
            found = list(_gather(value_of(source.of, known, focus), source.path, describe(source)))
            distinct = {identity(value): value for value in found if value is not UNRECORDED}
            if found and not distinct:
                raise Unrecorded(f"the log does not hold {describe(source)}")
            return list(distinct.values())
        case t.Switch():
            return value_of(_case_of(source, known, focus), known, focus)
        case t.Omit():
            raise Unbound("only a parameter or a field can be left out")
        case t.Record():
            return values_of(source.fields, known, focus)
        case t.Array():
            return [value_of(part, known, focus) for part in source.items]
        case t.Json():
            return json.dumps(value_of(source.of, known, focus), ensure_ascii=False)
        case t.Join():
            return "".join(str(value_of(part, known, focus)) for part in source.parts)
        case t.Excerpt():
            if word := word_after(source.after, str(value_of(source.of, known, focus))):
                return word
            raise Unbound(f"the result of {source.of.action} has nothing after {source.after!r}")
        case t.Now():
            if known.now is None:
                raise Unrecorded("the log does not say when the run was made")
            return known.now
        case t.Apply():
            return _applied(source, known, focus)
        case t.First():
            for choice in source.of[:-1]:
                with suppress(Missing, NotGiven):
                    if (value := value_of(choice, known, focus)) is not None:
                        return value
            return value_of(source.of[-1], known, focus)
        case t.Agreed():
            value, *others = (value_of(rival, known, focus) for rival in source.of)
            for rival, other in zip(source.of[1:], others, strict=True):
                if not same(value, other):
                    raise Unbound(
                        f"{describe(source.of[0])} is {_brief(value)}, but {describe(rival)} is "
                        f"{_brief(other)}, and no logged run was such a case"
                    )
            return value


def values_of(sources: t.Inputs, known: Known, focus: Focus = NOWHERE) -> dict[str, Any]:
    """The value of each of `sources`, but for those that are left out in this run."""
    chosen = {name: _case_of(source, known, focus) for name, source in sources.items()}
    return {n: value_of(s, known, focus) for n, s in chosen.items() if not isinstance(s, t.Omit)}


def holds(condition: t.Condition, known: Known, focus: Focus = NOWHERE) -> bool:
    def value(source: t.Source) -> Any:
        return value_of(source, known, focus)

    match condition:
        case t.Equal():
            return _equal(value(condition.left), value(condition.right), condition)
        case t.Less():
            left, right = magnitude(value(condition.left)), magnitude(value(condition.right))
            if left is None or right is None or isinstance(left, str) != isinstance(right, str):
                raise Unbound(f"cannot tell whether {phrase(condition)}: they do not compare")
            return bool(left < right)  # type: ignore[operator]
        case t.Among():
            seen = value(condition.of)
            if not any(same(seen, other) for other in (*condition.values, *condition.others)):
                raise Unbound(
                    f"{describe(condition.of)} is {_brief(seen)}, which is new to the plan"
                )
            return any(same(seen, other) for other in condition.values)
        case t.Contains():
            return _contains(value(condition.whole), value(condition.part), condition)
        case t.Empty():
            return decoded(value(condition.of)) in (None, "", [], {})
        case t.Ran():
            if condition.action in known.skipped:
                return False
            _result(condition.action, known)
            return bool(known.elements.get(condition.action, True))
        case t.Given():
            return condition.of.name in known.slots
        case t.Not():
            return not holds(condition.of, known, focus)
        case t.And() | t.Or():
            return _settle(condition.of, isinstance(condition, t.Or), known, focus)
        case t.Agree():
            first, *rivals = condition.of
            verdict = holds(first, known, focus)
            for rival in rivals:
                if holds(rival, known, focus) != verdict:
                    one, other = phrase(first, holds=verdict), phrase(rival, holds=not verdict)
                    raise Unbound(f"{one}, but {other}, and no logged run was such a case")
            return verdict
        case t.Exists():
            try:
                return value(condition.of) is not None
            except Missing:
                return False
        case t.Test():
            return bool(_applied(condition, known, focus))


def select(
    over: t.Source, where: t.Condition | None, known: Known, focus: Focus = NOWHERE
) -> list[Any]:
    """The elements of `over` that meet `where`."""
    whole = value_of(over, known, focus)
    # Only a list is walked in full: text or an object in its place is likelier an error message.
    plain = where is None and not isinstance(decoded(whole), list)
    if (elements := elements_of(whole)) is None or plain:
        raise Unbound(f"{describe(over)} is no list")
    with _of_elements():
        return [e for e in elements if not where or holds(where, known, Focus(e, focus.reply))]


def follow(value: Any, path: t.Steps, owner: str) -> Any:
    if value is UNRECORDED:
        raise Unrecorded(f"the log does not hold {owner}")
    for step in path:
        if isinstance(value, str):
            inner = decoded(value)
            value = pairs_in(value) if inner is value else inner
        try:
            value = value[step]
        except (LookupError, TypeError):
            raise Missing(f"{owner} has no {'.'.join(map(str, path))}") from None
    return value


def word_after(lead: str, text: str) -> str | None:
    found = re.search(re.escape(lead) + r"(\w[\w@:/.-]*\w)", text)
    return found[1] if found else None


@contextmanager
def _of_elements() -> Iterator[None]:
    """That one element lacks a field does not show that the list has nothing to give."""
    try:
        yield
    except Missing as gap:
        raise Unbound(*gap.args) from None


def _result(action: str, known: Known) -> Any:
    if action not in known.results:
        raise (
            Missing(f"{action} was skipped")
            if action in known.skipped
            else NotYet(f"{action} has not run yet")
        )
    return known.results[action]


def _applied(term: t.Apply | t.Test, known: Known, focus: Focus) -> Any:
    values = [value_of(part, known, focus) for part in term.of]
    if any(isinstance(value, list) and UNRECORDED in value for value in values):
        raise Unrecorded(f"the log does not hold all of {describe(term.of[0])}")
    try:
        return FUNCTIONS[term.function](*values)
    except NoElement as error:
        raise Missing(f"{describe(term.of[0])} {error}") from None
    except NO_ANSWER as error:
        why = error if type(error) is ValueError else f"it has no {term.function}"
        raise Unbound(f"{describe(term.of[0])} is {_brief(values[0])}: {why}") from None


def _case_of(source: t.Source, known: Known, focus: Focus) -> t.Source:
    if not isinstance(source, t.Switch):
        return source
    for case in source.cases:
        if holds(case.when, known, focus):
            return _case_of(case.then, known, focus)
    raise Unbound(f"no case applies of {describe(source)}")


def _paired(action: str, known: Known, element: Any) -> Any:
    results = follow(_result(action, known), (), f"the result of {action}")
    try:
        taken = list(known.elements.get(action, ()))[: len(results)]
        return results[len(taken) - 1 - taken[::-1].index(element)]  # of equal ones, the latest
    except ValueError:
        raise Missing(f"{action} made no call for {_brief(element)}") from None


def _pick(pick: t.Pick, known: Known, focus: Focus) -> Focus:
    if (elements := elements_of(value_of(pick.over, known, focus))) is None:
        raise Unbound(f"{describe(pick.over)} is no list")
    matches, gap = [], None
    for one in (Focus(element, focus.reply) for element in elements):
        try:
            with _of_elements():
                matches += [one] if not pick.where or holds(pick.where, known, one) else []
        except Unrecorded as error:  # an agent stops looking once it has found its element
            gap = error
    if gap and not matches:
        raise gap
    if matches and (measure := pick.least or pick.most):
        with _of_elements():
            sizes: list[Any] = [magnitude(value_of(measure, known, one)) for one in matches]
        if None in sizes or len({isinstance(size, str) for size in sizes}) > 1:
            raise Unbound(f"the values of {describe(measure)} do not compare")
        best = min(sizes) if pick.least else max(sizes)
        matches = [one for one, size in zip(matches, sizes, strict=True) if size == best]
    if len(matches) != 1:
        raise (Unbound if matches else Missing)(
            f"{len(matches) or 'no'} elements fit {describe(pick)}"
        )
    return matches[0]


def _gather(value: Any, path: Sequence[str | None], owner: str) -> Iterator[Any]:
    if not path or value is UNRECORDED:
        yield value
    elif path[0] is not None:
        yield from _gather(follow(value, (path[0],), f"a part of {owner}"), path[1:], owner)
    elif (elements := elements_of(value)) is None:
        raise Unbound(f"there is no list on the way to {owner}")
    else:
        for element in elements:
            yield from _gather(element, path[1:], owner)


def _equal(left: Any, right: Any, condition: t.Equal) -> bool:
    if isinstance(left, bool) != isinstance(right, bool):  # "false", 0 and null are not false
        raise Unbound(f"cannot tell whether {phrase(condition)}: {_brief([left, right])}")
    if isinstance(left, str) != isinstance(right, str) and magnitude(left) is not None:
        return magnitude(left) == magnitude(right)
    return same(left, right)


def _contains(whole: Any, part: Any, condition: t.Contains) -> bool:
    whole = decoded(whole)
    if isinstance(whole, list | dict):
        return any(same(element, part) for element in whole)
    if isinstance(whole, str) and isinstance(part, str | int | float):
        if isinstance(condition.whole, t.Request) and is_denied(whole, str(part)):
            raise Unbound(f"the request mentions {_brief(part)}, but after a denial")
        return mentions(whole, str(part))
    raise Unbound(f"cannot tell whether {phrase(condition)}: it is {_brief(whole)}")


def _settle(parts: Sequence[t.Condition], decisive: bool, known: Known, focus: Focus) -> bool:
    """`decisive` if any part is, whatever the others are."""
    gap = None
    for part in parts:
        try:
            if holds(part, known, focus) == decisive:
                return decisive
        except Unbound as error:
            gap = gap or error
    if gap:
        raise gap
    return not decisive


def _brief(value: Any) -> str:
    """Whole or not at all, since a secret that is cut short could not be masked."""
    text = json.dumps(value, ensure_ascii=False, default=repr)
    return text if len(text) <= 300 else "a long value"
