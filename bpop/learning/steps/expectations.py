"""What did a step's result always say? A run hands back where it says something else."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from bpop.learning.search.columns import ABSENT, fields_of, is_seen
from bpop.learning.search.score import MANY
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, Tally
from bpop.plan import terms as t
from bpop.plan.evaluate import UNRECORDED
from bpop.plan.values import identity, is_code, loose, name_of
from bpop.privacy.sensitive import is_status, personal_kind, words_of

LONGEST = 300  # characters of a result that is expected whole

_VERDICT = re.compile(
    r"(^| )(ok|success|successful|succeeded|pass|passed|failed|valid|approved|eligible|allowed"
    r"|ready|healthy|verified|accepted|done|complete|completed|exit code|returncode)$"
)
_MORE = re.compile(r"(^| )(has more|truncated|next|next (page|cursor|token|marker)( token)?)$")
_WORDS = re.compile(r"[^\W\d]{2,20}([ -][^\W\d]{1,20}){0,2}\.?")


def expect(step: Step, facts: Facts, *, feeds: bool, named_only: bool) -> None:
    """A walk over a list meets all sorts, so nothing is expected of it."""
    rows = [row for row in step.seen if facts.cases[row].solved]
    if step.loop:
        results = [
            r for row in rows for r in facts.known[row].results[step.name] if r is not UNRECORDED
        ]
    else:
        results = [result for row in rows for _, result in step.seen[row]]
    if (step.loop and step.reads) or len(rows) < 2 or not results:
        return
    polled = (
        [node for node in t.walk(step.until) if isinstance(node, t.Reply)] if step.until else []
    )
    often = len(rows) >= min(MANY, sum(case.solved for case in facts.cases)) and not named_only
    varied = len(set(map(identity, results))) >= MANY and step.reads and not named_only
    parts = [
        condition
        for path, values in fields_of(results).items()
        if (source := t.Reply(path=path)) not in polled and ABSENT not in values
        if facts.corpus.redact({name_of(path): values[0]}) == {name_of(path): values[0]}
        for condition in _watched(source, values, often, varied)
    ]
    if step.reads and not feeds and not parts and _is_as_ever(results, facts):
        parts = [t.Equal(left=t.Reply(), right=t.Constant(value=results[0]))]
    step.expect = t.all_of(*parts)
    step.tallies |= {"expect": Tally(len(rows))} if parts else {}


def expect_stated(name: str, steps: Sequence[Step], facts: Facts) -> None:
    """A stated value that a result always repeated, such as a customer's name, must match."""
    slot = facts.stated.slots[name]
    solved = [row for row, case in enumerate(facts.cases) if case.solved]
    by_name = {step.name: step for step in steps}
    for column in facts.scope.columns:
        pairs = [(column.values[row], facts.known[row].slots.get(name)) for row in solved]
        repeats = all(is_seen(value) and loose(value) == loose(stated) for value, stated in pairs)
        if repeats and isinstance(term := column.term, t.Output) and term.action in by_name:
            step, test = (
                by_name[term.action],
                t.applying("same_text", t.Reply(path=term.path), slot),
            )
            step.expect = t.all_of(step.expect, test)
            return


def _watched(
    source: t.Reply, values: Sequence[Any], often: bool, varied: bool
) -> Iterator[t.Condition]:
    name, first = name_of(source.path), values[0]
    counts = Counter(map(identity, values))
    steady, telling = len(counts) == 1, is_status(name) or bool(_VERDICT.search(words_of(name)))
    if _MORE.search(words_of(name)) and all(value in (None, "") for value in values):
        yield t.Empty(of=source)  # the logs never had a second page
    elif isinstance(first, bool) or (type(first) is int and telling):
        if steady and (telling or often) and len(source.path) <= 2:
            yield t.Equal(left=source, right=t.Constant(value=first))
    elif all(isinstance(value, str) and _WORDS.fullmatch(value) for value in values):
        place = words_of(name) == "state" and len(first) == 2 and first != "OK"
        closed = steady or (len(values) >= MANY and len(counts) <= 5 and min(counts.values()) > 1)
        plain = steady and varied and len(source.path) == 1 and first.islower()
        if plain or (closed and (telling or not source.path) and not place):
            yield t.Among(of=source, values=tuple(sorted(counts)))
    elif steady and varied and len(source.path) == 1 and first in (None, []):
        yield t.Empty(of=source)


def _is_as_ever(results: Sequence[Any], facts: Facts) -> bool:
    """A read that feeds nothing and always said the same was the agent's check that all is well."""
    usual = results[0]
    plain = isinstance(usual, str) and len(usual) <= LONGEST and facts.corpus.redact(usual) == usual
    public = plain and not personal_kind("", usual) and not any(map(is_code, usual.split()))
    return len(set(map(identity, results))) == 1 and (public or usual in ([], {}))
