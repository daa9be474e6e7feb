"""`bpop serve` with peers that BPOP does not install. Each test skips without its own.

npm install @modelcontextprotocol/{sdk,server-everything,server-filesystem,server-memory}
export PATH=$PWD/node_modules/.bin:$PATH
python -m venv old && old/bin/pip install mcp==1.9.0 'pydantic<2.12'
export BPOP_TEST_OLD_PYTHON=$PWD/old/bin/python
"""

import asyncio
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters

import executors
from bpop.plan.model import Plan

SERVE = [sys.executable, "-m", "harness.cli", "serve"]
ROOT = Path(__file__).parents[3]
OLD_PYTHON = os.environ.get("BPOP_TEST_OLD_PYTHON")
ANN, BOB = ({"name": name, "entityType": "person", "observations": []} for name in ("ann", "bob"))
KNOWS = {"from": "ann", "to": "bob", "relationType": "knows"}
LINK = {"url": "https://shop.test/sign-in", "elicitationId": "e-1"}
# The first of each is also a plan. Everything's gzip-file-as-resource fetches a URL: never call it.
CALLS = {
    "everything": [
        ("get-tiny-image", {}),
        ("echo", {"message": "héllo \ud83d"}),
        ("get-sum", {"a": 1, "b": 2.5}),
        ("get-sum", {"a": "one"}),
        ("get-annotated-message", {"messageType": "error", "includeImage": True}),
        ("get-resource-links", {"count": 2}),
        ("get-resource-reference", {}),
        ("get-structured-content", {"location": "Chicago"}),
        ("get-roots-list", {}),
        ("trigger-long-running-operation", {"duration": 0.1, "steps": 2}),
        ("trigger-sampling-request", {"prompt": "Hello"}),
        ("trigger-elicitation-request", {}),
        ("trigger-url-elicitation", LINK),
        ("trigger-url-elicitation", LINK | {"errorPath": True}),
        ("no-such-tool", {}),
    ],
    "filesystem": [
        ("list_allowed_directories", {}),
        ("create_directory", {"path": "docs"}),
        ("write_file", {"path": "docs/a.txt", "content": "one\ntwo\n"}),
        ("edit_file", {"path": "docs/a.txt", "edits": [{"oldText": "two", "newText": "2"}]}),
        ("move_file", {"source": "docs/a.txt", "destination": "b.png"}),
        ("read_text_file", {"path": "b.png"}),
        ("read_media_file", {"path": "b.png"}),
        ("read_multiple_files", {"paths": ["b.png", "none"]}),
        ("directory_tree", {"path": "."}),
        ("list_directory_with_sizes", {"path": "."}),
        ("search_files", {"path": ".", "pattern": "*.png"}),
        ("read_text_file", {"path": "../outside.txt"}),
    ],
    "memory": [
        ("read_graph", {}),
        ("create_entities", {"entities": [ANN, BOB]}),
        ("create_relations", {"relations": [KNOWS]}),
        ("add_observations", {"observations": [{"entityName": "ann", "contents": ["tall"]}]}),
        ("add_observations", {"observations": [{"entityName": "eve", "contents": ["tall"]}]}),
        ("search_nodes", {"query": "tall"}),
        ("open_nodes", {"names": ["bob"]}),
        ("delete_observations", {"deletions": [{"entityName": "ann", "observations": ["tall"]}]}),
        ("delete_relations", {"relations": [KNOWS]}),
        ("delete_entities", {"entityNames": ["bob"]}),
    ],
}
# What differs between any two runs: random ids, and the time of day, also inside a blob.
CHANCE = re.compile(
    r"[\da-f]{8}-[\da-f-]{27}|\b[\da-f]{32}\b|\d+:\d\d:\d\d(\W+[AP]M)?|UmVzb3VyY2Ug[\w+/=]+"
)


@pytest.mark.parametrize("name", CALLS)
def test_the_typescript_client_sees_the_same_as_directly(name, tmp_path):
    if not (program := shutil.which(f"mcp-server-{name}")):
        pytest.skip("the npm servers are not installed")
    modules = next(path for path in Path(program).resolve().parents if path.name == "node_modules")
    folder = tmp_path / "files"
    server = [program, *([str(folder)] if name == "filesystem" else [])]

    def seen(command):
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "project").mkdir(parents=True)
        (folder / "outside.txt").write_text("not under the root")
        env = {"PYTHONPATH": str(ROOT), "MEMORY_FILE_PATH": str(folder / "memory.jsonl")}
        order = {"command": command, "env": env, "root": (folder / "project").as_uri()}
        host = Path(__file__).with_name("host.cjs")
        printed = subprocess.check_output(
            ["node", host, json.dumps(order | {"calls": CALLS[name]})],
            env=os.environ | {"NODE_PATH": str(modules)},
            cwd=tmp_path,
            timeout=120,
        )
        return json.loads(CHANCE.sub("", printed.decode()))

    Plan(name="plan", actions=(CALLS[name][0][0],)).save(tmp_path / "plan.json")
    direct = seen(server)
    through = seen([*SERVE, "plan.json", "--record", "r", "--backend", f"mcp:{shlex.join(server)}"])
    plan, *through["tools"], start, finish = through["tools"]
    assert [tool["name"] for tool in (plan, start, finish)] == ["plan", "start_task", "finish_task"]
    assert through == direct
    assert ("Access denied" in str(direct["replies"])) == (name == "filesystem")


OLD_SERVER = """
from mcp.server.fastmcp import FastMCP
server = FastMCP("old", instructions="Add with care.")
@server.tool()
def add(a: int, b: int) -> int:
    return a + b
server.run()
"""


@pytest.mark.skipif(not OLD_PYTHON, reason="no environment has version 1.9 of the SDK")
@pytest.mark.parametrize("mode", ["run", "legacy", "auto", "2026-07-28"])
def test_a_server_on_version_1_9_of_the_python_sdk(mode, tmp_path):
    backend = f"mcp:{shlex.join([OLD_PYTHON, '-c', OLD_SERVER])}"
    plan, numbers = Plan(name="total", actions=("add",)), {"a": 2, "b": 3}
    plan.save(tmp_path / "plan.json")

    async def outcome():
        arguments = [*SERVE[1:], "plan.json", "--backend", backend]
        launch = StdioServerParameters(
            command=SERVE[0], args=arguments, env={"PYTHONPATH": str(ROOT)}, cwd=tmp_path
        )
        async with asyncio.timeout(120), Client(launch, mode=mode) as client:
            assert [tool.name for tool in (await client.list_tools()).tools] == ["total", "add"]
            assert (await client.call_tool("add", numbers)).content[0].text == "5"
            return (await client.call_tool("total", numbers)).structured_content

    if mode == "run":
        report = executors.run(plan, backend, slots=numbers, journals=None)
    else:
        report = asyncio.run(outcome())
    assert (report["status"], report["calls"][0]["result"]) == ("success", "5")
