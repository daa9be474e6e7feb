"""Running one trial: reset, make the calls one by one in the given order, then verify."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from bpop.errors import InputError
from bpop.order import PartialOrder
from bpop.plan import Edge
from bpop.redact import Redactor
from executors.backends import Backend
from executors.backends.python import PythonBackend, invoke, load_module
from executors.backends.sim import SimBackend
from executors.engine import Run
from executors.limits import Limiter
from executors.probing.search import Trial
from executors.report import Report
from executors.spec import RunSpec, new_id


class SandboxError(Exception):
    """The sandbox could not be reset, so no further trial would mean anything."""


class Sandbox:
    """`hooks` is a Python file with `reset()` and `verify()`, for a backend that has none."""

    def __init__(self, spec: RunSpec, hooks: Path | None = None) -> None:
        self.spec, self.limiter = replace(spec, mode="expert", strict=True), Limiter()
        self._hooks = load_module(hooks) if hooks else None
        if spec.backend.is_cloud and not hasattr(self._hooks, "reset"):
            raise InputError(
                "probing a real cloud creates resources in every trial; pass --reset FILE, a "
                "Python file whose reset() deletes them"
            )
        self._backend = spec.backend.open(spec.tools)
        self.registry = self._backend.registry
        self.program = self.spec.program(self.registry)
        self.isolated = isinstance(self._backend, SimBackend) and not hooks  # so trials may overlap
        self.can_reset = self.isolated or self._hook("reset", self._backend) is not None
        self.can_verify = self._hook("verify", self._backend) is not None

    @property
    def certain(self) -> PartialOrder:
        """What is never tested: data flow, and the edges that a user or a probe has settled."""
        plan = self.program.plan
        settled = [(edge.before, edge.after) for edge in plan.edges if edge.evidence != "order"]
        return PartialOrder.from_edges([*plan.data_edges, *plan.pinned, *settled], plan.actions)

    async def reset(self) -> None:
        try:
            if reset := self._hook("reset", self._backend):
                await invoke(reset, {})
        except Exception as error:
            problem = Redactor(self._backend.secrets)(f"{type(error).__name__}: {error}")
            raise SandboxError(f"reset() raised {problem}") from None

    async def attempt(self, order: Sequence[str], number: int) -> tuple[Trial, Report]:
        backend = self._fresh_backend(number)
        await self.reset()
        chain = tuple(Edge(before=before, after=after) for before, after in pairwise(order))
        plan = self.spec.plan.model_copy(update={"edges": chain})
        spec = replace(self.spec, plan=plan, id=f"trial-{number + 1}-{new_id()}")
        report = await Run(spec, self.limiter, backend).execute()
        if report["status"] != "success":
            return Trial(order, False, report["calls"][-1]["step"]), report
        if objection := await self._objection(backend):
            report["status"], report["error"] = "failed", objection
        return Trial(order, not objection), report

    async def _objection(self, backend: Backend) -> str:
        """Empty if `verify()` holds. One with no `return` is taken to work by assertions."""
        if not (verify := self._hook("verify", backend)):
            return ""
        try:
            verdict = await invoke(verify, {})
        except Exception as error:
            return f"verify() raised {type(error).__name__}"
        asserting = verdict is None and not re.search(
            r"[:\n]\s*return \S", inspect.getsource(verify)
        )
        return "" if verdict or asserting else "verify() did not hold"

    def _fresh_backend(self, number: int) -> Backend:
        """A new simulator; or, for a file with no `reset()`, at least new module state."""
        if self.spec.backend.name != "sim" and self.can_reset:
            return self._backend
        seeded = replace(self.spec.backend, seed=self.spec.backend.seed + number)
        return seeded.open(self.spec.tools)

    def _hook(self, name: str, backend: Backend) -> Callable[[], Any] | None:
        own = backend.module if isinstance(backend, PythonBackend) else backend
        return getattr(self._hooks, name, None) or getattr(own, name, None)
