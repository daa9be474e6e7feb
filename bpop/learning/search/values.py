"""Where does an argument come from?

Every expression that could give its values is scored, beside stating them outright and beside
asking for them. The best is kept with its rivals. A value that had a source is seldom frozen,
because an id or a date costs more bits than its source does.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from bpop.files.text import embedded_json
from bpop.learning.search import grammar
from bpop.learning.search.arithmetic import arithmetic
from bpop.learning.search.atoms import Atoms
from bpop.learning.search.columns import UNCLEAR, UNKNOWN, Column, Scope, applied, constant, is_seen
from bpop.learning.search.enumerations import enumerations
from bpop.learning.search.found import Found, with_rivals
from bpop.learning.search.lists import Lists
from bpop.learning.search.picks import Picked, Selection
from bpop.learning.search.prose import freezes_number, is_prose, usual_text
from bpop.learning.search.rules import best_rule
from bpop.learning.search.score import (
    FIELD,
    MARGIN,
    OPERATION,
    RISK,
    hint,
    literal_bits,
    mask_of,
    members,
    stems,
)
from bpop.learning.search.switches import MAX_BRANCHES, hedge, switch
from bpop.learning.search.target import Scored, Target
from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.dates import is_moment
from bpop.plan.phrases import ALWAYS
from bpop.plan.values import MAX_DEPTH, is_code, magnitude, parts_of
from bpop.privacy.redact import MASK
from bpop.privacy.sensitive import holds_secret, looks_random, personal_kind

MAX_LISTS = 4  # that hold a value, in which a pick is sought
USUAL = 0.9  # of the calls; a parameter that so many pass is always passed

_AMOUNT = re.compile(r"-?\d{1,12}\.\d\d")  # money, which many services pass as text


@dataclass(frozen=True)
class Search:
    """`step` names the slots that are made. A `flat` search has no picks, rules or arithmetic."""

    scope: Scope
    step: str
    about: str
    flat: bool = False
    asks: bool = False  # whether a slot with no value is asked for, or must be given
    dated: bool = False  # whether requests name dates, so that no date is a constant
    tool: str = ""
    depth: int = 0

    @property
    def lists(self) -> Lists:
        return Lists(self.scope, self.about, self.flat, self.depth)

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
        flag = all(isinstance(value, bool) for value in target.seen)
        if (self.flat or flag) and len(target.counts) == 1 < len(target.rows):
            holding = {}  # a source would be an edge, for which one value is no evidence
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
                if isinstance(column, Picked) and column.listing in scope.listings:
                    target.among(column.listing.whole.values)
            scored = list(map(target.scored, [*direct, *built]))
        if not secret:
            stated = (v for v in target.commonest(MAX_BRANCHES) if self._may_state(v, target))
            scored += (target.scored(constant(v, scope.size, literal_bits(v))) for v in stated)
        scored = sorted((own for own in scored if own.right), key=lambda own: own.bits)
        if is_prose(target):
            scored = [own for own in scored if not freezes_number(own, target)]
        options = [self._asked(target, secret), *self._believed(target, scored)]
        best = min(options, key=lambda found: found.bits)
        literals = [n.value for n in t.walk(best.source or t.Omit()) if isinstance(n, t.Constant)]
        is_doubtful = looks_random(name, literals, scope.redact.marks, self.tool)
        return self._asked(target, secret=True) if is_doubtful else best

    def _built(self, target: Target) -> Iterator[Column]:
        scope, values, cuts = self.scope, target.values, list[Column]()
        if all(isinstance(value, str) for value in target.seen):
            language = self._language(target)
            lists = [] if self.flat or language else list(enumerations(scope, target, self.about))
            yield from grammar.templates(scope, values, language, lists)
            yield from grammar.excerpts(scope, values)
            yield from (cuts := [] if self.flat else list(grammar.cuts(scope, values)))
        if self.flat:
            return
        if all(map(is_moment, target.seen)):
            yield from grammar.shifts(scope, values)
        elif all(type(v) in (int, float) and magnitude(v) == v for v in target.seen):
            yield from arithmetic(scope, values)
            spelled = [str(value) if is_seen(value) else value for value in values]
            yield from (applied("number", own, bits=0) for own in grammar.excerpts(scope, spelled))
        elif all(isinstance(v, str) and _AMOUNT.fullmatch(v) for v in target.seen):
            amounts = arithmetic(scope, [float(v) if is_seen(v) else v for v in values])
            yield from (
                applied("format", own, constant(".2f", scope.size), bits=0) for own in amounts
            )
        yield from () if is_prose(target) else grammar.tables(scope, values)
        taken = {row: [values[row]] for row in target.rows}
        holding = (own for own in self.lists.holding(taken) if not own[0])
        for _, listing, key in islice(holding, MAX_LISTS):
            yield from Selection(scope, listing, key, taken, self.about).picks()
        partial = {c: 0 for row in target.rows for c in scope.holding(row, values[row])}
        sourced = [c for c in (*partial, *cuts) if c.steps or c.holes]
        exact = [own for own in map(target.scored, sourced) if not own.wrong]
        fallbacks = ([own.column, other] for own in exact[:MAX_LISTS] for other in sourced)
        for chosen in (_covering(exact), *(pair for pair in fallbacks if pair[0].absent)):
            if len({*chosen}) > 1:
                first = grammar.first_of(chosen)
                yield replace(first, bits=first.bits + OPERATION * len(chosen))

    def _language(self, target: Target) -> str:
        """A command in a list of words is quoted by whoever runs it, unless that is a shell."""
        language = commands.language_of(self.tool, target.name, target.commonest(1)[0])
        return "words" if language == "shell" and self.depth else language

    def _as_word(self, target: Target, found: Found) -> Any:
        """In a command's list of words, a value must not pass for an option."""
        command = commands.language_of(self.tool, target.name, target.seen[0]) == "shell"
        copied = not found.asked and not isinstance(found.source, t.Constant | t.Join)
        return (
            t.applying("quoted", found.source, t.Constant(value="argument"))
            if command and copied
            else found.source
        )

    def _believed(self, target: Target, scored: list[Scored]) -> Iterator[Found]:
        """The best expression, if it is seldom wrong; and the best choice among several."""
        scope, size = self.scope, len(target.rows)
        for best in scored[:MAX_BRANCHES]:
            # A constant or a pick may be right by chance. A copied value is let off more.
            guessed = isinstance(best.column.term, t.Constant) or isinstance(best.column, Picked)
            allowed = RISK * size if guessed else round(2 * RISK * size - 0.25)
            if best.wrong.bit_count() <= allowed * (
                not (is_prose(target) or _is_off(best, target))
            ):
                found = with_rivals(scope, target, best, [] if self.flat else scored)
                found.wrong = {scope.cases[row] for row in members(best.wrong)}
                shown = {scope.cases[row] for row in members(best.right | best.wrong)}
                found.silent = {scope.cases[row] for row in target.rows} - shown
                if best.wrong and not self.flat:
                    found.requires += filter(
                        None, [hedge(scope, best.wrong, best.right, self.about)]
                    )
                yield found
                break
        loose = (
            is_prose(target) and len(target.counts) > 1 and not (self.flat or scope.conversations)
        )
        if loose and (text := usual_text(scope, target, scored)):
            yield Found(text, target.bits, prose=[""])
        # An agent keeps to one wording within a run, so a loop's calls would prove too much.
        habit = is_prose(target) and len({scope.cases[row] for row in target.rows}) < size
        if self.flat or habit or not scored or scored[0].right.bit_count() == size:
            return
        if chosen := switch(scope, target, scored, f"{self.about} {target.name}"):
            parts = [with_rivals(scope, target, own) for _, own in chosen.branches]
            pairs = zip(chosen.branches, parts, strict=True)
            cases = tuple(t.Case(when=when or ALWAYS, then=own.source) for (when, _), own in pairs)
            needs = [*filter(None, [chosen.requires]), *(r for p in parts for r in p.requires)]
            wrong = {scope.cases[row] for row in members(chosen.wrong)}
            yield Found(t.Switch(cases=cases), chosen.bits, wrong, needs)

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
        if len(cases) == 1 and any(self.scope.lists_holding(target.rows[0], value)):
            return False  # it was a choice among others
        return word or not (
            lone or (len(target.counts) > 1 and any(map(is_code, leaves)) and len(cases) < 3)
        )

    def _asked(self, target: Target, secret: bool) -> Found:
        choice, bits = (t.Choice(), target.bits) if secret else self.lists.choice(target)
        textual = all(isinstance(value, str) for value in target.seen)
        origin = t.steps_read(choice)[:1] if self.flat else self._quoted_in(target)[-1:]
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

    def _quoted_in(self, target: Target) -> list[str]:
        """The steps whose ids most of these texts mention, so that they cannot be asked sooner."""
        ids = (column for column in self.scope.columns if column.steps and column.kind == "id")
        texts = {
            row: text
            for row in target.rows
            if isinstance(text := target.values[row], str) and " " in text
        }
        return [
            column.steps[-1]
            for column in ids
            if 2
            * sum(
                is_seen(own := column.values[row]) and str(own) in text
                for row, text in texts.items()
            )
            > len(target.rows)
        ]

    def _shaped(self, target: Target) -> Found | None:
        """A value that is built from its parts."""
        inner, values = replace(self, depth=self.depth + 1), target.values
        if all(isinstance(value, dict) for value in target.seen):
            named = replace(inner, step=f"{self.step}.{target.name}").fields(values)
            fields = {name: own.source for name, own in named.items() if own.source}
            prose = [f".{name}{inner}" for name, own in named.items() for inner in own.prose]
            return replace(Found.of(t.Record(fields=fields), named.values()), prose=prose)
        if all(isinstance(value, list) for value in target.seen):
            for walk in inner.lists.walks({row: values[row] for row in target.rows}):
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
                    items = (self._as_word(target, own) for own in parts)
                    return Found.of(t.Array(items=tuple(items)), parts)
            return None
        decoded = [
            embedded_json(v) if isinstance(v, str) else v if not is_seen(v) else None
            for v in values
        ]
        if None not in decoded:
            found = inner.value(target.name, decoded)
            return Found.of(t.Json(of=found.source), [found])
        return None


