"""When does a step run?

A rule must explain the cases with the step and those without, so "nothing to do" needs a rule like
any other outcome. A case that did not look is no evidence either way. Where no rule explains a
write, the plan asks; it never guesses.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from bpop.learning.cases import Case
from bpop.learning.options import Options
from bpop.learning.search.atoms import MAX_CATEGORIES, Atom, Atoms
from bpop.learning.search.columns import ABSENT, UNCLEAR, UNKNOWN, Column, Listing, is_seen, read
from bpop.learning.search.rules import (
    Fit,
    Temper,
    best_rule,
    cause_of,
    joined,
    leaning,
    unexplained_bits,
)
from bpop.learning.search.score import (
    FIELD,
    MANY,
    MARGIN,
    OPERATION,
    RISK,
    UNLIKELY,
    mask_of,
    members,
    slip_bits,
    stems,
)
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.freshness import Freshness
from bpop.learning.steps.step import Step, Tally, ancestors
from bpop.plan import terms as t
from bpop.plan.values import identity

NEAREST = 60  # steps, whose results a guard may read
RARE = 0.2  # of the cases; the default least support of a write that no rule explains


def guard_read(step: Step, facts: Facts) -> None:
    """A read is made wherever it can be, unless an exact rule spares it."""
    given = _context(step, facts)
    step.possible = t.all_of(*given)
    yes, no = _evidence(step, facts, given)
    no &= mask_of(all(call.action != step.tool for call in case.calls) for case in facts.cases)
    nearest = {name for name in list(facts.steps)[-NEAREST:] if facts.steps[name].is_steady}
    named = (name for name, own in facts.steps.items() if stems(own.tool) & stems(step.tool))
    columns = [c for c in facts.scope.columns if nearest.issuperset(c.steps)]
    if no and (step.share or not any(other.tool == step.tool for other in facts.steps.values())):
        columns += _ran(step, facts, named)
        atoms = _without_proxies(Atoms(facts.scope, yes, no, step.about).simple(columns), facts)
        fit = best_rule(atoms, yes, no, most=1)
        if (
            fit
            and fit.saved > MARGIN * any(c.steps for a in fit.atoms for c in a.columns)
            and fit.true == yes
            and fit.false == no
        ):
            given.append(leaning(fit.condition, True))
            step.tallies["when"] = Tally((yes | no).bit_count())
    step.when = t.all_of(*given)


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
        atoms = self._atoms(step, yes, no)
        covered, rehearsed = step.name in self._covered, self._options.rehearsed
        # Nothing checks a run that a step has ended, so an ending is no mend.
        mend = covered and not step.ends
        temper: Temper = (
            "bold" if mend else "strict" if rehearsed else "wary" if covered else "plain"
        )
        fit = best_rule(atoms, yes, no, temper=temper)
        step.bits += min(unexplained_bits(yes, no), fit.bits if fit else math.inf)
        if fit and self.dropped.intersection(t.steps_read(fit.condition)):
            self.dropped.add(step.name)  # with the write that it follows from
        elif mend:
            self._mend(step, fit, atoms, yes, no)
        elif fit and self._believes(fit, yes, no):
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

    def _believes(self, fit: Fit, yes: int, no: int) -> bool:
        """A write that a rehearsal found needed had a reason, so a rule named like it will do."""
        if not fit.wrong:
            likely = self._options.rehearsed and fit.related
            return fit.saved > (-2 * MARGIN if likely else self._facts.scope.bar)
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
        self._adopt(step, condition, fit)
        self._avoid(step, atoms, fit.wrong & no, fit.true & yes)

    def _avoid(self, step: Step, atoms: list[Atom], slips: int, others: int) -> None:
        if (cause := cause_of(atoms, slips, others)) and 2 * (
            cause.true & others
        ).bit_count() <= others.bit_count():
            self._freshness.adopt(cause.condition, _columns(cause))
            step.requires = t.all_of(step.requires, t.negated(cause.condition))

    def _ask(self, step: Step, atoms: list[Atom], yes: int, no: int) -> None:
        """Ask whether to make the step, wherever the logs do not rule it out.

        A rare write is left out, unless something marks its cases or hints that it was wanted.
        """
        options, facts = self._options, self._facts
        least = RARE if options.min_support is None else options.min_support
        marked = cause_of(atoms, yes, no)
        marked = marked if marked and marked.saved > facts.scope.bar - MARGIN else None
        limit = marked if marked and marked.saved > facts.scope.bar else None
        others = [s for s in facts.steps.values() if not s.reads and s is not step]
        feeds = any(step.name in t.steps_read(*other.terms) for other in facts.steps.values())
        alone = any(all(row not in other.calls for other in others) for row in members(yes))
        named = any(stems(step.tool) <= stems(case.request or "") for case in self._cases(yes))
        stands_in = any(
            not other.calls.keys() & step.calls.keys() and other.share > 0.5 for other in others
        )
        wanted = marked or feeds or alone or named or stands_in or step.name in options.keep
        if step.share < least and not wanted:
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
            tools = {facts.steps[name].tool for name in t.steps_read(step.loop.over)[-1:]}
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

    def _atoms(self, step: Step, yes: int, no: int) -> list[Atom]:
        """Of the earlier steps, and of any read that waits for no later write."""
        facts, at = self._facts, self._order.index(step.name)
        steps, earlier = facts.steps, self._order[:at]
        later = {name for name in self._order[at:] if not steps[name].reads or steps[name].until}
        reads = [n for n in self._order[at:] if n not in later and not later & ancestors(n, steps)]
        costly = {
            name
            for name in (*earlier, *reads)
            if steps[name].reads and steps[name].asks and steps[name].share < 0.9
        }
        lost = {
            name for name in (*earlier, *reads) if ({name} | ancestors(name, steps)) & self.dropped
        }
        readable = {*reads[:NEAREST], *earlier[-NEAREST:]} - costly - lost
        columns = [
            self._freshness.before(step, column, earlier)
            for column in facts.scope.columns
            if readable.issuperset(column.steps)
            and facts.picked_for.get(column, step.name) in (*earlier, step.name)
        ]
        # What a write that only some cases make gave back says little more than that it was made.
        partial_writes = {
            name for name in readable if not steps[name].reads and steps[name].share < 1
        }
        columns = [
            replace(c, bits=c.bits + UNLIKELY) if partial_writes & {*c.steps} else c
            for c in columns
        ]
        columns = _without_words(columns, no, facts)
        columns += _ran(step, facts, earlier[-NEAREST:])
        if self._words:
            columns.append(
                Column(t.Request(), [c.request or UNKNOWN for c in facts.cases], UNLIKELY)
            )
        about = step.about
        mend = step.name in self._covered
        maker = Atoms(facts.scope, yes, no, about, mend, _confirmation(step) * mend)
        atoms = _without_proxies(maker.of(columns), facts)
        for listing in (
            own for own in facts.scope.listings if readable.issuperset(own.whole.steps)
        ):
            atoms += _some_element(listing, facts, readable, about)
        return atoms + (
            list(_as_before(step, columns, yes, no, facts, maker))
            if step.name in self._covered
            else []
        )

    def _cases(self, rows: int) -> list[Case]:
        return [self._facts.cases[row] for row in members(rows)]


def _context(step: Step, facts: Facts) -> list[t.Condition]:
    """What a step needs for its calls, and some cases without it lacked."""
    nodes = [node for term in step.terms for node in t.walk(term)]
    feeding = (name for name in t.steps_read(*step.terms) if not facts.steps[name].loop)
    needs: list[t.Condition] = [t.Ran(action=name) for name in feeding]
    if step.reads:
        needs += [t.Given(of=node) for node in nodes if isinstance(node, t.Slot) and node.contexts]
        needs += [
            t.Exists(of=source) for source in step.inputs.values() if isinstance(source, t.Pick)
        ]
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


def _ran(step: Step, facts: Facts, names: Iterable[str]) -> Iterator[Column]:
    """A step that follows from a write mostly comes next after it."""
    writes = [other for other in facts.steps.values() if not other.reads and other is not step]
    latest = Counter(
        max((at, w.name) for w in writes for at in (-1, *w.calls.get(row, ())) if at < own[0])[1]
        for row, own in step.calls.items()
        if writes
    )
    for write in (facts.steps[name] for name in names):
        if write in writes and write.share < 1:
            is_next = 2 * latest[write.name] > len(step.calls)
            yield facts.column(t.Ran(action=write.name), FIELD - 1 + MARGIN * (not is_next))


def _without_words(columns: list[Column], no: int, facts: Facts) -> list[Column]:
    """Nobody asks for nothing, so it takes many cases to show that a word of the request is why
    there was nothing to do. The same goes for a read that such a word has ruled out."""
    busy = (row for step in facts.steps.values() if not step.reads for row in step.calls)
    if no.bit_count() >= MANY or any(no >> row & 1 for row in busy):
        return columns
    unasked = {name for name, own in facts.steps.items() if own.when and not t.steps_read(own.when)}
    found = []
    for column in columns:
        if unasked.intersection(column.steps):
            found.append(
                replace(column, values=[UNCLEAR if v is ABSENT else v for v in column.values])
            )
        else:
            found.append(
                replace(column, opaque=True)
                if column.kind == "text" and not column.steps
                else column
            )
    return found


def _without_proxies(atoms: Iterable[Atom], facts: Facts) -> list[Atom]:
    """A test that only says whether a read was made stands for that read's own guard."""
    skipped = {
        name: mask_of(name in known.skipped for known in facts.known)
        for name, step in facts.steps.items()
        if step.reads and step.when
    }
    return [
        atom
        for atom in atoms
        if not any(skipped.get(name) in (atom.true, atom.false) for name in atom.columns[0].steps)
    ]


