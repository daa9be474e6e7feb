import asyncio
import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from bpop.errors import InputError
from executors.backends.mcp import connection as mcp_connection
from executors.backends.mcp.backend import McpBackend
from executors.backends.mcp.config import read_servers, shown
from executors.backends.mcp.tools import result_of
from executors.backends.registry import CallError

SHOP = [sys.executable, str(Path(__file__).parents[1] / "mcp_shop.py")]
TOKEN = "tok-5f3a9c"


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def ended(*ids):
    def lives(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(lives, ids))


def call(backend, tool, **params):
    return asyncio.run(backend.call(tool, params))


def failure(backend, tool, **params):
    with pytest.raises(CallError) as raised:
        call(backend, tool, **params)
    return raised.value


def together(backend, tool, calls):
    async def gather():
        async with asyncio.timeout(20):
            return await asyncio.gather(*(backend.call(tool, params) for params in calls))

    return asyncio.run(gather())


@pytest.fixture
def opened():
    backends = []
    yield lambda target: backends.append(McpBackend(target)) or backends[-1]
    for backend in backends:
        asyncio.run(backend.close())


@pytest.fixture(scope="module")
def shops(tmp_path_factory):
    """Two servers with the same tools. The second takes concurrent writes."""
    entry = {"command": SHOP[0], "args": SHOP[1:]}
    servers = {
        "a": entry | {"env": {"SHOP_TOKEN": "${OUR_TOKEN}", "AISLE": "${NO_AISLE:-7}"}},
        "b": entry | {"concurrentWrites": True},
        "off": {"command": "missing", "disabled": True},
    }
    config = tmp_path_factory.mktemp("mcp") / "my servers.json"
    config.write_text(json.dumps({"mcpServers": servers}), encoding="utf-8-sig")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OUR_TOKEN", TOKEN)
        patch.setenv("COLOUR", "red")
        backend = McpBackend(str(config))
    yield backend
    asyncio.run(backend.close())


def test_the_registry_comes_from_the_server(shops):
    tools = shops.registry.tools
    add, listing = tools["a__add_note"], tools["mcp__a__list_notes"]
    assert (add.service, add.required, add.accepted) == ("a", ("text",), ("text", "seconds"))
    assert (add.read_only, add.idempotent, add.queue) == (False, False, "a")
    assert add.schema["properties"]["seconds"]["type"] == "number"
    assert (listing.read_only, listing.queue, listing.description) == (True, None, "Every note.")
    assert tools["a__refuse"].idempotent
    assert "add_note" not in tools  # it could be either server's


def test_writes_go_one_at_a_time_unless_the_user_says_otherwise(shops):
    calls = [{"text": str(number), "seconds": 0.05} for number in range(6)]
    together(shops, "a__add_note", calls)
    together(shops, "b__add_note", calls)
    assert {*"012345"} <= {*call(shops, "a__list_notes")}
    assert len(call(shops, "b__list_notes")) < 6


def test_reads_overlap(shops):
    assert together(shops, "a__meet", [{}] * 3) == ["met"] * 3


def test_a_write_that_was_given_up_keeps_its_turn(shops):
    async def impatient():
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.1):
                await shops.call("a__add_note", {"text": "slow", "seconds": 0.4})
        await shops.call("a__add_note", {"text": "next"})

    asyncio.run(impatient())
    assert call(shops, "a__list_notes")[-2:] == ["slow", "next"]


def test_a_server_gets_only_the_secrets_that_are_named_for_it(shops):
    seen = [
        call(shops, "a__variable", name=n) for n in ("SHOP_TOKEN", "OUR_TOKEN", "COLOUR", "AISLE")
    ]
    assert seen == [TOKEN, "unset", "red", "7"]
    assert shops.secrets == (TOKEN,)


