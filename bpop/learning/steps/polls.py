"""Is a repeated call a poll, and what does it wait for?"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from bpop.learning.cases import Look
from bpop.learning.search.atoms import Atoms
from bpop.learning.search.columns import Column, Scope, fields_of
from bpop.learning.search.rules import best_rule
from bpop.learning.search.score import mask_of
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, Tally
from bpop.plan import terms as t
from bpop.plan.values import Path, is_code, loose, name_of, parts_of, same
from bpop.traces.effects import sounds_like_writing
from bpop.traces.model import Call

LEAST_SECONDS, MOST_SECONDS = 300, 86_400  # to wait, which is otherwise five times the longest seen


def until_of(step: Step, facts: Facts) -> tuple[t.Until, Tally] | None:
    """A poll is made again with nothing done to its subject. Its last reply is like no other."""
    cases, reads = facts.cases, facts.corpus.effects.only_reads
    series: dict[tuple[int, object], list[int]] = defaultdict(list)
    for row, own in ((row, own) for row, own in step.calls.items() if cases[row].solved):
        for at in (at for at in own if not isinstance(cases[row].calls[at], Look)):
            series[row, cases[row].keys[at]].append(at)
    repeats = [
        (cases[row].calls, *pair)
        for (row, _), own in series.items()
        for pair in pairwise(_until_the_last(cases[row].calls, own))
    ]
    unprompted = [
        all(reads(c.action) or c.action == step.tool or _are_apart(c, calls[a]) for c in calls[a:b])
        for calls, a, b in repeats
    ]
    if not repeats or 4 * sum(unprompted) < len(repeats):
        return None
    if not step.reads and sounds_like_writing(step.about):
        return None  # it was tried again, as after a 429, and no plan repeats a write by itself
    # A tool that may write must often be repeated, and be seen to change nothing when it is.
    idle = any(same(calls[a].result, calls[b].result) for calls, a, b in repeats)
    if not step.reads and not (
        idle and 2 * sum(len(own) > 1 for own in series.values()) >= len(series)
    ):
        return None
    return until_from([(row, own) for (row, _), own in series.items()], facts)


def wait_after(write: Step, probe: Step, facts: Facts) -> Step | None:
    """A read that was made before `write`, and then again until it showed that `write` was over."""
    series = []
    for row in (row for row in write.calls if row in probe.calls and facts.cases[row].solved):
        case = facts.cases[row]
        own = case.positions[case.keys[probe.calls[row][0]]]
        later = [
            at for at in own if at > write.calls[row][0] and not isinstance(case.calls[at], Look)
        ]
        ends = (
            at
            for at, c in enumerate(case.calls)
            if later and at > later[0] and not facts.corpus.effects.only_reads(c.action)
        )
        end = next(ends, len(case.calls))
        series += [(row, [at for at in later if at < end])] * bool(later)
    if 2 * len(series) <= len(write.calls) or not (poll := until_from(series, facts)):
        return None
    name, when = (
        f"{probe.name} (after {write.name})",
        t.Ran(action=write.name) if write.when else None,
    )
    return replace(
        probe,
        name=name,
        calls=dict(series),
        seen={},
        when=when,
        until=poll[0],
        expect=None,
        after=[write.name],
        tallies={"until": poll[1]},
        is_copy=True,
    )


def until_from(
    series: Sequence[tuple[int, list[int]]], facts: Facts
) -> tuple[t.Until, Tally] | None:
    """What tells the last reply of each series of calls from the others."""
    cases = facts.cases
    series = [(row, _until_the_last(cases[row].calls, own)) for row, own in series]
    polls = [(cases[row], at, at == own[-1]) for row, own in series for at in own]
    last = mask_of(is_last for *_, is_last in polls)
    earlier = ~last & (1 << len(polls)) - 1
    replies = _unwrapped([case.calls[at].result for case, at, _ in polls])
    columns = [Column(t.Reply(path=path), own, name=name_of(path)) for path, own in replies.items()]
    atoms = Atoms(Scope([case for case, *_ in polls], facts.corpus.redact), last, earlier, "")
    fit = best_rule(
        [atom for own in columns for atom in atoms.tests(own)], last, earlier, "necessary", 2
    )
    if not fit or fit.false != earlier or fit.true != last:
        return None
    starts = ([cases[row].calls[at].start or 0 for at in own] for row, own in series)
    seconds = min(
        max(LEAST_SECONDS, round(5 * max(own[-1] - own[0] for own in starts))), MOST_SECONDS
    )
    return t.Until(condition=fit.condition, seconds=seconds), Tally(len({row for row, _ in series}))


def _unwrapped(replies: Sequence[Any]) -> dict[Path, list[Any]]:
    """Their fields, also within a list that always has just one element."""
    fields = fields_of(replies, indexed=True)
    lists = {
        p for p, own in fields.items() if any(isinstance(v, list) and len(v) != 1 for v in own)
    }
    return {p: own for p, own in fields.items() if lists.isdisjoint(p[:n] for n in range(len(p)))}


def _until_the_last(calls: Sequence[Call], positions: list[int]) -> list[int]:
    """An agent may read the final reply once more."""
    last = calls[positions[-1]].result
    changing = (n for n, at in enumerate(positions) if not same(calls[at].result, last))
    return positions[: max(changing, default=-1) + 2]


def _are_apart(write: Call, poll: Call) -> bool:
    """Whether each names what it is about, and the write names nothing that the poll has seen."""
    written, asked = ({*map(loose, (call.params or {}).values())} for call in (write, poll))
    seen = (loose(part) for _, part in parts_of(poll.result) if is_code(part))
    return bool(written and asked) and written.isdisjoint([*asked, *seen])