def _some_element(listing: Listing, facts: Facts, readable: set[str], about: str) -> Iterator[Atom]:
    """Whether any element of a list passes a test."""
    parts = [
        part
        for part in listing.parts
        if readable.issuperset(part.steps)
        and part.kind != "number"
        and 5 * part.values.count(UNKNOWN) < len(part.values)
    ]
    beside = [column.at(listing.owners) for column in facts.scope.columns if not column.steps]
    rows = {case: sum(1 << row for row in own) for case, own in listing.rows.items()}
    known = [case for case, value in enumerate(listing.whole.values) if is_seen(value)]
    atoms = (a for a in Atoms(facts.scope, 0, 0, about).of(parts, beside) if a.cut is None)
    for atom in sorted(atoms, key=lambda atom: atom.bits)[:NEAREST]:
        some = sum(1 << case for case in rows if rows[case] & atom.true)
        none = sum(1 << case for case in known if not rows.get(case, 0) & ~atom.false)
        make = partial(_no_element, listing, atom)
        bits, whole = (
            atom.bits + listing.whole.bits - FIELD + OPERATION,
            (replace(listing.whole, name=atom.columns[0].name),),
        )
        if ABSENT not in listing.whole.values:
            yield from (
                Atom(none, some, bits, whole, make),
                Atom(some, none, bits, whole, make, negated=True),
            )


