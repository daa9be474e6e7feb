"""Plans as tools for an agent: over MCP with `serve`, or in its own process with `as_tool`.

Start with `plan_tool` and `reply`, which both use. For `serve`, a message goes from the `host`
through `server`, which adds the plans, to `relay` for MCP servers or `local` for other backends.
`recording` turns the agent's own calls into runs.
"""

import asyncio
import contextlib
import logging
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bpop.files.storage import PathLike
from bpop.plan.model import Plan
from executors.backends import BackendSpec
from executors.backends.mcp.backend import Servers
from executors.backends.mcp.config import read_servers
from executors.serving.function import as_tool
from executors.serving.host import Host
from executors.serving.local import Local
from executors.serving.recording import IDLE_SECONDS, check_recording
from executors.serving.relay import Hub, Relay
from executors.serving.schema import named_plans
from executors.serving.server import Gateway
from executors.serving.stdio import claimed_wire, serve_on

__all__ = ["as_tool", "serve"]

JOURNALS = Path(".bpop/runs")
TIMEOUT = 300.0

log = logging.getLogger(__name__)


def serve(
    plans: Iterable[Plan | PathLike],
    backend: BackendSpec | str,
    *,
    record: PathLike | None = None,
    idle: float = IDLE_SECONDS,
    timeout: float | None = None,
    journals: PathLike | None = None,
    **options: Any,
) -> None:
    """Be an MCP server on standard input and output, as `bpop serve` is.

    `options` are those of `executors.run`, for every plan. A call that the agent makes to an MCP
    server has no time limit but the host's, unless `timeout` is given. Raises `InputError`.
    """
    spec = BackendSpec(backend) if isinstance(backend, str) else backend
    named = [plan for source in plans for plan in named_plans(source)]
    if recording := None if record is None else Path(record).absolute():
        check_recording(recording)
    limit = TIMEOUT if timeout is None else timeout

    async def open_gateway(host: Host, stack: contextlib.AsyncExitStack) -> Gateway:
        behind: Relay | Local
        if spec.is_mcp:
            behind = await _relay(spec, host, lambda: gateway.may_restart(), stack)
        else:
            tools = [plan.tool(action) for plan in named for action in plan.actions]
            behind = Local(await stack.enter_async_context(spec.open(tools, None, limit)))
        gateway = Gateway(
            host,
            behind,
            named,
            record=recording,
            idle=idle,
            patience=timeout if spec.is_mcp else limit,
            timeout=limit,
            journals=journals or (_journal_folder(stack) if named else None),
            **options,
        )
        stack.push_async_callback(gateway.close)
        if not spec.is_mcp:  # a server's tools are known only once the host has greeted it
            await gateway.check()
        return gateway

    with claimed_wire() as wire:
        asyncio.run(serve_on(wire, open_gateway))


async def _relay(
    spec: BackendSpec, host: Host, may_restart: Callable[[], bool], stack: contextlib.AsyncExitStack
) -> Relay:
    target = spec.name.removeprefix("mcp:")
    wanted = read_servers(target, under_host=True)
    for server in wanted:
        if withheld := ", ".join(server.withheld):
            log.info('%s is not given %s, as its "env" does not name them', server.title, withheld)
    servers = Servers(target, wanted, host, may_restart)
    stack.push_async_callback(servers.close)
    relay = Relay(servers) if len(wanted) == 1 else Hub(servers, host)
    await relay.started()
    return relay


def _journal_folder(stack: contextlib.AsyncExitStack) -> Path:
    """Desktop hosts start their servers in a folder that cannot be written, such as the root."""
    try:
        JOURNALS.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=JOURNALS).close()
    except OSError as error:
        log.warning("%s: %s; pass --journals to keep the journals", JOURNALS, error.strerror)
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bpop-")))
    return JOURNALS.absolute()
