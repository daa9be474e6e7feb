"""The `report.html` of the agents experiment."""

from collections.abc import Iterator

import pandas as pd

from harness.config import Config
from harness.report import Section, charts, render
from harness.results import caveats, summarise
from harness.tracking import shown_config

_INTRODUCTION = (
    "Plans are learned from logged runs, and then run on new cases with no model. Free text, such"
    " as an escalation's summary, is one fixed sentence. A flat plan is also given the values in"
    " the request. “recorded” is the agents on all their own cases, so it is not like for like."
)
_TELECOM = (
    " τ² telecom is by Sierra Research (MIT). Its tickets are scored by the benchmark's own"
    " assertions, {customers}."
)
_SYNTHETIC = " The procedures, their agent and their logs are synthetic; each seed is a procedure."
_PLOTS = {
    "passed": ("Cases passed", "The share that the sandbox judges solved, whatever was reported."),
    "exact": ("Exactly the right writes", "No write is missing, harmful or needless."),
    "false_success": (
        "False successes",
        "The run reported success on a case that fails. A plan's wrong escalation counts; for"
        " “escalate” and “recorded”, which report no status, escalating is handing back.",
    ),
    "handed_back": ("Handed back", "The share of runs that stopped and said why."),
    "writes": ("Writes a case", "Those that took effect. An escalation is one."),
    "calls": ("Calls a case", "Reads and writes."),
}


def agents_report(results: pd.DataFrame, config: Config) -> str:
    text = _INTRODUCTION
    if results.scenario.str.startswith("telecom").any():
        renamed = "each for a renamed customer whose lists are shuffled"
        text += _TELECOM.format(customers=renamed if config.agents.disguise else "undisguised")
    if results.scenario.str.startswith("procedures").any():
        text += _SYNTHETIC
    return render(
        "sweep.html",
        name=config.name,
        protocol=text,
        caveats=caveats(results),
        sections=list(_sections(results[results.status == "done"])),
        graphs=[],
        chains=[],
        config=shown_config(config),
        credit=False,
    )


def _sections(done: pd.DataFrame) -> Iterator[Section]:
    if done.empty:
        return
    yield Section(
        "Summary",
        "Means over seeds, from the most logged runs. “inexact” is a success with any wrong write,"
        " even a harmless one. “reference” is the writes that solve a case. “dropped” counts the"
        " tools that cases need and successful runs used, but that the plan lacks.",
        [summarise(done)],
    )
    for metric, (title, text) in _PLOTS.items():
        if metric in done and not (rows := done.dropna(subset=metric)).empty:
            chart = charts.by_scenario(rows, "runs", metric, "logged runs", title, spread=True)
            yield Section(title, f"{text} Bands span the middle 80 % of seeds.", figures=[chart])
    by_runs = done.pivot_table("passed", ["scenario", "method"], "runs", sort=False)
    yield Section("Cases passed, by logged runs", "Means over seeds.", [by_runs])
