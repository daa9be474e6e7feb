"""A write that is made unless one of several things speaks against it, each with its own outcome.

"Pay, unless the policy has lapsed, the peril is not covered or the loss is too small" is too long a
rule to be believed from a few dozen cases. But each refusal says why, and has a short rule.
"""

from collections.abc import Sequence
from functools import reduce
from operator import and_, or_

from bpop.learning.search.atoms import Atom
from bpop.learning.search.rules import MAX_ATOMS, Fit, best_rule, is_exact, joined, unexplained_bits
from bpop.learning.search.score import MANY, MARGIN
from bpop.learning.search.wider import Wider
from bpop.plan import terms as t


def by_elimination(
    atoms: Sequence[Atom],
    wider: Wider,
    yes: int,
    outcomes: Sequence[int],
) -> Fit | None:
    """`yes` is what is left once each of the other `outcomes` is ruled out by its own rule.

    Those rules owe their savings to the outcomes, and would leave over any few cases by chance.
    """
    if len(outcomes) >= MAX_ATOMS or yes.bit_count() < MANY:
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
        joined(t.And, [t.negated(fit.condition) for fit in fits]),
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
