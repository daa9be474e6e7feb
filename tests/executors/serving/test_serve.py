"""`bpop serve` between the official client and real servers.

For the npm servers, install @modelcontextprotocol/server-filesystem and server-memory on the PATH.
"""

import asyncio
import json
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters

import bpop
import executors
from bpop.plan.model import Plan

ROOT = Path(__file__).parents[3]
SERVE = [sys.executable, "-m", "harness.cli", "serve"]
ENV = os.environ | {"PYTHONPATH": str(ROOT)}
GIT = [sys.executable, "-m", "mcp_server_git"]
SHOP = shlex.join([sys.executable, str(Path(__file__).parents[1] / "mcp_shop.py")])
FILESYSTEM, MEMORY = (shutil.which(f"mcp-server-{name}") for name in ("filesystem", "memory"))
TOKEN = "tok-5f3a9c"


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@asynccontextmanager
async def served(*arguments, **options):
    launch = StdioServerParameters(command=SERVE[0], args=[*SERVE[1:], *arguments], env=ENV)
    async with asyncio.timeout(120), Client(launch, **options) as client:
        yield client


async def use(client, tool, **arguments):
    reply = await client.call_tool(tool, arguments)
    assert not reply.is_error, reply.content
    return reply.content[0].text


def learn(name):
    bpop.infer(bpop.read_traces("runs.jsonl")).plan().save(f"{name}/plan.json")


def git(*arguments):
    done = subprocess.run(["git", "-C", "repo", *arguments], check=True, capture_output=True)
    return done.stdout.decode().strip()


@pytest.fixture
def repo(tmp_path):
    (tmp_path / "repo").mkdir()
    git("init", "--initial-branch=main")
    git("config", "user.name", "Test")
    git("config", "user.email", "test@example.test")
    git("commit", "--allow-empty", "--no-gpg-sign", "-m", "Begin")
    return tmp_path / "repo"


def test_a_plan_is_learned_from_the_git_server_and_then_learns_a_repair(repo):
    """The agent commits a file on a ticket's branch, and first unstages others' work, if any."""
    at = {"repo_path": str(repo)}
    flags = ["--backend", f"mcp:{shlex.join(GIT)}", "--record", "runs.jsonl"]

    def new_ticket(number, stray=False):
        git("checkout", "main")
        (repo / f"fix{number}.txt").write_text("fixed")
        if stray:
            (repo / f"stray{number}.txt").write_text("not ours")
            git("add", f"stray{number}.txt")
        return f"Commit fix{number}.txt for ticket T-{number}"

    async def work(client, number, done=()):
        ticket, file = f"T-{number}", f"fix{number}.txt"
        if "diff --git" in await use(client, "git_diff_staged", **at):
            await use(client, "git_reset", **at)
        steps = {
            "git_create_branch": {"branch_name": ticket},
            "git_checkout": {"branch_name": ticket},
            "git_add": {"files": [file]},
            "git_commit": {"message": f"Fix {ticket}"},
        }
        for tool, arguments in steps.items():
            if tool not in done:
                await use(client, tool, **at, **arguments)

    def is_committed(number):
        shown = git("show", "--name-only", "--format=%s", f"T-{number}")
        return shown.split("\n\n") == [f"Fix T-{number}", f"fix{number}.txt"]

    async def story():
        async with served(*flags) as client:
            for number in (101, 214, 327, 433, 548, 652):
                await use(client, "start_task", request=new_ticket(number))
                await work(client, number)
                await use(client, "finish_task", success=True)
        learn("commit_fix")

        async with served("commit_fix", *flags) as client:
            await use(client, "commit_fix", request=new_ticket(700))
            assert is_committed(700)
            for number in (811, 926, 937):
                reply = await client.call_tool("commit_fix", {"request": new_ticket(number, True)})
                outcome = reply.structured_content
                assert outcome["status"] == "handed_back"
                await work(client, number, [c["action"] for c in outcome["calls"] if c["ok"]])
                assert is_committed(number)
        learn("commit_fix")

        async with served("commit_fix", *flags) as client:
            for number, stray in ((150, True), (160, False)):
                outcome = await use(client, "commit_fix", request=new_ticket(number, stray))
                assert is_committed(number)
                assert ("git_reset" in outcome) == stray

    asyncio.run(story())


