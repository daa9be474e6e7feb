"""Which runs are the rules learned from? A few hundred at random, and more of the unusual ones."""

import random
from collections import Counter
from collections.abc import Iterable, Sequence

from bpop.structure.history import History

MAX_RUNS = 500
MIN_RUNS = 60
MAX_CHARACTERS = 10_000_000  # of results, which are all held at once
UNUSUAL_RUNS = 20  # with each step, and without it


def sampled(histories: Sequence[History], steps: Iterable[str]) -> list[History]:
    shuffled = random.Random(0).sample(histories, len(histories))
    weight = sum(len(str(call.result)) for h in shuffled[:MIN_RUNS] for call in h.calls) / MIN_RUNS
    size = min(max(int(MAX_CHARACTERS / (weight + 1)), MIN_RUNS), MAX_RUNS)
    if len(histories) <= size:
        return list(histories)

    chosen = shuffled[:size]
    present = Counter(name for history in chosen for name in history.at)
    wanting = {(name, True): UNUSUAL_RUNS - present[name] for name in steps}
    wanting |= {(name, False): UNUSUAL_RUNS - (size - present[name]) for name in present}
    wanting = {case: number for case, number in wanting.items() if number > 0}
    for history in shuffled[size:]:
        shown = [(name, made) for name, made in wanting if (name in history.at) == made]
        if len(chosen) < 2 * size and any(wanting[case] > 0 for case in shown):
            chosen.append(history)
            for case in shown:
                wanting[case] -= 1
    return chosen
