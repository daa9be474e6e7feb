"""When does a step run?

A rule must explain the runs with the step and those without. A run that did not look is no evidence
either way, and a test that the write itself undoes is far likelier than another. Where no rule
explains a write, the plan asks, within whatever limits the logs do show; it never guesses.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.request import value_in
from bpop.plan.values import identity
from bpop.structure.atoms import Atom, atoms_of
from bpop.structure.columns import ABSENT, UNKNOWN, Column, has_match, read
from bpop.structure.facts import Facts
from bpop.structure.freshness import NOT_SEEN, Course, Freshness, renamed
from bpop.structure.history import (
    History,
    Sighting,
    Step,
    Tally,
    ancestors,
    is_code,
    parts_of,
    wait_for,
)
from bpop.structure.search import Fit, best_fit, mask_of, members

SLIPS = 0.1  # of the rarer outcome
UNDONE_SLIPS = 0.25  # the same, for a rule that the write undoes
NEARLY_ALWAYS, RARE = 0.9, 0.2
SURE = 6.0  # bits; a read is spared only by a rule as good as this
UNDONE_BITS, OWN_DOING_BITS, STALE_BITS, SYMPTOM_BITS = 2.0, 4.0, 5.0, 2.0


class _Timing(NamedTuple):
    """When a column of a changing fact was read."""

    course: Course
    after: frozenset[str]  # empty for the run's first look
    stale: bool  # whether an earlier step may have changed it since
    positions: dict[History, int]


class Guards:
    def __init__(self, facts: Facts, freshness: Freshness, rehearsed: bool) -> None:
        self._facts, self._freshness, self._rehearsed = facts, freshness, rehearsed
        self._order = list(facts.steps)
        self._columns: dict[str, Column] = {}
        self._timings: dict[Column, _Timing] = {}
        self._distinct = _distinct_cases(facts)
        self._undone: set[Atom] = set()

    def guard_read(self, step: Step) -> None:
        """A read is made wherever it can be, unless an exact rule spares it."""
        given = [*self._context(step), *self._at_hand(step)]
        yes, no = (runs & self._distinct for runs in self._evidence(step, given))
        earlier = self._order[: self._order.index(step.name)]
        atoms = self._atoms(step, earlier, yes) if no else []
        fit = best_fit(atoms, yes, no, most_atoms=2)
        if fit and fit.saved > SURE and not fit.wrong and not fit.unknown:
            given.append(self._adopt(step, fit))
        step.when = t.all_of(*given)
        for history in self._facts.histories if step.when else ():
            if read(step.when, history.known) is False:
                history.skip(step)
        self._columns.clear()

    def guard_write(self, step: Step, least_share: float, *, always: bool = False) -> bool:
        """Whether the step is kept. With `always`, it is never asked about."""
        given = self._context(step)
        yes, no = self._evidence(step, given)
        if not no:
            step.when = t.all_of(*given)
            step.tallies |= {"when": Tally(len(self._facts.histories))} if given else {}
            return step.share >= least_share or not step.first
        atoms = self._atoms(step, self._readable(step), yes)
        fit = best_fit(atoms, yes, no, exact=self._rehearsed)
        if rule := self._explanation(step, atoms, fit, yes, no):
            step.when = t.all_of(*given, self._adopt(step, rule))
            return True
        usual = yes.bit_count() >= NEARLY_ALWAYS * (yes | no).bit_count()
        if not always and (not usual or self._has_rival(step)):
            return self._ask(step, given, atoms, (yes, no), fit, least_share)
        if not always and fit and fit.is_suspect:
            step.asks_whether = True
            given.append(t.Or(of=(self._adopt(step, fit), _question(step))))
        else:
            step.tallies["always"] = Tally(yes.bit_count(), self._ids(no))
        step.when = t.all_of(*given)
        return True

    def _ask(
        self,
        step: Step,
        given: list[t.Condition],
        atoms: list[Atom],
        runs: tuple[int, int],
        fit: Fit | None,
        least_share: float,
    ) -> bool:
        """Ask whether to make the step, wherever the logs do not rule it out; unless it is rare."""
        yes, no = runs
        limit = best_fit(atoms, yes, no, most_atoms=2, rivals=False, necessary=True)
        rare = yes.bit_count() < RARE * (yes | no).bit_count()
        if limit and limit.saved <= 0 and not (rare and (limit.is_suspect or not least_share)):
            limit = None
        within = no & ~limit.right if limit else no
        share = (
            yes.bit_count() / (yes | within).bit_count() if limit and not step.first else step.share
        )
        if share < least_share and not self._has_rival(step):
            if fit and not step.first and self._explains(fit, yes & ~fit.missed, no):
                step.when = t.all_of(*given, self._adopt(step, fit))  # it explains some of its runs
            return step.when is not None
        step.when = t.all_of(*given, limit and self._adopt(step, limit), _question(step))
        step.asks_whether = True
        step.tallies["when"] = Tally(yes.bit_count(), self._ids(within))
        return True

    def _explains(self, fit: Fit | None, yes: int, no: int) -> bool:
        if fit and self._rehearsed and fit.is_suspect:
            return True  # a write that was needed had a reason; the question is only which
        if not fit or not fit.convinces or 3 * (fit.right & yes).bit_count() < yes.bit_count():
            return False
        undone = not self._undone.isdisjoint(fit.atoms)
        rarer = min(yes.bit_count(), no.bit_count())
        slips = round((UNDONE_SLIPS if undone else SLIPS) * rarer)
        return (fit.wrong & (yes | no)).bit_count() <= slips

    def _explanation(
        self, step: Step, atoms: list[Atom], fit: Fit | None, yes: int, no: int
    ) -> Fit | None:
        """`fit`, or else a rule that is let off the runs which prove least.

        Those are the runs whose call had no proper input, and the runs that an ending cut short:
        first where the step may have been needless in them, and then where it may have been due.
        """
        if self._explains(fit, yes, no):
            return fit
        steps, histories = self._facts.steps, self._facts.histories
        ended = mask_of(any(steps[name].ends for name in history.at) for history in histories)
        proper = yes & mask_of(step.loop or h.planned(step) is not None for h in histories)
        for fairer in dict.fromkeys([(proper & ~ended, no), (proper, no & ~ended)]):
            fit = best_fit(atoms, *fairer) if fairer != (yes, no) else None
            if self._explains(fit, *fairer):
                return fit
        return None

    def _context(self, step: Step) -> list[t.Condition]:
        """A step cannot run without the steps that feed it, nor a repeat without the first."""
        plain = [
            s for s in step.inputs.values() if not any(isinstance(n, t.Switch) for n in t.walk(s))
        ]
        feeding = t.steps_read(*plain, step.loop.over if step.loop else None)
        feeding += [step.first.name] if step.first else []
        steps = (self._facts.steps[name] for name in dict.fromkeys(feeding))
        return self._borne_out(step, (t.Ran(action=s.name) for s in steps if not s.loop))

    def _at_hand(self, step: Step) -> list[t.Condition]:
        """What some runs lacked of a read's inputs."""
        nodes = [node for source in step.inputs.values() for node in t.walk(source)]
        stated = (n for n in nodes if isinstance(n, t.Slot) and n.contexts and n.default is None)
        matched = (has_match(node) for node in nodes if isinstance(node, t.Pick))
        return self._borne_out(step, (*(t.Given(of=slot) for slot in stated), *matched))

    def _borne_out(self, step: Step, conditions: Iterable[t.Condition]) -> list[t.Condition]:
        """Those that fail in some runs without the step, and in none with it."""
        histories = self._facts.histories if step.share < 1 else ()
        return [
            condition
            for condition in conditions
            if {step.name in h.at for h in histories if _fails(condition, h)} == {False}
        ]

    def _evidence(self, step: Step, given: list[t.Condition]) -> tuple[int, int]:
        """The runs that made the step, and those that could have and did not."""
        steps, histories = self._facts.steps, self._facts.histories
        endings = [name for name in self._order[: self._order.index(step.name)] if steps[name].ends]

        def could(history: History) -> bool:
            if any(name in history.at for name in endings):
                return False
            walks = step.loop and not isinstance(step.loop.over, t.Slot)
            if walks and not history.elements.get(step.name):
                return False
            return all(read(condition, history.known) is not False for condition in given)

        yes = mask_of(step.name in history.at for history in histories)
        no = mask_of(map(could, histories)) & ~yes
        # A write that a run made twice, as few do, may have been made and then taken back.
        again = [s.name for s in steps.values() if s.first is step and 2 * s.share < step.share]
        twice = mask_of(any(name in history.at for name in again) for history in histories)
        return yes & ~twice if no and not step.reads and yes & ~twice else yes, no

    def _has_rival(self, step: Step) -> bool:
        """Whether another write stands in for this one, so that the two are a choice."""
        histories = self._facts.histories
        own = mask_of(step.name in history.at for history in histories)
        writes = (other for other in self._facts.steps.values() if not other.reads)
        return any(
            theirs
            and not own & theirs
            and (own | theirs).bit_count() >= NEARLY_ALWAYS * len(histories)
            for theirs in (mask_of(w.name in history.at for history in histories) for w in writes)
        )

    def _readable(self, step: Step) -> list[str]:
        """The earlier steps, and any read that waits for no later write."""
        steps, at = self._facts.steps, self._order.index(step.name)
        later = {name for name in self._order[at:] if steps[name].decides}
        reads = (n for n in self._order[at:] if n not in later and not later & ancestors(n, steps))
        return [*reads, *self._order[:at]]

    def _atoms(self, step: Step, readable: list[str], yes: int) -> list[Atom]:
        """Each column has a second half: its values, in the runs with the step, after the step."""
        self._timings.clear()
        self._undone.clear()
        columns = [
            column
            for source, bits in self._facts.of_run(readable)
            for column in self._timed(step, source, bits)
        ]
        atoms, size = [], len(self._facts.histories)
        about = " ".join([step.tool, *map(str, step.role.values())])
        for atom in atoms_of(columns, self._facts.redact, about):
            timing = next((self._timings[c] for c in atom.columns if c in self._timings), None)
            ended, lasted = ((mask >> size) & atom.true & yes for mask in (atom.false, atom.true))
            if timing and not timing.stale and ended.bit_count() > 3 * lasted.bit_count():
                changers = timing.course.changers
                bonus = OWN_DOING_BITS * (step.name in changers) / len(changers)
                atom = replace(atom, bits=atom.bits - UNDONE_BITS - bonus)
                self._undone.add(atom)
            atoms.append(atom)
        return atoms

    def _timed(self, step: Step, source: Any, bits: float) -> Iterator[Column]:
        histories, freshness = self._facts.histories, self._freshness
        if (key := source.model_dump_json()) not in self._columns:
            self._columns[key] = self._facts.column(source, self._facts.rows, bits)
        steady = self._columns[key]
        moments = {
            history: history.at[step.name][0] for history in histories if step.name in history.at
        }
        if step.reads or not (course := freshness.course(source)):
            read_by = t.steps_read(source)
            values = [
                value
                if value is ABSENT or _looked(history, read_by, moments.get(history))
                else UNKNOWN
                for history, value in zip(histories, steady.values, strict=True)
            ]
            yield replace(steady, values=values * 2)
            return

        earlier = course.changers.intersection(self._order[: self._order.index(step.name)])
        for after in dict.fromkeys([earlier, frozenset[str]()]):
            seen, later = {}, []
            for history in histories:
                seen[history], last = self._around(course, history, after, moments.get(history))
                later.append(last.result)
            now = [
                ABSENT if first is ABSENT and seen[history] is NOT_SEEN else seen[history].result
                for history, first in zip(histories, steady.values, strict=True)
            ]
            # A fact that many writes change is a symptom, and seldom the reason for one of them.
            symptom = SYMPTOM_BITS * math.log2(len(course.changers))
            stale = STALE_BITS * (after != earlier)
            column = replace(steady, values=now + later, bits=bits + stale + symptom)
            if after:
                column.source = renamed(source, course.probe.name, _draft(course.probe))
            positions = {h: s.position for h, s in seen.items() if s is not NOT_SEEN}
            self._timings[column] = _Timing(course, after, after != earlier, positions)
            yield column

    def _around(
        self, course: Course, history: History, after: frozenset[str], moment: int | None
    ) -> tuple[Sighting, Sighting]:
        """A fact where the step stood or would have, and at the last look after the step."""
        if moment is None:
            return self._freshness.after(course, history, after), NOT_SEEN
        seen = self._freshness.at(course, history, moment)
        if not after and (seen := self._freshness.after(course, history, ())).position > moment:
            seen = NOT_SEEN
        later = [sighting for sighting in course.sightings[history] if sighting.position > moment]
        return seen, later[-1] if later else NOT_SEEN

    def _adopt(self, step: Step, fit: Fit) -> t.Condition:
        """The fit's condition, with a fresh read wherever it needs one."""
        steps, condition = self._facts.steps, fit.condition
        step.tallies["when"] = Tally(fit.right.bit_count(), self._ids(fit.wrong))
        timings = [
            self._timings[c] for atom in fit.heard for c in atom.columns if c in self._timings
        ]
        for timing in timings:
            reader = probe = timing.course.probe
            after = timing.after
            if after:
                alike = [other for other in timings if other.course.probe is probe]
                after = after.union(*(other.after for other in alike))
                label = f"before {step.name}"
                reader = self._freshness.reread(probe, sorted(after), label, timing.positions)
                condition = renamed(condition, _draft(probe), reader.name)
            for name in sorted(timing.course.changers - after - {step.name}):
                wait_for(steps[name], reader.name, steps)
        return condition

    def _ids(self, runs: int) -> tuple[str, ...]:
        return tuple(self._facts.histories[at].id for at in members(runs))


