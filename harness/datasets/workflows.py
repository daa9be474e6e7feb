"""Scenarios from wfcommons' recipes, built offline."""

import random
from functools import cache

import numpy as np

from bpop.errors import InputError
from bpop.inference.settings import MAX_ACTIONS
from bpop.order import PartialOrder
from harness.datasets.scenario import Scenario

# The least size that each recipe accepts. At these, SRASearch and Epigenomics are the paper's.
RECIPES = {
    "blast": 45,
    "bwa": 106,
    "cycles": 69,
    "epigenomics": 43,
    "genome": 54,
    "montage": 60,
    "rnaseq": 65,
    "seismology": 103,
    "soykb": 98,
    "srasearch": 24,
}


@cache
def recipe_scenario(recipe: str, tasks: int | None = None) -> Scenario:
    """The workflow that `recipe` builds when asked for `tasks`; it gives a few fewer."""
    name = recipe if tasks is None else f"{recipe}:{tasks}"
    if tasks is not None and not RECIPES[recipe] <= tasks <= MAX_ACTIONS:
        raise InputError(f"{name}: this recipe takes from {RECIPES[recipe]} to {MAX_ACTIONS} tasks")
    from wfcommons.wfchef import recipes

    builder = getattr(recipes, f"{recipe.title()}Recipe").from_num_tasks(tasks or RECIPES[recipe])
    states = random.getstate(), np.random.get_state()  # wfcommons draws from both global streams
    random.seed(0)
    np.random.seed(0)
    try:
        workflow = builder.build_workflow()
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
    truth = PartialOrder.from_edges(workflow.edges(), sorted(workflow.nodes()))
    seconds = {task: float(workflow.tasks[task].runtime) for task in truth.actions}
    return Scenario(name, truth, seconds=seconds)
