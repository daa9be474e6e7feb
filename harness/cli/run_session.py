"""A job as `bpop run` drives it: with a confirmation, Ctrl-C, progress, and the outcome shown."""

import asyncio
import io
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import typer

from executors.choosing import Refused
from executors.engine.approval import NoApprover, Unconfirmed, Write
from executors.engine.explore import explore
from executors.engine.options import Options
from executors.engine.spec import RunSpec
from executors.engine.summary import Report
from executors.job import Job, Plans, prepare
from executors.planners import PlannerError, PlannerSpec
from executors.runner import Runner
from harness.cli import run_view
from harness.cli.options import confirm, on_interrupt
from harness.cli.shell import printable, say, stdout_to_stderr


class Session(Runner):
    async def one(self, spec: RunSpec) -> list[Report]:
        say(f"Run {spec.id}" if spec.journals else "Preview", stderr=True)
        progress = run_view.live_progress(len(spec.plan.actions), with_bar=not self._oversight)
        with on_interrupt(self.interrupt), progress as show:
            return [await self.execute(spec, show)]

    async def many(
        self, spec: RunSpec, planners: list[PlannerSpec], runs: int, patience: int
    ) -> list[Report]:
        self.traces = self.traces or Path(f"traces-{spec.id}.jsonl")
        reports = []
        with on_interrupt(self.interrupt):
            turns = explore(spec, planners, self.execute, runs=runs, patience=patience)
            async for report, flipped in turns:
                reports.append(report)
                outcome = f"Run {len(reports)}: {report['status']} ({report['planner']})"
                say(f"{outcome}; {flipped} pairs seen in both orders", stderr=True)
        say(f"Learn a plan from these runs: bpop infer {self.traces}", stderr=True)
        return reports


def carry_out(
    plans: Plans | None,
    backend: str | None,
    options: Options,
    resume_flags: list[str],
    *,
    yes: bool,
    as_json: bool,
) -> list[Report]:
    """The reports, once they are shown. A dry run has none."""

    async def work() -> tuple[Job, Any]:
        async with prepare(plans, backend, options) as job:
            if intent := job.spec.intent:
                say(f"The planner ({job.spec.planner.name}) chose {intent.plan}.", stderr=True)
            elif isinstance(plans, Mapping) and len(plans) > 1:
                say(f"The request asks for {job.spec.plan.name}.", stderr=True)
            return job, job.preview() if options.dry_run else await _drive(job, yes)

    try:
        # `asyncio.run` would take Ctrl-C for itself, even at the prompt for a confirmation.
        with stdout_to_stderr(), asyncio.Runner() as runner:
            job, outcome = runner.get_loop().run_until_complete(work())
    except NoApprover:
        asking = replace(options, approve=ask_about)
        return carry_out(plans, backend, asking, resume_flags, yes=yes, as_json=as_json)
    except Unconfirmed as doubt:
        if not sys.stdin.isatty() or not _answers_yes(
            f"Do these only read: {', '.join(doubt.tools)}?"
        ):
            raise
        confirmed = replace(options, reads=[*options.reads, *doubt.tools])
        return carry_out(plans, backend, confirmed, resume_flags, yes=yes, as_json=as_json)
    except Refused as refusal:
        run_view.show_refusal(refusal.report, stderr=as_json)
        if as_json:
            print(json.dumps(refusal.report))
        return [refusal.report]
    except (PlannerError, ConnectionError) as error:
        lead = "The planner failed, and nothing was called: " * isinstance(error, PlannerError)
        say(f"{lead}{error}", "red", stderr=True)
        raise typer.Exit(1) from None
    if options.dry_run:
        print(json.dumps(outcome)) if as_json else run_view.show_dry_run(outcome)
        return []
    many = options.repeats()[0] > 1
    for report in outcome:
        if not many or job.spec.backend.is_cloud or report["status"] != "success":
            run_view.show_warnings(report["warnings"][len(job.spec.plan.warnings) :])
            run_view.show_report(report, resume_flags, stderr=as_json)
    if as_json:
        print(json.dumps(outcome if many else outcome[0]))
    return list(outcome)


def ask_about(writes: list[Write]) -> bool:
    run_view.show_writes("About to write:", writes, stderr=True)
    return _answers_yes("Go on?")


def _answers_yes(question: str) -> bool:
    """No answer, as at the end of the input, is a no."""
    print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
    answer = b""
    # Unbuffered: a thread that held the lock of `sys.stdin` would hang the exit after Ctrl-C.
    try:
        read = partial(os.read, sys.stdin.fileno(), 1)
        while (byte := read()) not in (b"", b"\n"):
            answer += byte
    except io.UnsupportedOperation:
        answer = sys.stdin.readline().encode()
    return answer.strip().lower() in (b"y", b"yes")


async def _drive(job: Job, yes: bool) -> list[Report]:
    spec, options = job.spec, job.options
    runs, patience = options.repeats()
    run_view.show_warnings(spec.plan.warnings)
    if spec.backend.is_cloud and not options.preview:
        run_view.show_order(spec, job.program, runs)
        confirm(f"This calls {spec.backend.name}, and may create resources that cost money.", yes)
    traces = None if options.traces is None else Path(options.traces)
    session = Session(
        spec.limits,
        traces,
        remote=bool(options.ray),
        backend=job.backend,
        oversight=options.oversight,
    )
    if runs > 1:
        return await session.many(spec, job.planners, runs, patience)
    return await session.one(spec)