def _distinct_cases(facts: Facts) -> int:
    """The runs, less those whose writes name the very ids that an earlier run's did."""
    seen, flags = set(), []
    for history in facts.histories:
        own = (
            history.calls[at] for n in history.at if facts.steps[n].decides for at in history.at[n]
        )
        writes = [[call.action, dict(call.params or {})] for call in own]
        case = frozenset(map(identity, writes))
        flags.append(case not in seen or not any(is_code(part) for _, part in parts_of(writes)))
        seen.add(case)
    return mask_of(flags)


def _fails(condition: t.Condition, history: History) -> bool:
    if isinstance(condition, t.Given):  # a history holds the slots that had to be asked, too
        return value_in(history.request or "", condition.of) is None
    return read(condition, history.known) is False


def _looked(history: History, steps: list[str], moment: int | None) -> bool:
    """Whether the run had seen the results of `steps` by the call at `moment`."""
    firsts = (seen[0].position for name in steps if (seen := history.sightings[name]))
    return moment is None or all(position < moment for position in firsts)


def _draft(probe: Step) -> str:
    return f"{probe.name} (again)"


def _question(step: Step) -> t.Condition:
    yes_or_no = t.Choice(among=t.Constant(value=[True, False]), question=f"Should {step.name} run?")
    slot = t.Slot(name=f"run_{step.name}", type="json", ask=yes_or_no)
    return t.Equal(left=slot, right=t.Constant(value=True))
