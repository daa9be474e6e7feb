"""Carrying out runs one after another, here or on a cluster, under one set of limits."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from executors.backends import GIVEN, Backend
from executors.backends.python.backend import PythonBackend
from executors.engine.approval import Oversight
from executors.engine.limits import Limiter, Limits
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.summary import Report
from executors.journal.ledger import Event
from executors.planners import Planner
from executors.program.binding import Program

if TYPE_CHECKING:
    from executors.actor import RemoteRun


class Runner:
    """With no `backend`, each run opens its own. Each report is added to the file `traces`."""

    def __init__(
        self,
        limits: Limits,
        traces: Path | None,
        *,
        remote: bool,
        backend: Backend | None,
        planner: Planner | None = None,
        oversight: Oversight | None = None,
    ) -> None:
        self.traces, self._limiter = traces, Limiter(limits)
        self._remote, self._backend, self._planner = remote, backend, planner
        self._oversight = oversight
        self._current: Run | RemoteRun | None = None
        self._interrupted = False
        if traces:  # a bad path should show before the first call, not after the last
            traces.parent.mkdir(parents=True, exist_ok=True)
            traces.open("a").close()

    def interrupt(self) -> None:
        """Start nothing more, and let the calls in flight finish."""
        self._interrupted = True
        if self._current:
            self._current.interrupt()

    async def execute(
        self,
        spec: RunSpec,
        on_event: Callable[[Event], object] | None = None,
        program: Program | None = None,
    ) -> Report:
        backend, planner = self._backend, self._planner
        if self._remote:
            from executors.actor import RemoteRun

            tools = backend.tools if isinstance(backend, PythonBackend) else None
            self._current = RemoteRun(spec, on_event, tools if spec.backend.name in GIVEN else None)
        else:
            self._current = Run(
                spec,
                self._limiter,
                backend,
                on_event,
                planner=planner,
                program=program,
                oversight=self._oversight,
            )
        if self._interrupted:
            self._current.interrupt()
        report = await self._current.execute()
        if self.traces and report["id"]:
            with self.traces.open("a", encoding="utf-8") as stream:
                stream.write(json.dumps(report) + "\n")
        return report
