"""What the proxy adds to a request, whether its memory grows, and how often it trusts too soon.

The proxy and a provider that answers at once each have a process of their own.
"""

import json
import random
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

from executors.history.trust import Standing
from harness.bench import Table

REQUESTS, CONVERSATIONS, TRIALS, CASES = 300, 10_000, 2_000, 2_000
RISK = 0.05
_PLAN = """
wording("Refund order {order}", order=code())
read.get_order(order=slot.order)
write.refund(amount=get_order.total)
"""
_TOOLS = [{"type": "function", "function": {"name": name}} for name in ("get_order", "refund")]
_PROVIDER = """
import json, socket, sys, uvicorn
from starlette.responses import JSONResponse
async def app(scope, receive, send):
    while (await receive()).get("more_body"): pass
    calls = [{"id": "c", "function": {"name": "get_order", "arguments": "{}"}}]
    ends = b"ends" in scope["query_string"]
    choice = {"message": {"tool_calls": [] if ends else calls}, "finish_reason": "stop"}
    await JSONResponse({"choices": [choice]})(scope, receive, send)
listener = socket.create_server(("127.0.0.1", 0))
listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
print(f"http://127.0.0.1:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
config = uvicorn.Config(app, log_level="critical", lifespan="off", timeout_keep_alive=600)
uvicorn.Server(config).run([listener])
"""


def measure_proxy(announce: Callable[[str], None]) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder, _started("-c", _PROVIDER) as (upstream, _):
        Path(folder, "refunds.plan").write_text(_PLAN)
        flags = ["--upstream", upstream, "--port", "0", "--journals", folder, "--trust", "all"]
        flags += ["--record", f"{folder}/runs.jsonl", f"{folder}/refunds.plan"]
        with _started("-m", "harness.cli", "proxy", *flags) as (url, pid):
            announce("the delay")
            tables = [_delay(upstream, url)]
            announce("memory")
            tables.append(_memory(url, pid))
    announce("promotion")
    return [*tables, promotion()]


def promotion(trials: int = TRIALS) -> Table:
    rng, rows = random.Random(0), []
    for rate in (0, 0.01, 0.025, RISK * 1.001, 0.06, 0.1):
        waits = [wait for _ in range(trials) if (wait := _cases_until_promoted(rng, rate))]
        row = {"true rate": rate, "promoted": len(waits) / trials}
        rows.append(row | {"median cases until then": median(waits) if waits else None})
    return Table(f"Simulated plans at a risk of {RISK}, judged after each of {CASES:,} cases", rows)


def _cases_until_promoted(rng: random.Random, rate: float) -> int | None:
    standing = Standing()
    for case in range(1, CASES + 1):
        standing.add({"verdict": "different" if rng.random() < rate else "same", "audit": False})
        if standing.against < RISK * case and standing.is_below(RISK):
            return case
    return None


def _delay(upstream: str, url: str) -> Table:
    """The two take turns, so that both meet the same load."""
    messages: list[Any] = [{"role": "user", "content": "Where are my orders?"}]
    lines = json.dumps(
        [{"id": f"line-{n}", "name": "A desk lamp", "price": 19.5} for n in range(40)]
    )
    for number in range(37):
        call = {"id": f"c{number}", "function": {"name": "get_order", "arguments": "{}"}}
        messages += [{"role": "assistant", "tool_calls": [call]}, _result(call, lines)]
    content, posts = (
        json.dumps({"messages": messages, "tools": _TOOLS}).encode(),
        [*map(_poster, (upstream, url))],
    )
    seconds: list[list[float]] = [[], []]
    for _ in range(REQUESTS):
        for post, own in zip(posts, seconds, strict=True):
            started = perf_counter()
            post(content, "")
            own.append(perf_counter() - started)
    direct, proxied = (1e3 * median(own) for own in seconds)
    row = {"request, KB": len(content) // 1000, "direct, ms": direct, "through it, ms": proxied}
    return Table(
        "A turn that is passed through, with a plan and a recording",
        [row | {"added, ms": proxied - direct}],
    )


def _memory(url: str, pid: int) -> Table:
    post, rows = _poster(url), []
    for number in range(1, CONVERSATIONS + 1):
        messages = [{"role": "user", "content": f"Refund order A-{number}"}]
        while calls := post(json.dumps({"messages": messages, "tools": _TOOLS}).encode(), "ends"):
            messages += [
                {"role": "assistant", "tool_calls": calls},
                _result(calls[0], '{"total": 5}'),
            ]
        if number % (CONVERSATIONS // 5) == 0:
            pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
            rows.append({"conversations": number, "resident, MB": pages * 4096 / 2**20})
    return Table("Memory, as a trusted plan answers and all is recorded", rows)


def _result(call: Any, content: str) -> Any:
    return {"role": "tool", "tool_call_id": call["id"], "content": content}


def _poster(url: str) -> Callable[[bytes, str], Any]:
    (connection := HTTPConnection(url.removeprefix("http://"))).connect()
    connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def post(content: bytes, query: str) -> Any:
        connection.request("POST", f"/chat/completions?{query}", content)
        return json.load(connection.getresponse())["choices"][0]["message"]["tool_calls"]

    return post


@contextmanager
def _started(*arguments: str) -> Iterator[tuple[str, int]]:
    """The URL that a server prints first, and its process."""
    with subprocess.Popen(
        [sys.executable, *arguments], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            assert server.stderr
            yield server.stderr.readline().split()[-1], server.pid
        finally:
            server.kill()
