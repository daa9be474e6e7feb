"""A plan's rules one by one, each with the logged runs for and against it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bpop.plan import terms as t
from bpop.plan.model import Plan
from bpop.plan.phrases import describe, phrase, rule_phrases, slot_phrase

GOAL = "the goal"
_PARTS = (
    "when",
    "requires",
    "for_each",
    "pages",
    "not_found",
    "exit_codes",
    "until",
    "expect",
    "ends",
)
_DECIDING = t.Pick | t.Switch | t.Apply | t.First | t.Agreed


class Entry(NamedTuple):
    step: str
    part: str  # of the step's rule, or else a parameter
    words: str
    caution: list[str]  # what else must say the same, or the run hands back
    agree: int | None = None  # runs; None for a rule that was not learned
    against: int | None = None
    examples: tuple[str, ...] = ()  # of the latter, by id


@dataclass(frozen=True)
class Rulebook:
    entries: list[Entry] = field(default_factory=list)
    picks: dict[str, str] = field(default_factory=dict)  # short names for those that recur
    slots: dict[str, str] = field(default_factory=dict)  # where each comes from

    def shortened(self, words: str) -> str:
        for name, pick in reversed(self.picks.items()):
            words = words.replace(pick, name)
        return words


def rulebook_of(plan: Plan) -> Rulebook:
    nodes = (node for term in plan.terms() for node in t.walk(term) if isinstance(node, t.Pick))
    picks = [describe(without_rivals(node.model_copy(update={"make": t.Item()}))) for node in nodes]
    recurring = sorted({pick for pick in picks if picks.count(pick) > 1}, key=lambda p: (len(p), p))
    book = Rulebook(picks={f"pick{number}": pick for number, pick in enumerate(recurring, 1)})
    support = plan.diagnostics.get("support") or {}
    for step, part, term, words in _parts(plan):
        tally = support.get("" if step == GOAL else step, {}).get(part, {})
        rivals = (
            own
            for node in t.walk(term)
            if isinstance(node, t.Agree | t.Agreed)
            for own in node.of[1:]
        )
        caution = list(dict.fromkeys(book.shortened(_words(without_rivals(own))) for own in rivals))
        counts = tally.get("for"), tally.get("against"), tuple(tally.get("examples", ()))
        book.entries.append(Entry(step, part, book.shortened(words), caution, *counts))
    book.slots.update(
        {name: book.shortened(slot_phrase(slot)) for name, slot in plan.slots.items()}
    )
    return book


def _parts(plan: Plan) -> Iterator[tuple[str, str, t.Term, str]]:
    for action in plan.actions:
        for part in _PARTS:
            if value := getattr(plan.rule(action), part):
                rule = t.Rule(**{part: value})
                yield action, part, rule, rule_phrases(without_rivals(rule))[0]
        for name, source in plan.inputs.get(action, {}).items():
            nodes = list(t.walk(source))
            decided = any(isinstance(n, _DECIDING) or getattr(n, "where", 0) for n in nodes)
            if decided and not isinstance(source, t.Slot):
                yield action, name, source, f"{name} = {describe(without_rivals(source))}"
    goals = plan.goal.of if isinstance(plan.goal, t.And) else (plan.goal,)
    for number, goal in enumerate(filter(None, goals)):
        yield GOAL, str(number), goal, phrase(without_rivals(goal))


def _words(term: Any) -> str:
    return phrase(term) if t.is_condition(term) else describe(term)


def without_rivals(term: t.AnyTerm) -> t.AnyTerm:
    def first(node: Any) -> Any:
        return node.of[0] if isinstance(node, t.Agree | t.Agreed) else node

    return t.transform(term, first)
