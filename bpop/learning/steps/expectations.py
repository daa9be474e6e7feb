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
from bpop.plan.functions import is_whole
from bpop.plan.values import identity, is_code, loose, name_of, parts_of
from bpop.privacy.sensitive import is_status, personal_kind, words_of

LONGEST = 300  # characters of a result that is expected whole
MAX_CODES = 4  # exit or status codes, that one step may give in the ordinary course

_VERDICT = re.compile(
    r"(^| )(ok|success|successful|succeeded|pass|passed|failed|valid|approved|eligible|allowed"
    r"|ready|healthy|verified|accepted|done|complete|completed|exit code|returncode)$"
)
_CODE = re.compile(r"^(rc|errno|code)$|(status|exit|return|result|error|http) ?code$")
_WORDS = re.compile(r"[^\W\d]{2,20}([ -][^\W\d]{1,20}){0,2}\.?")


def expect(step: Step, facts: Facts, *, feeds: bool, surveyed: bool) -> None:
    """A read that feeds nothing was a check. A walk that feeds a write meets all sorts.

    Where all was `surveyed`, a field of any other step counts only if it is named like a verdict.
    """
    rows = [row for row in step.seen if facts.cases[row].solved]
    if step.loop:
        results = [
            r for row in rows for r in facts.known[row].results[step.name] if r is not UNRECORDED
        ]
    else:
        results = [result for row in rows for _, result in step.seen[row]]
    if step.reads and feeds and not step.ways.pages and _were_whole(results):
        step.expect = t.applying("is_whole", t.Reply())
    if (
        len(rows) >= 2
        and results
        and not (step.loop and step.reads and (feeds or not step.vouches))
    ):
        check = step.reads and not feeds and step.vouches
        often = len(rows) >= min(MANY, sum(case.solved for case in facts.cases)) and not surveyed
        varied = len(set(map(identity, results))) >= MANY and step.reads and not surveyed
        parts = list(_conditions(step, results, facts, often or check, varied, check))
        if (
            step.reads
            and not feeds
            and not parts
            and _is_as_ever(results, facts, bool(step.ways.not_found))
        ):
            parts = [t.Equal(left=t.Reply(), right=t.Constant(value=results[0]))]
        step.expect = t.all_of(step.expect, *parts)
    step.tallies |= {"expect": Tally(len(rows))} if step.expect else {}


def expect_of(step: Step, results: Sequence[Any], facts: Facts) -> None:
    """Of a step in a loop's body, which was made to see that all is well before the next."""
    if len(results) > 1:
        step.expect = t.all_of(*_conditions(step, results, facts, True, False, step.reads))
        step.tallies |= {"expect": Tally(len(step.calls))} if step.expect else {}


def _conditions(
    step: Step, results: Sequence[Any], facts: Facts, often: bool, varied: bool, check: bool
) -> Iterator[t.Condition]:
    ends = t.Rule(until=step.until, pages=step.ways.pages)
    polled = [node for node in t.walk(ends) if isinstance(node, t.Reply)]
    for path, values in fields_of(results).items():
        first = {name_of(path): values[0]}
        if t.Reply(path=path) in polled or ABSENT in values or facts.corpus.redact(first) != first:
            continue
        if path and (check or (varied and len(path) == 1)) and all(v in (None, []) for v in values):
            yield t.Empty(of=t.Reply(path=path))
        else:
            yield from _watched(t.Reply(path=path), values, often, varied)


def _were_whole(results: Sequence[Any]) -> bool:
    """Whether they hold a list beside other fields, and none of those ever told of more."""
    inner = (part for result in results for path, part in parts_of(result, lists="whole") if path)
    return any(isinstance(part, list) for part in inner) and all(map(is_whole, results))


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
    coded = is_status(name) or _CODE.search(words_of(name))
    if coded and len(counts) <= MAX_CODES and all(re.fullmatch(r"\d{1,3}", str(v)) for v in values):
        yield t.Among(of=source, values=tuple(sorted(counts, key=str)))
    elif isinstance(first, bool) or (type(first) is int and telling):
        if steady and (telling or often) and len(source.path) <= 2:
            yield t.Equal(left=source, right=t.Constant(value=first))
    elif all(isinstance(value, str) and _WORDS.fullmatch(value) for value in values):
        place = words_of(name) == "state" and len(first) == 2 and first != "OK"
        closed = steady or (len(values) >= MANY and len(counts) <= 5 and min(counts.values()) > 1)
        plain = steady and varied and len(source.path) == 1 and first.islower()
        if plain or (closed and (telling or not source.path) and not place):
            yield t.Among(of=source, values=tuple(sorted(counts)))


def _is_as_ever(results: Sequence[Any], facts: Facts, said_so: bool) -> bool:
    """A read that feeds nothing and always said the same was the agent's check that all is well."""
    usual = results[0]
    plain = isinstance(usual, str) and len(usual) <= LONGEST and facts.corpus.redact(usual) == usual
    public = plain and not personal_kind("", usual) and not any(map(is_code, usual.split()))
    return len(set(map(identity, results))) == 1 and (
        public or usual in ([], {}) or (usual is None and said_so)
    )
