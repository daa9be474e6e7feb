"""What could be the reason for a step? The atoms that its guard may be made of."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bpop.learning.search.atoms import Atom, Atoms
from bpop.learning.search.columns import (
    ABSENT,
    MAX_CATEGORIES,
    UNCLEAR,
    UNKNOWN,
    Column,
    Listing,
    is_seen,
)
from bpop.learning.search.grammar import cheapest
from bpop.learning.search.rules import (
    joined,
)
from bpop.learning.search.score import (
    FIELD,
    MANY,
    MARGIN,
    OPERATION,
    UNLIKELY,
    mask_of,
    members,
    stems,
)
from bpop.learning.search.wider import Wider, wider_atoms
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.freshness import Freshness
from bpop.learning.steps.step import Step, ancestors
from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.values import identity

NEAREST = 60  # steps, whose results a guard may read


class Reasons(NamedTuple):
    plain: list[Atom]
    wider: Wider


def reasons_for_read(step: Step, yes: int, no: int, facts: Facts) -> list[Atom]:
    """Of results that no write changes, but for dates, and of the writes that are named like it."""
    nearest = {name for name in list(facts.steps)[-NEAREST:] if facts.steps[name].is_steady}
    named = (name for name, own in facts.steps.items() if _topic(own) & _topic(step))
    columns = [c for c in facts.scope.columns if nearest.issuperset(c.steps) and c.kind != "moment"]
    columns += _ran(step, facts, named)
    return _without_proxies(Atoms(facts.scope, yes, no, step.about).simple(columns), facts)


def reasons_for_write(
    step: Step,
    yes: int,
    no: int,
    facts: Facts,
    freshness: Freshness,
    order: Sequence[str],
    dropped: set[str],
    *,
    mend: bool,
    words: bool,
) -> Reasons:
    """Of the earlier steps, and of any read that waits for no later write."""
    at = order.index(step.name)
    steps, earlier = facts.steps, order[:at]
    later = {name for name in order[at:] if not steps[name].reads or steps[name].until}
    reads = [n for n in order[at:] if n not in later and not later & ancestors(n, steps)]
    costly = {
        name
        for name in (*earlier, *reads)
        if steps[name].reads and steps[name].asks and steps[name].share < 0.9
    }
    lost = {name for name in (*earlier, *reads) if ({name} | ancestors(name, steps)) & dropped}
    readable = {*reads[:NEAREST], *earlier[-NEAREST:]} - costly - lost
    columns = [
        freshness.before(step, column, earlier)
        for column in facts.scope.columns
        if readable.issuperset(column.steps)
    ]
    # What a write that only some cases make gave back says little more than that it was made.
    partial_writes = {name for name in readable if not steps[name].reads and steps[name].share < 1}
    columns = [
        replace(c, bits=c.bits + UNLIKELY) if partial_writes & {*c.steps} else c for c in columns
    ]
    columns = _without_words(columns, no, facts)
    columns += _ran(step, facts, earlier[-NEAREST:])
    columns += _nothing_to_pick(step, facts, readable)
    if words:
        columns.append(Column(t.Request(), [c.request or UNKNOWN for c in facts.cases], UNLIKELY))
    about = step.about
    maker = Atoms(facts.scope, yes, no, about, mend, _confirmation(step) * mend)
    atoms = _without_proxies(maker.of(columns), facts)
    for listing in (own for own in facts.scope.listings if readable.issuperset(own.whole.steps)):
        atoms += () if listing.lookup else _some_element(listing, facts, readable, about)
    atoms += _as_before(step, columns, yes, no, facts, maker) if mend else []
    before = readable.intersection(earlier)
    listings = [own for own in facts.scope.listings if before.issuperset(own.steps)]
    return Reasons(atoms, partial(wider_atoms, facts.scope, columns, listings, about=about))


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


def _nothing_to_pick(step: Step, facts: Facts, readable: set[str]) -> Iterator[Column]:
    """A write may be what is done where another write finds no element to take."""
    for other in (other for other in facts.steps.values() if other is not step and not other.reads):
        for taken in other.selections:
            none = t.Empty(of=taken)
            yield from [facts.column(none)] * readable.issuperset(t.steps_read(none))


def _topic(step: Step) -> frozenset[str]:
    return stems(commands.verb_of(step.tool) or step.tool)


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
        if readable.issuperset(part.steps) and 5 * part.values.count(UNKNOWN) < len(part.values)
    ]
    others = [c for c in facts.scope.columns if not c.steps or c.kind == "list"]
    foreign = (c for c in facts.scope.columns if c.steps and listing.steps.isdisjoint(c.steps))
    others += cheapest((c for c in foreign if not c.is_steady), "text")
    others = [c for c in others if readable.issuperset(c.steps) and c.term != listing.whole.term]
    beside = [column.at(listing.owners) for column in others]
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
        absent = listing.whole.absent
        yield Atom(none, some | absent, bits + bool(absent), whole, make)
        yield Atom(some, none | absent, bits + bool(absent), whole, make, negated=True)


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
