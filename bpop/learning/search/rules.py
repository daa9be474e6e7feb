"""The shortest condition that tells some cases from others.

A rule is an `or` of `and`s of atoms, grown an atom at a time in a beam. A case in which it cannot
be evaluated is no evidence either way. Where the cases cannot tell the best rule from a rival, or a
threshold from its neighbours, the condition says so, and a run that falls in between hands back.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from heapq import nsmallest
from itertools import combinations, islice
from typing import Any, Literal, NamedTuple

from bpop.learning.search.atoms import Atom
from bpop.learning.search.columns import Column
from bpop.learning.search.score import (
    MARGIN,
    MAX_RIVALS,
    OPERATION,
    chance_bits,
    mask_of,
    members,
    slip_bits,
)
from bpop.plan import terms as t
from bpop.plan.values import identity, magnitude

BEAM = 6
BARRED = 1e6  # the bits of a rule that does not meet its aim, which may yet grow into one that does
MAX_ATOMS = 5  # a longer rule is one that nobody could check by reading

Clauses = tuple[tuple[Atom, ...], ...]
# "necessary" holds in every `yes`, "sufficient" in no `no`, and "mostly" just tends towards `yes`.
Aim = Literal["exact", "necessary", "sufficient", "mostly"]
# How a rule is chosen among the plausible. "bold" adds atoms that are named like the step, if they
# mend an exception, and "strict" adds any. "wary" keeps also the rivals that fewer cases bear out.
Temper = Literal["plain", "bold", "strict", "wary"]


class Fit(NamedTuple):
    condition: t.Condition
    bits: float  # of the rule, and of the cases given the rule
    length: float  # of the rule alone
    saved: float  # over having no rule
    true: int  # these three are sets of cases
    false: int
    wrong: int
    atoms: tuple[Atom, ...]  # its own, and its rivals'
    related: bool  # whether it shares a word with what it explains
    excluded: int  # where it is false, also beyond the cases that it was to tell apart


class _Rule(NamedTuple):
    total: float
    length: float
    clauses: Clauses
    true: int
    false: int


def unexplained_bits(yes: int, no: int) -> float:
    """For cases that something beyond the grammar decides."""
    return chance_bits(yes.bit_count(), no.bit_count()) + OPERATION


def best_rule(
    atoms: Sequence[Atom],
    yes: int,
    no: int,
    aim: Aim = "exact",
    most: int = MAX_ATOMS,
    *,
    temper: Temper = "plain",
) -> Fit | None:
    """Only an exact rule comes with rivals."""
    if not yes or not no:
        return None
    search = _Search(atoms, yes, no, aim)
    if not (found := search.run(most)):
        return None
    best = search.boldest(found, temper) if temper in ("bold", "strict") else found[0]
    rivals = search.rivals(best, found, temper) if aim == "exact" else []
    rows = yes | no
    conditions = [search.condition(best.clauses, twins=aim == "exact")]
    conditions += [search.condition(rule.clauses, twins=False) for rule in rivals[:MAX_RIVALS]]
    saved = unexplained_bits(yes, no) - best.total
    verdicts = best.true & rows, best.false & rows, search.wrong(best)
    return Fit(
        joined(t.Agree, conditions),
        best.total,
        best.length,
        saved,
        *verdicts,
        tuple(search.used),
        _is_related(best),
        best.false,
    )


def is_exact(fit: Fit | None, bar: float) -> bool:
    """Whether it has no exception, and saves more than `bar`."""
    return bool(fit and not fit.wrong and fit.saved > bar)


def amended(rule: t.Condition, kind: type[t.And | t.Or], amendment: Fit) -> t.Condition:
    """Something marks any few cases, so a thinly shown amendment only makes a run hand back."""
    fuller = kind(of=(amendment.condition, rule))
    return fuller if amendment.saved > 3 * MARGIN else t.Agree(of=(rule, fuller))


def cause_of(atoms: Sequence[Atom], slips: int, others: int) -> Fit | None:
    """What marks the cases that go against a rule. They may be slips, or a case of their own."""
    return best_rule(atoms, slips, others, "necessary", most=2)


def mark_of(atoms: Sequence[Atom], some: int, others: int) -> Fit | None:
    """The cause of `some` cases, if it sets them apart from most `others`."""
    cause = cause_of(atoms, some, others)
    return cause if cause and 2 * (cause.true & others).bit_count() <= others.bit_count() else None


def leaning(condition: t.Condition, verdict: bool) -> t.Condition:
    """`condition`, but with `verdict` wherever its rivals disagree."""
    if isinstance(condition, t.Not):
        return t.Not(of=leaning(condition.of, not verdict))
    if not isinstance(condition, t.Agree | t.And | t.Or):
        return condition
    kind = (t.Or if verdict else t.And) if isinstance(condition, t.Agree) else type(condition)
    parts = (leaning(part, verdict) for part in condition.of)
    return joined(kind, [own for p in parts for own in (p.of if isinstance(p, kind) else [p])])


def joined(kind: Any, parts: Sequence[Any]) -> Any:
    distinct = [part for at, part in enumerate(parts) if part not in parts[:at]]
    return kind(of=tuple(distinct)) if len(distinct) > 1 else distinct[0]


class _Search:
    def __init__(self, atoms: Sequence[Atom], yes: int, no: int, aim: Aim) -> None:
        self._yes, self._no, self._aim = yes, no, aim
        some, others = yes.bit_count() or 1, no.bit_count() or 1
        null = unexplained_bits(yes, no)
        rates = [math.log2((some + others) / count) for count in (some, others)]
        self._shares = [null * rate / (some * rates[0] + others * rates[1]) for rate in rates]
        self.used: list[Atom] = []
        # Atoms that agree on every case are one candidate, at the price of the cheapest.
        self._twins: dict[tuple[int, int], list[Atom]] = defaultdict(list)
        for atom in sorted(atoms, key=lambda atom: atom.bits):
            if atom.true & yes and (atom.false & no or atom.presumed):
                self._twins[self._signature(atom)].append(atom)
        self._atoms = [twins[0] for twins in self._twins.values()]
        # The more there are to choose from, the less any one match means.
        self._floor = math.log2(sum(2**-atom.bits for atom in self._atoms) or 1) + 1

    def run(self, most: int) -> list[_Rule]:
        """The best rules, best first."""
        found: list[_Rule] = []
        beam = [_Rule(math.inf, 0, (), 0, -1)]
        for _ in range(most):
            grown = sorted((g for rule in beam for g in self._grown(rule)), key=lambda r: r.total)
            if not grown or (found and grown[0].total > found[0].total + 3 * MARGIN):
                break
            fair = islice(filter(self._is_fair, grown), 4 * BEAM)
            found = sorted([*found, *fair], key=lambda rule: rule.total)
            hopeful = (r for r in grown if not found or r.length + 1 < found[0].total + MARGIN)
            beam = list({_subjects(r): r for r in reversed(list(hopeful)[: 4 * BEAM])}.values())
            beam = nsmallest(BEAM, beam, key=lambda rule: rule.total)
        return found

    def boldest(self, found: Sequence[_Rule], temper: Temper) -> _Rule:
        """The rule with the fewest exceptions, of those that give up nothing that the best has."""
        best = found[0]
        own, kept, wrong = _atoms(best), self.right(best) & self._no, self.wrong(best)
        fuller = (
            rule
            for rule in found
            if rule.total < best.total + (3 if temper == "strict" else 2) * MARGIN
            if temper == "strict" or all(atom.related or atom in own for atom in _atoms(rule))
            if not self.wrong(rule) & ~wrong and not kept & ~self.right(rule)
        )
        named = temper == "bold"
        return min(fuller, key=lambda r: (self.wrong(r).bit_count(), named and not _is_related(r)))

    def rivals(self, best: _Rule, found: Sequence[_Rule], temper: Temper) -> list[_Rule]:
        """A rule that no logged case of some kind has put to the test is no rival there."""
        tested = self.right(best) & {"bold": self._no, "wary": 0}.get(temper, -1)
        margin, chosen = MARGIN * (2 if temper == "wary" else 1), [best]
        for rule in (rule for rule in found if rule.total < best.total + margin):
            worse = tested & ~self.right(rule) or (
                _subjects(rule) < _subjects(best)
                if temper == "bold"
                else self.wrong(rule) & ~self.wrong(best)
            )
            if not worse and not any(_subjects(kept) <= _subjects(rule) for kept in chosen):
                chosen.append(rule)
        return chosen[1:]

    def _is_fair(self, rule: _Rule) -> bool:
        """Each clause finds a case of its own. To miss more than is found is to explain slips."""
        hits, misses = ((own & self._yes).bit_count() for own in (rule.true, rule.false))
        shorter = combinations(rule.clauses, len(rule.clauses) - 1)
        lean = all(rule.true & self._yes & ~_verdicts(clauses)[0] for clauses in shorter)
        return rule.total < BARRED and lean and (hits >= misses or _is_related(rule))

    def _grown(self, rule: _Rule) -> Iterator[_Rule]:
        """Each atom must mend a mistake. Only the best test of each column is kept."""
        best: dict[object, _Rule] = {}
        alarms, misses = (
            rule.true & self._no,
            self._yes & (~rule.true if self._aim == "necessary" else rule.false),
        )
        before, last = _verdicts(rule.clauses[:-1]), _verdicts(rule.clauses[-1:])
        was_related = _is_related(rule)
        for atom in self._atoms:
            length = rule.length + self._floor + atom.bits + bool(rule.clauses)
            options, related = [], atom.related or was_related
            if atom.false & alarms:
                true, false = before[0] | last[0] & atom.true, before[1] & (last[1] | atom.false)
                options.append(((*rule.clauses[:-1], (*rule.clauses[-1], atom)), true, false))
            if atom.true & misses:
                options.append(
                    ((*rule.clauses, (atom,)), rule.true | atom.true, rule.false & atom.false)
                )
            for clauses, true, false in options:
                total, key = length + self._cost(true, false, related), (atom.columns, len(clauses))
                if key not in best or total < best[key].total:
                    best[key] = _Rule(total, length, clauses, true, false)
        return iter(best.values())

    def _cost(self, true: int, false: int, related: bool) -> float:
        """Where the agent neither looked nor acted, the rule holds as often as elsewhere.

        That does not go for a read that is named like the step: agents make it when they suspect.
        """
        hits, misses = (true & self._yes).bit_count(), (false & self._yes).bit_count()
        alarms, rests = (true & self._no).bit_count(), (false & self._no).bit_count()
        barred = {"necessary": (self._yes & ~true).bit_count(), "sufficient": alarms}.get(
            self._aim, 0
        )
        if barred or not hits:
            return BARRED + barred - hits / 1e3
        said_yes = (chance_bits if self._aim in ("necessary", "mostly") else slip_bits)(
            hits, alarms
        )
        said_no = (chance_bits if self._aim == "sufficient" else slip_bits)(rests, misses)
        undecided = self._yes.bit_count() - hits - misses, self._no.bit_count() - alarms - rests
        a_yes, a_no = self._shares
        if not related:
            a_no = max(a_no, math.log2((hits + misses + alarms + rests + 2) / (misses + rests + 1)))
        return said_yes + said_no + undecided[0] * a_yes + undecided[1] * a_no

    def right(self, rule: _Rule) -> int:
        return rule.true & self._yes | rule.false & self._no

    def wrong(self, rule: _Rule) -> int:
        return rule.true & self._no | rule.false & self._yes

    def condition(self, clauses: Clauses, *, twins: bool) -> t.Condition:
        def agreed(atom: Atom) -> t.Condition:
            alike = twins_of(atom, self._twins[self._signature(atom)]) if twins else [atom]
            self.used += alike
            return joined(
                t.Agree, [self._widened(own, atom, clauses, shown[atom]) for own in alike]
            )

        shown = self._shown(clauses) if twins else defaultdict(lambda: -1)
        return joined(t.Or, [t.all_of(*map(agreed, clause)) for clause in clauses])

    def _signature(self, atom: Atom) -> tuple[int, int]:
        return atom.true & (self._yes | self._no), atom.false & (self._yes | self._no)

    def _shown(self, clauses: Clauses) -> dict[Atom, int]:
        """For each atom, the cases that need its verdict.

        Where either of two would do, the later one gives up the category and the earlier keeps it.
        """
        rows, shown = self._yes | self._no, dict[Atom, int]()
        for atom in reversed([atom for clause in clauses for atom in clause]):
            (true, false), (still_true, still_false) = _verdicts(clauses), _verdicts(clauses, atom)
            shown[atom] = shown.get(atom, 0) | rows & (true & ~still_true | false & ~still_false)
            if isinstance(atom.make(), t.Among):
                known = _alike(atom.columns[0], shown[atom]) | atom.columns[0].absent
                less = replace(atom, true=atom.true & known, false=atom.false & known)
                clauses = tuple(tuple(less if own is atom else own for own in c) for c in clauses)
        return shown

    def _widened(self, atom: Atom, chosen: Atom, clauses: Clauses, shown: int) -> t.Condition:
        """A threshold is known only to lie between the nearest cases that it decides, and a
        category only if it has decided a case."""
        if isinstance(test := atom.make(), t.Among) and shown >= 0:
            met = [atom.columns[0].values[row] for row in members(shown)]
            values, others = (
                tuple(v for v in own if v in met) or own for own in (test.values, test.others)
            )
            return atom.condition(t.Among(of=test.of, values=values, others=others))
        if atom.cut is None:
            return atom.condition()
        as_true, as_false = (_verdicts(clauses, chosen, forced) for forced in ((-1, 0), (0, -1)))
        true, false = _verdicts(clauses)
        decided = as_true[0] & as_false[1] & (true & self._yes | false & self._no)
        (column,) = atom.columns
        seen: list[Any] = [size for size in map(magnitude, column.seen) if size is not None]
        sizes: list[Any] = [magnitude(column.values[at]) for at in members(decided)]
        low = max((s for s in sizes if s is not None and s <= atom.cut), default=atom.cut)
        above = [size for size in sizes if size is not None and size > atom.cut]
        high = min(above or [size for size in seen if size > atom.cut])
        whole = all(not isinstance(size, str) and size % 1 == 0 for size in seen)
        return atom.condition(threshold_between(column.term, low, high, whole=whole))


def twins_of(atom: Atom, alike: Sequence[Atom]) -> list[Atom]:
    """`atom`, and the tests of other columns that agree with it and are about as likely."""
    twins = {_subject(atom): atom}
    for twin in alike:
        if twin.bits < atom.bits + MARGIN:
            twins.setdefault(_subject(twin), twin)
    return list(twins.values())[: 1 + MAX_RIVALS]


def threshold_between(source: t.Source, low: Any, high: Any, *, whole: bool) -> t.Condition:
    """False up to `low`, true from `high`, and unknown wherever in between the threshold may be.

    People often choose round thresholds. One that is round enough to outweigh the rest of the gap
    by the margin takes the gap's place.

    >>> from bpop.plan.phrases import phrase
    >>> phrase(threshold_between(t.Slot(name="n"), 96.5, 104.0, whole=False))
    'agreed(slot.n > 100, slot.n >= 100)'
    """

    def constant(value: Any) -> t.Constant:
        return t.Constant(
            value=int(value) if isinstance(value, float) and value % 1 == 0 else value
        )

    if whole and high - low == 1:
        return t.Less(left=constant(low), right=source)
    if not isinstance(low, str):
        least = (high - low) * 2**MARGIN
        powers = (10.0 ** math.ceil(math.log10(least * n)) / n for n in (1, 2))
        for unit in sorted(powers, reverse=True):
            if low < (round_one := round(math.floor(high / unit) * unit, 9)) < high:
                above = t.Less(left=constant(round_one), right=source)
                return t.Agree(of=(above, t.Not(of=t.Less(left=source, right=constant(round_one)))))
    surely = t.Not(of=t.Less(left=source, right=constant(high)))
    return t.Agree(of=(surely, t.Less(left=constant(low), right=source)))


def _verdicts(
    clauses: Clauses, replaced: Atom | None = None, by: tuple[int, int] = (0, 0)
) -> tuple[int, int]:
    true, false = 0, -1
    for clause in clauses:
        all_true, any_false = -1, 0
        for atom in clause:
            own = by if atom is replaced else (atom.true, atom.false)
            all_true, any_false = all_true & own[0], any_false | own[1]
        true, false = true | all_true, false & any_false
    return true, false


def _alike(column: Column, rows: int) -> int:
    """All the rows that have a value which one of `rows` has."""
    values = {identity(column.values[row]) for row in members(rows)}
    return mask_of(identity(value) in values for value in column.values)


def _subject(atom: Atom) -> object:
    return tuple((column.steps, column.name, column.aggregate) for column in atom.columns)


def _atoms(rule: _Rule) -> list[Atom]:
    return [atom for clause in rule.clauses for atom in clause]


def _is_related(rule: _Rule) -> bool:
    return any(atom.related for atom in _atoms(rule))


def _subjects(rule: _Rule) -> frozenset[object]:
    return frozenset(map(_subject, _atoms(rule)))
