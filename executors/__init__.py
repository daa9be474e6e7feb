"""The Graph Execution Engine: runs a plan concurrently, within limits, with a journal.

    report = executors.run(plan, "python:tools.py", slots={"name": "shop"}, rate=10)

`run` and `run_async` are the public interface; `bpop run` offers the rest.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bpop.plan import Plan
    from executors.report import Report

__all__ = ["run", "run_async"]


async def run_async(
    plan: "Plan",
    backend: str = "sim",
    *,
    slots: Mapping[str, Any] | None = None,
    mode: str = "expert",
    rate: float | None = None,
    concurrency: int | None = None,
    journals: str | Path | None = ".bpop/runs",
) -> "Report":
    """Run `plan` in this process. A plan that cannot run raises `InputError` before any call.

    Unlike `bpop run`, this asks for no confirmation before it calls a real cloud.
    """
    from executors.backends import BackendSpec
    from executors.engine import Run
    from executors.limits import Limit, Limits
    from executors.spec import RunSpec

    folder = None if journals is None else Path(journals)
    limits = Limits(Limit(rate, concurrency))
    spec = RunSpec(
        plan, BackendSpec(backend), mode, dict(slots or {}), limits=limits, journals=folder
    )
    return await Run(spec).execute()


def run(plan: "Plan", backend: str = "sim", **options: Any) -> "Report":
    """`run_async`, for code that has no event loop."""
    import asyncio

    return asyncio.run(run_async(plan, backend, **options))
