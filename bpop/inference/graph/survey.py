"""From a log to a model, by way of one short chain that knows neither names nor depths.

That survey finds how deep each action lies, which names stand for actions that work side by side,
and a graph to start from. Its seed is fixed, so all three depend on the log alone.
"""

from dataclasses import replace

import numpy as np
from numpy.random import default_rng

from bpop.inference.bits import Bits, Floats, pack, unpack
from bpop.inference.estimate import ALPHA, assemble, ranked
from bpop.inference.graph.frontier import runs_of
from bpop.inference.graph.lanes import LANES
from bpop.inference.graph.prior import Kinds, Numbers, Prior, kinds_of
from bpop.inference.graph.sampler import FEW_RUNS, Graph, Model, run, sweep_length
from bpop.inference.graph.screen import new_screen
from bpop.inference.latent.metropolis import VARIABLES, Free, Schedule, new_draws
from bpop.inference.latent.start import FIRST_EPSILON
from bpop.order import Relation
from bpop.traces.log import Log

WARM_UP, DRAWS, MOST_SWEEPS = 30, 31, 500  # sweeps
LEAD = 4  # a pair counts if it was seen over this many times as often one way as the other


def surveyed(log: Log, plain: Model) -> Model:
    """Chains start from the pairs of every draw, and the likely ones that descend one depth."""
    orders, leads = unpack(survey(log, plain), len(log.actions)), _leads(log)
    depth = np.median([depths_in(order, leads) for order in orders], axis=0).astype(np.int64)
    sure = orders.all(axis=0) & leads
    likely = (orders.mean(axis=0) >= ALPHA) & leads & (depth == depth[:, None] + 1)
    start = assemble(log.actions, ranked(sure | likely, log.before))
    kinds = side_by_side(kinds_of(log.actions), sure)
    return plain._replace(prior=Prior(kinds, depth), start=pack(start.cover.T))


def survey(log: Log, plain: Model) -> Bits:
    """Draws of the order, from a start with too many edges.

    A chain sheds edges one by one, but it cannot build a wide fan so: only the whole of it pays.
    It goes on for as long as its likelihood rises, which takes longer where layers are wide.
    """
    size, runs = len(log.actions), runs_of(_sample_of(log))
    model = plain._replace(runs=runs, prior=plain.prior._replace(plain=False))
    dense = assemble(log.actions, ranked(_leads(log), log.before))
    graph, screen, rng = Graph(pack(dense.cover.T), FIRST_EPSILON), new_screen(runs), default_rng(0)
    free = Free(beta=False, epsilon=True, dimensions=False)
    for done in (0, *range(WARM_UP, MOST_SWEEPS, DRAWS)):
        draws = new_draws(DRAWS if done else WARM_UP, size)
        schedule = Schedule(done, WARM_UP, sweep_length(size))
        graph = run(model, graph, screen, rng, free, schedule, draws)
        if done and not _is_rising(draws.values[:, VARIABLES.index("log_likelihood")]):
            break
    return draws.orders


def side_by_side(kinds: Kinds, pairs: Relation) -> Kinds:
    """A kind most of whose members precede or follow one another is pooled with the rare ones.

    Such a name marks no stage of the work, and would only split what the actions have in common.
    """
    ordered = ((pairs | pairs.T) & (kinds.of[:, None] == kinds.of)).any(axis=1)
    apart = 2 * np.bincount(kinds.of, ordered) <= np.bincount(kinds.of)
    return kinds._replace(common=kinds.common & apart)


def depths_in(closure: Relation, counted: Relation) -> Numbers:
    """The longest path to each action, over the pairs of `closure` that are `counted`."""
    depth, above = np.zeros(len(closure), dtype=np.int64), (closure & counted).T.copy()
    for action in np.argsort(closure.sum(axis=0)):  # an ancestor has fewer ancestors
        depth[action] = depth[above[action]].max(initial=-1) + 1
    return depth


def _is_rising(values: Floats) -> bool:
    """Whether all of the last third lie above all of the first."""
    first, _, last = np.array_split(values, 3)
    return bool(last.min() > first.max())


def _leads(log: Log) -> Relation:
    """Only these pairs count. The survey may order two wide joins, to spare the edges of one."""
    return np.asarray(log.before > LEAD * log.before.T)


def _sample_of(log: Log) -> Log:
    """As many runs as one SIMD value holds, from all through the log.

    Very few count as `FEW_RUNS`. The prior would outweigh them, and make the order shallow.
    """
    count = len(log.orders)
    kept = np.linspace(0, count - 1, min(count, LANES)).astype(int)
    weights = log.weights[kept] * max(FEW_RUNS / (log.weights[kept].sum() or 1), 1)
    return replace(log, orders=tuple(log.orders[run] for run in kept), weights=weights)
