"""What the proxy does not answer reaches the provider, and comes back, as it was."""

import asyncio
import gzip
import socket
import threading

import httpx2
import pytest
from starlette.applications import Starlette
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from executors.proxy import server
from executors.proxy.settings import Settings
from tests.executors.proxy.provider import listening

CHAT = "/v1/chat/completions"
BODY = b'{ "model":"m",\n "messages": [{"role": "user", "content": "caf\\u00e9"}], "x": 1.50 }'


class Upstream:
    def __init__(self):
        self.seen, self.hung_up, self.waiting = [], threading.Event(), 0
        self.app = Starlette(
            routes=[Route("/{path:path}", self.serve, methods=["GET", "POST", "DELETE"])]
        )

    async def serve(self, request):
        scope = request.scope
        headers = [pair for pair in scope["headers"] if pair[0] not in (b"host", b"connection")]
        self.seen.append(
            (
                request.method,
                scope["raw_path"],
                scope["query_string"],
                sorted(headers),
                await request.body(),
            )
        )
        match request.headers.get("x-wanted"):
            case "silence":
                await request.receive()
                self.hung_up.set()
            case "endless" | "broken" | "crowd" as wanted:
                return StreamingResponse(self.events(wanted), media_type="text/event-stream")
        response = Response(
            gzip.compress(b'{"error": "slow down"}'), int(request.headers.get("x-status", 200))
        )
        response.raw_headers += [
            (b"content-encoding", b"gzip"),
            (b"set-cookie", b"a=1"),
            (b"set-cookie", b"b=2"),
        ]
        response.raw_headers += [(b"retry-after", b"3"), (b"location", b"/elsewhere")]
        return response

    async def events(self, wanted):
        try:
            yield b"data: 1\n\n"
            self.waiting += 1
            if wanted == "broken":
                raise ConnectionError
            while wanted == "endless" or self.waiting < 200:
                await asyncio.sleep(0.05)
            yield b"data: 2\n\n"
        finally:
            self.hung_up.set()


@pytest.fixture
def both(tmp_path):
    with listening((upstream := Upstream()).app) as direct:
        settings = Settings(
            upstream=f"{direct}/v1", record=tmp_path / "runs.jsonl", journals=tmp_path
        )
        with listening(server.application(settings)) as url, httpx2.Client(verify=False) as client:
            upstream.url = direct
            yield client, url, upstream


@pytest.mark.parametrize(
    ("method", "path", "body", "status"),
    [
        ("POST", f"{CHAT}?api-version=1&a=%20b", BODY, 429),
        ("POST", "/v1/messages", b"\xff not JSON", 400),
        (
            "POST",
            "/v1/responses",
            b'{"input": "What is \\"call_bpop_p0123456789abcdef01234567\\"?"}',
            400,
        ),
        ("POST", "/v1/files", bytes(range(256)) * 5_000, 200),
        ("GET", "/v1/models/a%2Fb", None, 307),
        ("DELETE", "/other//path/", None, 500),
    ],
    ids=lambda value: str(value)[:20],
)
def test_both_sides_see_the_same_as_without_it(both, method, path, body, status):
    client, url, upstream = both
    headers = [
        ("authorization", "Bearer k"),
        ("x-status", str(status)),
        ("x-twice", "1"),
        ("x-twice", "2"),
    ]
    answers = []
    for origin in (upstream.url, url, url):
        response = client.request(method, origin + path, content=body, headers=headers)
        answers.append((response.status_code, response.headers.multi_items(), response.content))
        client.cookies.clear()
    assert answers[1:] == answers[:1] * 2
    assert upstream.seen[1:] == upstream.seen[:1] * 2


@pytest.mark.parametrize("path", [CHAT, "/v1/audio/speech"])
def test_hanging_up_reaches_the_provider(both, path):
    client, url, upstream = both
    with client.stream(
        "POST", url + path, content=BODY, headers={"x-wanted": "endless"}
    ) as response:
        assert next(response.iter_raw()) == b"data: 1\n\n"
    assert upstream.hung_up.wait(20)
    upstream.hung_up.clear()
    with pytest.raises(httpx2.ReadTimeout):
        client.post(url + path, content=BODY, headers={"x-wanted": "silence"}, timeout=0.5)
    assert upstream.hung_up.wait(20)


def test_a_stream_that_breaks_is_not_passed_off_as_whole(both):
    with pytest.raises(httpx2.RemoteProtocolError):
        both[0].post(both[1] + CHAT, content=BODY, headers={"x-wanted": "broken"})


def test_two_hundred_streams_are_open_at_once(both):
    async def crowd():
        async with httpx2.AsyncClient(
            limits=httpx2.Limits(max_connections=None), timeout=60, verify=False
        ) as client:
            asked = (
                client.post(both[1] + CHAT, content=BODY, headers={"x-wanted": "crowd"})
                for _ in range(200)
            )
            return {response.content for response in await asyncio.gather(*asked)}

    assert asyncio.run(crowd()) == {b"data: 1\n\ndata: 2\n\n"}


def test_its_guards(both, monkeypatch):
    client, url, upstream = both
    assert (
        client.post(url + CHAT, content=BODY, headers={"host": "rebound.test"}).status_code == 400
    )
    monkeypatch.setattr(server, "MAX_BODY", 50)
    assert [client.post(url + CHAT, content=own).status_code for own in (BODY, iter([BODY]))] == [
        413,
        413,
    ]
    assert upstream.seen == []


def test_a_path_that_names_another_host_still_goes_to_the_upstream(both):
    client, url, upstream = both
    with listening((other := Upstream()).app) as elsewhere:
        for target in (elsewhere.removeprefix("http:") + "/x", f"{elsewhere}/x"):
            client.get(url, extensions={"target": target.encode()})
    assert (other.seen, bool(upstream.seen)) == ([], True)


def test_a_provider_that_is_down_is_a_502():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        settings = Settings(upstream=f"http://127.0.0.1:{unused.getsockname()[1]}")
        with listening(server.application(settings)) as url:
            response = httpx2.post(url + CHAT, content=BODY, verify=False)
    assert (response.status_code, "no reply" in response.json()["error"]["message"]) == (502, True)


def test_bad_settings_are_refused_before_it_listens(cli):
    ended = cli("proxy", "--upstream", "http://ann:hunter2@127.0.0.1/v1")
    assert (ended.code, "hunter2" in ended.err) == (2, False)
    for flags in (["--trust", "refunds"], ["--risk", 5], ["gone.plan"]):
        assert cli("proxy", "--upstream", "http://127.0.0.1/v1", *flags).code == 2