def test_errors_say_whether_the_call_may_have_run(shops):
    assert failure(shops, "a__refuse", why="no such order").fate == "refused"
    assert failure(shops, "a__refuse", why="the warehouse timed out").fate == "unknown"
    assert failure(shops, "a__add_note").fate == "refused"
    assert failure(shops, "a__add_note", text="\ud800").code == "BadParameters"
    assert "did you mean 'a__meet'" in str(failure(shops, "a__met"))
    assert call(shops, "a__echo", value={"still": "there"}) == {"still": "there"}


def text(words):
    return {"type": "text", "text": words}


@pytest.mark.parametrize(
    ("content", "structured", "result"),
    [
        ([text("On branch main")], None, "On branch main"),
        ([text('{"id": 7}')], None, {"id": 7}),
        ([text("a"), text("b")], None, ["a", "b"]),
        ([], None, None),
        ([text("a")], {"result": ["a"]}, ["a"]),
        ([text('{"x":  1}')], {"content": '{"x":  1}'}, '{"x":  1}'),  # a file, to the letter
        ([text('{"result": 5}')], {"result": 5}, {"result": 5}),  # the tool's own field
        ([text("two")], {"entities": [1, 2]}, {"entities": [1, 2]}),
    ],
)
def test_a_result_is_the_tools_own_value(content, structured, result):
    assert result_of({"result": {"content": content, "structuredContent": structured}}) == result


@pytest.mark.parametrize(
    ("reply", "fate"),
    [
        ({"error": {"code": -32042, "message": "Sign in"}}, "refused"),
        ({"error": {"code": -32603, "message": "Oops"}}, "unknown"),
        ({"result": {"resultType": "input_required", "requestState": "s"}}, "refused"),
        ({"result": {"task": {"taskId": "t", "status": "working"}, "content": []}}, "unknown"),
        ({"result": {"resultType": "task", "taskId": "t"}}, "unknown"),
        ({"result": {}}, "unknown"),
    ],
)
def test_a_reply_that_is_no_finished_call_is_no_success(reply, fate):
    with pytest.raises(CallError) as raised:
        result_of(reply)
    assert raised.value.fate == fate


def test_a_death_leaves_the_call_in_doubt_and_no_child(opened):
    backend = opened(shlex.join(SHOP))
    processes = call(backend, "spawn")
    assert failure(backend, "crash").fate == "unknown"
    eventually(lambda: ended(*processes))
    later = failure(backend, "add_note", text="x")
    assert later.fate == "refused"
    assert "out of memory" in str(later)
    asyncio.run(backend.reconnect())
    assert call(backend, "add_note", text="x") == 1


def test_a_server_that_hangs_is_ended_before_another_write(opened, monkeypatch):
    monkeypatch.setattr(mcp_connection, "GRACE_SECONDS", 0.1)
    backend = opened(shlex.join(SHOP))
    processes = call(backend, "spawn")
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(backend.call("freeze", {}), 0.2))
    assert "never answered freeze" in str(failure(backend, "add_note", text="x"))
    asyncio.run(backend.close())
    eventually(lambda: ended(*processes), seconds=1)


