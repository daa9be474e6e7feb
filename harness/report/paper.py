"""The figures reported by Li, Cheng, Nicholls and Kong (arXiv:2602.02806), to set beside ours."""

import pandas as pd

from harness.datasets.cloud import cloud_scenarios

_TARGETS = (0.6, 0.7, 0.8, 0.9, 1.0)
_CLOUD = {  # at ε = 0.01, by IP-Cov target
    ("bpop", "f1"): (0.571, 0.553, 0.645, 0.945, 0.946),
    ("bpop", "feasibility"): (0.78, 0.83, 0.82, 0.75, 0.85),
    ("queue_jump", "feasibility"): (0.54, 0.60, 0.69, 0.71, 0.76),
    ("majority", "feasibility"): (0.67, 0.67, 0.50, 0.22, 0.22),
    ("heuristics", "feasibility"): (0.17, 0.17, 0.14, 0.19, 0.19),
    ("inductive", "feasibility"): (1.0, 1.0, 1.0, 1.0, 1.0),
}
_WORKFLOWS = {"srasearch": 0.906, "epigenomics": 0.786}  # F1 at IP-Cov 0.95


def beside_paper(done: pd.DataFrame, protocol: str) -> list[pd.DataFrame]:
    """A table for the part of the paper's grid that `done` covers, if any."""
    if protocol == "cloud" and set(done.scenario) == set(cloud_scenarios()):
        rows = done[done.epsilon == 0.01]
        lines = {}
        for (method, metric), reported in _CLOUD.items():
            ours = rows[rows.method == method].groupby("ip_cov_target")[metric].mean()
            if len(ours):
                lines[method, metric, "ours"] = ours
                lines[method, metric, "paper"] = pd.Series(reported, _TARGETS)
        exact = rows[rows.method == "intersection"].groupby("ip_cov_target").f1.mean()
        if lines and len(exact):
            lines["intersection", "f1", "ours"] = exact
        return [pd.DataFrame(lines).T.rename(columns="IP-Cov {:g}".format)] if lines else []
    rows = done[(done.ip_cov_target == 0.95) & done.scenario.isin(_WORKFLOWS)]
    if protocol == "wfcommons" and len(rows):
        table = rows.pivot_table("f1", "scenario", "method", sort=False)
        return [table.assign(paper=table.index.map(_WORKFLOWS))]
    return []