def _no_element(listing: Listing, atom: Atom) -> t.Condition:
    """In a list that may have been cut, to find none is not to know."""
    none = t.Empty(of=t.Each(over=listing.whole.term, where=atom.condition(), make=t.Item()))
    return joined(t.Agree, [none, t.all_of(none, *listing.uncut)])


def _as_before(
    step: Step, columns: Sequence[Column], yes: int, no: int, facts: Facts, maker: Atoms
) -> Iterator[Atom]:
    """Agents that look only when something is wrong never show what right looks like. Then the
    write is due when the read that is named like it says just what it said in the logs."""
    for column in columns:
        values = {
            identity(column.values[row]): column.values[row]
            for row in members(yes)
            if is_seen(column.values[row])
        }
        whole = isinstance(column.term, t.Output) and not column.term.path and column.kind == "text"
        named = whole and stems(facts.steps[column.steps[0]].tool) & stems(step.tool)
        if (
            named
            and not any(is_seen(column.values[row]) for row in members(no))
            and 0 < len(values) <= MAX_CATEGORIES
            and facts.corpus.redact([*values]) == [*values]
        ):
            true = mask_of(is_seen(value) and identity(value) in values for value in column.values)
            tests = [
                t.Equal(left=column.term, right=t.Constant(value=value))
                for value in values.values()
            ]
            yield Atom(
                true,
                mask_of(map(is_seen, column.values)) & ~true,
                FIELD + len(values) - maker.hint(column, " ".join(values.values())),
                (column,),
                partial(joined, t.Or, tests),
                related=True,
                presumed=True,
            )


def _confirmation(step: Step) -> str:
    """The words that a write's reply always began with, which tend to name what it changed."""
    replies = [own[0][1] for own in step.seen.values()]
    lines = [stems(reply.partition("\n")[0]) for reply in replies if isinstance(reply, str)]
    return " ".join(frozenset.intersection(*lines)) if lines else ""


def _columns(fit: Fit) -> list[Column]:
    return [column for atom in fit.atoms for column in atom.columns]


def _question(step: Step) -> t.Condition:
    yes_or_no = t.Choice(among=t.Constant(value=[True, False]), question=f"Should {step.name} run?")
    slot = t.Slot(name=f"run_{step.name}", type="json", ask=yes_or_no)
    return t.Equal(left=slot, right=t.Constant(value=True))
