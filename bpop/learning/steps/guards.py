"""When does a step run?

A rule must explain the cases with the step and those without, so "nothing to do" needs a rule like
any other outcome. A case that did not look is no evidence either way. Where no rule explains a
write, the plan asks; it never guesses.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from bpop.learning.cases import Case
from bpop.learning.options import Options
from bpop.learning.search.atoms import Atom
from bpop.learning.search.columns import UNKNOWN, Column, is_seen, read
from bpop.learning.search.elimination import by_elimination
from bpop.learning.search.rules import (
    Fit,
    Temper,
    amended,
    best_rule,
    cause_of,
    is_exact,
    leaning,
    mark_of,
    unexplained_bits,
)
from bpop.learning.search.score import (
    MARGIN,
    RISK,
    mask_of,
    members,
    slip_bits,
    stems,
)
from bpop.learning.steps.exclusions import as_logged
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.freshness import Freshness
from bpop.learning.steps.reasons import reasons_for_read, reasons_for_write
from bpop.learning.steps.step import Step, Tally, ancestors
from bpop.plan import terms as t
from bpop.plan.values import is_code

RARE = 0.2  # of the cases; the default least support of a write that no rule explains


def guard_read(step: Step, facts: Facts) -> None:
    """A read is made wherever it can be, unless an exact rule spares it. `Guards` guards a poll."""
    given = _context(step, facts)
    step.when = step.possible = t.all_of(*given)
    if step.until:
        return
    yes, no = _evidence(step, facts, given)
    no &= mask_of(all(call.action != step.tool for call in case.calls) for case in facts.cases)
    if step.loop:  # a walk over no elements spares itself
        no &= mask_of(read(step.loop.over, known) != [] for known in facts.known)
    if no and (step.share or not any(other.tool == step.tool for other in facts.steps.values())):
        fit = best_rule(reasons_for_read(step, yes, no, facts), yes, no, most=1)
        if (
            fit
            and fit.saved > MARGIN * any(c.steps for a in fit.atoms for c in a.columns)
            and fit.true == yes
            and fit.false == no
        ):
            step.when = t.all_of(*given, leaning(fit.condition, True))
            step.strictly = t.all_of(*given, fit.condition)
            step.tallies["when"] = Tally((yes | no).bit_count())


def tighten_reads(writes: Sequence[Step], steps: Mapping[str, Step]) -> None:
    """In doubt a read is made, which does no harm unless a write goes by whether it was."""
    nodes = (node for step in writes for term in step.terms for node in t.walk(term))
    tested = t.steps_read(*(node for node in nodes if isinstance(node, t.Ran | t.Exists)))
    for name in {*tested}.union(*(ancestors(own, steps, by_data=True) for own in tested)):
        steps[name].when = steps[name].strictly or steps[name].when


class Guards:
    """`covered` writes need no caution against being skipped, since the goal would then fail."""

    def __init__(
        self, facts: Facts, freshness: Freshness, options: Options, covered: set[str], words: bool
    ) -> None:
        self._facts, self._freshness, self._options = facts, freshness, options
        self._covered, self._order = covered, list(facts.steps)
        self._words = words and not facts.stated.free_form and len(facts.stated.templates) > 1
        self.dropped: set[str] = set()

    def guard(self, step: Step) -> None:
        given = _context(step, self._facts)
        yes, no = self._evidence(step, given)
        step.when = t.all_of(*given)
        if not no:
            step.tallies |= {"when": Tally(yes.bit_count())} if given else {}
            return
        covered, rehearsed = step.name in self._covered, self._options.rehearsed
        known = self._facts, self._freshness, self._order, self.dropped
        atoms, wider = reasons_for_write(step, yes, no, *known, mend=covered, words=self._words)
        # Nothing checks a run that a step has ended, so an ending is no mend.
        mend = covered and not step.ends
        temper: Temper = (
            "bold" if mend else "strict" if rehearsed else "wary" if covered else "plain"
        )
        # It may go with a write that was left out, but not for the lack of one.
        gone = (self._facts.steps[name] for name in self.dropped)
        apart = {own.name for own in gone if own.calls.keys().isdisjoint(step.calls)}
        atoms = [atom for atom in atoms if not any(apart & {*c.steps} for c in atom.columns)]
        # Where no rule says which calls a loop makes, no sum or mean says whether it makes any.
        if asked := bool(step.loop and isinstance(step.loop.over, t.Slot)):
            atoms = [
                a for a in atoms if not any(c.aggregate not in ("", "count") for c in a.columns)
            ]
        fit = best_rule(atoms, yes, no, temper=temper)
        bar = self._facts.scope.bar
        if not (mend or asked) and (not is_exact(fit, bar) or _weighs_several(fit)):
            # A number that matters shows best among the cases that plain tests cannot rule out.
            gate = cause_of([atom for atom in atoms if atom.cut is None], yes, no)
            rest = no & ~gate.false if gate and gate.saved > 0 else no
            more = [atom for own in dict.fromkeys([no, rest]) for atom in wider(yes, own)]
            fuller = (
                best_rule([*atoms, *more], yes, no, temper=temper),
                by_elimination(atoms, wider, yes, self._outcomes(no)),
            )
            exact = [own for own in fuller if own and is_exact(own, bar)]
            fit = max(exact, key=lambda own: own.saved, default=fit)
        step.bits += min(unexplained_bits(yes, no), fit.bits if fit else math.inf)
        if fit and self.dropped.intersection(t.steps_read(fit.condition)):
            self.dropped.add(step.name)  # with the write that it follows from
        elif mend:
            self._mend(step, fit, atoms, yes, no)
        elif fit and self._believes(step, fit, yes, no):
            self._hedged(step, fit, atoms, yes, no)
        elif covered:
            self.dropped.add(step.name)
        elif step.name in self._options.require or self._is_usual(yes, no):
            step.tallies["always"] = Tally.of((yes | no).bit_count(), self._cases(no))
            if step.name not in self._options.require:
                self._avoid(step, atoms, no, yes)
        else:
            self._ask(step, atoms, yes, no)

    def _mend(self, step: Step, fit: Fit | None, atoms: list[Atom], yes: int, no: int) -> None:
        """The goal catches a mend that is wrongly skipped, so one is made only where it is sure."""
        if not fit or (fit.wrong & no).bit_count() > RISK * yes.bit_count():
            fit = best_rule(atoms, yes, no, "sufficient", temper="bold")
        # A rule that is named like the write needs less evidence.
        if fit and fit.saved > -2 * MARGIN * fit.related:
            self._adopt(step, leaning(fit.condition, False), fit)
        else:
            self.dropped.add(step.name)

    def _believes(self, step: Step, fit: Fit, yes: int, no: int) -> bool:
        """A write that a rehearsal found needed had a reason, so a rule named like it will do."""
        if not fit.wrong and self._options.rehearsed:
            return fit.saved > (-2 * MARGIN if fit.related else self._facts.scope.bar)
        if not fit.wrong:
            doubt = 2 * MARGIN * (not fit.related and self._may_be_slip(step, yes))
            return fit.saved > self._facts.scope.bar + doubt
        always = slip_bits(yes.bit_count(), no.bit_count())
        return (
            fit.saved > self._facts.scope.bar
            and fit.bits < always
            and fit.wrong.bit_count() <= RISK * (fit.true | fit.false).bit_count()
            and 2 * (fit.wrong & yes).bit_count() < yes.bit_count()
        )

    def _is_usual(self, yes: int, no: int) -> bool:
        return no.bit_count() <= RISK * (yes | no).bit_count()

    def _hedged(self, step: Step, fit: Fit, atoms: list[Atom], yes: int, no: int) -> None:
        """Wherever the likeliest cause of an exception shows, the plan hands back or asks."""
        condition = fit.condition
        if cause := cause_of(atoms, fit.wrong & yes, fit.false & no):
            self._freshness.adopt(cause.condition, _columns(cause))
            condition = t.Or(of=(condition, t.And(of=(cause.condition, _question(step)))))
        # An agent that wrote without looking may have known enough. Then so does the plan.
        shortcut = best_rule(atoms, yes & ~fit.true & ~fit.false, no, most=2)
        if shortcut and is_exact(shortcut, self._facts.scope.bar):
            self._freshness.adopt(shortcut.condition, _columns(shortcut))
            condition = amended(condition, t.Or, shortcut)
        self._adopt(step, condition, fit)
        step.requires = t.all_of(step.requires, *as_logged(fit, yes))
        self._avoid(step, atoms, fit.wrong & no, fit.true & yes)
        self._gate(step, atoms, yes, no & ~fit.true & ~fit.false)

    def _gate(self, step: Step, atoms: list[Atom], yes: int, unseen: int) -> None:
        """An agent that did not look may have had a reason to stop sooner. Then so has the plan."""
        gate = best_rule(atoms, yes, unseen, "necessary", most=2)
        if (
            gate
            and gate.saved > self._facts.scope.bar
            and 2 * gate.false.bit_count() > unseen.bit_count()
        ):
            self._freshness.adopt(gate.condition, _columns(gate))
            step.when = t.all_of(gate.condition, step.when)

    def _avoid(self, step: Step, atoms: list[Atom], slips: int, others: int) -> None:
        if cause := mark_of(atoms, slips, others):
            self._freshness.adopt(cause.condition, _columns(cause))
            step.requires = t.all_of(step.requires, t.negated(cause.condition))

    def _may_be_slip(self, step: Step, yes: int) -> bool:
        """Whether a write is rare, and nothing hints that it was wanted."""
        options, facts = self._options, self._facts
        others = [s for s in facts.steps.values() if not s.reads and s is not step]
        feeds = any(step.name in t.steps_read(*other.terms) for other in facts.steps.values())
        unlike = [own for own in others if own.tool not in (step.tool, *facts.corpus.lookups)]
        alone = any(all(row not in other.calls for other in unlike) for row in members(yes))
        named = any(stems(step.tool) <= stems(case.request or "") for case in self._cases(yes))
        rivals = (other for other in others if not other.calls.keys() & step.calls.keys())
        stands_in = any(other.share + step.share > 1 - RISK for other in rivals)
        wanted = feeds or alone or named or stands_in or step.name in options.keep
        return not wanted and step.share < (
            RARE if options.min_support is None else options.min_support
        )

    def _ask(self, step: Step, atoms: list[Atom], yes: int, no: int) -> None:
        """Ask whether to make the step, wherever the logs do not rule it out.

        Something marks any few cases. So what may be a slip is left out, unless most of the cases
        that bear its mark had it.
        """
        bar, limit = self._facts.scope.bar, cause_of(atoms, yes, no)
        if not self._may_be_slip(step, yes):
            limit = limit if limit and limit.saved > bar else None
        elif (
            not limit
            or limit.saved <= bar - MARGIN
            or (limit.true & no).bit_count() > yes.bit_count()
        ):
            self.dropped.add(step.name)
            return
        if limit:
            self._freshness.adopt(limit.condition, _columns(limit))
        step.when = t.all_of(step.when, limit and limit.condition, _question(step))
        step.tallies["asked"] = Tally.of((yes | no).bit_count(), self._cases(no))

    def _adopt(self, step: Step, condition: t.Condition, fit: Fit) -> None:
        self._freshness.adopt(fit.condition, _columns(fit))
        step.when = t.all_of(step.when, condition)
        causes = (self._facts.steps[name].needless for name in t.steps_read(fit.condition))
        step.needless = step.calls.keys() & set(members(fit.wrong)).union(*causes)
        step.tallies["when"] = Tally.of((fit.true | fit.false).bit_count(), self._cases(fit.wrong))
        self._facts.scope.unused -= {hole for column in _columns(fit) for hole in column.holes}

    def _evidence(self, step: Step, given: list[t.Condition]) -> tuple[int, int]:
        facts, (yes, no) = self._facts, _evidence(step, self._facts, given)
        earlier = (facts.steps[name] for name in self._order[: self._order.index(step.name)])
        for ending in (other for other in earlier if other.ends):
            no &= ~sum(1 << row for row in ending.calls)
        if step.loop and not isinstance(step.loop.over, t.Slot):
            each = t.Each(over=step.loop.over, where=step.loop.where, make=t.Item())
            # To have looked by another route is no evidence. Not to have looked at all is.
            sources = [*t.steps_read(step.loop.over)[-1:], *t.steps_read(step.loop.where)]
            tools = {facts.steps[name].tool for name in sources}
            blind = (not tools <= {call.action for call in case.calls} for case in facts.cases)
            lists = zip((read(each, known) for known in facts.known), blind, strict=True)
            no &= mask_of(
                not_seen if own is UNKNOWN else is_seen(own) and own for own, not_seen in lists
            )
        # A write that a case made twice, as few do, may have been made and then taken back.
        twice = mask_of(
            row in step.calls and len(case.positions[case.keys[step.calls[row][0]]]) % 2 == 0
            for row, case in enumerate(facts.cases)
        )
        return (yes & ~twice if no and 2 * twice.bit_count() < yes.bit_count() else yes), no

    def _outcomes(self, rows: int) -> list[int]:
        """`rows`, parted by the writes that they made and the words that those were given."""
        parts: dict[Any, int] = defaultdict(int)
        for row, case in zip(members(rows), self._cases(rows), strict=True):
            writes = (c for c in case.calls if not self._facts.corpus.effects.only_reads(c.action))
            made = (
                (call.action, *(v for v in (call.params or {}).values() if _is_word(v)))
                for call in writes
            )
            parts[frozenset(made)] |= 1 << row
        return list(parts.values())

    def _cases(self, rows: int) -> list[Case]:
        return [self._facts.cases[row] for row in members(rows)]


def _context(step: Step, facts: Facts) -> list[t.Condition]:
    """What a step needs for its calls, and some cases without it lacked."""
    nodes = [node for term in step.terms for node in t.walk(term)]
    feeding = (name for name in t.steps_read(*step.terms) if not facts.steps[name].loop)
    needs: list[t.Condition] = [t.Ran(action=name) for name in feeding]
    if step.reads:
        needs += [t.Given(of=node) for node in nodes if isinstance(node, t.Slot) and node.contexts]
        for source in step.inputs.values():
            rivals = source.of if isinstance(source, t.Agreed) else [source]
            needs += [t.Exists(of=own) for own in rivals if isinstance(own, t.Pick | t.Output)]
            needs += [t.Not(of=t.Empty(of=source))] * isinstance(source, t.Pick | t.Output)
    else:  # to act on each of no elements is to do nothing, in one call as in a loop
        lists = (source for source in step.inputs.values() if isinstance(source, t.Each))
        needs += [t.Not(of=t.Empty(of=source)) for source in lists]
    rows = [row for row, case in enumerate(facts.cases) if case.solved] if step.share < 1 else []
    lacking = (
        {row in step.calls for row in rows if read(need, facts.known[row]) is False}
        for need in needs
    )
    return [need for need, made in zip(needs, lacking, strict=True) if made == {False}]


def _evidence(step: Step, facts: Facts, given: Sequence[t.Condition]) -> tuple[int, int]:
    """The solved cases that made the step, and those that could have and did not."""
    could = mask_of(
        case.solved and all(read(condition, known) is not False for condition in given)
        for case, known in zip(facts.cases, facts.known, strict=True)
    )
    yes = sum(1 << row for row in step.calls if facts.cases[row].solved)
    return yes, could & ~yes


def _weighs_several(fit: Fit | None) -> bool:
    """Tests of several numbers may only come near to one test of their sum or product."""
    numbers = {column for column in (_columns(fit) if fit else ()) if column.kind == "number"}
    return len(numbers) > 2


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and value.isidentifier() and not is_code(value)


def _columns(fit: Fit) -> list[Column]:
    return [column for atom in fit.atoms for column in atom.columns]


def _question(step: Step) -> t.Condition:
    yes_or_no = t.Choice(among=t.Constant(value=[True, False]), question=f"Should {step.name} run?")
    slot = t.Slot(name=f"run_{step.name}", type="json", ask=yes_or_no)
    return t.Equal(left=slot, right=t.Constant(value=True))
