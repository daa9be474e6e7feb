"""A host that is written by hand, and the commands of servers that are."""

import itertools
import json
import queue
import shlex
import sys
import threading
from pathlib import Path

from bpop.plan.model import Plan

META = "io.modelcontextprotocol/"
CLIENT, CAPABILITIES = {"name": "host", "version": "1"}, {"roots": {"listChanged": True}}
ENVELOPE = {
    f"{META}protocolVersion": "2026-07-28",
    f"{META}clientInfo": CLIENT,
    f"{META}clientCapabilities": CAPABILITIES,
}
ROOTS = {"roots": [{"uri": "file:///project"}]}
TOKEN = "tok-5f3a9c"
LOOK = Plan(name="look", actions=("numbers",))


def command(name, *traits):
    return [sys.executable, "-S", str(Path(__file__).parents[1] / "mcp_by_hand.py"), name, *traits]


def target(*traits):
    return f"mcp:{shlex.join(command('one', *traits))}"


def config(**servers):
    """Each server is given by its traits, or by its whole entry."""
    entries = {
        name: own
        if isinstance(own, dict)
        else {"command": sys.executable, "args": command(name, *own.split())[1:]}
        for name, own in servers.items()
    }
    Path("servers.json").write_text(json.dumps({"mcpServers": entries}))
    return "mcp:servers.json"


class Host:
    """It answers `roots/list`, and keeps every other message until a test asks for it."""

    def __init__(self, reading, writing):
        self.writing, self.envelope, self.kept = writing, {}, []
        self._ids, self._inbox = itertools.count(1), queue.Queue()

        def read():
            for line in reading:
                if line.startswith(b"{"):
                    self._inbox.put(json.loads(line))

        threading.Thread(target=read, daemon=True).start()

    def send(self, **message):
        self.writing.write(json.dumps({"jsonrpc": "2.0"} | message).encode() + b"\n")
        self.writing.flush()

    def begin(self, method, **params):
        if self.envelope:
            params["_meta"] = params.get("_meta", {}) | self.envelope
        self.send(id=(key := next(self._ids)), method=method, params=params)
        return key

    def next(self, **wanted):
        while True:
            for message in self.kept:
                if all(message.get(key) == value for key, value in wanted.items()):
                    self.kept.remove(message)
                    return message
            message = self._inbox.get(timeout=30)
            if message.get("method") == "roots/list":
                self.send(id=message["id"], result=ROOTS)
            else:
                self.kept.append(message)

    def ask(self, method, **params):
        return self.next(id=self.begin(method, **params), method=None)

    def call(self, tool, **arguments):
        return self.ask("tools/call", name=tool, arguments=arguments)["result"]

    def value(self, tool, **arguments):
        result = self.call(tool, **arguments)
        assert not result.get("isError"), result
        return json.loads(result["content"][0]["text"])

    def tools(self):
        pages = [self.ask("tools/list")["result"]]
        while cursor := pages[-1].get("nextCursor"):
            pages.append(self.ask("tools/list", cursor=cursor)["result"])
        return {tool["name"]: tool for page in pages for tool in page["tools"]}

    def greet(self, way="2025-11-25"):
        """In one revision; or by a `probe` first; or `pinned` to the new one, with no greeting."""
        if way in ("probe", "pinned"):
            self.envelope = ENVELOPE
            if way == "pinned" or "result" in (found := self.ask("server/discover")):
                return None if way == "pinned" else found
            self.envelope, way = {}, "2025-11-25"
        hello = {"protocolVersion": way, "capabilities": CAPABILITIES, "clientInfo": CLIENT}
        reply = self.ask("initialize", **hello)
        self.send(method="notifications/initialized")
        return reply
