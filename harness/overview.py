"""A sweep at a glance in MLflow: a second experiment, with one run per method.

MLflow's UI can group the sweep's own runs by method, but it averages only the page that it has
loaded. These runs hold the means over all cells, and stand apart so that no query counts them as
cells.
"""

import time
from typing import Any
from urllib.parse import urlencode

Means = dict[str, dict[str, float]]  # by method, then metric; the first metric is the headline

SUFFIX = " by method"
_HEADLINE = "bpop.headline"


def log_overview(client: Any, experiment: str, sweep_run: str, means: Means) -> None:
    """Replace the runs of `experiment`, and give the sweep's own run each method's headline."""
    from mlflow.entities import Metric

    now = int(time.time() * 1000)
    for stale in client.search_runs([experiment], "tags.`bpop.overview` = 'true'"):
        client.delete_run(stale.info.run_id)
    for method, own in means.items():
        run = client.create_run(experiment, now, {"bpop.overview": "true"}, method).info.run_id
        client.log_batch(run, [Metric(name, value, now, 0) for name, value in own.items()])
        client.set_terminated(run)
        headline, value = next(iter(own.items()))
        client.log_metric(sweep_run, f"{headline}/{method}", value, now)
        client.set_experiment_tag(experiment, _HEADLINE, headline)


def links(uri: str) -> dict[str, str]:
    """By sweep, newest first: the part of a URL that opens charts of its methods, best first."""
    from mlflow import MlflowClient

    found = {
        e.name: e for e in MlflowClient(uri).search_experiments(order_by=["creation_time DESC"])
    }
    paths = {}
    for name, experiment in found.items():
        if "mlflow.experimentKind" in experiment.tags and name + SUFFIX not in found:
            query = {"workflowType": "machine_learning"}  # and not the view for LLM traces
            if headline := experiment.tags.get(_HEADLINE):
                query |= {"compareRunsMode": "CHART", "orderByKey": f"metrics.`{headline}`"}
            path = f"/#/experiments/{experiment.experiment_id}/runs?{urlencode(query)}"
            paths[name.removesuffix(SUFFIX)] = path
    return paths
