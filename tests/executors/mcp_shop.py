"""An MCP server for tests. Like real ones, it loses writes that overlap.

python mcp_shop.py [PORT_FILE [sse]]
"""

import asyncio
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from mcp.server import MCPServer
from mcp.server.mcpserver import Context
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ToolAnnotations

shop = MCPServer("shop", log_level="CRITICAL")
reads = shop.tool(annotations=ToolAnnotations(read_only_hint=True))
notes: list[str] = []
meeting = asyncio.Barrier(3)


@reads
def list_notes() -> list[str]:
    """Every note."""
    return notes


@shop.tool()
async def add_note(text: str, seconds: float = 0.01) -> int:
    """Add a note, and count them."""
    global notes
    before = notes
    await asyncio.sleep(seconds)
    notes = [*before, text]
    return len(notes)


@reads
async def meet() -> str:
    """Return once three calls are here."""
    await meeting.wait()
    return "met"


@shop.tool(annotations=ToolAnnotations(idempotent_hint=True))
def refuse(why: str) -> str:
    raise ToolError(why)


@reads
def echo(value: dict) -> dict:
    return value


@reads
def variable(name: str) -> str:
    return os.environ.get(name, "unset")


@reads
async def count(ctx: Context) -> str:
    for done in (1, 2):
        await ctx.report_progress(done, 2)
    await asyncio.sleep(0.05)
    return "counted"


@shop.tool()
def spawn() -> list[int]:
    """The ids of this process and of a new child."""
    return [os.getpid(), subprocess.Popen(["sleep", "60"], stdout=subprocess.DEVNULL).pid]


@shop.tool()
async def freeze() -> None:
    time.sleep(60)


@shop.tool()
def crash() -> None:
    print("out of memory", file=sys.stderr, flush=True)
    os._exit(1)


def guarded(app):
    """Demands a token, and answers with the status in the file STATUS while there is one."""

    async def guard(scope, receive, send):
        status, order = 200, Path(sys.argv[1]).with_name("STATUS")
        if scope["type"] == "http":
            if (b"authorization", b"Bearer tok-5f3a9c") not in scope["headers"]:
                status = 401
            elif order.exists():
                status = int(order.read_text())
        if status == 200:
            return await app(scope, receive, send)
        headers = [(b"retry-after", b"7")]
        await send({"type": "http.response.start", "status": status, "headers": headers})
        return await send({"type": "http.response.body", "body": b""})

    return guard


if __name__ == "__main__":
    if len(sys.argv) == 1:
        shop.run()
    else:
        import uvicorn

        listener = socket.create_server(("127.0.0.1", 0))
        Path(sys.argv[1]).write_text(str(listener.getsockname()[1]))
        app = shop.sse_app() if "sse" in sys.argv else shop.streamable_http_app()
        uvicorn.Server(uvicorn.Config(guarded(app), log_level="critical")).run([listener])
