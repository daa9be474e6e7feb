"""Running jobs on Ray: baselines as tasks, and chains on a pool of actors.

Policy. At most one job per CPU is in flight, so the driver's memory does not grow with the grid,
and the CPUs are counted again as nodes come and go. Tasks go first, because an actor keeps its CPU
between jobs and would starve them; within each kind the longest go first. Chains come back at
intervals as a checkpoint, which is stored and sent out again. A job whose process or node is lost
goes out again from its last checkpoint.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

from executors.cluster import import_ray
from harness.job import AnyJob
from harness.outcome import Outcome, Paused

MAX_LOSSES = 5  # of one job; beyond that it is taken to be what kills its worker
RECOUNT_SECONDS = 1.0


def _perform(job: Any, checkpoint: bytes | None, seconds: float) -> Outcome | Paused:
    from harness.work import perform  # the driver has no use for numba

    return perform(job, checkpoint, seconds)


class ChainActor:
    """A process that keeps the compiled sampler loaded from one job to the next."""

    def perform(self, job: AnyJob, checkpoint: bytes | None, seconds: float) -> Outcome | Paused:
        return _perform(job, checkpoint, seconds)


class _Flight(NamedTuple):
    job: AnyJob
    actor: Any  # None for a task


class Pool:
    def __init__(
        self, checkpoint_of: Callable[[AnyJob], bytes | None], seconds: float, workers: int | None
    ) -> None:
        self._ray = import_ray()
        self._task = self._ray.remote(num_cpus=1, max_retries=0)(_perform)
        # Its own environment gets an actor a new process, without the baselines' imports in it.
        apart = {"env_vars": {"BPOP_WORKER": "chains"}}
        self._actor = self._ray.remote(num_cpus=1, runtime_env=apart)(ChainActor)
        self._checkpoint_of, self._seconds, self._workers = checkpoint_of, seconds, workers
        self._waiting: deque[AnyJob] = deque()
        self._flying: dict[Any, _Flight] = {}
        self._idle: list[Any] = []
        self._losses: Counter[str] = Counter()
        self._slots, self._counted_at = 1, -RECOUNT_SECONDS

    def run(self, jobs: Iterable[AnyJob]) -> Generator[tuple[AnyJob, Outcome | Paused], None, None]:
        """Each result as it comes. The caller stores a `Paused` before asking for the next."""
        self._waiting.extend(sorted(jobs, key=lambda job: (job.has_chains, -job.cost)))
        try:
            while self._waiting or self._flying:
                self._fill()
                ready, _ = self._ray.wait(list(self._flying), timeout=RECOUNT_SECONDS)
                for reference in ready:
                    job, result = self._land(reference)
                    if isinstance(result, Outcome):
                        self._fill()  # no worker should wait while the caller writes to disk
                    if result:
                        yield job, result
        finally:
            for reference, flight in self._flying.items():
                if flight.actor:
                    self._idle.append(flight.actor)
                else:
                    self._ray.cancel(reference, force=True)
            self._release()

    def _fill(self) -> None:
        while self._waiting and len(self._flying) < self._count_slots():
            job = self._waiting.popleft()
            if job.has_chains:
                actor = self._idle.pop() if self._idle else self._actor.remote()
                reference = actor.perform.remote(job, self._checkpoint_of(job), self._seconds)
            else:
                actor, reference = None, self._task.remote(job, None, self._seconds)
            self._flying[reference] = _Flight(job, actor)
        self._release()

    def _land(self, reference: Any) -> tuple[AnyJob, Outcome | Paused | None]:
        job, actor = self._flying.pop(reference)
        try:
            result = self._ray.get(reference)
        except self._ray.exceptions.RayError as error:
            self._losses[job.id] += 1
            if self._losses[job.id] > MAX_LOSSES:
                cause = str(error).strip().splitlines()[-1]
                return job, Outcome(
                    "failed", f"its worker was lost {MAX_LOSSES + 1} times: {cause}"
                )
            result = None
        if result and actor:
            self._idle.append(actor)
        if not isinstance(result, Outcome):
            self._waiting.appendleft(job)
        return job, result

    def _release(self) -> None:
        while self._idle:
            self._ray.kill(self._idle.pop())

    def _count_slots(self) -> int:
        if time.monotonic() - self._counted_at >= RECOUNT_SECONDS:
            self._slots = self._workers or max(1, int(self._ray.cluster_resources().get("CPU", 0)))
            self._counted_at = time.monotonic()
        return self._slots
