"""Decision sets: learn from the `train` split, and replay the `test` split."""

import time
from pathlib import Path

import bpop
from bpop.plan.model import Plan
from harness.agents.recordings import read_lines
from harness.agents.sandbox import Record
from harness.agents.scoring import Score, means


def read_sets(folder: Path) -> dict[str, list[Record]]:
    files = sorted(folder.glob("*.jsonl*"))
    return {
        f.name.partition(".")[0]: [*read_lines(f, ("split", "request", "calls"))] for f in files
    }


def perform(records: list[Record], seed: int) -> tuple[Score, dict[str, Plan]]:
    """A decision that had to be asked is handed back, and is not right."""
    train, test = (
        [
            {key: own[key] for key in ("request", "calls")}
            for own in records
            if own["split"] == split
        ]
        for split in ("train", "test")
    )
    started = time.perf_counter()
    plan = bpop.infer(train, seed=seed).plan()
    seconds = time.perf_counter() - started
    scores: list[Score] = [
        {
            "passed": verdict.is_alone,
            "right": verdict.is_alone,
            "false_success": verdict.outcome == "different",
            "handed_back": not verdict.is_alone and verdict.outcome != "different",
        }
        for verdict in bpop.check(plan, test).verdicts
    ]
    return means(scores) | {"seconds": seconds}, {"": plan}
