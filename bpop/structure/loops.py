"""What does a loop run over: all of a list, the elements that meet a rule, or a choice?"""

from collections.abc import Sequence
from typing import Any

from bpop.dataflow.origins import Sample
from bpop.plan import terms as t
from bpop.plan.evaluate import Focus
from bpop.plan.values import elements_of, identity, same
from bpop.structure.alternatives import by_rule
from bpop.structure.binder import Binder
from bpop.structure.columns import is_seen, read
from bpop.structure.history import History, Step, Tally
from bpop.structure.lists import Listing, Takings, listings_at
from bpop.structure.samples import argument_of, history_of, rows_of
from bpop.structure.search import members
from bpop.structure.wording import lists_stated

SURE = 8.0  # bits; a read is spared only by a rule as good as this


def bind_loop(step: Step, samples: Sequence[Sample], binder: Binder) -> list[Sample]:
    """Set `step.loop`. Returns the samples, each with its element."""
    facts, key = binder.facts, step.varying[0]
    taken: dict[History, list[Any]] = {}
    for sample in samples:
        taken.setdefault(history_of(sample), []).append(sample.value.get(key))
    origin = step.origin if step.origin and step.origin.step in facts.steps else None
    listings = list(listings_at(origin, facts)) if origin else []
    for listing in listings:
        if loop := _by_rule(step, listing, taken, binder, last=listing is listings[-1]):
            if _skips_duplicates(loop, listing.key, taken):
                keys = t.Each(over=loop.over, where=loop.where, make=listing.key)
                listing = Listing(t.Gather(of=keys, path=(None,)), t.Item())
                loop = t.Loop(over=listing.over)
            step.loop = loop
            placed = _placed(samples, listing, key)
            if placed and (step.reads or _follow_from_element(step, placed, binder)):
                return placed
    return _asked(step, samples, binder)


def _by_rule(
    step: Step, listing: Listing, taken: dict[History, list[Any]], binder: Binder, *, last: bool
) -> t.Loop | None:
    facts = binder.facts
    present = Takings(listing, taken, facts, step.tool)
    if step.reads:  # to read too much does no harm
        if not present.is_source and not last:
            return None
        fit = present.predicate()
        where = fit.condition if fit and not fit.wrong and fit.saved > SURE else None
        step.tallies["for_each"] = Tally(present.runs)
        return t.Loop(over=listing.over, where=t.all_of(listing.where, where))
    if not present.is_source:
        return None
    # A run with no call may have had no element that fits, or a reason to skip the whole loop.
    everywhere = Takings(listing, {h: taken.get(h, []) for h in facts.histories}, facts, step.tool)
    for takings in (everywhere, present):
        fit = takings.predicate()
        if fit or not takings.no:
            against = {takings.rows[at].history.id: 0 for at in members(fit.wrong if fit else 0)}
            step.tallies["for_each"] = Tally(takings.runs - len(against), tuple(against))
            where = t.all_of(listing.where, fit.condition if fit else None, takings.usual())
            return t.Loop(over=listing.over, where=where)
    return None


def _skips_duplicates(loop: t.Loop, key: t.Source, taken: dict[History, list[Any]]) -> bool:
    """Whether several elements had one key, and the agent made one call for them all."""
    for history, values in taken.items():
        keys = read(t.Each(over=loop.over, where=loop.where, make=key), history.known)
        if is_seen(keys) and len(keys) > len(values) == len(set(map(identity, keys))):
            return True
    return False


def _placed(samples: Sequence[Sample], listing: Listing, key: str) -> list[Sample]:
    placed = []
    for sample in samples:
        known = history_of(sample).known
        whole = read(listing.over, known)
        for element in (elements_of(whole) or ()) if is_seen(whole) else ():
            if same(read(listing.key, known, Focus(element)), sample.value.get(key)):
                placed.append(sample._replace(item=element))
                break
    return placed


def _follow_from_element(step: Step, samples: Sequence[Sample], binder: Binder) -> bool:
    """Whether every argument that differs from call to call is settled by the element."""
    for name in step.varying:
        own = argument_of(samples, name)
        values = [sample.value for sample in own]
        built = any(isinstance(value, dict) for value in values)
        if (
            not own
            or built
            or binder.of_element(own, step, name)
            or binder.template(own, step, name)
        ):
            continue
        if not by_rule(rows_of(own), values, step, binder.facts):
            return False
    return True


def _asked(step: Step, samples: Sequence[Sample], binder: Binder) -> list[Sample]:
    """No rule gives the calls, so they are one question."""
    names = [name for name in step.varying if len(argument_of(samples, name)) == len(samples)]
    choices = {name: binder.choice(argument_of(samples, name), step, name) for name in names}
    if len(names) == 1 and not choices[names[0]].many:
        choice, label = choices[names[0]].model_copy(update={"many": True}), f"{names[0]}s"
        placed = [sample._replace(item=sample.value[names[0]]) for sample in samples]
    else:
        choice, label = t.Choice(fields=choices, many=True), "calls"
        placed = [s._replace(item={name: s.value[name] for name in names}) for s in samples]
    values: dict[History, list[Any]] = {}
    for sample in placed:
        values.setdefault(history_of(sample), []).append(sample.item)
    contexts = lists_stated(list(values.items()))
    step.loop = t.Loop(
        over=binder.slots.new(step.name, label, values, ask=choice, contexts=contexts)
    )
    step.tallies.pop("for_each", None)
    return placed
