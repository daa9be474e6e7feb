"""What a worker does with a job of the agents experiment: learn by one method, and score it."""

import json
import time
from collections import defaultdict

import bpop
import executors
from bpop.errors import InputError
from bpop.plan.model import Plan
from harness.agents import decisions, scoring
from harness.agents.fold_jobs import DECISIONS, FoldJob
from harness.agents.jobs import TELECOM, AgentJob
from harness.agents.sandbox import Record
from harness.agents.telecom import ESCALATE
from harness.agents.workbench import folds
from harness.outcome import PLAN, PLANS, Estimate, Outcome

_SHOWN = ("request", "ticket", "success", "calls", "messages")  # all that a learner may see


def perform(job: AgentJob | FoldJob) -> Outcome:
    if isinstance(job, FoldJob):
        return _fold(job)
    if job.method == "recorded":
        return _done(job, _recorded(job))
    sandbox, cases = job.sandbox(), job.cases()
    if baseline := {"escalate": scoring.escalate, "nothing": scoring.untouched}.get(job.method):
        return _done(job, scoring.means([baseline(sandbox, case) for case in cases]))

    logs, started = job.logs(job.runs), time.perf_counter()
    try:
        plan, trials = _learn(job, logs)
    except InputError as refusal:  # such as five runs of which none succeeded
        scores = [scoring.untouched(sandbox, case) for case in cases]
        return _done(job, scoring.means(scores), f"no plan was learned: {refusal}")
    measured = {"seconds": time.perf_counter() - started, "trials": trials}
    scores = [scoring.run_plan(plan, sandbox, case, told=job.method == "flat") for case in cases]
    needed = {write.tool for case in cases for write in case.reference}
    logged = {
        call.action
        for trace in bpop.read_traces(logs)
        if trace.status == "success"
        for call in trace.calls
    }
    measured["dropped"] = len(needed & logged - set(map(plan.tool, plan.actions)))
    return _done(job, scoring.means(scores) | measured, plan=plan)


def _fold(job: FoldJob) -> Outcome:
    """Several plans are stored as one object, by name."""
    if job.scenario.startswith(DECISIONS):
        metrics, plans = decisions.perform(job.data, job.options["seed"])
    else:
        metrics, plans = folds.perform(job.data, job.fold, job.method, job.options)
    stored = {name: plan.to_dict() for name, plan in plans.items()}
    files = (
        {PLAN if "" in plans else PLANS: json.dumps(stored.get("", stored)).encode()}
        if plans
        else {}
    )
    return Outcome("done", "", {job.method: Estimate([], {"seconds": 0.0} | metrics)}, files)


def _learn(job: AgentJob, logs: list[Record]) -> tuple[Plan, int]:
    """The plan, and the trials that it took. A run's `case` is a number that tells nothing."""
    shown = [
        {key: run[key] for key in _SHOWN if key in run} | {"case": number}
        for number, run in enumerate(logs)
    ]
    if job.method != "rehearsed":
        return bpop.infer(shown, flat=job.method == "flat", seed=job.seed).plan(), 0
    sandbox, trials = job.sandbox(rehearsing=True), []

    def reset(case: Record) -> None:
        trials.append(case["case"])
        sandbox.reset(logs[case["case"]])

    options = {"reset": reset, "verify": sandbox.verify, "seed": job.seed, "time_scale": 0}
    if job.options["trials"]:
        options["trials"] = job.options["trials"]
    plan = executors.rehearse(shown, sandbox.tools, **options)
    return plan, len(trials)


def _recorded(job: AgentJob) -> dict[str, float]:
    """The agents on all their own runs, whose cases are not the ones that plans are scored on."""
    logs, reads = job.logs(None), job.sandbox().reads
    scores: list[scoring.Score] = []
    by_model = defaultdict(list)
    for run, trace in zip(logs, bpop.read_traces(logs), strict=True):
        tools = [call.action for call in trace.calls if call.ok]
        passed, escalated = bool(run["success"]), ESCALATE in tools
        scores.append(
            {
                "passed": passed,
                "false_success": not passed and not escalated,
                "handed_back": escalated,
                "writes": sum(tool not in reads for tool in tools),
                "calls": len(trace.calls),
            }
        )
        by_model[run.get("model")].append(passed)
    each = sorted(sum(passes) / len(passes) for passes in by_model.values())
    return scoring.means(scores) | {"worst_agent": each[0], "best_agent": each[-1]}


def _done(
    job: AgentJob, metrics: dict[str, float], note: str = "", plan: Plan | None = None
) -> Outcome:
    if job.scenario in TELECOM:  # its reference is one of several ways to solve a ticket
        metrics = {name: metrics[name] for name in metrics if "exact" not in name}
    files = {PLAN: plan.to_json().encode()} if plan else {}
    return Outcome("done", note, {job.method: Estimate([], {"seconds": 0.0} | metrics)}, files)
