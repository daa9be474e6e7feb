"""A sweep's `report.html`."""

from collections.abc import Iterator

import pandas as pd

from bpop.inference.posterior import Posterior
from executors.engine.spec import MODES
from harness.config import ESTIMATES, GRAPH_ESTIMATES, PROBERS, Config
from harness.datasets.cloud import cloud_scenarios
from harness.grid import Job
from harness.job import Entry
from harness.outcome import POSTERIOR
from harness.report import Section, charts, paper, render
from harness.results import caveats, summarise
from harness.store import Store
from harness.tracking import shown_config

MAX_SCENARIOS_DRAWN = 24
_DRAWN_METHODS = ("bpop", "graph", "probe", "intersection", "bpop_safe")
_DRAWN_PER_CELL = 3  # the first that it has; a fourth in the row would be too small to read
_PROTOCOLS = {
    "cloud": "Real runs and synthetic orders are pooled, and picked until the IP-Cov target is met."
    " The picking reads the true graph, so this measures recoverability, not real logs.",
    "real": "The successful real runs as they are, with nothing synthetic.",
    "noise": "Synthetic runs in which each step may jump the queue.",
    "wfcommons": "Synthetic orders are drawn from the true graph until the IP-Cov target is met.",
}
_METRICS = {"f1": "Cover F1", "feasibility": "Feasibility", "missed": "Missed dependencies"}


def sweep_report(results: pd.DataFrame, jobs: list[Job], config: Config, store: Store) -> str:
    done = results[results.status == "done"]
    by_id = {job.id: job for job in jobs}
    shown = list(_showcase(done, by_id))
    sections = [*_recovery(done, config), *_execution(done, config), *_probing(done, by_id, store)]
    real, synthetic = done.real_traces.mean(), done.synthetic_traces.mean()
    mix = f" On average a cell has {real:.1f} real and {synthetic:.1f} synthetic traces."
    return render(
        "sweep.html",
        name=config.name,
        protocol=_PROTOCOLS[config.protocol] + ("" if done.empty else mix),
        caveats=caveats(results),
        sections=[section for section in sections if section.tables or section.figures],
        graphs=[pictures for cell in shown if (pictures := _pictures(cell, store))],
        chains=[traces for cell in shown for traces in _chain_traces(cell, store)],
        config=shown_config(config),
        credit=bool(set(results.scenario) & set(cloud_scenarios())),
    )


def _recovery(done: pd.DataFrame, config: Config) -> Iterator[Section]:
    if done.empty:
        return
    yield Section(
        "Summary",
        "Means over all cells. F1 compares cover edges, and “at x” is F1 at an IP-Cov target of x."
        " Feasibility is the share of traces that the estimate admits. Missed counts true"
        " dependencies that it lacks: the errors that crash a run.",
        [summarise(done), done.pivot_table("f1", "method", "scenario", sort=False)],
    )
    compared = paper.beside_paper(done, config.protocol, config.alpha, config.sampler)
    yield Section("Ours against the paper's", paper.EXPLANATION, compared)
    coverage = "ip_cov_target" if done.ip_cov_target.notna().any() else "ip_cov"
    drawn = done[done.scenario.isin(done.scenario.unique()[:MAX_SCENARIOS_DRAWN])]
    for metric, label in _METRICS.items():
        chart = charts.by_scenario(drawn, coverage, metric, "IP-Cov", label)
        yield Section(f"{label} against IP-Cov", "Means over ε and seeds.", figures=[chart])

    ours = done[done.method.isin([*ESTIMATES, *GRAPH_ESTIMATES, "intersection"])]
    if not ours.empty:
        rows = ["method", "ip_cov_target"] if coverage == "ip_cov_target" else ["method"]
        by_epsilon = ours.assign(ε=ours.epsilon.map("ε {}".format)).pivot_table("f1", rows, "ε")
        yield Section("Sensitivity to ε", "Mean cover F1. Intersection has no ε.", [by_epsilon])
    threshold = done[done.method == "bpop"]
    if not threshold.empty:
        means = {config.alpha: threshold[["f1", "missed"]].mean().tolist()}
        for alpha in config.alphas:
            means[alpha] = [
                threshold[f"with_alpha_{alpha:g}/{name}"].mean() for name in ("f1", "missed")
            ]
        lines = {f"bpop, α {alpha:.2f}": means[alpha] for alpha in sorted(means)}
        for method, own in ours[ours.method != "bpop"].groupby("method"):
            lines[method] = own[["f1", "missed"]].mean().tolist()
        table = pd.DataFrame(lines, ["F1", "missed"]).T
        yield Section(
            "Sensitivity to α", "The threshold estimator keeps pairs at or above α.", [table]
        )


