"""The bundled Cloud-IaC-6 benchmark. `cloud_iac_6/CREDIT.md` gives its authors and licence."""

import json
from collections.abc import Container
from functools import cache
from pathlib import Path
from typing import Any

from bpop.order import PartialOrder
from harness.datasets.scenario import Scenario

FOLDER = Path(__file__).with_name("cloud_iac_6")


@cache
def cloud_scenarios() -> dict[str, Scenario]:
    """The six scenarios, each with its successful runs."""
    graphs = json.loads((FOLDER / "truth.json").read_bytes())
    runs = [json.loads(line) for line in (FOLDER / "runs.jsonl").read_bytes().splitlines()]
    scenarios = {}
    for name, edges in graphs.items():
        # Sorted, so that the order in which actions are listed says nothing of the graph.
        truth = PartialOrder.from_edges(edges, sorted({end for edge in edges for end in edge}))
        kept = (run for run in runs if run["scenario"] == name and run["status"] == "success")
        real = tuple(_project(run["calls"], truth.index) for run in kept)
        scenarios[name] = Scenario(name, truth, real)
    return scenarios


def _project(calls: list[Any], actions: Container[str]) -> tuple[str, ...]:
    """The benchmark's protocol: the first successful call of each of the scenario's actions."""
    records = ({"action": call} if isinstance(call, str) else call for call in calls)
    succeeded = (record["action"] for record in records if record.get("ok", True))
    return tuple(dict.fromkeys(action for action in succeeded if action in actions))
