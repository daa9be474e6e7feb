"""The figures reported by Li, Cheng, Nicholls and Kong (arXiv:2602.02806), to set beside ours."""

import pandas as pd

from bpop.inference.estimate import ALPHA
from harness.datasets.cloud import cloud_scenarios

EXPLANATION = (
    "Li, Cheng, Nicholls and Kong (arXiv:2602.02806) drew other traces by the same protocol. Each"
    " row compares like with like: their model, their threshold estimator (bpop), and ε 0.01."
    " Intersection, which they leave out, and our own estimators are in the summary above."
)
_TARGETS = (0.6, 0.7, 0.8, 0.9, 1.0)
_CLOUD = {  # by IP-Cov target
    ("f1", "bpop"): (0.571, 0.553, 0.645, 0.945, 0.946),
    ("feasibility", "bpop"): (0.78, 0.83, 0.82, 0.75, 0.85),
    ("feasibility", "queue_jump"): (0.54, 0.60, 0.69, 0.71, 0.76),
    ("feasibility", "majority"): (0.67, 0.67, 0.50, 0.22, 0.22),
    ("feasibility", "heuristics"): (0.17, 0.17, 0.14, 0.19, 0.19),
    ("feasibility", "inductive"): (1.0, 1.0, 1.0, 1.0, 1.0),
}
_WORKFLOWS = {"srasearch": (0.5, 0.906), "epigenomics": (ALPHA, 0.786)}  # α, and F1 at IP-Cov 0.95


def beside_paper(
    done: pd.DataFrame, protocol: str, alpha: float = ALPHA, sampler: str = "tuned"
) -> list[pd.DataFrame]:
    """Tables of ours against theirs, for the part of the paper's grid that `done` covers."""
    rows = done[done.epsilon == 0.01]
    if sampler == "graph":  # then `bpop` is another model
        rows = rows[rows.method != "bpop"]
    if protocol == "cloud" and set(done.scenario) == set(cloud_scenarios()):
        tables = _cloud(rows if _same(alpha, ALPHA) else rows[rows.method != "bpop"])
    elif protocol == "wfcommons":
        tables = [_workflows(rows[(rows.method == "bpop") & (rows.ip_cov_target == 0.95)], alpha)]
    else:
        tables = []
    return [table for table in tables if not table.empty]


def _cloud(rows: pd.DataFrame) -> list[pd.DataFrame]:
    """F1, and feasibility by method: a row per IP-Cov target, with ours and theirs side by side."""
    tables: dict[str, dict[str, pd.DataFrame]] = {"f1": {}, "feasibility": {}}
    for (metric, method), reported in _CLOUD.items():
        ours = rows[rows.method == method].groupby("ip_cov_target")[metric].mean()
        tables[metric][method] = _against(ours, pd.Series(reported, _TARGETS))
    f1 = tables["f1"]["bpop"].rename(index="{:g}".format).rename_axis("F1 of bpop at IP-Cov")
    means = {method: table.mean() for method, table in tables["feasibility"].items() if len(table)}
    return [f1, pd.DataFrame(means).T.rename_axis("feasibility, mean over IP-Cov")]


def _workflows(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The paper chose α for each workflow, so ours is read at the same."""
    ours, theirs = {}, {}
    for name, (chosen, reported) in _WORKFLOWS.items():
        column = "f1" if _same(alpha, chosen) else f"with_alpha_{chosen:g}/f1"
        if column in rows:
            label = f"{name}, α {chosen:.2f}"
            ours[label], theirs[label] = rows[rows.scenario == name][column].mean(), reported
    table = _against(pd.Series(ours, dtype=float), pd.Series(theirs, dtype=float))
    return table.rename_axis("F1 of bpop at IP-Cov 0.95")


def _against(ours: pd.Series, theirs: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"ours": ours, "the paper": theirs, "difference": ours - theirs}).dropna()


def _same(alpha: float, other: float) -> bool:
    return abs(alpha - other) < 0.005
