"""Running one trial: reset, make the calls one by one in the given order, then verify."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from bpop.errors import InputError
from bpop.order import PartialOrder
from bpop.plan.model import Edge
from executors.backends import Backend
from executors.backends.aliyun.sim_backend import SimBackend
from executors.backends.python.backend import load_module
from executors.engine.limits import Limiter
from executors.engine.run import Run
from executors.engine.spec import RunSpec, new_id
from executors.engine.summary import Report
from executors.probing import hooks as hooking
from executors.probing.hooks import SandboxError as SandboxError
from executors.probing.search import Trial


class Sandbox:
    """`hooks` is a Python file with `reset()` and `verify()`, for a backend that has none."""

    def __init__(self, spec: RunSpec, hooks: Path | None = None) -> None:
        self.spec, self.limiter = replace(spec, mode="expert", strict=True), Limiter()
        self._hooks = load_module(hooks) if hooks else None
        hooking.check_cloud(spec.backend.is_cloud, getattr(self._hooks, "reset", None))
        self._backend = spec.backend.open(spec.tools)
        self.registry = self._backend.registry
        self.program = self.spec.program(self.registry)
        self.isolated = isinstance(self._backend, SimBackend) and not hooks  # so trials may overlap
        self.can_reset = self.isolated or self._hook("reset", self._backend) is not None
        self.can_verify = self._hook("verify", self._backend) is not None
        if (reset := self._hook("reset", self._backend)) and not hooking.accepts(reset):
            raise InputError("probing has no logged case for reset(); give its parameter a default")

    @property
    def certain(self) -> PartialOrder:
        """What is never tested: data flow, and the edges that a user or a probe has settled."""
        plan = self.program.plan
        settled = [(edge.before, edge.after) for edge in plan.edges if edge.evidence != "order"]
        return PartialOrder.from_edges([*plan.data_edges, *plan.pinned, *settled], plan.actions)

    async def reset(self) -> None:
        if reset := self._hook("reset", self._backend):
            await hooking.reset_with(reset, self._backend.secrets)

    async def close(self) -> None:
        await self._backend.close()

    async def attempt(self, order: Sequence[str], number: int) -> tuple[Trial, Report]:
        backend = self._fresh_backend(number)
        await self.reset()
        chain = tuple(Edge(before=before, after=after) for before, after in pairwise(order))
        plan = self.spec.plan.model_copy(update={"edges": chain})
        spec = replace(self.spec, plan=plan, id=f"trial-{number + 1}-{new_id()}")
        report = await Run(spec, self.limiter, backend).execute()
        if report["status"] != "success":
            stopped_at = next((action for action in order if action in report["pending"]), None)
            return Trial(order, False, stopped_at), report
        verify = self._hook("verify", backend)
        if objection := await hooking.objection_of(verify) if verify else "":
            report["status"], report["error"] = "failed", objection
        return Trial(order, not objection), report

    def _fresh_backend(self, number: int) -> Backend:
        """A new simulator; or, for a file with no `reset()`, at least new module state."""
        if self.spec.backend.is_mcp or (self.spec.backend.name != "sim" and self.can_reset):
            return self._backend
        seeded = replace(self.spec.backend, seed=self.spec.backend.seed + number)
        return seeded.open(self.spec.tools)

    def _hook(self, name: str, backend: Backend) -> Callable[[], Any] | None:
        return hooking.find_hook(name, self._hooks, backend)
