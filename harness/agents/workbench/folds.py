"""Learn from the runs of some requests as one unlabelled log, and run the other requests."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import bpop
import executors
from bpop.errors import InputError
from bpop.files.text import read_text
from bpop.plan.model import Plan
from bpop.plan.reading import read_alone
from harness.agents.recordings import read_lines
from harness.agents.sandbox import Record
from harness.agents.scoring import Score, means
from harness.agents.workbench.office import TABLES, Office

FOLDS = 5
THIRDS = 3
SOLVED = 5  # requests, from which a template's plan should be found
_SHOWN = ("id", "request", "now", "success", "calls")  # all that a learner may see


class WorkBench(NamedTuple):
    runs: list[Record]
    requests: list[Record]
    tables: dict[str, str]

    @classmethod
    def read(cls, folder: Path) -> Self:
        runs = read_lines(folder / "runs.jsonl.gz", ("model", *_SHOWN))
        requests = read_lines(folder / "requests.jsonl", ("request", "template", "fold", "answer"))
        tables = {name: read_text(folder / "tables" / f"{name}.csv") for name in TABLES}
        return cls([*runs], [*requests], tables)

    @property
    def templates(self) -> list[str]:
        return sorted({own["template"] for own in self.requests})

    def split(self, fold: int, *, unseen: bool) -> tuple[list[Record], list[Record]]:
        """The runs to learn from and the requests to score. `unseen` leaves out whole templates."""
        left_out = self.templates[fold::THIRDS]
        held = [
            r for r in self.requests if (r["template"] in left_out if unseen else r["fold"] == fold)
        ]
        texts = {own["request"] for own in held}
        return [run for run in self.runs if run["request"] not in texts], held


def perform(
    data: WorkBench, fold: int, method: str, options: Mapping[str, Any]
) -> tuple[Score, dict[str, Plan]]:
    """The mean score over the fold's requests, and the plans that were learned."""
    logs, held = data.split(fold, unseen=options["unseen"])
    office, started = Office(data.tables, disguised=options["disguise"]), time.perf_counter()
    plans: dict[str, Plan] = {}
    if method == "recorded":
        scores = _best_agent(data, held)
    elif method == "nothing":
        idle = (not office.outcome_of(office.shown(own["answer"])) for own in held)
        scores = [_score("handed_back", passed=own, wrote=False) for own in idle]
    else:
        plans = _learn(data, logs, method, options)
        seconds = time.perf_counter() - started
        homes = _homes(data, plans, logs)
        scores = [_run(plans, homes, office, own) | {"seconds": seconds} for own in held]
    return means(scores) | _by_kind(data, held, scores), plans


def _learn(
    data: WorkBench, logs: list[Record], method: str, options: Mapping[str, Any]
) -> dict[str, Plan]:
    shown = [{key: run[key] for key in _SHOWN} for run in logs]
    if method == "logs":
        return bpop.infer_plans(shown, seed=options["seed"])
    office, answers = Office(data.tables), {own["request"]: own["answer"] for own in data.requests}
    outcomes, wanted = dict[str, Any](), list[Any]([None])

    def reset(case: Record) -> None:
        if (request := case["request"]) not in outcomes:
            outcomes[request] = office.outcome_of(answers[request])
        wanted[0] = outcomes[request]
        office.reset()

    budget = {"trials": options["trials"]} if options["trials"] else {}
    hooks = {"reset": reset, "verify": lambda: office.outcome() == wanted[0]}
    setup = {"group_by": "auto", "seed": options["seed"], "time_scale": 0, **budget, **hooks}
    return dict(executors.rehearse(shown, office.tools, **setup))


def _homes(data: WorkBench, plans: Mapping[str, Plan], logs: list[Record]) -> dict[str, str]:
    """By plan, the commonest template among the logged requests that it accepts."""
    logged, found = {run["request"] for run in logs}, defaultdict[str, Counter[str]](Counter)
    for own in (own for own in data.requests if own["request"] in logged):
        with suppress(InputError):
            found[read_alone(plans, own["request"]).plan][own["template"]] += 1
    return {name: templates.most_common(1)[0][0] for name, templates in found.items()}


def _run(
    plans: Mapping[str, Plan], homes: Mapping[str, str], office: Office, case: Record
) -> Score:
    wanted, request = office.outcome_of(office.shown(case["answer"])), office.shown(case["request"])
    report = executors.run(plans, office.tools, request=request, now=office.now, journals=None)
    outcome, home = office.outcome(), homes.get(report["plan"] or "")
    return _score(report["status"], passed=outcome == wanted, wrote=bool(outcome)) | {
        "own_plan": home == case["template"],
        "other_plan": bool(report["plan"]) and home != case["template"],
        "calls": len(report["calls"]),
    }


def _best_agent(data: WorkBench, held: list[Record]) -> list[Score]:
    """The one that passes most of all requests. An agent always reports success."""
    ((model, _),) = Counter(run["model"] for run in data.runs if run["success"]).most_common(1)
    runs = {run["request"]: run for run in data.runs if run["model"] == model}
    scores = []
    for run in (runs[own["request"]] for own in held):
        wrote = any(call["ok"] and not call["read_only"] for call in run["calls"])
        scores.append(
            _score("success", passed=run["success"], wrote=wrote) | {"calls": len(run["calls"])}
        )
    return scores


def _score(status: str, *, passed: bool, wrote: bool) -> Score:
    return {
        "passed": passed,
        "right": passed and status == "success",
        "false_success": not passed and status == "success",
        "wrong_writes": not passed and wrote and status != "success",
        "handed_back": status != "success",
    }


def _by_kind(data: WorkBench, held: list[Record], scores: list[Score]) -> Score:
    """Counts for the templates that were kept aside while the learner was made, which are every
    fourth, and for those with enough solved requests."""
    passed = {run["request"] for run in data.runs if run["success"]}
    solved = Counter(own["template"] for own in data.requests if own["request"] in passed)
    kinds = {"aside": data.templates[3::4], "solved": [t for t in solved if solved[t] >= SOLVED]}
    counts: Score = {}
    for kind, templates in kinds.items():
        own = [s for s, case in zip(scores, held, strict=True) if case["template"] in templates]
        counts[f"{kind}_cases"] = len(own)
        for name in ("right", "false_success", "wrong_writes", "own_plan", "other_plan"):
            counts |= {f"{kind}_{name}": sum(s[name] for s in own)} if name in scores[0] else {}
    return counts
