"""An argument that takes one of several values by rule: conditions, each with its value."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

from bpop.learning.search.atoms import Atom, Atoms
from bpop.learning.search.columns import Scope
from bpop.learning.search.rules import (
    MAX_ATOMS,
    Fit,
    best_rule,
    cause_of,
    is_exact,
    mark_of,
    unexplained_bits,
)
from bpop.learning.search.score import MANY, MARGIN, PARTICULAR, RISK, members, slip_bits
from bpop.learning.search.target import Scored, Target
from bpop.learning.search.wider import wider_atoms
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
    options = [_decision_list(scope, branches, rows, about)]
    if not options[0] or options[0].wrong:
        options.append(_decision_list(scope, branches, rows, about, wide=True))
    rough = _decision_list(scope, branches, rows, about, most=1)
    if rough and rough.wrong:
        atoms = Atoms(scope, rough.wrong, rows & ~rough.wrong, about).of(scope.columns)
        cause = best_rule(atoms, rough.wrong, rows & ~rough.wrong, "mostly", most=1)
        rest = (
            cause and cause.saved > 0 and _decision_list(scope, branches, rows & ~cause.true, about)
        )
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


def by_elimination(
    atoms: Sequence[Atom],
    wider: Callable[[int, int], list[Atom]],
    yes: int,
    outcomes: Sequence[int],
) -> Fit | None:
    """`yes` is what is left once each of the other `outcomes` is ruled out by its own rule.

    Those rules owe their savings to the outcomes, and would leave over any few cases by chance.
    """
    if not 1 < len(outcomes) < MAX_ATOMS or yes.bit_count() < MANY:
        return None
    left, fits, no = list(outcomes), [], sum(outcomes)
    while left:
        rests = [(own, yes | sum(left) & ~own) for own in left]
        found = [best_rule(atoms, *sides, most=2) for sides in rests]
        if not any(is_exact(fit, MARGIN) for fit in found):
            found = [best_rule([*atoms, *wider(*sides)], *sides, most=2) for sides in rests]
        exact = [
            (fit, own)
            for fit, own in zip(found, left, strict=True)
            if fit and is_exact(fit, MARGIN)
        ]
        if not exact:
            return None
        fit, outcome = max(exact, key=lambda own: own[0].saved)
        fits.append(fit)
        left.remove(outcome)
    true = reduce(and_, (fit.false for fit in fits), yes)
    false = reduce(or_, (fit.true for fit in fits))
    return Fit(
        t.And(of=tuple(t.negated(fit.condition) for fit in fits)),
        unexplained_bits(yes, no) - (saved := sum(fit.saved for fit in fits)),
        sum(fit.length for fit in fits),
        saved,
        true,
        false,
        0,
        tuple(atom for fit in fits for atom in fit.atoms),
        any(fit.related for fit in fits),
        false,
    )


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
    scope: Scope,
    branches: list[Scored],
    rows: int,
    about: str,
    most: int = MAX_ATOMS,
    *,
    wide: bool = False,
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
                atoms[id(branch)] = Atoms(scope, yes, no, about).of(scope.columns)
            wider = (
                wider_atoms(scope, scope.columns, scope.listings, yes, no, about) if wide else []
            )
            fit = best_rule([*atoms[id(branch)], *wider], yes, no, most=most)
            if fit and fit.saved >= scope.bar - MARGIN:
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