def siblings(pick: Picked, bits: float) -> list[Column]:
    """All parts of an element that has been picked."""
    parts = pick.listing.parts if pick.listing else []
    return [replace(pick.part(part), bits=bits) for part in parts]


def _is_off(own: Scored, target: Target) -> bool:
    """A formula that misses a logged value by over a cent may be far off beyond the logs."""
    if own.column.kind != "number" or not isinstance(own.column.term, t.Apply):
        return False
    wanted = Column(None, list(target.values)).sizes
    return any(not abs(own.column.sizes[row] - wanted[row]) < 0.011 for row in members(own.wrong))


def _covering(scored: list[Scored]) -> list[Column]:
    chosen, covered = [], 0
    for own in sorted(scored, key=lambda own: (-own.right.bit_count(), own.column.bits)):
        if own.right & ~covered:
            chosen.append(own.column)
            covered |= own.right
    return sorted(chosen[:MAX_BRANCHES], key=lambda column: UNCLEAR in column.values)


def _is_live(node: t.Term) -> bool:
    """Whether a part is filled in when the plan runs, so that the whole cannot be one value."""
    if isinstance(node, t.Slot):
        return node.secret or bool(node.contexts or (node.ask and node.ask.among))
    return isinstance(node, t.Output | t.Item | t.Paired | t.Switch | t.Now)
