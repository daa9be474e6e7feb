"""Scenarios: a true graph to score against, and the real runs of it where there are any."""

import os
from pathlib import Path

from bpop.errors import InputError, unknown
from harness.datasets.cloud import cloud_scenarios
from harness.datasets.files import file_scenario
from harness.datasets.scenario import Scenario
from harness.datasets.workflows import RECIPES, recipe_scenario


def load_scenario(name: str) -> Scenario:
    """A cloud scenario, a recipe with an optional size (`montage:250`), or a file."""
    recipe, colon, size = name.lower().partition(":")
    if name.lower() in cloud_scenarios():
        return cloud_scenarios()[name.lower()]
    if recipe in RECIPES and (not colon or size.isdecimal()):
        return recipe_scenario(recipe, int(size) if size else None)
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (it never raises)
    if path.suffix or len(path.parts) > 1 or path.is_file():
        return file_scenario(path)
    error = unknown("scenario", name, [*cloud_scenarios(), *RECIPES])
    raise InputError(f"{error}; or RECIPE:TASKS, or the path of a WfFormat file or an edge list")
