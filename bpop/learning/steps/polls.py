"""Is a repeated call a poll, and what does it wait for?"""

from collections import defaultdict
from itertools import pairwise

from bpop.learning.cases import Look
from bpop.learning.search.atoms import Atoms
from bpop.learning.search.columns import Column, Scope, fields_of
from bpop.learning.search.rules import best_rule
from bpop.learning.search.score import mask_of
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step, Tally
from bpop.plan import terms as t
from bpop.plan.values import name_of, same

LEAST_SECONDS, MOST_SECONDS = 300, 86_400  # to wait, which is otherwise five times the longest seen


def until_of(step: Step, facts: Facts) -> tuple[t.Until, Tally] | None:
    """A poll is made again with nothing done in between, and its last reply is like no other."""
    cases, reads = facts.cases, facts.corpus.effects.only_reads
    series: dict[tuple[int, object], list[int]] = defaultdict(list)
    for row, own in ((row, own) for row, own in step.calls.items() if cases[row].solved):
        for at in (at for at in own if not isinstance(cases[row].calls[at], Look)):
            series[row, cases[row].keys[at]].append(at)
    repeats = [
        (cases[row].calls, *pair) for (row, _), own in series.items() for pair in pairwise(own)
    ]
    unprompted = [
        all(reads(c.action) or c.action == step.tool for c in calls[a:b]) for calls, a, b in repeats
    ]
    if not repeats or 4 * sum(unprompted) < len(repeats):
        return None
    # A tool that may write must often be repeated, and be seen to change nothing when it is.
    idle = any(same(calls[a].result, calls[b].result) for calls, a, b in repeats)
    if not step.reads and not (
        idle and 2 * sum(len(own) > 1 for own in series.values()) >= len(series)
    ):
        return None

    polls = [(cases[row], at, at == own[-1]) for (row, _), own in series.items() for at in own]
    last = mask_of(is_last for *_, is_last in polls)
    earlier = ~last & (1 << len(polls)) - 1
    replies = fields_of([case.calls[at].result for case, at, _ in polls])
    columns = [Column(t.Reply(path=path), own, name=name_of(path)) for path, own in replies.items()]
    atoms = Atoms(Scope([case for case, *_ in polls], facts.corpus.redact), last, earlier, "")
    fit = best_rule(
        [atom for own in columns for atom in atoms.tests(own)], last, earlier, "necessary", 2
    )
    if not fit or fit.false != earlier or fit.true != last:
        return None
    starts = ([cases[row].calls[at].start or 0 for at in own] for (row, _), own in series.items())
    seconds = min(
        max(LEAST_SECONDS, round(5 * max(own[-1] - own[0] for own in starts))), MOST_SECONDS
    )
    return t.Until(condition=fit.condition, seconds=seconds), Tally(len(step.calls))
