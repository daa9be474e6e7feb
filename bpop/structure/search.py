"""The shortest rule that tells some examples from others.

A rule is an `or` of `and`s of atoms. It is scored by the bits that it takes to state the rule, and
then the examples given the rule, so a long rule must earn its length. An example in which the rule
cannot be evaluated is no evidence either way. Where the examples cannot tell the best rule from a
rival, or a threshold from its neighbours, the condition says so, and a run that falls in between
hands back.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from heapq import nsmallest
from itertools import islice
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.values import magnitude
from bpop.structure.atoms import Atom
from bpop.structure.thresholds import threshold_between

BEAM = 8
MAX_ATOMS = 5
RIVAL_BITS = 2.0  # a rule within this of the best is a rival
MAX_RIVALS = 2
HANDFUL = 7
EXCUSE_BITS = 8.0
CONVINCING = 2.0  # bits saved over having no rule

Clauses = tuple[tuple[Atom, ...], ...]


class Fit(NamedTuple):
    condition: t.Condition
    saved: float  # bits, over having no rule
    right: int  # these four are sets of examples
    wrong: int
    missed: int  # the wrong ones that the rule should have held for
    unknown: int
    atoms: tuple[Atom, ...]
    heard: tuple[Atom, ...]  # those, and the atoms of its rivals

    @property
    def convinces(self) -> bool:
        return self.saved >= CONVINCING

    @property
    def is_suspect(self) -> bool:
        """Whether it fits so well that it may be the rule, even if too few examples show it."""
        return not self.wrong and self.saved > -EXCUSE_BITS


class _Rule(NamedTuple):
    total: float
    length: float
    clauses: Clauses
    before: tuple[int, int]  # where the clauses but the last are true, and false
    last: tuple[int, int]

    @property
    def size(self) -> int:
        return sum(map(len, self.clauses))

    @property
    def verdicts(self) -> tuple[int, int]:
        return self.before[0] | self.last[0], self.before[1] & self.last[1]


def mask_of(flags: Iterable[object]) -> int:
    return sum(1 << at for at, flag in enumerate(flags) if flag)


def members(mask: int) -> Iterator[int]:
    return (at for at in range(mask.bit_length()) if mask >> at & 1)


def best_fit(
    atoms: Sequence[Atom],
    yes: int,
    no: int,
    *,
    most_atoms: int = MAX_ATOMS,
    rivals: bool = True,
    necessary: bool = False,
    exact: bool = False,
) -> Fit | None:
    """With `necessary`, a rule that holds for every `yes`, and for as few others as may be.

    With `exact`, a rule with no exception is taken over a shorter one, if it is at all plausible.
    """
    if not atoms or not yes or not no:
        return None
    search = _Search(atoms, yes, no, necessary)
    if not (found := search.run(most_atoms)):
        return None
    plausible = (rule for rule in found if search.baseline - rule.total > -EXCUSE_BITS)
    best = next((rule for rule in plausible if exact and not search.doubt(rule)), found[0])
    if (yes | no).bit_count() <= HANDFUL and search.baseline - best.total < CONVINCING:
        search.margin = EXCUSE_BITS  # the prior alone made this choice, so hear the others out
    true, false = best.verdicts
    conditions = [search.condition(best.clauses, twins=rivals)]
    for other in search.rivals_of(best, found) if rivals else ():
        conditions.append(search.condition(other.clauses, twins=False))
    return Fit(
        _joined(t.Agree, conditions),
        search.baseline - best.total,
        true & yes | false & no,
        true & no | false & yes,
        false & yes,
        (yes | no) & ~(true | false),
        tuple(atom for clause in best.clauses for atom in clause),
        tuple(search.used),
    )


class _Search:
    def __init__(self, atoms: Sequence[Atom], yes: int, no: int, necessary: bool) -> None:
        self._yes, self._no, self._necessary = yes, no, necessary
        self._counts = yes.bit_count(), no.bit_count()
        self._rates = [math.log2(sum(self._counts) / count) for count in self._counts]
        self.baseline = sum(map(math.prod, zip(self._counts, self._rates, strict=True))) + 1
        self.used: list[Atom] = []
        rows = yes | no
        self.margin = RIVAL_BITS
        self._twins: dict[tuple[int, int], list[Atom]] = defaultdict(list)
        for atom in sorted(atoms, key=lambda atom: atom.bits):
            if atom.true & yes and (atom.false & no or not atom.true & no):
                self._twins[atom.true & rows, atom.false & rows].append(atom)
        self._atoms = [twins[0] for twins in self._twins.values()]
        self._floor = math.log2(sum(2**-atom.bits for atom in self._atoms) or 1) + 1

    def run(self, most_atoms: int) -> list[_Rule]:
        """The best rules, best first."""
        found: list[_Rule] = []
        beam = [_Rule(self.baseline, 0, (), (0, -1), (0, -1))]
        for _ in range(most_atoms):
            grown = sorted(self._grown(beam), key=lambda rule: rule.total)
            grown = list(islice(filter(self._is_tight, grown), 4 * BEAM))
            stalled = found and (not grown or grown[0].total > found[0].total + EXCUSE_BITS)
            found = sorted(found + grown, key=lambda rule: rule.total)
            if stalled or not found:
                break
            # At most two of a kind, or one threshold's neighbours would fill the beam.
            kinds: dict[object, list[_Rule]] = defaultdict(list)
            for rule in grown:
                if rule.length + 3 < found[0].total + self.doubt(found[0]):
                    kinds[_columns(rule)].append(rule)
            beam = [rule for own in kinds.values() for rule in own[:2]][:BEAM]
        return found

    def _grown(self, beam: Sequence[_Rule]) -> Iterator[_Rule]:
        for rule in beam:
            best: dict[object, list[_Rule]] = defaultdict(list)
            (true, false), clauses = rule.verdicts, rule.clauses
            for atom in self._atoms:
                length = rule.length + self._floor + atom.bits + bool(clauses)
                options = best[atom.columns, atom.negated]
                if clauses and atom.false & self._no & true:
                    last = rule.last[0] & atom.true, rule.last[1] | atom.false
                    longer = (*clauses[:-1], (*clauses[-1], atom))
                    options.append(self._scored(length, longer, rule.before, last))
                if atom.true & self._yes & false:
                    wider, last = (*clauses, (atom,)), (atom.true, atom.false)
                    options.append(self._scored(length, wider, (true, false), last))
            for options in best.values():
                yield from nsmallest(2, options, key=lambda rule: rule.total)

    def _is_tight(self, rule: _Rule) -> bool:
        """Whether each part mends a mistake, or is more than a stand-in for the rest."""
        clauses, false = rule.clauses, rule.verdicts[1]
        for at, clause in enumerate(clauses):
            own = _verdicts((clause,))[0] & self._yes
            shared, denied = _verdicts(clauses[:at] + clauses[at + 1 :])
            if not own & denied and (own & ~shared).bit_count() <= 2 * (own & shared).bit_count():
                return False
            for atom in clause if len(clause) > 1 else ():
                if not _verdicts(clauses, atom, (-1, 0))[0] & false & self._no:
                    return False
        return True

    def _scored(
        self, length: float, clauses: Clauses, before: tuple[int, int], last: tuple[int, int]
    ) -> _Rule:
        cost = self._cost(before[0] | last[0], before[1] & last[1])
        return _Rule(length + cost, length, clauses, before, last)

    def _cost(self, true: int, false: int) -> float:
        hits, misses = (true & self._yes).bit_count(), (false & self._yes).bit_count()
        alarms, rests = (true & self._no).bit_count(), (false & self._no).bit_count()
        if not hits or (self._necessary and misses):
            return 1e6 + misses
        unknown = self._counts[0] - hits - misses, self._counts[1] - alarms - rests
        said_yes = _mixed(hits, alarms) if self._necessary else _nearly_pure(hits, alarms)
        rest = unknown[0] * self._rates[0] + unknown[1] * self._rates[1]
        return said_yes + _nearly_pure(rests, misses) + rest

    def rivals_of(self, best: _Rule, others: Sequence[_Rule]) -> list[_Rule]:
        rivals: list[_Rule] = []
        rows = self._yes | self._no
        for rule in others:
            alike = all(
                not (a ^ b) & rows for a, b in zip(rule.verdicts, best.verdicts, strict=True)
            )
            close = alike and rule.total <= best.total + self.margin
            if close and not any(_columns(kept) <= _columns(rule) for kept in (best, *rivals)):
                rivals.append(rule)
        # An exception may be a slip or a rare case, so its likeliest cause is a reason to stop.
        limit = best.total + self.doubt(best)
        near = (rule for rule in others if rule.total < limit and rule.size <= best.size + 1)
        exact = (rule for rule in near if not self.doubt(rule))
        return rivals[:MAX_RIVALS] + (list(islice(exact, 1)) if self.doubt(best) else [])

    def doubt(self, rule: _Rule) -> float:
        """How much worse a rule with no exceptions may score, and still be heard."""
        true, false = rule.verdicts
        return EXCUSE_BITS if true & self._no | false & self._yes else 0.0

    def condition(self, clauses: Clauses, *, twins: bool) -> t.Condition:
        def agreed(atom: Atom) -> t.Condition:
            alike = [atom, *(self._twins_of(atom) if twins else ())]
            self.used += alike
            return _joined(t.Agree, [self._widened(own, atom, clauses) for own in alike])

        return _either([t.all_of(*map(agreed, clause)) for clause in clauses])

    def _twins_of(self, atom: Atom) -> list[Atom]:
        """Other tests that are true of the very same examples."""
        rows = self._yes | self._no
        # Words and other steps are poor witnesses, so they need a second whatever it costs.
        hearsay = isinstance(atom.columns[0].source, t.Request | t.Ran)
        twins: dict[object, Atom] = {}
        for twin in self._twins[atom.true & rows, atom.false & rows][1:]:
            kind = twin.columns[0].source
            opposite = hearsay and isinstance(kind, t.Request) and twin.negated != atom.negated
            close = twin.bits <= atom.bits + self.margin and not isinstance(kind, t.Ran)
            if opposite or (close and twin.columns[0].fact != atom.columns[0].fact):
                twins.setdefault(twin.columns[0].fact, twin)
        return list(twins.values())[:MAX_RIVALS]

    def _widened(self, atom: Atom, chosen: Atom, clauses: Clauses) -> t.Condition:
        """A threshold is known only to lie between the nearest examples that it decides."""
        if atom.cut is None:
            return atom.condition()
        as_true, as_false = (_verdicts(clauses, chosen, forced) for forced in ((-1, 0), (0, -1)))
        true, false = _verdicts(clauses)
        decided = (as_true[0] & as_false[1]) & (true & self._yes | false & self._no)
        (column,) = atom.columns
        sizes: list[Any] = [magnitude(column.values[at]) for at in members(decided)]
        seen: list[Any] = [s for s in map(magnitude, column.values) if s is not None]
        low = max((s for s in sizes if s is not None and s <= atom.cut), default=atom.cut)
        above = [s for s in sizes if s is not None and s > atom.cut]
        high = min(above or [size for size in seen if size > atom.cut])
        whole = all(not isinstance(size, str) and size % 1 == 0 for size in seen)
        return atom.condition(threshold_between(column.source, low, high, whole=whole))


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


def _columns(rule: _Rule) -> frozenset[object]:
    return frozenset(c.fact for clause in rule.clauses for atom in clause for c in atom.columns)


def _joined(kind: type[t.Agree | t.Or], parts: Sequence[t.Condition]) -> t.Condition:
    distinct = [part for at, part in enumerate(parts) if part not in parts[:at]]
    return kind(of=tuple(distinct)) if len(distinct) > 1 else distinct[0]


def _either(parts: Sequence[Any]) -> t.Condition:
    """Their disjunction, with the tests of one field's values made one."""
    merged: list[Any] = []
    for part in parts:
        alike = (m for m in merged if isinstance(m, t.Among) and isinstance(part, t.Among))
        if other := next((m for m in alike if m.of == part.of), None):
            others = tuple(value for value in other.others if value in part.others)
            values = tuple(v for v in (*other.values, *other.others) if v not in others)
            merged[merged.index(other)] = t.Among(of=part.of, values=values, others=others)
        else:
            merged.append(part)
    return _joined(t.Or, merged)


@cache
def _nearly_pure(right: int, wrong: int) -> float:
    """Bits for examples that a rule decides: even odds of no slip at all, and else of a few."""
    slips = _log_beta(1 + wrong, 6 + right) - _log_beta(1, 6)
    return 1 - (math.log2(1 + 2**slips) if not wrong else slips)


@cache
def _mixed(some: int, others: int) -> float:
    return -_log_beta(1 + some, 1 + others)


def _log_beta(a: float, b: float) -> float:
    return (math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)) / math.log(2)
