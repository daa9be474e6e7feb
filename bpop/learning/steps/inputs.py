"""A step's arguments, and what it loops over: a list, a filtered list, or an answer."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bpop.learning.search.atoms import Atoms
from bpop.learning.search.columns import UNKNOWN, read
from bpop.learning.search.found import Found
from bpop.learning.search.lists import Walk
from bpop.learning.search.rules import best_rule, is_exact
from bpop.learning.search.score import stems
from bpop.learning.search.target import Target
from bpop.learning.search.values import Search
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, Tally
from bpop.plan import terms as t
from bpop.plan.functions import type_of
from bpop.plan.steps import size_of
from bpop.plan.values import identity, magnitude
from bpop.privacy.sensitive import is_identifier

ROOM = 10  # times the largest that was logged, from which a size is unlike any

Items = Mapping[int, list[dict[str, Any]]]  # each case's distinct arguments


def bind(step: Step, facts: Facts) -> None:
    cases = facts.cases
    items: dict[int, list[dict[str, Any]]] = {}
    for row, own in step.calls.items():
        calls = {cases[row].keys[at]: cases[row].calls[at].params for at in reversed(own)}
        items[row] = [dict(params) for params in reversed(calls.values()) if params is not None]
    if not any(params for own in items.values() for params in own):
        return
    items = {row: own for row, own in items.items() if own and row not in step.needless}
    if step.reads and not facts.flat:  # to pass an empty argument is to pass none
        empty = {
            n
            for own in items.values()
            for params in own
            for n, v in params.items()
            if v in (None, "")
        }
        optional = {
            n for n in empty if not all(n in params for own in items.values() for params in own)
        }
        items = {
            r: [
                {n: v for n, v in p.items() if n not in optional or v not in (None, "")}
                for p in own
            ]
            for r, own in items.items()
        }
    search = Search(
        facts.scope,
        step.name,
        step.about,
        facts.flat,
        asks=any(case.request for case in cases) or step.share < 0.9,
        tool=step.tool,
        dated=any(value.kind == "date" for value in facts.stated.values.values()),
    )
    found = None
    names = " ".join(
        [step.tool, *(n for own in items.values() for n in own[0] if is_identifier(n))]
    )
    plural = not step.reads and bool(facts.stated.plurals & stems(names))
    if step.repeated or plural:
        found = _walked(step, items, search, facts)
    if found is None and not step.repeated:
        found = search.fields(
            [items[row][0] if row in items else UNKNOWN for row in range(len(cases))]
        )
        chosen = any(
            isinstance(own.source, t.Slot) and own.source.ask and own.source.ask.among
            for own in found.values()
        )
        if chosen and step.reads:
            found = _walked(step, items, search, facts) or found
        elif chosen and plural:
            found = None
    found = found if found is not None else _asked(step, items, search, facts)
    _adopt(step, found, items, facts)
    if not (step.reads or facts.flat):
        step.requires = t.all_of(step.requires, _where_shown(step, items, facts))


def _where_shown(step: Step, items: Items, facts: Facts) -> t.Condition | None:
    """Agents that wrote without the reads behind the arguments may have taken another route to the
    same facts. But if a rule says when they did, they were after other facts."""
    source = step.loop.over if step.loop else t.Record(fields=step.inputs)
    unread = sum(1 << row for row in items if read(source, facts.known[row]) is UNKNOWN)
    if unread.bit_count() < 2 or facts.stated.free_form:
        return None
    shown = sum(1 << row for row in items) & ~unread
    atoms = Atoms(facts.scope, shown, unread, "").of(facts.scope.columns)
    fit = best_rule(atoms, shown, unread, most=2)
    return fit.condition if fit and is_exact(fit, facts.scope.bar) else None


def _walked(step: Step, items: Items, search: Search, facts: Facts) -> dict[str, Found] | None:
    """One call for each element of a list, if every argument that varies follows from it."""
    idle = [row for row, case in enumerate(facts.cases) if case.solved and row not in items]
    walks = search.lists.walks(items, [] if step.reads else idle, reads=step.reads)
    return next(filter(None, (_along(own, step, items, search, facts) for own in walks)), None)


def _along(
    walk: Walk, step: Step, items: Items, search: Search, facts: Facts
) -> dict[str, Found] | None:
    found = replace(search, scope=walk.inside).fields(walk.items)
    if step.repeated:  # what is the same for all elements may be picked from another list
        firsts = [items[row][0] if row in items else {} for row in range(len(facts.cases))]
        for name in [name for name in found if found[name].asked and name not in _varying(items)]:
            found[name] = search.value(name, [own.get(name, UNKNOWN) for own in firsts])
    names = found if not step.repeated else found.keys() & _varying(items)
    if any(found[name].asked or not found[name].source for name in names):
        return None
    step.loop = walk.loop
    step.tallies["for_each"] = Tally.of(len(items), () if step.reads else walk.found.wrong)
    # What only an element could meet cannot be asked of the whole step.
    whole = {
        name: replace(own, requires=[r for r in own.requires if not t.reads_element(r)])
        for name, own in found.items()
    }
    return whole | {"": replace(walk.found, wrong=set())}


def _asked(step: Step, items: Items, search: Search, facts: Facts) -> dict[str, Found]:
    """No rule gives the calls, so they are one question."""
    owners = [row for row, own in items.items() for _ in own]
    calls = [params for own in items.values() for params in own]
    inside = replace(search, scope=facts.scope.within(owners, []))
    inside.scope.listings = []

    def choice(name: str) -> t.Choice:
        own = [
            [params[name] for params in items[row]] if row in items else UNKNOWN
            for row in range(len(facts.cases))
        ]
        if all(isinstance(params[name], list) for params in calls):
            own = [
                [part for value in values for part in value] if isinstance(values, list) else values
                for values in own
            ]
            return search.lists.choice(Target(name, own))[0]
        return search.lists.choice(Target(name, own))[0].model_copy(update={"many": False})

    shared = [name for name in calls[0] if all(name in params for params in calls)]
    choices = {name: choice(name) for name in shared}
    names = [name for name in _varying(items) if name in shared] or [
        n for n in shared if choices[n].among
    ][:1]
    if plain := len(names) == 1 and not choices[names[0]].many:
        label, ask = f"{names[0]}s", choices[names[0]].model_copy(update={"many": True})
    else:
        label, ask = "calls", t.Choice(fields={name: choices[name] for name in names}, many=True)
    slot = t.Slot(name=f"{step.name}.{label}", type="json", ask=ask)
    values = {
        facts.cases[row]: [
            params[names[0]] if plain else {n: params[n] for n in names} for params in own
        ]
        for row, own in items.items()
    }
    step.loop = t.Loop(over=slot)
    found = inside.fields([{n: v for n, v in params.items() if n not in names} for params in calls])
    found |= {name: Found(t.Item(path=() if plain else (name,)), 0) for name in names}
    bits = Target("", list(values.values())).bits
    return found | {"": Found(slot, bits, asked={slot.name: values})}


def _adopt(step: Step, found: Mapping[str, Found], items: Items, facts: Facts) -> None:
    """The entry under "" is the loop's."""
    for name, own in found.items():
        facts.adopt(own)
        step.bits += own.bits
        step.left_out += own.left_out
        step.prose += [name + path for path in own.prose]
        step.requires = t.all_of(step.requires, *own.requires)
        if name and own.source:
            step.inputs[name] = own.source
            if own.wrong or not isinstance(own.source, t.Constant | t.Slot | t.Output | t.Item):
                step.tallies[name] = Tally.of(len(items) - len(own.silent), own.wrong)
            kinds = {
                type_of(params[name]) for own in items.values() for params in own if name in params
            }
            copied = isinstance(
                own.source, t.Output | t.Item | t.Paired | t.Pick | t.Agreed | t.First
            )
            if copied and len(kinds) == 1 and not step.reads and not facts.flat:
                step.types[name] = kinds.pop()
            if not (step.reads or facts.flat) and (sizes := _sizes(name, own, items)):
                step.sizes[name] = sizes
    if step.loop and not step.reads:
        step.loop = step.loop.model_copy(update={"most": _beyond(max(map(len, items.values())))})
    if not step.reads:
        facts.scope.unused -= facts.holes_behind(step.terms)


def _sizes(name: str, found: Found, items: Items) -> tuple[float, float] | None:
    """The bounds of an argument that a rule or a request gives. An id has no size to speak of."""
    values = [params[name] for own in items.values() for params in own if name in params]
    sizes = [size_of(value) for value in values]
    if found.asked or isinstance(found.source, t.Constant) or len({*map(type_of, values)}) > 1:
        return None
    known = [size for size in sizes if magnitude(size) is not None and size is not None]
    numbers = type_of(values[0]) == "number"
    if len(known) < len(sizes) or (numbers and is_identifier(name)):
        return None
    most = _beyond(max(map(abs, known)))
    return (
        (0 if min(known) >= 0 else -most, most) if numbers else (min(*known, 1), max(most, ROOM**2))
    )


def _beyond(size: float) -> int:
    """A round bound, which gives no logged value away."""
    return int(10 ** math.ceil(math.log10(ROOM * max(size, 1))))


def _varying(items: Items) -> list[str]:
    """The parameters that differ between the calls of one case."""
    names = dict.fromkeys(name for own in items.values() for params in own for name in params)
    return [
        n
        for n in names
        if any(len({identity(p.get(n)) for p in own}) > 1 for own in items.values())
    ]
