"""Texts that name each element of a list that passes a filter, as in "Failed: lint, test"."""

from collections.abc import Iterator, Mapping, Sequence

from bpop.learning.search.columns import Column, Scope, applied, constant, made_of
from bpop.learning.search.picks import Selection
from bpop.learning.search.target import Target
from bpop.plan import terms as t
from bpop.plan.functions import has_word

_SEPARATORS = (", ", "; ", "\n", ",")


def enumerations(scope: Scope, target: Target, about: str) -> Iterator[Column]:
    """The part of the text that names them. It has no value where the text names none."""
    texts = {row: target.values[row] for row in target.rows}
    for listing in (own for own in scope.listings if not (own.lookup or own.cap)):
        for key in (part for part in listing.parts if part.is_label):
            found = ((row, _named(texts[row], key, listing.rows.get(row, ()))) for row in texts)
            named = {row: own for row, own in found if own}
            between = _separator(texts, named)
            rule = between and Selection(scope, listing, key, named, about).filter()
            if rule and not rule.wrong:
                each = t.Each(over=listing.whole.term, where=rule.where, make=key.term)
                values = [named.get(row, []) for row in range(scope.size)]
                chosen = made_of(each, values, [listing.whole, key], rule.bits)
                yield applied("joined", chosen, constant(between, scope.size))


def _named(text: str, key: Column, rows: Sequence[int]) -> list[str]:
    values = (key.values[row] for row in rows)
    return [own for own in values if isinstance(own, str) and own in text and has_word(text, own)]


def _separator(texts: Mapping[int, str], named: Mapping[int, list[str]]) -> str:
    several = [(texts[row], own) for row, own in named.items() if own[1:]]
    fitting = (mark for mark in _SEPARATORS if any(mark.join(own) in text for text, own in several))
    return next(fitting, "")
