"""The Graph Execution Engine: runs a plan concurrently, within limits, with a journal.

    report = executors.run("plan.json", [get_order, refund], request="Refund order A-17")

`run`, `run_async`, `rehearse`, `tool` and `as_tool` are the public interface.
"""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, cast

import bpop.moved  # noqa: F401 (it keeps this package's old module names importable)

if TYPE_CHECKING:
    from executors.engine.summary import Report
    from executors.job import Plans, Target

__all__ = ["rehearse", "run", "run_async", "tool"]

Function = TypeVar("Function", bound=Callable[..., Any])


async def run_async(
    plan: "Plans | None" = None, backend: "Target | None" = None, **options: Any
) -> "Report":
    """Run `plan`, or the plan at that path, or the one in a folder that the request asks for.

    A plan that cannot run raises `InputError` at once.

    `backend` is a module, a list or a mapping of tools, an open `Backend`, or a name as for
    `--backend`; by default the simulator. `options` are the fields of
    `executors.engine.options.Options`, such as `request`, `slots`, `rate`, `resume` and `dry_run`.
    The report's "status" is "success", "handed_back", "failed" or "interrupted". With
    `preview=True` it is "preview", and its "writes" are those that would follow the reads.
    `approve(writes)` is asked before each batch of writes, and a false answer hands back.

    Unlike `bpop run`, this asks for no confirmation before it calls a real cloud.
    """
    from executors.choosing import Refused
    from executors.engine.options import Options
    from executors.job import prepare

    try:
        async with prepare(plan, backend, Options(**options)) as job:
            return cast("Report", job.preview()) if job.options.dry_run else await job.run()
    except Refused as refusal:
        return refusal.report


def run(plan: "Plans | None" = None, backend: "Target | None" = None, **options: Any) -> "Report":
    """`run_async`, for code that cannot await. It also works inside a notebook's event loop."""
    from executors.backends.threads import run_to_end

    return run_to_end(run_async(plan, backend, **options))


def rehearse(logs: Any, backend: "Target", **options: Any) -> Any:
    """Learn a plan from `logs` by trying their cases in a sandbox.

    `options` are the fields of `executors.rehearsal.session.Setup`, such as `reset`, `verify` and
    `trials`. The plan's `diagnostics["rehearsal"]` says what was found. Unlike `bpop rehearse`,
    this asks for no confirmation before it calls a real cloud. With `group_by="auto"` it takes a
    mixed log, and returns its plans by name.
    """
    from executors.backends.threads import run_to_end
    from executors.rehearsal.session import Setup, rehearse_async

    return run_to_end(rehearse_async(logs, backend, Setup(**options)))


def tool(
    *,
    read_only: bool = False,
    idempotent: bool = False,
    service: str = "default",
    errors_are_data: bool = False,
) -> Callable[[Function], Function]:
    """Declare what the engine cannot see in a function, by setting attributes of these names.

    A `read_only` or `idempotent` tool is called again after a timeout. Tools of one `service` share
    its limits. With `errors_are_data`, a result such as `{"error": ...}` does not fail the call.
    """

    def declare(function: Function) -> Function:
        vars(function).update(
            read_only=read_only,
            idempotent=idempotent,
            service=service,
            errors_are_data=errors_are_data,
        )
        return function

    return declare


def __getattr__(name: str) -> Any:
    if name != "as_tool":
        raise AttributeError(f"module 'executors' has no attribute {name!r}")
    return import_module("executors.serving").as_tool
