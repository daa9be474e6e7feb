"""Cutting the calls of a long connection into runs, and appending each to a file of traces.

A server never sees the conversation. An agent that calls `start_task` and `finish_task` marks its
runs and their outcomes itself. Otherwise a run ends when a plan succeeds, when another plan starts,
after a silence, or with the connection, and `Run.status` judges it by its calls.
"""

import asyncio
import json
import logging
import time
import uuid
from collections.abc import Awaitable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bpop.errors import InputError
from bpop.files.storage import append_line, privately
from bpop.files.text import embedded_json
from bpop.privacy.redact import Redactor
from bpop.traces.effects import Effects
from bpop.traces.failure import failure_in
from executors.backends.registry import CallError
from executors.serving.masking import masked_calls

FORMAT = 1
IDLE_SECONDS = 120.0
MAX_CALLS = 10_000  # of one run; a longer one is cut, and not learned from

log = logging.getLogger(__name__)


@dataclass
class Call:
    action: str
    params: dict[str, Any]
    by: str  # "agent" or "plan"
    writes: bool
    start: float = field(default_factory=time.time)
    end: float | None = None
    result: Any = None
    error: str | None = "no reply"
    in_doubt: bool = True

    @property
    def ok(self) -> bool:
        return self.error is None


@dataclass(eq=False)
class Run:
    request: str | None = None
    marked: bool = False  # begun by `start_task`
    calls: list[Call] = field(default_factory=list)
    plan: str | None = None
    stopped: str | None = None  # the status with which a plan left its work unfinished
    stopped_at: int = 0  # the number of calls by then
    journal: str = ""  # the id of the plan's run
    reason: str = ""  # why it stopped
    mixed: bool = False  # its calls may belong to several tasks

    def status(self, verdict: bool | None) -> str:
        """`verdict` is the word of the agent, or of a plan that did the whole run."""
        writes = [call for call in self.calls if call.writes]
        # The agent's word makes a look enough. Without it, only a write shows a repair.
        repair = (c for c in self.calls[self.stopped_at :] if c.ok and (c.writes or verdict))
        if verdict is False:
            return "failed"
        if self.stopped and not any(repair):
            return self.stopped
        if _any_unsettled(writes):
            return "in_doubt"
        if self.mixed or (self.marked and not verdict):
            return "unfinished"
        if not verdict and not all(call.ok for call in (*writes[-1:], *self.calls[-1:])):
            return "failed"
        return "success"


