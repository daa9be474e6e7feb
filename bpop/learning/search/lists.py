"""Arguments that come from a list: one for each element that passes a filter, or one by choice."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bpop.learning.search import grammar
from bpop.learning.search.columns import Column, Listing, Scope
from bpop.learning.search.found import Found
from bpop.learning.search.picks import Filter, Picked, Selection
from bpop.learning.search.score import (
    PARTICULAR,
    RISK,
    members,
)
from bpop.learning.search.switches import MAX_BRANCHES
from bpop.learning.search.target import Target
from bpop.plan import terms as t
from bpop.plan.values import parts_of
from bpop.privacy.sensitive import personal_kind


class Walk(NamedTuple):
    """A rule for several items: one for each element of a list that passes a filter."""

    loop: t.Loop
    listing: Listing
    inside: Scope  # with a row for each item
    items: list[Any]
    found: Found


@dataclass(frozen=True)
class Lists:
    """A `flat` search has no filters. `depth` counts the values that the wanted one lies within."""

    scope: Scope
    about: str
    flat: bool = False
    depth: int = 0

    def walks(
        self, items: Mapping[int, Sequence[Any]], idle: Sequence[int] = (), *, reads: bool = False
    ) -> Iterator[Walk]:
        """The best first. An `idle` case had no item: none passed, or something stopped it."""
        options: list[tuple[float, Selection, Filter]] = []
        for path, listing, key in self.holding(items):
            if not self.depth and (listing.lookup or self._is_shared(path, items)):
                continue
            taken = {row: [_at(item, path) for item in own] for row, own in items.items()}
            for others in [idle, ()] if idle else [()]:
                everywhere = taken | {row: list[Any]() for row in others}
                selection = Selection(
                    self.scope, listing, key, everywhere, self.about, every=not reads
                )
                missed = sum(len(own) for row, own in items.items() if row not in selection.rows)
                unshown = sum(row not in selection.rows for row in idle)
                bits = listing.whole.bits + PARTICULAR * missed + unshown
                hopeless = any(best <= bits for best, *_ in options)
                if hopeless or len(selection.strays) > (0.5 if reads else 2 * RISK) * len(items):
                    break
                rule = None if self.flat and selection.no else selection.filter()
                if reads and (
                    not rule or rule.wrong or rule.bits + PARTICULAR > selection.blind_bits
                ):
                    rule = Filter(None, selection.blind_bits, 0)  # to read too much does no harm
                if rule:
                    options.append((bits + rule.bits, selection, rule))
                    break
        options.sort(key=lambda option: option[0])
        return (self._walk(items, *own) for own in options if own[0] < options[0][0] + PARTICULAR)

    def _walk(
        self, items: Mapping[int, Sequence[Any]], bits: float, selection: Selection, rule: Filter
    ) -> Walk:
        listing = selection.listing
        pairs = [
            (row, own)
            for case in items
            for row, own in zip(selection.rows.get(case, ()), items[case], strict=False)
        ]
        rows, owners = [row for row, _ in pairs], [listing.owners[row] for row, _ in pairs]
        parts = [replace(part.at(rows), bits=1) for part in listing.parts]
        loop = t.Loop(over=listing.whole.term, where=rule.where)
        if len(set(rows)) < selection.yes.bit_count():  # one call served all elements with its key
            keys = t.Each(over=loop.over, where=loop.where, make=selection.key.term)
            loop = t.Loop(over=t.Gather(of=keys, path=(None,)))
            parts = [replace(selection.key.at(rows), term=t.Item(), bits=1)]
        wrong = [*selection.strays, *(listing.owners[row] for row in members(rule.wrong))]
        found = Found(None, bits, {self.scope.cases[row] for row in wrong}, listing.uncut)
        return Walk(
            loop, listing, self.scope.within(owners, parts), [own for _, own in pairs], found
        )

    def choice(self, target: Target) -> tuple[t.Choice, float]:
        """What an answer may be, and the bits that the answers would take."""
        many = all(isinstance(value, list) for value in target.seen)
        taken = {row: target.values[row] if many else [target.values[row]] for row in target.rows}
        textual = all(isinstance(value, str) for own in taken.values() for value in own)
        best = t.Choice(many=many, text=textual), target.bits
        for path, listing, key in self.holding(taken):
            selection = Selection(self.scope, listing, key, taken, self.about)
            outside = target.bits_of([row for row in taken if row not in selection.rows])
            bits = listing.whole.bits + selection.blind_bits + outside
            plain = not path and getattr(listing.whole.term, "function", "") != "nested"
            if plain and bits < best[1] and len(selection.strays) <= 3 * RISK * len(taken):
                best = t.Choice(among=selection.keys, many=many), bits
        usual = target.commonest(MAX_BRANCHES)
        recurring = textual and not many and len(usual) <= 5 and min(target.counts.values()) > 1
        if recurring and not best[0].among and not personal_kind(target.name, usual):
            return t.Choice(text=True, question="Usually one of: " + "; ".join(usual)), best[1]
        return best

    def _is_shared(self, path: Any, items: Mapping[int, Sequence[Any]]) -> bool:
        """Whether this part of the items is the case's own, and so names no element."""
        holders = (
            {c for c in self.scope.holding(row, _at(item, path)) if not isinstance(c, Picked)}
            for row, own in items.items()
            for item in own
        )
        return bool(set.intersection(*holders))

    def holding(self, items: Mapping[int, Sequence[Any]]) -> list[tuple[Any, Listing, Column]]:
        """The parts of lists that hold a part of the items, by the path to that part."""
        rows = [row for row, own in items.items() if own]
        found = Counter(
            (path, listing, key)
            for row in rows[:: 1 + len(rows) // grammar.WITNESSES]
            for path, value in parts_of(items[row][0], lists="whole")
            if not isinstance(value, dict | list | bool)
            for listing, key in self.scope.lists_holding(row, value)
        )

        def telling(option: tuple[Any, Listing, Column]) -> tuple[Any, ...]:
            path, listing, _ = option
            distinct = sum(len({str(_at(item, path)) for item in items[row]}) for row in rows)
            return -distinct, -found[option], listing.whole.bits

        ranked = sorted(found, key=telling)
        return [own for own in ranked if telling(own)[0] == telling(ranked[0])[0]][:MAX_BRANCHES]


def _at(value: Any, path: Sequence[Any]) -> Any:
    return dict(parts_of(value, lists="whole")).get(tuple(path)) if path else value
