"""Free text, which agents word as they like: the commonest text whose varying parts have sources.

Texts that say different things are no wordings of one. Where the facts part them cleanly, each part
has its own commonest text; where the facts only hint at a difference, the text is asked for.
"""

import re
from collections.abc import Sequence

from bpop.learning.search.atoms import Atom, Atoms
from bpop.learning.search.columns import MAX_CATEGORIES, Scope
from bpop.learning.search.rules import best_rule
from bpop.learning.search.score import MARGIN, chance_bits, members
from bpop.learning.search.target import Scored, Target
from bpop.plan import terms as t
from bpop.plan.phrases import ALWAYS

LONG = 4  # words, from which any text is one that an agent words freely
USUAL = 0.2  # of the cases, that the commonest wording must have served

PROSE = re.compile(
    "text|body|message|msg|summary|subject|title|memo|note|purpose|description|comment|content",
    re.IGNORECASE,
)
_DIGITS = re.compile(r"\d[\d,.]*\d|\d")


def is_prose(target: Target) -> bool:
    """A short phrase under another name, such as a reason or a decision, may be one of a set."""
    if not all(isinstance(value, str) for value in target.seen):
        return False
    lengths = [len(value.split()) for value in target.seen]
    sentences = any(value.endswith((".", "!")) for value in target.seen)
    named = (
        PROSE.search(target.name)
        or sentences
        or ("reason" in target.name and len(target.counts) > MAX_CATEGORIES)
    )
    return min(lengths) >= LONG or (bool(named) and 2 * sum(n > 1 for n in lengths) > len(lengths))


def freezes_number(own: Scored, target: Target) -> bool:
    """Whether it misses some text in nothing but a number, which thus has a source to be found."""
    missed = ((own.column.values[row], target.values[row]) for row in members(own.wrong))
    return any(_DIGITS.sub("0", str(a)) == _DIGITS.sub("0", b) for a, b in missed)


def usual_text(scope: Scope, target: Target, scored: Sequence[Scored]) -> t.Source | None:
    """None unless some wording recurs. Each case counts once."""
    firsts = {scope.cases[row]: row for row in reversed(target.rows)}
    left = rows = sum(1 << row for row in firsts.values())
    wordings: list[Scored] = []
    while (best := _commonest(scored, left)) and (best.right & left).bit_count() > 1:
        texts = ((row, best.column.values[row], target.values[row]) for row in members(left))
        alike = sum(1 << row for row, one, other in texts if _bare(one) == _bare(other))
        wordings.append(best._replace(right=alike))
        left &= ~alike
    if not wordings or wordings[0].right.bit_count() < USUAL * rows.bit_count():
        return None
    return _parted(
        Atoms(scope, wordings[0].right, rows & ~wordings[0].right, "").of(scope.columns),
        wordings,
        rows,
    )


def _parted(atoms: Sequence[Atom], wordings: Sequence[Scored], rows: int) -> t.Source | None:
    def saving(atom: Atom) -> float:
        sides = [
            sum(w.right.bit_count() for w in wordings if not w.right & ~side)
            for side in (atom.true, atom.false)
        ]
        clean = all(sides) and sum(sides) == sum(own.right.bit_count() for own in wordings)
        return chance_bits(*sides) - atom.bits if clean else 0

    atom = max(atoms, key=saving, default=None)
    if atom and saving(atom) > MARGIN:
        sides = [
            _parted(atoms, [w for w in wordings if w.right & side], rows & side)
            for side in (atom.true, atom.false)
        ]
        if not sides[0] or not sides[1]:
            return None
        rest = getattr(sides[1], "cases", [t.Case(when=ALWAYS, then=sides[1])])
        worded = sum(own.right for own in wordings)
        fit = best_rule([atom], worded & atom.true, worded & atom.false)  # with a threshold's gap
        when = fit.condition if fit else atom.condition()
        return t.Switch(cases=(t.Case(when=when, then=sides[0]), *rest))
    # The texts that recur nowhere may be wordings of something else, too.
    groups = [*(own.right for own in wordings), rows & ~sum(own.right for own in wordings)]
    fits = (best_rule(atoms, own, rows & ~own, "mostly", most=1) for own in groups)
    best = _commonest([own for own in wordings if not rows & ~own.right & ~own.wrong], rows)
    return (
        None
        if not best or any(fit and fit.saved > 2 * MARGIN for fit in fits)
        else best.column.term
    )


def _bare(text: object) -> str:
    return str(text).casefold().rstrip(".!")


def _commonest(scored: Sequence[Scored], rows: int) -> Scored | None:
    """Of two, the one that says more of its case."""

    def rank(own: Scored) -> tuple[float, ...]:
        return (own.right & rows).bit_count(), len(own.column.holes), -own.column.bits

    return max(scored, key=rank, default=None)
