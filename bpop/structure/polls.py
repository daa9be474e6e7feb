"""Is a repeated call a poll, and what does it wait for?"""

from collections import defaultdict
from itertools import islice, pairwise

from bpop.plan import terms as t
from bpop.plan.evaluate import Focus
from bpop.plan.values import identity, same
from bpop.privacy.redact import Redactor
from bpop.structure.atoms import atoms_of
from bpop.structure.columns import Row, column_of, paths_in
from bpop.structure.history import History, Tally
from bpop.structure.search import best_fit, mask_of
from bpop.traces.effects import Effects

MAX_RUNS = 200
UNPROMPTED = 0.25  # the least share of repeats with no write in between
LEAST_SECONDS = 300


def until_of(
    calls: dict[History, list[int]], effects: Effects, redact: Redactor
) -> tuple[t.Until, Tally] | None:
    """A poll is made again with nothing done in between, and its last reply is like no other."""
    series: dict[tuple[History, object], list[int]] = defaultdict(list)
    if any(len(own) > 1 for own in calls.values()):
        for history, positions in islice(calls.items(), MAX_RUNS):
            for at in positions:
                series[history, identity(dict(history.calls[at].params or {}))].append(at)
    gaps = [
        all(effects.only_reads(call.action) or call.action == h.calls[a].action for call in between)
        for (h, _), own in series.items()
        for a, b in pairwise(own)
        for between in [h.calls[a + 1 : b]]
    ]
    if not gaps or sum(gaps) < UNPROMPTED * len(gaps):
        return None
    history, at = next((h, own[0]) for (h, _), own in series.items())
    if not effects.only_reads(history.calls[at].action) and not _is_idle(series):
        return None

    polls = [(h, at, at == own[-1]) for (h, _), own in series.items() for at in own]
    rows = [Row(h, Focus(reply=h.calls[at].result)) for h, at, _ in polls]
    replies = [t.Reply(path=path) for path in paths_in(row.focus.reply for row in rows)]
    atoms = atoms_of([column_of(reply, rows) for reply in replies], redact)
    last = mask_of(is_last for *_, is_last in polls)
    fit = best_fit(atoms, last, mask_of(True for _ in polls) & ~last, most_atoms=2, rivals=False)
    if not fit or fit.wrong or fit.unknown:
        return None
    waits = (
        (h.calls[own[-1]].start or 0) - (h.calls[own[0]].start or 0)
        for (h, _), own in series.items()
    )
    seconds = min(max(LEAST_SECONDS, round(5 * max(waits))), 86_400)
    runs = len({history for history, _ in series})
    return t.Until(condition=fit.condition, seconds=seconds), Tally(runs)


def _is_idle(series: dict[tuple[History, object], list[int]]) -> bool:
    """Whether a tool that may write is often repeated, and seen to change nothing when it is."""
    replies = [[history.calls[at].result for at in own] for (history, _), own in series.items()]
    repeated = sum(len(own) > 1 for own in replies)
    return 2 * repeated >= len(replies) and any(
        same(*pair) for own in replies for pair in pairwise(own)
    )
