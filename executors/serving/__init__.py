"""Plans as tools for an agent: over MCP with `serve`, or in its own process with `as_tool`.

Start with `plan_tool`, which both use. `recording` turns the agent's own calls into runs.
"""

import asyncio
import contextlib
import logging
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from bpop.files.storage import PathLike
from bpop.plan.model import Plan
from executors.backends import BackendSpec
from executors.backends.threads import in_thread
from executors.serving.function import as_tool
from executors.serving.recording import IDLE_SECONDS, check_recording
from executors.serving.schema import named_plans

__all__ = ["as_tool", "serve"]

JOURNALS = Path(".bpop/runs")

log = logging.getLogger(__name__)


def serve(
    plans: Iterable[Plan | PathLike],
    backend: BackendSpec | str,
    *,
    record: PathLike | None = None,
    idle: float = IDLE_SECONDS,
    timeout: float = 300.0,
    journals: PathLike | None = None,
    **options: Any,
) -> None:
    """Be an MCP server on standard input and output, as `bpop serve` is.

    `options` are those of `executors.run`, for every plan. Raises `InputError`.
    """
    from executors.serving.server import Gateway
    from executors.serving.stdio import claimed_wire, serve_on

    spec = BackendSpec(backend) if isinstance(backend, str) else backend
    named = [plan for source in plans for plan in named_plans(source)]
    if recording := None if record is None else Path(record).absolute():
        check_recording(recording)

    async def open_gateway(stack: contextlib.AsyncExitStack) -> Gateway:
        tools = [plan.tool(action) for plan in named for action in plan.actions]
        make = partial(spec.open, tools, None, timeout)
        opened = await in_thread(make) if spec.is_mcp else make()  # a file may need the main thread
        await stack.enter_async_context(opened)
        folder = journals or (_journal_folder(stack) if named else None)
        gateway = Gateway(
            opened, named, record=recording, idle=idle, timeout=timeout, journals=folder, **options
        )
        stack.push_async_callback(gateway.close)
        return gateway

    with claimed_wire() as wire:
        asyncio.run(serve_on(wire, open_gateway))


def _journal_folder(stack: contextlib.AsyncExitStack) -> Path:
    """Desktop hosts start their servers in a folder that cannot be written, such as the root."""
    try:
        JOURNALS.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=JOURNALS).close()
    except OSError as error:
        log.warning("%s: %s; pass --journals to keep the journals", JOURNALS, error.strerror)
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bpop-")))
    return JOURNALS.absolute()