class Recorder:
    """`read_only` holds what the backend declares. With no `path`, nothing is kept."""

    def __init__(
        self,
        path: Path | None = None,
        read_only: Mapping[str, bool] | None = None,
        redact: Redactor | None = None,
        idle_seconds: float = IDLE_SECONDS,
    ) -> None:
        self._path, self._redact, self._idle_seconds = path, redact or Redactor(), idle_seconds
        self.effects = Effects(known=read_only or {})
        self._current = Run()
        self._planned: list[Run] = []  # for each plan that is running, its run
        self._silence: asyncio.TimerHandle | None = None

    @property
    def current(self) -> Run:
        """The run that the agent's next call belongs to."""
        if len(self._current.calls) >= MAX_CALLS:
            self._current.mixed = True
            self._cut(Run(mixed=True))
        return self._current

    def learn_secret(self, name: str, value: Any) -> None:
        """Mask `value` from now on, if it is a secret under this name."""
        self._redact.learn({name: value})

    def start_task(self, request: str) -> None:
        looks = self._looks()
        self._cut(Run(request, marked=True, calls=looks))

    def finish_task(self, success: bool) -> None:
        self._cut(Run(), success)

    def start_plan(self, name: str, request: str | None, earlier: Run | None) -> Run:
        """The run for a plan's calls. `earlier` is the one that it continues."""
        if self._current.marked:
            run = self._current
        elif earlier is self._current:
            run, self._current = self._current, Run()
        else:
            run = Run(request, calls=[*(earlier.calls if earlier else self._looks())])
            self._cut(Run())
        run.plan = name
        self._planned.append(run)
        return run

    def end_plan(self, run: Run, status: str) -> None:
        self._planned.remove(run)
        run.stopped, run.stopped_at = None if status == "success" else status, len(run.calls)
        if run.marked:
            return
        if status == "success" or self._current.marked:
            self._append(run, status == "success" or None)
            run.calls = []
        else:  # the agent goes on from here; but from which, if two plans handed back at once?
            run.mixed = bool(self._current.calls or self._current.stopped)
            self._cut(run)
            self._await_silence()

    async def watch(
        self, run: Run, by: str, tool: str, params: dict[str, Any], calling: Awaitable[Any]
    ) -> Any:
        """The result of `calling`, noted in `run` whatever becomes of it."""
        if not self._path:
            return await calling
        call = Call(tool, params, by, writes=not self.effects.only_reads(tool))
        run.calls.append(call)
        try:
            call.result = await calling
        except CallError as error:
            call.error, call.in_doubt = str(error), error.fate == "unknown"
            raise
        else:
            call.error, call.in_doubt = failure_in(call.result), False
            return call.result
        finally:
            call.end = time.time()
            self._await_silence()

    def close(self) -> None:
        self._cut(Run())

    def _looks(self) -> list[Call]:
        """Take the reads that an agent made before it said what for. Alone they are no task."""
        run = self._current
        if run.marked or run.plan or any(call.writes for call in run.calls):
            return []
        looks, run.calls = run.calls, []
        return looks

    def _await_silence(self) -> None:
        def cut_if_idle() -> None:
            run = self._current
            if not run.marked and all(call.end for call in run.calls):
                self._cut(Run())

        if self._silence:
            self._silence.cancel()
        self._silence = asyncio.get_running_loop().call_later(self._idle_seconds, cut_if_idle)

    def _cut(self, following: Run, verdict: bool | None = None) -> None:
        run, self._current = self._current, following
        run.mixed |= run in self._planned
        self._append(run, verdict)

    def _append(self, run: Run, verdict: bool | None) -> None:
        if not self._path or not run.calls:
            return
        self._redact.learn(run.request)
        calls = masked_calls([self._traced(call) for call in run.calls], self._redact)
        record = {
            "format": FORMAT,
            "id": uuid.uuid4().hex[:12],
            "request": self._redact(run.request),
            "status": run.status(verdict),
            "plan": run.plan,
            **({"plan_status": run.stopped or "success"} if run.plan else {}),
            **{key: own for key in ("journal", "reason") if (own := getattr(run, key))},
            "calls": [{k: v for k, v in call.items() if v is not None} for call in calls],
        }
        try:
            append_line(self._path, json.dumps(record, ensure_ascii=False))
        except OSError as error:  # the agent's work matters more than the record of it
            log.error("%s: a run was not recorded: %s", self._path, error.strerror)

    def _traced(self, call: Call) -> dict[str, Any]:
        return {
            "action": call.action,
            "params": call.params,
            "result": call.result,
            "ok": call.ok,
            "error": call.error,
            "read_only": self.effects.known.get(call.action),
            "by": call.by,
            "start": call.start,
            "end": call.end,
        }


def check_recording(path: Path) -> None:
    """Raises `InputError` or `OSError` unless runs can be appended to `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a+b", opener=privately) as stream:
        stream.seek(0)
        first = stream.readline().decode(errors="replace")
    record = embedded_json(first)
    is_run = isinstance(record, dict) and "calls" in record
    if first.strip() and not is_run and not first.startswith('{"format": 1, "id"'):  # if torn
        raise InputError(f"{path}: it holds something other than runs; record to a new file")


def _any_unsettled(writes: list[Call]) -> bool:
    """Whether a write may have taken effect, though the log shows no success of it."""
    return any(
        not any(c.ok and (c.action, c.params) == (lost.action, lost.params) for c in writes)
        for lost in writes
        if lost.in_doubt
    )
