"""Driving runs for `bpop run`: here or on a cluster, one or many, with Ctrl-C and progress."""

import json
from collections.abc import Callable
from pathlib import Path

from executors.actor import RemoteRun
from executors.backends import Backend
from executors.engine import Run
from executors.explore import explore
from executors.ledger import Event
from executors.limits import Limiter, Limits
from executors.planners import PlannerSpec
from executors.report import Report
from executors.spec import RunSpec
from harness.cli.options import on_interrupt
from harness.cli.run_view import live_progress
from harness.cli.shell import say


class Session:
    def __init__(
        self, limits: Limits, traces: Path | None, *, remote: bool, backend: Backend | None
    ) -> None:
        self._limiter, self._traces = Limiter(limits), traces
        self._remote, self._backend = remote, backend
        if traces:  # a bad path should show before the first call, not after the last
            traces.parent.mkdir(parents=True, exist_ok=True)
            traces.open("a").close()

    async def one(self, spec: RunSpec) -> list[Report]:
        say(f"Run {spec.id}", stderr=True)
        with live_progress(len(spec.plan.actions)) as show:
            return [await self._execute(spec, show)]

    async def many(
        self, spec: RunSpec, planners: list[PlannerSpec], runs: int, patience: int
    ) -> list[Report]:
        self._traces = self._traces or Path(f"traces-{spec.id}.jsonl")
        reports = []
        async for report, flipped in explore(
            spec, planners, self._execute, runs=runs, patience=patience
        ):
            reports.append(report)
            outcome = f"{report['status']} ({report['planner']})"
            say(f"Run {len(reports)}: {outcome}; {flipped} pairs seen in both orders", stderr=True)
        say(f"Learn a plan from these runs: bpop infer {self._traces}", stderr=True)
        return reports

    async def _execute(self, spec: RunSpec, show: Callable[[Event], None] | None = None) -> Report:
        run: Run | RemoteRun
        if self._remote:
            run = RemoteRun(spec, show)
        else:
            run = Run(spec, self._limiter, self._backend, show)
        with on_interrupt(run.interrupt):
            report = await run.execute()
        if self._traces:
            with self._traces.open("a", encoding="utf-8") as stream:
                stream.write(json.dumps(report) + "\n")
        return report