def _execution(done: pd.DataFrame, config: Config) -> Iterator[Section]:
    model = config.execution.llm_model
    planner = f"the model {model}" if model else "rule-based, so there are no tokens to count"
    for mode in MODES:
        own = done.filter(regex=f"^{mode}/")
        own.columns = [name.partition("/")[2].replace("_", " ") for name in own.columns]
        if own.size:
            groups = [key for key in ("ip_cov_target", "scenario") if done[key].notna().any()]
            yield Section(
                f"Execution in {mode.title()} mode",
                f"Means on the simulator, with each plan's order taken as it is. The planner is"
                f" {planner}. Makespan is in simulated seconds.",
                [own.groupby([done.method, done[key]]).mean() for key in groups],
            )


def _probing(done: pd.DataFrame, jobs: dict[str, Job], store: Store) -> Iterator[Section]:
    points = [
        {"scenario": row.scenario, "method": row.method, "trials": step, name: value}
        for row in done[done.method.isin(PROBERS)].itertuples()
        if (outcome := store.outcome(jobs[row.job]))
        for name, series in outcome.estimates[row.method].series.items()
        for step, value in series
    ]
    if points:
        curves = pd.DataFrame(points)
        labels = {"by_trial/f1": "Cover F1", "by_trial/makespan": "Makespan (simulated seconds)"}
        yield Section(
            "Probing",
            "Each method starts from the real traces and the API's data flow. The prober and the"
            " random orders learn only whether a trial succeeded, by the calls' own errors and by"
            " a verify() that knows two policies of the true graph; probe_unverified goes without"
            " it. The paper's protocol adds orders drawn from the true graph, which no user has.",
            [done.pivot_table("trials", "method", "scenario", sort=False).rename_axis("trials")],
            [
                charts.by_scenario(curves, "trials", y, "trials", label)
                for y, label in labels.items()
            ],
        )


def _showcase(done: pd.DataFrame, jobs: dict[str, Job]) -> Iterator[list[tuple[Job, Entry]]]:
    """For each scenario, the entries of one cell."""
    for _, rows in list(done.groupby("scenario", sort=False))[:MAX_SCENARIOS_DRAWN]:
        ranked = rows.assign(other=rows.epsilon != 0.01).sort_values(
            ["ip_cov_target", "other"], ascending=[False, True], kind="stable"
        )
        first = ranked.drop_duplicates("method")
        yield [(jobs[row.job], Entry(row.method, row.epsilon)) for row in first.itertuples()]


def _pictures(cell: list[tuple[Job, Entry]], store: Store) -> list[tuple[str, bytes]]:
    return [
        (job.label(entry), path.read_bytes())
        for method in _DRAWN_METHODS
        for job, entry in cell
        if entry.method == method and (path := store.path(job, f"{method}.svg")).exists()
    ][:_DRAWN_PER_CELL]


def _chain_traces(cell: list[tuple[Job, Entry]], store: Store) -> Iterator[tuple[str, str]]:
    for job, entry in cell:
        if entry == job.entries[0] and (path := store.path(job, POSTERIOR)).exists():
            posterior = Posterior.load(path)
            caption = f"{job.label(entry)}. {posterior.diagnostics.verdict}"
            yield caption, charts.chain_traces(posterior)
