"""How learning scales with the number of runs, and how its plans hold on other tasks."""

import random
import statistics
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import bpop
from bpop.learning.drafts import procedure_of
from bpop.learning.options import Options
from bpop.learning.procedure import draft_of
from bpop.learning.verdicts import OUTCOMES, Verdict
from bpop.plan.reading import NotUnderstood, read_alone
from bpop.traces.model import Traces
from bpop.traces.selection import group_by, usable
from harness.agents import Habits, Procedure
from harness.bench import Table

SIZES = (200, 2_000)
SEEDS = range(3)
FOLDS = 5
PLANS = 200


def scaling() -> Table:
    bpop.infer(Procedure(0).logs(10, Habits()))  # compiling stays off the clock
    rows = []
    for seed in SEEDS:
        seconds = {}
        for size in SIZES:
            logs, started = Procedure(seed).logs(size, Habits()), time.perf_counter()
            bpop.infer(logs).plan()
            seconds[f"{size:,} runs, s"] = time.perf_counter() - started
        fewer, more = seconds.values()
        rows.append({"procedure": seed, **seconds, "ratio": more / fewer})
    return Table("Learning a synthetic procedure", rows)


def choosing() -> Table:
    """Reading a request against many plans, each with wordings of its own."""
    logs = (Procedure(seed, ["named"]).logs(12, Habits()) for seed in range(PLANS // 10))
    learned = [draft_of(procedure_of(bpop.read_traces(own), Options())) for own in logs]
    plans = {}
    for number, plan in enumerate(learned * 10):
        own = (
            w.model_copy(update={"text": f"{w.text} Desk {number}."}) for w in plan.wordings or ()
        )
        plans[str(number)] = plan.model_copy(update={"wordings": tuple(own)})
    known = f"{Procedure(0, ['named']).logs(1)[0]['request']} Desk 0."
    requests = {"a logged wording": known, "another": f"Do not. {known}", "1 MB": "word " * 200_000}
    rows = []
    for kind, request in requests.items():
        seconds, chosen = [], None
        for _ in range(9):
            started = time.perf_counter()
            with suppress(NotUnderstood):
                chosen = read_alone(plans, request).plan
            seconds.append(time.perf_counter() - started)
        times = {"first, ms": 1e3 * seconds[0], "median, ms": 1e3 * statistics.median(seconds)}
        rows.append({"request": kind, "plan": chosen or "none", **times})
    return Table(f"Choosing among {PLANS} plans", rows)


def by_task(logs: Path, field: str) -> Table:
    """Check each recurring procedure on tasks that its plan was not learned from."""
    rows = []
    for name, group in group_by(bpop.read_traces(logs), "auto").items():
        runs = usable(group)
        tasks = sorted({str(run.fields.get(field)) for run in runs})
        if len(tasks) < FOLDS:
            continue
        random.Random(0).shuffle(tasks)
        verdicts: list[Verdict] = []
        for spared in (tasks[fold::FOLDS] for fold in range(FOLDS)):
            held = Traces(run for run in runs if str(run.fields.get(field)) in spared)
            rest = Traces(run for run in runs if str(run.fields.get(field)) not in spared)
            verdicts += bpop.check(draft_of(procedure_of(rest, Options())), held).verdicts
        counts = Counter(verdict.outcome for verdict in verdicts)
        asked = [verdict.questions for verdict in verdicts if verdict.outcome == "same"]
        row: dict[str, object] = {"procedure": name, "tasks": len(tasks), "runs": len(runs)}
        row |= {outcome: counts[outcome] for outcome in OUTCOMES}
        row["model calls"] = statistics.fmean(asked) if asked else None
        row["the agents' turns"] = statistics.fmean(len({c.turn for c in r.calls}) for r in runs)
        rows.append(row)
    return Table(f"`bpop check` in {FOLDS} folds by {field}", rows)