@pytest.mark.skipif(not (FILESYSTEM and MEMORY), reason="the npm servers are not installed")
def test_a_plan_over_three_servers_loses_no_write(repo, tmp_path):
    memory, parts = tmp_path / "memory.jsonl", ("api", "web", "docs", "cli")
    servers = {
        "git": {"command": GIT[0], "args": GIT[1:]},
        "files": {"command": FILESYSTEM, "args": [str(repo)]},
        "memory": {"command": MEMORY, "env": {"MEMORY_FILE_PATH": str(memory)}},
    }
    Path("servers.json").write_text(json.dumps({"mcpServers": servers}))
    flags = ["--backend", "mcp:servers.json", "--record", "runs.jsonl"]
    sample = random.Random(0).sample

    async def work(client, name):
        path, at = str(repo / f"{name}.md"), {"repo_path": str(repo)}
        await use(client, "write_file", path=path, content="".join(f"{p} open\n" for p in parts))
        entity = {"name": name, "entityType": "release", "observations": []}
        await use(client, "create_entities", entities=[entity])
        for edited, part in zip(sample(parts, len(parts)), parts, strict=True):
            edit = {"oldText": f"{edited} open", "newText": f"{edited} shipped"}
            await use(client, "edit_file", path=path, edits=[edit])
            fact = {"entityName": name, "contents": [f"{part} shipped"]}
            await use(client, "add_observations", observations=[fact])
        await use(client, "git_add", **at, files=[f"{name}.md"])
        await use(client, "git_commit", **at, message=f"Ship {name}")

    async def story():
        async with served(*flags) as client:
            for name in (f"R-{number}" for number in range(103, 900, 67)):
                await use(client, "start_task", request=f"Ship release {name} today")
                await work(client, name)
                await use(client, "finish_task", success=True)
        learn("ship")
        async with served("ship", *flags) as client:
            for name in ("R-901", "R-912", "R-923"):
                await use(client, "ship", request=f"Ship release {name} today")
                assert git("show", f"HEAD:{name}.md").split("\n") == [f"{p} shipped" for p in parts]
                assert git("log", "-1", "--format=%s") == f"Ship {name}"
                entity = json.loads(memory.read_text().splitlines()[-1])
                assert entity["name"] == name
                assert sorted(entity["observations"]) == sorted(f"{p} shipped" for p in parts)

    asyncio.run(story())


def test_calls_pass_through_as_they_are_and_a_dead_server_starts_again():
    async def story():
        backend = f"mcp:SHOP_KEY={TOKEN} {SHOP}"
        async with served("--backend", backend, "--record", "runs.jsonl", mode="legacy") as client:
            tools = {tool.name: tool for tool in (await client.list_tools()).tools}
            assert tools["list_notes"].annotations.read_only_hint
            assert tools["add_note"].input_schema["required"] == ["text"]
            for text in "abc":
                await use(client, "add_note", text=text)
            notes = (await client.call_tool("list_notes")).structured_content
            assert sorted(notes["result"]) == ["a", "b", "c"]
            assert await use(client, "variable", name="SHOP_KEY") == TOKEN
            refusal = await client.call_tool("refuse", {"why": "no such order"})
            assert refusal.is_error
            assert "no such order" in refusal.content[0].text

            seen = []
            await client.call_tool(
                "count", progress_callback=lambda done, *_: asyncio.sleep(0, seen.append(done))
            )
            assert seen == [1, 2]

            assert "may have taken effect" in (await client.call_tool("crash")).content[0].text
            assert await use(client, "add_note", text="d") == "1"

    asyncio.run(story())
    [run] = bpop.read_traces("runs.jsonl")
    assert run.status == "in_doubt"
    assert sorted(run.calls[3].result) == ["a", "b", "c"]
    assert TOKEN not in Path("runs.jsonl").read_text()


def test_a_run_on_a_dying_server_is_in_doubt_and_its_journal_holds_no_secret():
    plan = Plan(actions=("variable", "crash"), edges=({"before": "variable", "after": "crash"},))
    report = executors.run(plan, f"mcp:SHOP_KEY={TOKEN} {SHOP}", slots={"name": "SHOP_KEY"})
    assert (report["status"], report["in_doubt"]) == ("failed", ["crash"])
    journals = [file.read_text() for file in Path(".bpop").rglob("*") if file.is_file()]
    assert "SHOP_KEY=[secret]" in "".join(journals)
    assert TOKEN not in "".join([*journals, json.dumps(report)])


def start(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([*SERVE, *arguments], env=ENV, text=True, **pipes)


def test_a_backend_that_cannot_start_ends_the_server_while_the_host_waits():
    with start("--backend", "mcp:no-such-server") as server:
        assert server.wait(60) == 2
        assert server.stdout.read() == ""
        assert "there is no command no-such-server" in server.stderr.read()


def test_a_noisy_tool_stays_off_the_wire_and_a_signal_loses_no_run():
    Path("tools.py").write_text(
        "import sys\nprint('loading')\n"
        "def imported():\n"
        "    print('working')\n"
        "    return [name for name in ('ray', 'mlflow', 'numba', 'pm4py') if name in sys.modules]\n"
    )
    Plan(name="look", actions=("imported",)).save("plan.json")
    hello = {"protocolVersion": "2025-06-18", "capabilities": {}}
    hello["clientInfo"] = {"name": "test", "version": "1"}
    with start("plan.json", "--backend", "python:tools.py", "--record", "runs.jsonl") as server:

        def send(method, **fields):
            print(
                json.dumps({"jsonrpc": "2.0", "method": method, **fields}),
                file=server.stdin,
                flush=True,
            )
            return json.loads(server.stdout.readline())["result"] if "id" in fields else None

        send("initialize", id=1, params=hello)
        send("notifications/initialized")
        assert not send("tools/call", id=2, params={"name": "look"})["isError"]
        reply = send("tools/call", id=3, params={"name": "imported"})
        assert reply["structuredContent"] == {"result": []}
        server.send_signal(signal.SIGTERM)
        assert server.wait(60) == 0
        assert server.stdout.read() == ""
    assert [run.status for run in bpop.read_traces("runs.jsonl")] == ["success", "success"]
