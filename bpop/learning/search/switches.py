"""An argument that takes one of several values by rule: conditions, each with its value."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from operator import or_
from typing import NamedTuple

from bpop.learning.search.atoms import Atom, Atoms
from bpop.learning.search.columns import Scope
from bpop.learning.search.rules import (
    MAX_ATOMS,
    best_rule,
    cause_of,
    mark_of,
)
from bpop.learning.search.score import MARGIN, PARTICULAR, RISK, members, slip_bits
from bpop.learning.search.target import Scored, Target
from bpop.learning.search.wider import Wider, wider_atoms
from bpop.plan import terms as t

MAX_BRANCHES = 8


class Switched(NamedTuple):
    branches: list[tuple[t.Condition | None, Scored]]  # the last needs no condition
    bits: float
    wrong: int
    requires: t.Condition | None = None


def switch(
    scope: Scope, target: Target, candidates: Sequence[Scored], about: str
) -> Switched | None:
    """If something marks the cases that it gets wrong, it is learned again without them."""
    rows = sum(1 << row for row in target.rows)
    branches = _branches(candidates, rows)
    if len(branches) < 2 or any(own.right == rows for own in candidates):
        return None
    plain = cache(lambda yes, no: Atoms(scope, yes, no, about).of(scope.columns))
    decided = partial(_decision_list, branches, plain, scope.bar)
    options = [decided(rows)]
    missed = rows & ~reduce(or_, (own.right for own in branches))
    if (not options[0] or options[0].wrong) and missed.bit_count() <= RISK * rows.bit_count():
        wider = partial(wider_atoms, scope, scope.columns, scope.listings, about=about)
        options.append(decided(rows, wider=wider))
    if (rough := decided(rows, most=1)) and rough.wrong:
        sides = rough.wrong, rows & ~rough.wrong
        cause = best_rule(plain(*sides), *sides, "mostly", most=1)
        rest = cause and cause.saved > 0 and decided(rows & ~cause.true)
        if cause and rest:
            bits = rest.bits + cause.length + target.bits_of(list(members(cause.true)))
            options.append(rest._replace(bits=bits, requires=t.negated(cause.condition)))
    options = [own._replace(bits=own.bits + scope.bar) for own in options if own]
    fair = (own for own in options if own and own.wrong.bit_count() <= RISK * rows.bit_count())
    best = min(fair, key=lambda own: own.bits, default=None)
    if not best or not best.wrong:
        return best
    wary = _narrow_hedges(scope, best.wrong, rows & ~best.wrong, about)
    return best._replace(requires=t.all_of(best.requires, *wary))


def hedge(scope: Scope, wrong: int, right: int, about: str) -> t.Condition | None:
    """What a run must meet so as not to be like the `wrong` cases."""
    cause = mark_of(Atoms(scope, wrong, right, about).of(scope.columns), wrong, right)
    return t.negated(cause.condition) if cause else None


def _narrow_hedges(scope: Scope, wrong: int, right: int, about: str) -> Iterator[t.Condition]:
    """Each `wrong` case may have its own cause. Those are avoided that few `right` ones share."""
    atoms, lost = Atoms(scope, wrong, right, about).of(scope.columns), 0
    causes = filter(None, (cause_of(atoms, 1 << row, right) for row in members(wrong)))
    for cause in sorted(causes, key=lambda own: own.true.bit_count()):
        if ((lost | cause.true) & right).bit_count() <= RISK * right.bit_count():
            lost |= cause.true
            yield t.negated(cause.condition)


def _branches(candidates: Sequence[Scored], rows: int) -> list[Scored]:
    """The few expressions that between them give most of the values.

    A dear one may give a value or two of another branch by chance, which does not make it better.
    """

    def count(own: Scored) -> int:
        word = isinstance(own.column.term, t.Constant) and own.column.bits < PARTICULAR
        return found if (found := (own.right & rows).bit_count()) > 1 or word else 0

    chosen: list[Scored] = []
    while (candidates := list(filter(count, candidates))) and len(chosen) < MAX_BRANCHES:
        best = max(candidates, key=lambda own: MARGIN * count(own) - own.column.bits)
        chosen.append(best)
        rows &= ~best.right
    return chosen


def _decision_list(
    branches: list[Scored],
    plain: Callable[[int, int], list[Atom]],
    bar: float,
    rows: int,
    most: int = MAX_ATOMS,
    wider: Wider | None = None,
) -> Switched | None:
    """Take off the branch with the cleanest rule, until one is left."""
    atoms: dict[int, list[Atom]] = {}
    left, chosen, bits, wrong = list(branches), [], 0.0, 0
    while len(left := [branch for branch in left if branch.right & rows]) > 1:
        fits = []
        for branch in left:
            others = 0
            for other in (other for other in left if other is not branch):
                others |= other.right
            yes, no = rows & branch.right & ~others, rows & ~branch.right
            if id(branch) not in atoms:
                atoms[id(branch)] = plain(yes, no)
            more = wider(yes, no) if wider else []
            fit = best_rule([*atoms[id(branch)], *more], yes, no, most=most)
            if fit and fit.saved >= bar - MARGIN:
                fits.append(((fit.wrong & no).bit_count(), -fit.saved, fit, branch))
        if not fits:
            break
        *_, fit, branch = min(fits, key=lambda own: own[:2])
        chosen.append((fit.condition, branch))
        bits += fit.bits + branch.column.bits
        wrong |= fit.wrong
        rows &= ~fit.true & ~branch.right
        left = [other for other in left if other is not branch]
    if not chosen or not left:
        return None
    last = max(left, key=lambda branch: (branch.right & rows).bit_count())
    bits += last.column.bits + slip_bits(
        (rows & last.right).bit_count(), (rows & ~last.right).bit_count()
    )
    return Switched([*chosen, (None, last)], bits, wrong | rows & ~last.right)
