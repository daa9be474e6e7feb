"""Where does an argument come from?

Every expression that could give its values is scored, beside stating them outright and beside
asking for them. The best is kept with its rivals. A value that had a source is seldom frozen,
because an id or a date costs more bits than its source does.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

from bpop.files.text import embedded_json
from bpop.learning.cases import Case
from bpop.learning.search import grammar
from bpop.learning.search.atoms import Atoms
from bpop.learning.search.columns import UNKNOWN, Column, Listing, Scope, constant, is_seen
from bpop.learning.search.picks import Filter, Picked, Selection
from bpop.learning.search.rules import best_rule, joined
from bpop.learning.search.score import (
    FIELD,
    MARGIN,
    MAX_RIVALS,
    OPERATION,
    PARTICULAR,
    RISK,
    hint,
    literal_bits,
    mask_of,
    members,
    stems,
)
from bpop.learning.search.switches import MAX_BRANCHES, hedge, switch
from bpop.learning.search.target import Scored, Target
from bpop.plan import terms as t
from bpop.plan.dates import is_moment
from bpop.plan.functions import VALUES
from bpop.plan.phrases import ALWAYS, TODAY
from bpop.plan.values import MAX_DEPTH, is_code, magnitude, parts_of
from bpop.privacy.redact import MASK
from bpop.privacy.sensitive import holds_secret, personal_kind

MAX_LISTS = 4  # that hold a value, in which a pick is sought
USUAL = 0.9  # of the calls; a parameter that so many pass is always passed
PROSE = 4  # words, from which a text is one that an agent words freely


@dataclass
class Found:
    source: Any
    bits: float
    wrong: set[Case] = field(default_factory=set)
    requires: list[t.Condition] = field(default_factory=list)
    picks: list[Picked] = field(default_factory=list)
    asked: dict[str, dict[Case, Any]] = field(default_factory=dict)  # each new slot's values
    left_out: list[str] = field(default_factory=list)  # optional parameters that follow no rule
    prose: bool = False  # whether the agents worded it in several ways

    @classmethod
    def of(cls, source: Any, parts: Iterable["Found"], bits: float = 0.0) -> "Found":
        whole = cls(source, bits)
        for part in parts:
            whole.bits += part.bits
            whole.wrong |= part.wrong
            whole.requires += part.requires
            whole.picks += part.picks
            whole.asked |= part.asked
            whole.left_out += part.left_out
        return whole


class Walk(NamedTuple):
    """A rule for several items: one for each element of a list that passes a filter."""

    loop: t.Loop
    listing: Listing
    inside: Scope  # with a row for each item
    items: list[Any]
    found: Found


@dataclass(frozen=True)
class Search:
    """`step` names the slots that are made. A `flat` search has no picks, rules or arithmetic."""

    scope: Scope
    step: str
    about: str
    flat: bool = False
    asks: bool = False  # whether a slot with no value is asked for, or must be given
    dated: bool = False  # whether requests name dates, so that no date is a constant
    depth: int = 0

    def fields(self, records: Sequence[Any]) -> dict[str, Found]:
        """A source for each field of some objects, such as the arguments of a step's calls."""
        rows = mask_of(map(is_seen, records))
        found: dict[str, Found] = {}
        near: list[Column] = []
        names = Counter(name for record in records if is_seen(record) for name in record)
        for name, count in names.items():
            values = [own.get(name, UNKNOWN) if is_seen(own) else own for own in records]
            own = found[str(name)] = self.value(str(name), values)
            passed = mask_of(map(is_seen, values))
            atoms = Atoms(self.scope, passed, rows & ~passed, name)
            fit = (
                None
                if self.flat or passed == rows
                else best_rule(atoms.of(self.scope.columns), passed, rows & ~passed)
            )
            if fit and fit.saved > 0 and not fit.wrong:
                cases = (
                    t.Case(when=fit.condition, then=own.source),
                    t.Case(when=ALWAYS, then=t.Omit()),
                )
                own.source, own.bits = t.Switch(cases=cases), own.bits + fit.bits
            elif count < (0.5 if t.steps_read(own.source) else USUAL) * rows.bit_count():
                share = f"{self.step}.{name} ({count / rows.bit_count():.0%})"
                found[str(name)] = Found(None, own.bits, left_out=[share])
            # The call's other arguments are likely to be of the same element.
            near += (parts := [part for pick in own.picks for part in siblings(pick, FIELD - 1)])
            self.scope.add(*parts)
        self.scope.remove(near)
        return found

    def value(self, name: str, values: Sequence[Any]) -> Found:
        target, scope = Target(name, values), self.scope
        holding = {c: 0 for row in target.rows for c in scope.holding(row, values[row])}
        secret = any(MASK in str(scope.redact({name: value})) for value in target.seen)
        whole = any(holds_secret(name, value, scope.redact.marks) for value in target.seen)
        topic = stems(name)
        direct = [
            replace(c, bits=c.bits - 2 * min(hint(topic, c.name), 1.5))
            for c in holding
            if c.steps or not secret
        ]
        scored = [target.scored(column) for column in direct]
        if not any(
            s.right.bit_count() == len(target.rows) and s.bits < target.bits for s in scored
        ):
            shaped = None if whole or self.depth >= MAX_DEPTH else self._shaped(target)
            if shaped and any(map(_is_live, t.walk(shaped.source))):
                return shaped
            built = [] if secret else list(self._built(target))
            for column in built:
                if isinstance(column, Picked) and column.listing:
                    target.among(column.listing.whole.values)
            scored = list(map(target.scored, [*direct, *built]))
        if not secret:
            stated = (v for v in target.commonest(MAX_BRANCHES) if self._may_state(v, target))
            scored += (target.scored(constant(v, scope.size, literal_bits(v))) for v in stated)
        scored = sorted((own for own in scored if own.right), key=lambda own: own.bits)
        options = [self._asked(target, secret), *self._believed(target, scored)]
        return min(options, key=lambda found: found.bits)

    def walk(
        self, items: Mapping[int, Sequence[Any]], idle: Sequence[int] = (), *, reads: bool = False
    ) -> Walk | None:
        """An `idle` case had no item: either no element passed, or something else stopped it."""
        options: list[tuple[float, Selection, Filter]] = []
        for path, listing, key in self._lists_holding(items):
            if not self.depth and (listing.lookup or self._is_shared(path, items)):
                continue
            taken = {row: [_at(item, path) for item in own] for row, own in items.items()}
            for others in [idle, ()] if idle else [()]:
                everywhere = taken | {row: list[Any]() for row in others}
                selection = Selection(self.scope, listing, key, everywhere, self.about)
                missed = sum(len(own) for row, own in items.items() if row not in selection.rows)
                unshown = sum(row not in selection.rows for row in idle)
                bits = listing.whole.bits + PARTICULAR * missed + unshown
                hopeless = any(best <= bits for best, *_ in options)
                if hopeless or len(selection.strays) > (0.5 if reads else 2 * RISK) * len(items):
                    break
                rule = None if self.flat and selection.no else selection.filter()
                if reads and (
                    not rule or rule.wrong or rule.bits + PARTICULAR > selection.blind_bits
                ):
                    rule = Filter(None, selection.blind_bits, 0)  # to read too much does no harm
                if rule:
                    options.append((bits + rule.bits, selection, rule))
                    break
        if not options:
            return None
        bits, selection, rule = min(options, key=lambda option: option[0])
        listing = selection.listing
        pairs = [
            (row, own)
            for case in items
            for row, own in zip(selection.rows.get(case, ()), items[case], strict=False)
        ]
        rows, owners = [row for row, _ in pairs], [listing.owners[row] for row, _ in pairs]
        parts = [replace(part.at(rows), bits=1) for part in listing.parts]
        loop = t.Loop(over=listing.whole.term, where=rule.where)
        if len(set(rows)) < selection.yes.bit_count():  # one call served all elements with its key
            keys = t.Each(over=loop.over, where=loop.where, make=selection.key.term)
            loop = t.Loop(over=t.Gather(of=keys, path=(None,)))
            parts = [replace(selection.key.at(rows), term=t.Item(), bits=1)]
        wrong = [*selection.strays, *(listing.owners[row] for row in members(rule.wrong))]
        found = Found(None, bits, {self.scope.cases[row] for row in wrong}, listing.uncut)
        return Walk(
            loop, listing, self.scope.within(owners, parts), [own for _, own in pairs], found
        )

    def choice(self, target: Target) -> tuple[t.Choice, float]:
        """What an answer may be, and the bits that the answers would take."""
        many = all(isinstance(value, list) for value in target.seen)
        taken = {row: target.values[row] if many else [target.values[row]] for row in target.rows}
        textual = all(isinstance(value, str) for own in taken.values() for value in own)
        best = t.Choice(many=many, text=textual), target.bits
        for path, listing, key in self._lists_holding(taken):
            selection = Selection(self.scope, listing, key, taken, self.about)
            outside = target.bits_of([row for row in taken if row not in selection.rows])
            bits = listing.whole.bits + selection.blind_bits + outside
            if not path and bits < best[1] and len(selection.strays) <= 3 * RISK * len(taken):
                best = t.Choice(among=selection.keys, many=many), bits
        usual = target.commonest(MAX_BRANCHES)
        recurring = textual and not many and len(usual) <= 5 and min(target.counts.values()) > 1
        if recurring and not best[0].among and not personal_kind(target.name, usual):
            return t.Choice(text=True, question="Usually one of: " + "; ".join(usual)), best[1]
        return best

    def _built(self, target: Target) -> Iterator[Column]:
        scope, values = self.scope, target.values
        if all(isinstance(value, str) for value in target.seen):
            yield from grammar.templates(scope, values)
            yield from grammar.excerpts(scope, values)
        if self.flat:
            return
        if all(map(is_moment, target.seen)):
            yield from grammar.shifts(scope, values)
        elif all(type(v) in (int, float) and magnitude(v) == v for v in target.seen):
            yield from grammar.arithmetic(scope, values)
        yield from grammar.tables(scope, values)
        taken = {row: [values[row]] for row in target.rows}
        holding = (own for own in self._lists_holding(taken) if not own[0])
        for _, listing, key in islice(holding, MAX_LISTS):
            yield from Selection(scope, listing, key, taken, self.about).picks()
        partial = {c: 0 for row in target.rows for c in scope.holding(row, values[row]) if c.steps}
        exact = [own for own in map(target.scored, partial) if not own.wrong]
        if len(exact) > 1 and len(chosen := _covering(exact)) > 1:
            first = grammar.first_of(chosen)
            yield replace(first, bits=first.bits + OPERATION * len(chosen))

    def _believed(self, target: Target, scored: list[Scored]) -> Iterator[Found]:
        """The best expression, if it is seldom wrong; and the best choice among several."""
        scope, size = self.scope, len(target.rows)
        for best in scored[:MAX_BRANCHES]:
            slips = best.wrong.bit_count()
            # A copied id or text cannot be right by chance, so it is let off more.
            allowed = (
                RISK * size
                if isinstance(best.column.term, t.Constant)
                else round(2 * RISK * size - 0.25)
            )
            others = [target.keys[row] for row in members(best.wrong)]
            prose = (
                all(len(str(v).split()) >= PROSE for v in target.seen) and len({*others}) == slips
            )
            once = prose and best.right.bit_count() == 1 < size
            if (slips <= allowed and not once) or (
                prose and 2 * best.right.bit_count() >= size and not self._recurs(best, scored)
            ):
                found = self._with_rivals(target, best, scored)
                found.prose = slips > allowed
                if slips and not found.prose:
                    found.wrong = {scope.cases[row] for row in members(best.wrong)}
                    requires = (
                        None if self.flat else hedge(scope, best.wrong, best.right, self.about)[0]
                    )
                    found.requires += [requires] if requires else []
                yield found
                break
        if self.flat or not scored or not any(own.wrong for own in scored[:1]):
            return
        if chosen := switch(scope, target, scored, f"{self.about} {target.name}"):
            parts = [self._with_rivals(target, own, []) for _, own in chosen.branches]
            pairs = zip(chosen.branches, parts, strict=True)
            cases = tuple(t.Case(when=when or ALWAYS, then=own.source) for (when, _), own in pairs)
            needs = [*filter(None, [chosen.requires]), *(r for p in parts for r in p.requires)]
            wrong = {scope.cases[row] for row in members(chosen.wrong)}
            yield Found(t.Switch(cases=cases), chosen.bits, wrong, needs)

    def _recurs(self, best: Scored, scored: list[Scored]) -> bool:
        """Whether another text recurs where `best` is wrong, so that a rule may choose."""
        return any((own.right & best.wrong).bit_count() > 1 for own in scored)

    def _with_rivals(self, target: Target, best: Scored, scored: list[Scored]) -> Found:
        """A rival reads no step that the best does not: one route to the facts is enough."""
        column = best.column
        close = {
            own.column.term.model_dump_json(): own.column
            for own in [best, *([] if self.flat else scored)]
            if own.bits < best.bits + MARGIN and not own.wrong & ~best.wrong
            if own.right == best.right and {*own.column.steps} <= {*column.steps}
            if own.column.steps or not column.steps or isinstance(own.column.term, t.Constant)
            if not (isinstance(column.term, t.Slot) and isinstance(own.column.term, t.Constant))
        }
        rivals = list(close.values())[: 1 + MAX_RIVALS]
        found = Found(joined(t.Agreed, [own.term for own in rivals]), best.bits)
        if isinstance(column, Picked) and column.listing:
            picks = [
                own.term
                for own in rivals
                if isinstance(own, Picked) and own.listing is column.listing
            ]
            if all(case.now is None for case in self.scope.cases) and (
                upcoming := _next_instead(column)
            ):
                picks += upcoming
                found.source = joined(t.Agreed, [*(own.term for own in rivals), *upcoming])
            known = any(column.term is own.term for own in self.scope.columns)
            found.picks = [] if known else [replace(column, term=joined(t.Agreed, picks))]
            found.requires = [] if column.in_front else column.listing.uncut
        pairs = [(column.values[row], target.values[row]) for row in members(best.right)]
        for spelling in (
            ("lower", "upper", "capitalize", "title") if any(a != b for a, b in pairs) else ()
        ):
            if all(
                isinstance(own, str) and VALUES[spelling](own) == wanted for own, wanted in pairs
            ):
                found.source = t.applying(spelling, found.source)
                break
        return found

    def _may_state(self, value: Any, target: Target) -> bool:
        """Whether a plan may hold `value`. One case of several cannot show that it is fixed."""
        leaves = [part for _, part in parts_of(value) if not isinstance(part, dict | list)]
        if self.flat:
            return len(target.counts) == 1
        if personal_kind(target.name, value) or (
            self.dated and any(is_moment(str(v)[:10]) for v in leaves)
        ):
            return False
        word = isinstance(value, bool | None) or (
            isinstance(value, str) and literal_bits(value) <= 3 * FIELD
        )
        cases = {self.scope.cases[r].number for r in target.rows if target.values[r] == value}
        lone = len(cases) == 1 and len({case.number for case in self.scope.cases}) > 1
        return word or not (
            lone or (len(target.counts) > 1 and any(map(is_code, leaves)) and len(cases) < 3)
        )

    def _asked(self, target: Target, secret: bool) -> Found:
        choice, bits = (t.Choice(), target.bits) if secret else self.choice(target)
        textual = all(isinstance(value, str) for value in target.seen)
        origin = t.steps_read(choice)[:1] if self.flat else []
        slot = t.Slot(
            name=f"{self.step}.{target.name}",
            type="string" if textual else "json",
            secret=secret,
            chosen_from=next(iter(origin), None),
            ask=choice if not (secret or self.flat) and (self.asks or choice.among) else None,
        )
        values = {self.scope.cases[row]: target.values[row] for row in target.rows}
        return Found(
            slot,
            bits + OPERATION + (FIELD + MARGIN - self.scope.bar) * bool(choice.among),
            asked={slot.name: values},
        )

    def _shaped(self, target: Target) -> Found | None:
        """A value that is built from its parts."""
        inner, values = replace(self, depth=self.depth + 1), target.values
        if all(isinstance(value, dict) for value in target.seen):
            named = replace(inner, step=f"{self.step}.{target.name}").fields(values)
            fields = {name: own.source for name, own in named.items() if own.source}
            return Found.of(t.Record(fields=fields), named.values())
        if all(isinstance(value, list) for value in target.seen):
            if walk := inner.walk({row: values[row] for row in target.rows}):
                make = replace(inner, scope=walk.inside).value(target.name, walk.items)
                each = t.Each(over=walk.loop.over, where=walk.loop.where, make=make.source)
                if not make.asked and not make.requires:
                    return Found.of(each, [walk.found, replace(make, picks=[])])
            if (
                len(sizes := {len(value) for value in target.seen}) == 1
                and (size := sizes.pop()) <= 100
            ):
                parts = [
                    replace(inner, step=f"{self.step}.{at}").value(
                        target.name, [v[at] if is_seen(v) else v for v in values]
                    )
                    for at in range(size)
                ]
                if (
                    not any(
                        own.asked and isinstance(own.source, t.Slot) and not own.source.secret
                        for own in parts
                    )
                    or size > 1
                ):
                    return Found.of(t.Array(items=tuple(own.source for own in parts)), parts)
            return None
        decoded = [
            embedded_json(v) if isinstance(v, str) else v if not is_seen(v) else None
            for v in values
        ]
        if None not in decoded:
            found = inner.value(target.name, decoded)
            return Found.of(t.Json(of=found.source), [found])
        return None

    def _is_shared(self, path: Any, items: Mapping[int, Sequence[Any]]) -> bool:
        """Whether this part of the items is the case's own, and so names no element."""
        holders = (
            {c for c in self.scope.holding(row, _at(item, path)) if not isinstance(c, Picked)}
            for row, own in items.items()
            for item in own
        )
        return bool(set.intersection(*holders))

    def _lists_holding(
        self, items: Mapping[int, Sequence[Any]]
    ) -> list[tuple[Any, Listing, Column]]:
        """The parts of lists that hold a part of the items, by the path to that part."""
        rows = [row for row, own in items.items() if own]
        found = Counter(
            (path, listing, key)
            for row in rows[:: 1 + len(rows) // grammar.WITNESSES]
            for path, value in parts_of(items[row][0], lists="whole")
            if not isinstance(value, dict | list | bool)
            for listing, key in self.scope.lists_holding(row, value)
        )

        def telling(option: tuple[Any, Listing, Column]) -> tuple[Any, ...]:
            path, listing, _ = option
            distinct = sum(len({str(_at(item, path)) for item in items[row]}) for row in rows)
            return -distinct, -found[option], listing.whole.bits

        ranked = sorted(found, key=telling)
        return [own for own in ranked if telling(own)[0] == telling(ranked[0])[0]][:MAX_BRANCHES]


def siblings(pick: Picked, bits: float) -> list[Column]:
    """All parts of an element that has been picked."""
    parts = pick.listing.parts if pick.listing else []
    return [replace(pick.part(part), bits=bits) for part in parts]


def _next_instead(column: Picked) -> list[t.Source]:
    """With no times in the logs, the earliest or the latest date may have been the next to come."""
    pick = column.term
    measure = isinstance(pick, t.Pick) and (pick.least or pick.most)
    parts = column.listing.parts if column.listing else []
    if not measure or not any(p.term == measure and p.kind == "moment" for p in parts):
        return []
    ahead = t.all_of(pick.where, t.Not(of=t.applying("before", measure, TODAY)))
    return [t.First(of=(t.Pick(over=pick.over, make=pick.make, where=ahead, least=measure), pick))]


def _covering(scored: list[Scored]) -> list[Column]:
    chosen, covered = [], 0
    for own in sorted(scored, key=lambda own: (-own.right.bit_count(), own.column.bits)):
        if own.right & ~covered:
            chosen.append(own.column)
            covered |= own.right
    return chosen[:MAX_BRANCHES]


def _at(value: Any, path: Sequence[Any]) -> Any:
    return dict(parts_of(value, lists="whole")).get(tuple(path)) if path else value


def _is_live(node: t.Term) -> bool:
    """Whether a part is filled in when the plan runs, so that the whole cannot be one value."""
    if isinstance(node, t.Slot):
        return node.secret or bool(node.contexts or (node.ask and node.ask.among))
    return isinstance(node, t.Output | t.Item | t.Paired | t.Switch | t.Now)