def test_no_child_outlives_a_killed_run():
    script = f"""
import asyncio
from executors.backends.mcp.backend import McpBackend
backend = McpBackend({shlex.join(SHOP)!r})
print(asyncio.run(backend.call("spawn", {{}})), flush=True)
asyncio.run(backend.call("freeze", {{}}))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as run:
        processes = json.loads(run.stdout.readline())
        run.kill()
    eventually(lambda: ended(*processes))


@pytest.mark.parametrize("transport", ["mcp", "sse"])
def test_a_url_with_headers_from_the_environment(transport, opened, tmp_path, monkeypatch):
    port, status = tmp_path / "port", tmp_path / "STATUS"
    with subprocess.Popen([*SHOP, str(port), transport]) as server:
        try:
            eventually(lambda: port.exists() and port.read_text())
            url = f"http://127.0.0.1:{port.read_text()}/{transport}"
            with pytest.raises(InputError, match="did not start: HTTP 401"):
                opened(url)
            monkeypatch.setenv("BPOP_MCP_HEADERS", f"Authorization: Bearer {TOKEN}")
            backend = opened(url)
            assert TOKEN in backend.secrets
            assert call(backend, "add_note", text="x") == 1
            fates = {429: "busy", 403: "refused", 502: "unknown"} if transport == "mcp" else {}
            for code, fate in fates.items():
                status.write_text(str(code))
                error = failure(backend, "add_note", text="y")
                assert (error.fate, error.retry_after) == (fate, 7 if code == 429 else 0)
        finally:
            server.kill()
    assert failure(backend, "list_notes").code in ("Unreachable", "ConnectionLost", "ServerGone")


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("", "needs a command"),
        ("no-such-server --token tok-5f3a9c", "there is no command no-such-server"),
        ("server 'unclosed", "no closing quotation"),
        ("server ${NOT_SET_ANYWHERE}", "environment variable NOT_SET_ANYWHERE"),
        ("server --token [secret]", "give --backend again"),
        ("KEY=tok-5f3a9c sh -c 'echo bad $KEY >&2'", r"did not start.*bad \[secret\]"),
    ],
)
def test_a_server_that_cannot_start_is_bad_input(target, message):
    with pytest.raises(InputError, match=message) as raised:
        McpBackend(target)
    assert TOKEN not in str(raised.value)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("[]", "mcpServers"),
        ('{"mcpServers": {}}', "no server"),
        ('{"mcpServers": {"a": {}}}', 'server a needs either a "command" or a "url"'),
        ('{"mcpServers": {"a": {"command": "x", "args": "-v"}}}', '"args" should be like'),
        ('{"servers": {"a": {"url": "example.test"}}}', "should start with http"),
        ('{"servers": {"a": {"command": "x", "env": {"K": "${input:key}"}}}}', "only an editor"),
        ('{"servers": { // none\n  "a" 1}}', "line 2, column 7"),
    ],
)
def test_a_bad_config_names_its_fault(config, message, tmp_path):
    (tmp_path / "mcp.json").write_text(config)
    with pytest.raises(InputError, match=message):
        read_servers(str(tmp_path / "mcp.json"))


@pytest.mark.parametrize(
    "target",
    [
        "server --api-key {}",
        "server --token={}",
        "GH_PAT={} server",
        "docker run -e SHOP_KEY={} image",
        "bridge --header 'Authorization: Bearer {}'",
        "bridge --header 'X-Api-Key: {}'",
        "server postgres://ann:{}@db/shop",
        "bridge https://shop.test/mcp?key={}",
        "https://ann:{}@shop.test/mcp",
        "https://{}@shop.test/mcp",
        "https://shop.test/mcp?team=7&access_token={}",
        "https://shop.test/s/{}0d41c7be62f8/mcp",
    ],
)
def test_secrets_in_a_name_are_known_and_never_shown(target):
    target = target.format(TOKEN)
    assert TOKEN not in shown(target)
    assert any(TOKEN in secret for secret in read_servers(target)[0].secrets)


@pytest.mark.parametrize(
    "target",
    [
        "npx -y @modelcontextprotocol/server-filesystem@2025.8.21 /srv/site2024",
        "uvx mcp-server-git --repository . --config tools.json",
        "TOKEN=${TOKEN} server --header 'Authorization: Bearer ${KEY}'",
        "https://shop.test/v2/mcp?team=7",
    ],
)
def test_a_name_without_secrets_is_kept_whole(target):
    assert shown(target) == target


def test_an_editors_file_is_read_with_its_comments_and_variables(tmp_path):
    (tmp_path / ".vscode").mkdir()
    (tmp_path / ".vscode/mcp.json").write_text(
        """{ // for this workspace
          "servers": {/* the first */
            "a": {"command": "x", "args": ["${workspaceFolder}", "//,]",],},
        }}"""
    )
    [server] = read_servers(str(tmp_path / ".vscode/mcp.json"))
    assert server.command == ("x", str(tmp_path), "//,]")


def test_on_windows_a_command_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    [server] = read_servers(r'C:\Users\me\srv.exe --root "D:\My files"')
    assert server.command == (r"C:\Users\me\srv.exe", "--root", r"D:\My files")
