"""What `bpop serve --record` adds to a call, and how soon it answers. Prints one JSON document.

python -m harness.bench.serve
"""

import asyncio
import json
import os
import shlex
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median
from time import perf_counter

from mcp import Client, StdioServerParameters

CALLS, WARM_UP, STARTS = 500, 20, 5
_ECHO = """
from mcp.server import MCPServer
server = MCPServer("echo", log_level="ERROR")
@server.tool()
async def echo(text: str) -> str:
    return text
server.run()
"""


async def measure(folder: Path) -> dict[str, float]:
    """Medians. The two clients take turns, so that both meet the same load."""
    echo = [sys.executable, "-c", _ECHO]
    serve = [sys.executable, "-m", "harness.cli", "serve", "--backend", f"mcp:{shlex.join(echo)}"]
    serve += ["--record", str(folder / "runs.jsonl")]
    times: dict[str, list[float]] = defaultdict(list)
    async with _client(echo) as direct, _client(serve) as served:
        for number in range(WARM_UP + CALLS):
            for name, client in (("direct", direct), ("served", served)):
                start = perf_counter()
                reply = await client.call_tool("echo", {"text": str(number)})
                times[name].append(perf_counter() - start)
                if reply.is_error:
                    raise RuntimeError(reply.content)
    for _ in range(STARTS):
        for prefix, command in (("direct_", echo), ("", serve)):
            start = perf_counter()
            async with _client(command) as client:
                times[f"{prefix}handshake"].append(perf_counter() - start)
                await client.list_tools()
                times[f"{prefix}tools"].append(perf_counter() - start)
    calls = {f"{name}_ms": 1000 * median(times[name][WARM_UP:]) for name in ("direct", "served")}
    moments = ("handshake", "tools", "direct_tools")
    starts = {f"{name}_seconds": median(times[name]) for name in moments}
    return {name: round(value, 2) for name, value in (calls | starts).items()}


def _client(command: list[str]) -> Client:
    return Client(StdioServerParameters(command=command[0], args=command[1:], env=dict(os.environ)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(asyncio.run(measure(Path(scratch)))))
