"""Where does each argument come from?

Candidates are proposed from where the value stood, and each is judged by evaluating it in every
run, as the engine would. A value that had a source is never frozen, even if it never varied.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, cast

from bpop.dataflow.learner import MAX_RUNS, InputLearner
from bpop.dataflow.origins import CONSISTENT, Sample, is_identifier, is_telling
from bpop.plan import terms as t
from bpop.plan.values import identity
from bpop.privacy.sensitive import personal_kind
from bpop.structure.alternatives import by_rule, first_that_ran
from bpop.structure.atoms import is_status
from bpop.structure.facts import Facts, with_make
from bpop.structure.history import History, Place, Step, Tally, name_of
from bpop.structure.lists import Listing, Takings, listings_at
from bpop.structure.samples import Scene, by_run, elements_in, history_of, judge, rows_of
from bpop.structure.slots import Slots
from bpop.structure.wording import embedded, templated

SLIPS = 0.05  # of the runs, in which a rule of our own finding may give another value
MISSES = 0.25  # of the runs, in which a pick may find nothing: such a run hands back
MAX_PLACES = 6


class Binder(InputLearner):
    def __init__(self, facts: Facts, steps: dict[str, Step]) -> None:
        super().__init__(facts.redact, facts.redact.marks)
        self.facts, self.slots, self._steps = facts, Slots(facts), steps
        self._scenes: dict[History, Scene] = {}
        self._asks = any(history.request for history in facts.histories)

    def samples(self, step: Step) -> list[Sample]:
        """The parameters of each of the step's calls."""
        runs = [history for history in self.facts.histories if step.name in history.at]
        calls = [
            (history, history.calls[at].params)
            for history in runs[:MAX_RUNS]
            for at in history.at[step.name][: None if step.varying else 1]
        ]
        if not any(params for _, params in calls):
            return []
        return [Sample(self._scene(h), dict(params)) for h, params in calls if params is not None]

    def found(self, samples: Sequence[Sample], action: str, name: str) -> t.Source | None:
        step = self._steps[action]
        if name in step.role:
            return t.Constant(value=step.role[name])
        if source := self.of_element(samples, step, name):
            return source
        values = by_run(samples)
        if values and (slot := self.slots.agreeing(name, values, shown=True)):
            return slot
        if values and not self._hidden(name, samples) and self._is_stated(values):
            return self._by_predicate(samples, step, name) or self._slot(samples, step, name)
        places = self._places(samples, step)
        return (
            self._fixed(samples, step, name, places)
            or self._by_predicate(samples, step, name)
            or self._lesser_pick(samples, step, name)
            or self._sublist(samples, step, name)
        )

    def unfound(self, samples: Sequence[Sample], action: str, name: str) -> t.Source:
        step, values = self._steps[action], [sample.value for sample in samples]
        if self._hidden(name, samples):
            return self._slot(samples, step, name)
        if any(personal_kind(name, v) for v in values) or self.choice(samples, step, name).among:
            return self._slot(samples, step, name)
        if len(set(map(identity, values))) > 1:
            return (
                self.template(samples, step, name)
                or by_rule(rows_of(samples), values, step, self.facts)
                or self._slot(samples, step, name)
            )
        if self.slots.contexts(by_run(samples)):  # some requests state it, so others could differ
            return self._slot(samples, step, name, default=values[0])
        return t.Constant(value=values[0])

    def vetted(self, source: t.Source, samples: Sequence[Sample]) -> t.Source | None:
        """A part read at a position in a list must be the only one there."""

        def unplace(node: Any) -> Any:
            positions = [isinstance(key, int) for key in getattr(node, "path", ())]
            if not isinstance(node, t.Output) or not any(positions):
                return node
            at = len(positions) - 1 - positions[::-1].index(True)
            over = unplace(t.Output(action=node.action, path=node.path[:at]))
            return t.Pick(over=over, make=t.Item(path=node.path[at + 1 :]))

        if not {*t.steps_read(source)} <= self.facts.steps.keys():
            return None
        if not isinstance(source, t.Join | t.Each):
            return source
        sound = t.transform(source, unplace)
        return sound if judge(sound, samples).passes(len(samples), 1 - CONSISTENT) else None

    def of_element(self, samples: Sequence[Sample], step: Step, name: str) -> t.Source | None:
        if not step.loop or samples[0].item is None:
            return None
        values = [sample.value for sample in samples]
        for part in self.facts.of_elements(step.loop.over):
            field = name_of(getattr(part, "path", ()))
            telling = name == field or name in step.varying or _tells(values, name, field)
            if telling and self._accepts(part, samples, step, name, 1 - CONSISTENT):
                return part
        return None

    def choice(self, samples: Sequence[Sample], step: Step, name: str) -> t.Choice:
        """What an answer for this parameter may be."""
        many = all(isinstance(sample.value, list) for sample in samples)
        parts = elements_in(samples) if many else samples
        listing = next(self.listings(parts, step, name), None)
        if listing:
            *_, widest = self.listings(parts, step, name, most=1)
            return t.Choice(among=widest.keys, many=many)
        values = Counter(sample.value for sample in parts if isinstance(sample.value, str))
        textual = values.total() == len(parts) > 0
        usual = textual and len(values) <= 5 < values.total() and min(values.values()) > 1
        shown = usual and not personal_kind(name, list(values))
        question = "Usually one of: " + "; ".join(values) if shown else ""
        return t.Choice(many=many, text=textual, question=question)

    def listings(
        self, samples: Sequence[Sample], step: Step, name: str, most: int = 3
    ) -> Iterator[Listing]:
        """The lists that held most of these values."""
        values = [sample.value for sample in samples]
        places = [(p, n) for p, n in self._places(samples, step).most_common() if None in p.path]
        for place, held in places[:most]:
            field = name_of(place.path)
            if 2 * held >= len(samples) and _tells(values, name, field):
                yield from listings_at(place, self.facts)

    def _fixed(
        self, samples: Sequence[Sample], step: Step, name: str, places: Counter[Place]
    ) -> t.Source | None:
        values = [sample.value for sample in samples]
        constant = len(set(map(identity, values))) == 1
        fixed = [place for place, _ in places.most_common() if None not in place.path]
        fixed.sort(key=lambda place: (-places[place], name_of(place.path) != name))
        outputs = [t.Output(action=p.step, path=cast(t.Steps, p.path)) for p in fixed[:MAX_PLACES]]
        telling = [o for o in outputs if _tells(values, name, name_of(o.path))]
        if either := first_that_ran(telling, rows_of(samples), values, self.facts):
            return either
        for output in outputs:
            field = name_of(output.path)
            namesake = field == name and not is_status(name) and not isinstance(values[0], bool)
            known = personal_kind(name, values[0]) or is_identifier(name, values[0])
            bound = (
                output in telling
                or (namesake if len(samples) > 1 else False)
                or (constant and known and len(str(values[0])) > 3)
            )
            if bound and self._accepts(output, samples, step, name, 1 - CONSISTENT):
                return _unless_tied(output, outputs, samples, name)
            word = constant and isinstance(values[0], str) and len(values[0]) > 2
            if word and judge(output, samples).right == len(samples) > 1:
                # It may be a copy or a coincidence, so it stands only as long as both agree.
                usual = t.Constant(value=values[0])
                return t.Switch(cases=(t.Case(when=t.Equal(left=output, right=usual), then=usual),))
        return None

    def _by_predicate(self, samples: Sequence[Sample], step: Step, name: str) -> t.Source | None:
        for listing in self.listings(samples, step, name):
            for pick in (pick for pick in self.facts.picks if pick.over == listing.over):
                known = with_make(pick, listing.key)
                if self._accepts(known, samples, step, name, 3 * SLIPS):
                    return known
            takings = self._takings(listing, samples, step)
            if takings.is_source and (fit := takings.predicate(MISSES)):
                pick = takings.pick(fit.condition)
                if self._accepts(pick, samples, step, name, SLIPS):
                    return pick
        return None

    def _lesser_pick(self, samples: Sequence[Sample], step: Step, name: str) -> t.Source | None:
        for listing in self.listings(samples, step, name):
            takings = self._takings(listing, samples, step)
            for source in takings.lesser_picks() if takings.is_source else ():
                if self._accepts(source, samples, step, name, 0):
                    return source
        return None

    def _sublist(self, samples: Sequence[Sample], step: Step, name: str) -> t.Source | None:
        """A list of ids, from some elements of another."""
        parts = elements_in(samples) if all(isinstance(s.value, list) for s in samples) else []
        if not parts or any(isinstance(part.value, dict | list) for part in parts):
            return None
        listings = list(self.listings(parts, step, name))
        for listing in listings:
            takings = self._takings(listing, parts, step)
            fit = takings.predicate() if takings.is_source else None
            if fit or (takings.is_source and not takings.no):
                where = t.all_of(listing.where, fit.condition if fit else None)
                each = t.Each(over=listing.over, make=listing.key, where=where)
                if self._accepts(each, samples, step, name, SLIPS):
                    return each
        if len(parts) == len(samples) and (pick := self._lesser_pick(parts, step, name)):
            return t.Array(items=(pick,))
        return self._slot(samples, step, name) if listings else None

    def _slot(
        self, samples: Sequence[Sample], step: Step, name: str, default: Any = None
    ) -> t.Slot:
        values = {history_of(sample): sample.value for sample in samples}
        if slot := self.slots.agreeing(name, values, shown=False):
            return slot
        if self._hidden(name, samples):
            return self.slots.new(step.name, name, values, secret=True)
        choice, contexts = self.choice(samples, step, name), self.slots.contexts(values)
        if contexts and self._is_stated(values):
            choice = choice.model_copy(update={"among": None})
        asked = self._asks or choice.among or step.share < CONSISTENT
        parts = {"contexts": contexts, "default": default, "ask": choice if asked else None}
        slot = self.slots.new(step.name, name, values, **parts)
        if choice.among:
            self._picked[slot.name] = f"{step.name}.{name} from {t.steps_read(choice)[0]}"
        return slot

    def template(self, samples: Sequence[Sample], step: Step, name: str) -> t.Join | None:
        """Text that is built around other values, or around a word of the request."""
        texts, rows = [sample.value for sample in samples], rows_of(samples)
        if not all(isinstance(text, str) for text in texts):
            return None

        def built() -> t.Join | None:
            parts = [p for p, _ in self.facts.of_run() if isinstance(p, t.Slot | t.Output | t.Pick)]
            looping = step.loop and samples[0].item is not None
            own = self.facts.of_elements(step.loop.over) if step.loop and looping else []
            return templated(texts, rows, [*own, *parts])

        if join := built():
            return join
        words = embedded([(row.history, text) for row, text in zip(rows, texts, strict=True)])
        if not words or not self._is_stated(words):
            return None
        contexts = self.slots.contexts(words)
        lead = re.findall(r"[a-z]{3,}", " ".join(context.after for context in contexts[:1]))
        label = lead[-1] if lead else f"{name}_subject"
        self.slots.new(step.name, label, words, contexts=contexts, ask=t.Choice(text=True))
        return built()

    def _is_stated(self, values: dict[History, Any]) -> bool:
        """Whether nearly every request states its run's value."""
        return self.slots.coverage(values) >= CONSISTENT

    def _hidden(self, name: str, samples: Sequence[Sample]) -> bool:
        return any(self._is_secret(name, sample.value) for sample in samples)

    def _accepts(
        self, source: t.Source, samples: Sequence[Sample], step: Step, name: str, slips: float
    ) -> bool:
        verdict = judge(source, samples)
        accepted = verdict.passes(len(samples), slips)
        if accepted and (verdict.wrong or isinstance(source, t.Pick | t.Each)):
            runs = len(set(map(history_of, samples)))
            against = tuple(dict.fromkeys(verdict.wrong))
            step.tallies[name] = Tally(min(verdict.right, runs - len(against)), against)
        return accepted

    def _takings(self, listing: Listing, samples: Sequence[Sample], step: Step) -> Takings:
        taken: dict[History, list[Any]] = {}
        for sample in samples:
            taken.setdefault(history_of(sample), []).append(sample.value)
        return Takings(listing, taken, self.facts, step.tool)

    def _places(self, samples: Sequence[Sample], step: Step) -> Counter[Place]:
        return Counter(
            place
            for history, sample in zip(map(history_of, samples), samples, strict=True)
            for place in history.places(sample.value, history.at[step.name][-1], self.facts.steps)
        )

    def _scene(self, history: History) -> Scene:
        if history not in self._scenes:
            self._scenes[history] = Scene(history, self._steps)
        return self._scenes[history]


def _unless_tied(
    output: t.Output, others: Sequence[t.Output], samples: Sequence[Sample], name: str
) -> t.Source:
    """Two fields of one result that were always equal may part, and either may be the one meant."""
    if name_of(output.path) == name or len(samples) < 2:
        return output
    for other in (o for o in others if o.action == output.action and o != output):
        if judge(other, samples).right == len(samples):
            return t.Switch(cases=(t.Case(when=t.Equal(left=output, right=other), then=output),))
    return output


def _tells(values: Sequence[Any], *names: str) -> bool:
    """`is_telling`, for which 2 and 2.0 would be a value that varies."""
    return is_telling(
        [int(v) if isinstance(v, float) and v.is_integer() else v for v in values], *names
    )
