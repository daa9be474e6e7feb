"""What there is to build on: the request, the time, and the results of the steps learned so far.

A rule never reads a record's other fields.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from bpop.learning.cases import Case, Corpus
from bpop.learning.requests.holes import Stated
from bpop.learning.search import grammar
from bpop.learning.search.columns import (
    ABSENT,
    UNKNOWN,
    Column,
    Listing,
    Scope,
    applied,
    as_moment,
    constant,
    fields_of,
    is_seen,
    read,
)
from bpop.learning.search.elements import (
    entries,
    inner_parts,
    joined_elements,
    keyed_elements,
    named_elements,
    only_element,
)
from bpop.learning.search.found import Found
from bpop.learning.search.picks import Picked
from bpop.learning.search.score import FIELD, OPERATION, STATED, UNLIKELY
from bpop.learning.search.totals import series_of
from bpop.learning.search.values import siblings
from bpop.learning.steps.replies import settle
from bpop.learning.steps.results import (
    alternatives,
    are_collections,
    cap_of,
    found_or_made,
    limit_of,
    members_of,
    prefer_exit_code,
    repeats,
    shape_of,
    was_walked,
)
from bpop.learning.steps.step import Step
from bpop.plan import terms as t
from bpop.plan.evaluate import Focus, Known
from bpop.plan.functions import VALUES
from bpop.plan.values import decoded, is_keyed, loose, name_of


class Facts:
    def __init__(
        self,
        corpus: Corpus,
        cases: Sequence[Case],
        stated: Stated,
        *,
        flat: bool = False,
        measures: Sequence[t.Source] = (),
    ) -> None:
        """`measures` are offered like fields, as soon as the steps that they read are there."""
        self._measures = measures
        self.corpus, self.cases, self.stated, self.flat = corpus, cases, stated, flat
        self.steps: dict[str, Step] = {}  # in an order in which they could run
        self.asked: dict[str, dict[Case, Any]] = {}  # the slots that no request states
        self.known = [
            Known({}, stated.slots_in(case.request), case.request, set(), {}, case.now)
            for case in cases
        ]
        self.scope = Scope(cases, corpus.redact)
        self.scope.naming = {
            name
            for name, value in stated.values.items()
            if value.is_particular or len(value.distinct) > 1
        }
        self.scope.unused, self.scope.bounds = set(self.scope.naming), stated.bounds
        self.scope.words = stated.stems
        # In a conversation, the reason for a choice is likelier to lie in words that no rule reads.
        self.scope.bar *= 4 if stated.free_form else 1
        self.scope.conversations = stated.free_form
        self._terms: set[str] = set()
        now = Column(t.Now(), [case.now or UNKNOWN for case in cases], STATED + 1)
        today = applied("day", now, bits=0)
        self.scope.add(*[today, now] * bool(now.seen))
        for name, slot in stated.slots.items():
            values = [known.slots.get(name, ABSENT) for known in self.known]
            words = f"{name} {' '.join(field for _, field in stated.values[name].roles)}"
            value = stated.values[name]
            words += " %" * any(
                own.keys[at + 1 : at + 2] in (("%",), ("percent",)) for own, at in value.places
            )
            opaque = value.is_personal or value.kind not in ("words", "number", "line")
            hole = Column(slot, values, STATED, words, frozenset([name]), opaque=opaque)
            if value.family == "option":  # any other value for it, such as "no", hands back
                said = t.Among(of=slot, values=tuple(sorted({*value.texts.values()})))
                chosen = t.And(of=(t.Given(of=slot), said))
                self.add_columns([self.column(chosen, STATED, min(value.distinct))])
                continue
            readings = list(grammar.readings(hole, value.kind, now, today))
            # That "10:30" could be passed as it stands says nothing of "3:30".
            hole.bits += UNLIKELY * (value.kind in ("date", "time") and bool(readings))
            self.add_columns([hole, *readings])

    def column(self, term: Any, bits: float = FIELD, name: str = "") -> Column:
        values = [read(term, known) for known in self.known]
        holes = (
            frozenset(n.name for n in t.walk(term) if isinstance(n, t.Slot))
            & self.stated.slots.keys()
        )
        return Column(term, values, bits, name, frozenset(holes), tuple(t.steps_read(term)))

    def holes_behind(self, terms: Sequence[t.Term]) -> set[str]:
        """The values of the request that `terms` rest on, directly or through results."""
        named = {node.name for term in terms for node in t.walk(term) if isinstance(node, t.Slot)}
        return named.union(*(self.scope.fed.get(name, ()) for name in t.steps_read(*terms)))

    def adopt(self, found: Found) -> None:
        """Take up the slots and the picks that an argument's source has brought."""
        nodes = (
            {n.name: n for n in t.walk(found.source) if isinstance(n, t.Slot)}
            if found.source
            else {}
        )
        for name in nodes.keys() & found.asked.keys():
            self.asked[name] = found.asked[name]
            values = [found.asked[name].get(case, UNKNOWN) for case in self.cases]
            for known, value in zip(self.known, values, strict=True):
                known.slots.update({name: value} if is_seen(value) else {})  # type: ignore[attr-defined]
            self.add_columns([Column(nodes[name], values, FIELD - 1, name.rpartition(".")[2])])
        for pick in (pick for pick in found.picks if len(pick.values) == len(self.cases)):
            self.add_columns(siblings(pick, min(pick.bits, FIELD + 1)))  # the pick is paid for

    def add(self, step: Step) -> None:
        """Find the step's result in each case, and offer its parts to later steps."""
        self.steps[step.name] = step
        self.scope.fed[step.name] = self.holes_behind(step.terms)
        results = self._results(step)
        due = (own for own in self._measures if self.steps.keys() >= {*t.steps_read(own)})
        self.add_columns(map(self.column, due))
        self._add_filters(step)
        root = t.Output(action=step.name)
        # A read that few agents made is a less likely route to a fact.
        made = sum(row in step.calls for row in range(len(self.cases))) or 1
        bits = FIELD + step.reads * math.log2(len(self.cases) / made) / 2 + len(self.steps) / 1e4
        if step.loop:
            self._add_loop(step, bits)
            return
        whole = self._as_list(step, Column(root, results, bits, steps=(step.name,)))
        fields = fields_of(results, indexed=self.flat) if whole.term == root else {}
        columns = [
            Column(
                t.Output(action=step.name, path=path), own, bits, name_of(path), steps=(step.name,)
            )
            for path, own in fields.items()
        ]
        prefer_exit_code(step, columns)
        self.add_columns([c for c in columns or [whole] if not self._is_echo(c, step)], step)
        if not (self.flat or step.reads or step.share == 1):
            own = [c for c in self.scope.columns if c.steps == (step.name,)]
            found = [
                c
                for c in self.scope.columns
                if c.steps and all(self.steps[s].reads for s in c.steps)
            ]
            self.add_columns(found_or_made(found, own))
        if not self.flat:
            self._add_picks(joined_elements(self.scope, step.name))
            self.add_columns(list(entries(self.scope, step.name)))
            self._add_alternative(step, whole)
            computed = t.Join | t.Apply | t.First if step.reads else t.Apply | t.Switch
            sources = (
                own.of[0] if isinstance(own, t.Agreed) else own for own in step.inputs.values()
            )
            for source in (own for own in sources if isinstance(own, computed) and _is_live(own)):
                self.add_columns([self.column(source, STATED + 2 if step.reads else FIELD)])

    def add_columns(self, columns: Iterable[Column], step: Step | None = None) -> None:
        """A column of lists is a listing too, and so are the lists within its elements."""
        for column in columns:
            if (key := column.term.model_dump_json()) in self._terms or not column.seen:
                continue
            self._terms.add(key)
            self.scope.add(column, *as_moment(column))
            if step and self._has_lines(column):
                self.add_columns([applied("lines", column, bits=0)])
            values = [decoded(value) if is_seen(value) else value for value in column.values]
            seen = (
                []
                if grammar.is_series(column) and column.kind == "record"
                else list(filter(is_seen, values))
            )
            if are_collections(seen):
                self._add_listing(self.column(members_of(column.term, seen), column.bits))
            elif all(isinstance(value, list) for value in seen) and any(seen):
                self._add_listing(replace(column, values=values), step)

    def _add_filters(self, step: Step) -> None:
        """The elements that one write acts on are likely to matter to the next."""
        for taken, listing in product(() if step.reads else step.selections, self.scope.listings):
            if taken.where and taken.over == listing.whole.term:
                pairs = zip(listing.owners, listing.elements, strict=True)
                passes = [read(taken.where, self.known[row], Focus(own)) for row, own in pairs]
                steps = tuple(t.steps_read(taken))
                listing.filters.append(Column(taken.where, passes, OPERATION, steps=steps))

    def _has_lines(self, column: Column) -> bool:
        """Whether it is a text, such as a command's output, whose lines were passed on."""
        pairs = zip(self.cases, column.values, strict=True)
        texts = ((case, text) for case, text in pairs if isinstance(text, str) and "\n" in text)
        lines = (
            loose(line) in case.passed for case, text in texts for line in VALUES["lines"](text)
        )
        return not self.flat and any(lines)

    def _add_listing(
        self, whole: Column, step: Step | None = None, *, nested: bool = False
    ) -> None:
        lengths = self._lengths(whole, step)
        cap = cap_of(lengths) or limit_of(step, max(lengths, default=0))
        cap = None if step and step.ways.pages else cap
        listing = Listing(whole, cap=cap, lookup=max(lengths, default=0) <= 1)
        self.scope.listings.append(listing)
        if not (self.flat or listing.lookup or listing.cap):
            self.scope.add(*series_of(listing))
        if not (self.flat or nested or isinstance(whole.term, t.Gather)):
            named = named_elements(listing, listing.parts, self.scope)
            self._add_picks([only_element(listing), *named, *keyed_elements(listing, self.scope)])
        for part in () if nested or self.flat else list(listing.parts):
            self._add_nested(listing, whole.term, part)

    def _add_picks(self, picks: Iterable[Picked | None]) -> None:
        for pick in filter(None, picks):
            self.add_columns(siblings(pick, pick.bits))

    def _add_nested(self, listing: Listing, lists: t.Source, part: Column) -> None:
        records = part.kind == "list" and any(dict in map(type, own) for own in part.seen)
        if records and not listing.lookup:
            listing.parts += inner_parts(listing, part, self.scope)
        if part.kind == "list" or (part.kind == "record" and all(map(is_keyed, part.seen))):
            path = (None, *map(str, part.term.path), None)
            self._add_listing(self.column(t.Gather(of=lists, path=path), FIELD + 1), nested=True)
            if part.term.path and was_walked(part, listing, self.cases):
                keys = (t.Constant(value=key) for key in path[1:-1])
                pairs = self.column(t.applying("nested", lists, *keys), FIELD + 2)
                self._add_listing(pairs, nested=True)

    def _add_loop(self, step: Step, bits: float) -> None:
        """What a loop found out about each element becomes a part of that element."""
        over = step.loop.over if step.loop else None
        listing = next((own for own in self.scope.listings if own.whole.term == over), None)
        if listing is None:
            listing = Listing(self.column(over))
            self.scope.listings.append(listing)
        root, known, first = t.Paired(action=step.name), self.known, len(listing.parts)
        pairs = zip(listing.owners, listing.elements, strict=True)
        replies = [read(root, known[row], Focus(element)) for row, element in pairs]
        listing.add_parts(root, replies, (step.name,), bits)
        added = [part for part in listing.parts[first:] if not repeats(part, listing.elements)]
        listing.parts[first:] = added
        prefer_exit_code(step, added)
        listing.parts += [] if step.reads else found_or_made(listing.parts[:first], added)
        for part in added:
            self._add_nested(listing, t.Output(action=step.name), part)
        picks = {
            id(c.chosen): c
            for c in self.scope.columns
            if isinstance(c, Picked) and c.listing is listing
        }
        self.add_columns(pick.part(part) for pick in picks.values() for part in added)
        self._add_picks(named_elements(listing, added, self.scope))

    def first_write(self, row: int) -> int:
        calls, reads = self.cases[row].calls, self.corpus.effects.only_reads
        return next((at for at, call in enumerate(calls) if not reads(call.action)), len(calls))

    def _results(self, step: Step) -> list[Any]:
        tools = {call.action for case in self.cases for call in case.calls}
        tools -= {own.tool for own in self.steps.values()}
        unplanned = {tool for tool in tools if not self.corpus.effects.only_reads(tool)}
        world = self.corpus.world if step.reads and self._comes_before_writes(step) else None
        return [
            settle(
                step,
                row,
                case,
                known,
                world=world,
                first=self.first_write(row),
                unplanned=unplanned,
            )
            for row, (case, known) in enumerate(zip(self.cases, self.known, strict=True))
        ]

    def _comes_before_writes(self, step: Step) -> bool:
        early = sum(own[0] < self.first_write(row) for row, own in step.calls.items())
        return 2 * early > len(step.calls)

    def _as_list(self, step: Step, column: Column) -> Column:
        """A tool that gives lists may say in a sentence that one is empty."""
        results = [
            *column.seen,
            *(call.result for call in self.corpus.world.by_tool.get(step.tool, ())),
        ]
        sentences = sorted({r for r in results if isinstance(r, str) and decoded(r) is r})
        lists = sum(isinstance(decoded(result), list) for result in results)
        if self.flat or not lists or len(sentences) != 1 or any(map(str.isdigit, sentences[0])):
            return column
        return applied("list", column, constant(sentences, len(self.cases)), bits=0)

    def _lengths(self, whole: Column, step: Step | None) -> Counter[int]:
        """Of the distinct lists that a tool has given, in these cases or any other."""
        bare = step and not getattr(whole.term, "path", ())
        rest = self.corpus.world.by_tool.get(step.tool, ()) if step and bare else ()
        lists = [*whole.seen, *(call.result for call in rest if isinstance(call.result, list))]
        return Counter(size for size, _ in {(len(own), str(own[:1] + own[-1:])) for own in lists})

    def _is_echo(self, column: Column, step: Step) -> bool:
        """Whether a field only repeats what had been passed to this call, or to an earlier one."""
        if column.kind in ("flag", "record"):
            return False
        rows = [row for row in step.calls if is_seen(column.values[row])]
        return bool(rows) and all(
            self.cases[row].passed.get(loose(column.values[row]), math.inf) <= step.calls[row][0]
            for row in rows
        )

    def _add_alternative(self, step: Step, whole: Column) -> None:
        """Reads that give the same kind of thing, each in its own cases, are one source."""
        if not step.reads or not step.when or whole.kind not in ("id", "record", "list"):
            return
        others = [
            s
            for s in self.steps.values()
            if s.reads and s.when and not s.loop and s.tool != step.tool
        ]
        group = [whole]
        for column in (self.column(t.Output(action=other.name)) for other in others):
            overlap = sum(
                is_seen(a) and is_seen(b) for a, b in zip(column.values, whole.values, strict=True)
            )
            alike = column.seen and shape_of(column.seen) == shape_of(whole.seen)
            if alike and 4 * overlap <= min(len(column.seen), len(whole.seen)):
                group.insert(-1, column)
        if len(group) > 1:
            self.add_columns(list(alternatives(group)))


def _is_live(source: t.Source) -> bool:
    """A choice among constants says no more than its conditions do."""
    values = [case.then for case in source.cases] if isinstance(source, t.Switch) else [source]
    return not any(isinstance(value, t.Constant | t.Omit) for value in values)
