"""In what order are the steps decided, and does one of them end the run?

This one total order only says what each rule may build on. The plan's own order is the posterior's.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from bpop.inference.estimate import assemble, ranked
from bpop.structure.history import History, Step, Tally
from bpop.traces.log import count_before

LAST = 0.9  # of its runs, in which a step that ends them must be the last call
CHANCE = 0.1  # that a step and an ending never met, for the ending to count as cutting it off
JOINT_CHANCE = 0.001
HABITUAL = 3  # runs


def rank(
    steps: dict[str, Step], histories: Sequence[History], endings_known: Collection[str] = ()
) -> list[Step]:
    """Marks the steps that end a run, and puts after each the steps that it cuts off.

    A tool in `endings_known` ends a run for certain, and cuts off every write that it never met.
    """
    own = list(steps.values())
    index = {name: at for at, name in enumerate(steps)}
    orders = [[index[name] for name in sorted(h.at, key=h.at.__getitem__)] for h in histories]
    before = count_before(orders, np.ones(len(orders)), len(own))
    endings: list[tuple[int, int]] = []
    for at, step in sorted(enumerate(own), key=lambda entry: entry[1].share):
        met = before[at] + before[:, at] > 0
        strangers = [other for other in own if other is not step and not met[index[other.name]]]
        known = step.tool in endings_known
        if (cut := strangers if known else _cut_off(step, strangers, histories)) or known:
            step.ends = True
            step.tallies["ends"] = Tally(sum(step.name in history.at for history in histories))
            endings += [(at, index[other.name]) for other in cut]
            endings += [(index[s.name], at) for s in own if s not in cut and s is not step]

    place, seen = np.zeros(len(own)), np.full(len(own), 1e-9)
    for order in orders:
        place[order] += np.arange(len(order)) / len(order)
        seen[order] += 1
    place = place / seen + np.arange(len(own)) * 1e-9
    repeats = [(index[step.first.name], at) for at, step in enumerate(own) if step.first]
    pairs = [
        *repeats,
        *(endings if endings_known else ()),  # a certain ending outranks a habit
        *ranked((before >= min(HABITUAL, len(orders))) & (before.T == 0), before),
        *endings,
        *ranked(before > before.T, before - before.T),
        *ranked(place[:, None] < place, place - place[:, None]),
    ]
    return [steps[name] for name in assemble(list(steps), pairs).linear_extension()]


def _cut_off(step: Step, strangers: Sequence[Step], histories: Sequence[History]) -> list[Step]:
    """The steps that would have been expected in the runs which `step` closes, and never came."""
    runs = [history for history in histories if step.name in history.at]
    last = sum(h.at[step.name][-1] == max(own[-1] for own in h.at.values()) for h in runs)
    if step.reads or step.varying or step.share == 1 or last < LAST * len(runs):
        return []
    chances = {
        other: max(1 - other.share / (1 - step.share), 1e-3) ** len(runs)
        for other in strangers
        if not other.ends
    }
    cut = [other for other, chance in chances.items() if chance < CHANCE]
    # One rival step is a plain branch, which two guards say better.
    several = sum(not other.reads for other in cut) > 1
    return cut if several and math.prod(chances[other] for other in cut) < JOINT_CHANCE else []
