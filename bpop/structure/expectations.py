"""What did a step's result always say? Only fields that look like a status are watched."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from bpop.plan import terms as t
from bpop.plan.evaluate import UNRECORDED, Focus, Known
from bpop.plan.values import identity
from bpop.privacy.redact import personal_kind, words_of
from bpop.structure.atoms import is_status
from bpop.structure.columns import is_seen, paths_in, read
from bpop.structure.facts import Facts
from bpop.structure.history import Step, Tally, is_code, name_of

MANY = 10  # results, before a field that has no telling name is trusted to be steady
FEW = 3
MAX_VALUES = 5
LONGEST = 300  # characters

_VERDICT = re.compile(
    r"(^| )(ok|success|successful|succeeded|pass|passed|failed|valid|approved|eligible|allowed"
    r"|ready|healthy|verified|accepted|done|complete|completed|exit code|returncode)$"
)
_MORE = re.compile(r"(^| )(has more|truncated|next|next (page|cursor|token|marker)( token)?)$")
_PLAIN_WORD = re.compile(r"(?<= )[a-z]{3,}(?=[ ,:]|\.?$)")
_WORDS = re.compile(r"[^\W\d]{2,20}([ -][^\W\d]{1,20}){0,2}\.?")


def expect(step: Step, facts: Facts, *, named_only: bool = False) -> None:
    """Set `step.expect`. A walk over a list meets all sorts, so nothing is expected of it."""
    if step.loop and step.reads:
        return
    seen = [s.result for history in facts.histories for s in history.sightings[step.name]]
    results = [r for r in (_flat(seen) if step.loop else seen) if r is not UNRECORDED]
    runs = sum(bool(history.sightings[step.name]) for history in facts.histories)
    if runs < 2:
        return
    polled = (
        [node for node in t.walk(step.until) if isinstance(node, t.Reply)] if step.until else []
    )
    varied = len(set(map(identity, results))) >= MANY and step.reads and not named_only
    parts: list[t.Condition] = []
    for path in paths_in(results):
        source = t.Reply(path=path)
        values = [read(source, Known(), Focus(reply=result)) for result in results]
        if source not in polled and all(map(is_seen, values)):
            often = runs >= min(MANY, len(facts.histories)) and not named_only
            parts += [*_watched(source, values, often, facts)] or _steady(
                source, values, varied, facts
            )
    step.expect = t.all_of(*parts)
    if step.expect:
        step.tallies["expect"] = Tally(runs)


def expect_as_ever(step: Step, facts: Facts) -> None:
    """A read that feeds nothing and always said the same was the agent's check that all is well."""
    seen = [
        sighting.result for history in facts.histories for sighting in history.sightings[step.name]
    ]
    if step.expect or step.loop or len(seen) < FEW or len(set(map(identity, seen))) > 1:
        return
    usual = seen[0]
    plain = isinstance(usual, str) and len(usual) <= LONGEST and facts.redact(usual) == usual
    if usual in ([], {}) or (
        plain and not personal_kind("", usual) and not any(map(is_code, usual.split()))
    ):
        step.expect = t.Equal(left=t.Reply(), right=t.Constant(value=usual))
        step.tallies["expect"] = Tally(sum(step.name in history.at for history in facts.histories))


def expect_wording(step: Step, facts: Facts) -> None:
    """A guard looks for a word in this sentence, which proves nothing of another sentence."""
    texts = [s.result for history in facts.histories for s in history.sightings[step.name]]
    if len(texts) < FEW or not all(
        isinstance(text, str) and len(text) <= LONGEST for text in texts
    ):
        return
    words = [set(_PLAIN_WORD.findall(facts.redact(text))) for text in texts]
    shared = sorted(set.intersection(*words), key=lambda word: (-len(word), word))[:FEW]
    found = (t.Contains(whole=t.Reply(), part=t.Constant(value=word)) for word in shared)
    step.expect = t.all_of(step.expect, *found)
    step.tallies |= {"expect": Tally(len(texts))} if shared else {}


def _watched(
    source: t.Reply, values: Sequence[Any], often: bool, facts: Facts
) -> Iterator[t.Condition]:
    name = name_of(source.path)
    counts, first = Counter(map(identity, values)), values[0]
    telling = is_status(name) or bool(_VERDICT.search(words_of(name)))
    if _MORE.search(words_of(name)) and all(value in (None, "") for value in values):
        yield t.Empty(of=source)  # the logs never had a second page
    elif isinstance(first, bool) or (type(first) is int and telling):
        if len(counts) == 1 and (telling or often) and len(source.path) <= 2:
            yield t.Equal(left=source, right=t.Constant(value=first))
    elif (telling or not source.path) and all(_is_word(value, name, facts) for value in values):
        closed = len(values) >= MANY and len(counts) <= MAX_VALUES and min(counts.values()) > 1
        if len(counts) == 1 or closed:
            yield t.Among(of=source, values=tuple(sorted(counts)))


def _steady(
    source: t.Reply, values: Sequence[Any], varied: bool, facts: Facts
) -> list[t.Condition]:
    """A field that was empty, or one word, in many results that otherwise differed."""
    if not varied or len(source.path) != 1 or len(set(map(identity, values))) > 1:
        return []
    if values[0] in (None, []):
        return [t.Empty(of=source)]
    word = _is_word(values[0], name_of(source.path), facts) and values[0].islower()
    return [t.Among(of=source, values=(values[0],))] * word


def _is_word(value: Any, name: str, facts: Facts) -> bool:
    if not isinstance(value, str) or not _WORDS.fullmatch(value):
        return False
    place = words_of(name) == "state" and (len(value) == 2 and value != "OK" and value.isupper())
    return not place and facts.redact(value) == value


def _flat(lists: Sequence[Any]) -> list[Any]:
    return [result for results in lists for result in results]
