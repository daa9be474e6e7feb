"""The graph prior beside the plain one, on families of graphs: accuracy, calibration and time."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator

from bpop.inference.bits import Floats
from bpop.inference.chain import Problem
from bpop.inference.graph.sampler import Model, model_of
from bpop.inference.metrics import score
from bpop.inference.posterior import Posterior
from bpop.inference.sampling import sample, solve
from bpop.inference.settings import Settings
from bpop.order import PartialOrder
from bpop.traces import synthetic
from bpop.traces.log import Log
from harness.bench import Table
from harness.datasets.workflows import RECIPES, recipe_scenario
from harness.report.charts import as_svg, drawing

SHAPES: dict[str, Callable[[int, Generator], PartialOrder]] = {
    "banded": synthetic.banded_order,
    "layered": synthetic.layered_order,
    "series-parallel": synthetic.series_parallel_order,
    "out-tree": synthetic.tree_order,
    "in-tree": partial(synthetic.tree_order, inward=True),
}
FAMILIES = (*SHAPES, *RECIPES)
SIZES = (40, 100, 250)
CONTENDERS = ("named", "unnamed", "plain")  # the default prior with and without telling names
RUNS, NOISE = 50, 0.01
BINS = (0.0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0)


class PlainProblem(Problem):
    """Each edge costs log(actions). The likelihood and the sampler are the same."""

    @cached_property
    def model(self) -> Model:
        return model_of(self.log)


def compare_priors(
    families: Iterable[str],
    sizes: Sequence[int],
    contenders: Sequence[str],
    seed: int,
    announce: Callable[[str], object],
) -> tuple[Table, Table]:
    sample(Log.of([["a", "b"]]), Settings(sampler="graph", iterations=1))  # compiles and imports
    rows, tallies = [], defaultdict(list)
    for family, truth, log in cases(families, sizes, seed):
        announce(f"{family}, {len(truth.actions)} actions")
        for contender in contenders:
            posterior, figures = measure(contender, truth, log)
            label = {"family": family, "actions": len(truth.actions), "prior": contender}
            rows.append(label | figures)
            tallies[contender].append(tally(posterior.precedence, truth))
    title = (
        f"{RUNS} synthetic runs with {NOISE:.0%} slips, and default settings. F1 and missed "
        "dependencies are those of `threshold`."
    )
    return Table(title, rows), calibration_of(tallies)


def cases(
    families: Iterable[str], sizes: Sequence[int], seed: int
) -> Iterator[tuple[str, PartialOrder, Log]]:
    """A recipe is asked for no less than it takes. It may build the same graph for two sizes."""
    for family in families:
        for size in sorted({max(size, RECIPES.get(family, 0)) for size in sizes}):
            rng = np.random.default_rng([seed, size, *family.encode()])
            shape = SHAPES.get(family)
            truth = shape(size, rng) if shape else recipe_scenario(family, size).truth
            runs = (synthetic.random_run(truth, rng, NOISE) for _ in range(RUNS))
            yield family, truth, Log.of(runs, truth.actions)


def measure(contender: str, truth: PartialOrder, log: Log) -> tuple[Posterior, dict[str, Any]]:
    unnamed = replace(log, actions=tuple(f"task{n}" for n in range(len(log.actions))))
    kind = PlainProblem if contender == "plain" else Problem
    clock, processor = time.perf_counter(), time.process_time()
    posterior = solve(kind(log if contender == "named" else unnamed, Settings(sampler="graph")))
    clock, processor = time.perf_counter() - clock, time.process_time() - processor
    posterior = replace(posterior, log=log)
    scores = score(posterior.order("threshold"), truth, log)
    return posterior, {
        "F1": scores.f1,
        "F1 at α 0.5": score(posterior.order("threshold", 0.5), truth, log).f1,
        "missed": scores.missed,
        "safe missed": score(posterior.order("safe"), truth, log).missed,
        "stopped": posterior.diagnostics.stopped,
        "R-hat": posterior.diagnostics.rhat,
        "seconds": clock,
        "processor s": processor,
    }


def tally(precedence: Floats, truth: PartialOrder) -> Floats:
    """For each bin: its ordered pairs, the sum of their probabilities, and how many are true."""
    pairs = ~np.eye(len(precedence), dtype=bool)
    given = precedence[pairs]
    weights = (np.ones_like(given), given, truth.closure[pairs].astype(float))
    return np.transpose([np.histogram(given, BINS, weights=own)[0] for own in weights])


def calibration_of(tallies: dict[str, list[Floats]]) -> Table:
    rows = [
        {"prior": prior, "pairs": int(pairs), "probability": given / pairs, "true": true / pairs}
        for prior, own in tallies.items()
        for pairs, given, true in np.sum(own, axis=0).tolist()
        if pairs
    ]
    return Table("The pairs of all those graphs, by the probability that each was given.", rows)


def calibration_plot(calibration: Table) -> str:
    with drawing(3.6, 3.4) as figure:
        axes = figure.subplots()
        axes.plot([0, 1], [0, 1], color="#94a3b8", linewidth=0.8)
        for prior, style in zip(CONTENDERS, ("o-", "s-", "x--"), strict=True):
            if rows := [row for row in calibration.rows if row["prior"] == prior]:
                points = ([row[key] for row in rows] for key in ("probability", "true"))
                axes.plot(*points, style, label=prior, markersize=4)
        axes.set(xlabel="probability given to a pair", ylabel="share of such pairs that are true")
        axes.legend(frameon=False)
        return as_svg(figure)
