"""The engine in an async Ray actor: a thin shell that owns the limits for a whole cluster."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from bpop.errors import InputError
from executors.cluster import import_ray
from executors.engine import Run
from executors.ledger import Event
from executors.limits import Limiter, Limits
from executors.report import Report
from executors.spec import RunSpec

NAME = "engine"
POLL_SECONDS = 0.1


class Engine:
    """Runs on one backend share one limiter. Errors go back as text, which always pickles."""

    def __init__(self) -> None:
        self._limiters: dict[tuple[str, str | None], Limiter] = defaultdict(Limiter)
        self._runs: dict[str, Run] = {}
        self._events: dict[str, list[Event]] = {}

    async def run(self, spec: RunSpec, limits: Limits, watched: bool = False) -> Report | str:
        try:
            if spec.id in self._runs:
                raise InputError(f"the run {spec.id} is still going")
            # Opening a backend imports its SDK, which would stall the other runs.
            backend = await asyncio.to_thread(spec.backend.open, spec.tools, spec.folder)
            listener = self._events.setdefault(spec.id, []).append if watched else None
            run = Run(spec, self._limiter(spec, limits), backend, listener)
            self._runs.setdefault(spec.id, run)
            try:
                return await run.execute()
            finally:
                if self._runs.get(spec.id) is run:
                    del self._runs[spec.id]
        except InputError as error:
            return str(error)
        finally:
            self._events.pop(spec.id, None)

    async def events(self, run_id: str, start: int) -> list[Event]:
        return self._events.get(run_id, [])[start:]

    async def interrupt(self, run_id: str) -> None:
        if run_id in self._runs:
            self._runs[run_id].interrupt()

    def _limiter(self, spec: RunSpec, limits: Limits) -> Limiter:
        """A run that sets no limits joins those in force; others can change them only when idle."""
        key = _account(spec)
        current = self._limiters[key]
        if limits != current.limits:
            if not any(_account(run.spec) == key for run in self._runs.values()):
                self._limiters[key] = Limiter(limits)
            elif limits != Limits():
                raise InputError(f"other runs on this cluster are sharing {current.limits}")
        return self._limiters[key]


def _account(spec: RunSpec) -> tuple[str, str | None]:
    return spec.backend.name, spec.backend.endpoint


def cluster_engine() -> Any:
    """The cluster's one engine. If there is none it starts on this node, beside our journals."""
    ray = import_ray()
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
    actor = ray.remote(num_cpus=0, max_restarts=-1, max_concurrency=10_000)(Engine)
    options = {"name": NAME, "namespace": "bpop", "lifetime": "detached", "get_if_exists": True}
    return actor.options(scheduling_strategy=here, **options).remote()


class RemoteRun:
    """Like `Run`, on the cluster's engine. Ray must be connected."""

    def __init__(
        self, spec: RunSpec, limits: Limits, on_event: Callable[[Event], object] | None = None
    ) -> None:
        self._spec, self._limits, self._on_event = spec, limits, on_event
        self._engine, self._interrupted = cluster_engine(), False

    def interrupt(self) -> None:
        self._interrupted = True

    async def execute(self) -> Report:
        """Raises `ConnectionError` if the engine dies, which leaves the run ready to resume."""
        engine, run_id, seen = self._engine, self._spec.id, 0
        try:
            reference = engine.run.remote(self._spec, self._limits, self._on_event is not None)
            finished = asyncio.wrap_future(reference.future())
            while not (await asyncio.wait([finished], timeout=POLL_SECONDS))[0]:
                if self._interrupted:
                    await engine.interrupt.remote(run_id)
                if self._on_event:
                    for event in await engine.events.remote(run_id, seen):
                        self._on_event(event)
                        seen += 1
            outcome: Report | str = finished.result()
        except import_ray().exceptions.RayActorError:
            raise ConnectionError(
                f"the engine's actor died; resume with --resume {run_id}"
            ) from None
        if isinstance(outcome, str):
            raise InputError(outcome)
        return outcome
