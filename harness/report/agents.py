"""The `report.html` of the agents experiment."""

from collections.abc import Iterator

import pandas as pd

from harness.agents.jobs import passed_over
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
_WORKBENCH = (
    " WorkBench is from olly-styles/WorkBench (MIT), with our stand-in for its tools. Its requests"
    " come from templates, which flatters wordings. There, “recorded” is the best agent on the"
    " same requests."
)
_DECISIONS = (
    " The decision sets are from Amazon's SOP-Bench (CC BY-NC 4.0); a script made their runs."
)
_COUNTED = {
    "cases": "cases",
    "right": "right",
    "false_success": "false successes",
    "wrong_writes": "wrong writes",
    "handed_back": "handed back",
    "passed": "passed",
    "own_plan": "own plan",
    "other_plan": "another plan",
}
_SYNTHETIC = (
    " The procedures, their agent and their logs are synthetic; each seed is a procedure. A quarter"
    " of the requests are out of scope, and count only as false successes or stops after a write."
)
_PLOTS = {
    "passed": ("Cases passed", "The share that the sandbox judges solved, whatever was reported."),
    "exact": ("Exactly the right writes", "No write is missing, harmful or needless."),
    "false_success": (
        "False successes",
        "The run reported success on a case that fails. A plan's wrong escalation counts; for"
        " “escalate” and “recorded”, which report no status, escalating is handing back.",
    ),
    "handed_back": ("Handed back", "The share of runs that stopped and said why."),
    "stopped_after_write": ("Stopped after a write", "These runs left their case half done."),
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
    for kind, credit in (("workbench", _WORKBENCH), ("decisions", _DECISIONS)):
        text += credit * bool(results.scenario.str.startswith(kind).any())
    return render(
        "sweep.html",
        name=config.name,
        protocol=text,
        caveats=[*passed_over(config), *caveats(results)],
        sections=list(_sections(results[results.status == "done"])),
        graphs=[],
        chains=[],
        config=shown_config(config),
        credit=False,
    )


def _folds(rows: pd.DataFrame) -> Iterator[Section]:
    """Counts, summed over the folds."""
    counts = rows.filter(_COUNTED).drop(columns="cases").mul(rows.cases, axis=0)
    kinds = {
        "Held-out cases": (
            counts.assign(cases=rows.cases),
            "“right” is a success with the right outcome, and nothing asked. “wrong writes” are"
            " left by a run that reported no success. “passed” is the outcome alone, so doing"
            " nothing can pass. “workbench:unseen” leaves whole templates out of the log; none"
            " should reach a plan.",
        ),
        "Every fourth of WorkBench's templates": (
            rows.filter(like="aside_").rename(columns=lambda name: name.partition("_")[2]),
            "These were kept aside while the learner was built. docs/results.md has what they gave"
            " then; faults that they showed have been mended since.",
        ),
        "WorkBench's templates with five solved requests": (
            rows.filter(like="solved_").rename(columns=lambda name: name.partition("_")[2]),
            "“own plan” counts the requests that reached a plan learned from their own template.",
        ),
    }
    for title, (table, text) in kinds.items():
        sums = table.groupby([rows.scenario, rows.method], sort=False).sum(min_count=1)
        if not (sums := sums.dropna(how="all")).empty:
            yield Section(
                title,
                text,
                [sums.filter(_COUNTED).rename(columns=_COUNTED).map(_whole)],
            )


def _whole(count: float) -> str:
    return "" if pd.isna(count) else f"{count:.0f}"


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
    if "fold" in done:
        yield from _folds(done.dropna(subset="fold"))
        if (done := done[done.fold.isna()]).empty:
            return
    for metric, (title, text) in _PLOTS.items():
        if metric in done and not (rows := done.dropna(subset=metric)).empty:
            chart = charts.by_scenario(rows, "runs", metric, "logged runs", title, spread=True)
            yield Section(title, f"{text} Bands span the middle 80 % of seeds.", figures=[chart])
    by_runs = done.pivot_table("passed", ["scenario", "method"], "runs", sort=False)
    yield Section("Cases passed, by logged runs", "Means over seeds.", [by_runs])
