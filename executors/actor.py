"""The engine in an async Ray actor: a thin shell that owns the limits for a whole cluster."""

import asyncio
import pickle
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from bpop.errors import InputError
from executors.backends import Backend
from executors.backends.python.backend import PythonBackend
from executors.cluster import import_ray
from executors.engine.limits import Limiter, Limits
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.summary import Report
from executors.journal.ledger import Event

NAME = "engine"
SILENCE_SECONDS = 30


class _Hosted:
    def __init__(self, run: Run, events: list[Event]) -> None:
        self.run, self.events = run, events
        self._watchdog: asyncio.TimerHandle | None = None

    def heard_from_caller(self) -> None:
        """A run whose caller has died must not go on creating things."""
        if self._watchdog:
            self._watchdog.cancel()
        self._watchdog = asyncio.get_running_loop().call_later(SILENCE_SECONDS, self.run.interrupt)


class Engine:
    """Runs on one backend share one limiter. Errors go back as text, which always pickles."""

    def __init__(self) -> None:
        self._limiters: dict[tuple[str, str | None], Limiter] = defaultdict(Limiter)
        self._hosted: dict[str, _Hosted] = {}

    async def run(self, spec: RunSpec, tools: bytes | None = None) -> Report | str:
        try:
            # Opening a backend imports its SDK, which would stall the other runs.
            async with await asyncio.to_thread(_backend, spec, tools) as backend:
                return await self._host(spec, backend)
        except InputError as error:
            return str(error)

    async def _host(self, spec: RunSpec, backend: Backend) -> Report:
        if spec.id in self._hosted:
            raise InputError(f"the run {spec.id} is still going")
        events: list[Event] = []
        run = Run(spec, self._limiter(spec), backend, events.append)
        hosted = self._hosted[spec.id] = _Hosted(run, events)
        try:
            hosted.heard_from_caller()
            return await run.execute()
        finally:
            del self._hosted[spec.id]

    async def events(self, run_id: str, start: int) -> list[Event]:
        if run_id not in self._hosted:
            return []
        self._hosted[run_id].heard_from_caller()
        return self._hosted[run_id].events[start:]

    async def interrupt(self, run_id: str) -> None:
        if run_id in self._hosted:
            self._hosted[run_id].run.interrupt()

    def _limiter(self, spec: RunSpec) -> Limiter:
        """A run that sets no limits joins those in force; others can change them only when idle."""
        key, limits = _account(spec), spec.limits
        current = self._limiters[key]
        if limits != current.limits:
            if not any(_account(hosted.run.spec) == key for hosted in self._hosted.values()):
                self._limiters[key] = Limiter(limits)
            elif limits != Limits():
                raise InputError(f"other runs on this cluster are sharing {current.limits}")
        return self._limiters[key]


def _backend(spec: RunSpec, tools: bytes | None) -> Backend:
    if tools is None:
        return spec.backend.open(spec.tools, spec.folder, spec.patience.timeout)
    try:
        return PythonBackend(pickle.loads(tools))
    except (ImportError, AttributeError) as error:
        raise InputError(f"the cluster cannot load the tools: {error}") from None


def _pickled(tools: Mapping[str, Any]) -> bytes:
    try:
        return bytes(import_ray().cloudpickle.dumps(dict(tools)))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"the tools cannot cross to Ray ({error}); use python:FILE") from None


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
    """Like `Run`, on the cluster's engine. Ray must be connected.

    `tools` are functions to send along, in place of the backend that `spec` names.
    """

    def __init__(
        self,
        spec: RunSpec,
        on_event: Callable[[Event], object] | None = None,
        tools: Mapping[str, Any] | None = None,
    ) -> None:
        self._spec, self._on_event = spec, on_event
        self._tools = None if tools is None else _pickled(tools)
        self._engine, self._interrupted = cluster_engine(), False

    def interrupt(self) -> None:
        self._interrupted = True

    async def execute(self) -> Report:
        """Raises `ConnectionError` if the engine dies, which leaves the run ready to resume."""
        engine, run_id, seen = self._engine, self._spec.id, 0
        try:
            finished = asyncio.wrap_future(engine.run.remote(self._spec, self._tools).future())
            while not (await asyncio.wait([finished], timeout=0.1 if self._on_event else 1))[0]:
                if self._interrupted:
                    await engine.interrupt.remote(run_id)
                for event in await engine.events.remote(run_id, seen):
                    seen += 1
                    if self._on_event:
                        self._on_event(event)
            outcome: Report | str = finished.result()
        except import_ray().exceptions.RayActorError:
            finished.cancel()
            raise ConnectionError(
                f"the engine's actor died; resume with --resume {run_id}"
            ) from None
        if isinstance(outcome, str):
            raise InputError(outcome)
        return outcome
