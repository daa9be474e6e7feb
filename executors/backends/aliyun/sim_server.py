"""The simulator behind Alibaba's RPC wire protocol, on loopback, for the real SDK to talk to.

`python -m executors.backends.aliyun.sim_server [PORT]` serves it until Ctrl-C.
"""

import hashlib
import hmac
import json
import re
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import parse_qsl, quote, urlsplit

from executors.backends.aliyun.api import REGISTRY, VERSIONS, WIRE_NAMES
from executors.backends.aliyun.sim_backend import Faults
from executors.backends.aliyun.simulator import Simulator, refusal
from executors.backends.registry import CallError

_AUTHORIZATION = re.compile(r"ACS3-HMAC-SHA256 Credential=.+,SignedHeaders=(.+),Signature=(\w+)")


class SimServer(ThreadingHTTPServer):
    """A context manager. With a `secret` it checks signatures; `arrivals` is the server's count."""

    request_queue_size = 1024

    def __init__(
        self,
        port: int = 0,
        *,
        secret: str | None = None,
        faults: float = 0.0,
        seed: int = 0,
        time_scale: float = 0.005,
        quota_scale: float = 1,
    ) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.simulator = Simulator(lambda: time.monotonic() / time_scale, seed, quota_scale)
        self.secret = secret
        self.arrivals: list[tuple[float, str]] = []  # the time, and the action
        self._faults, self._lock = Faults(faults, seed), threading.Lock()

    def answer(self, action: str, params: dict[str, Any]) -> Any:
        self.arrivals.append((time.monotonic(), action))
        with self._lock:
            return self._faults.handle(self.simulator, action, params)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # clients die, in tests on purpose
            super().handle_error(request, client_address)

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: SimServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        self.rfile.read(min(int(self.headers.get("content-length") or 0), 2**20))
        query = dict(parse_qsl(urlsplit(self.path).query, keep_blank_values=True))
        action = self.headers.get("x-acs-action", "")
        try:
            self._check_signature(query)
            tool = REGISTRY.tools.get(action)
            if tool and self.headers.get("x-acs-version") != VERSIONS[tool.service]:
                raise refusal("InvalidVersion", "That version has no such action.")
            self._reply(200, self.server.answer(action, _parameters(action, query)))
        except CallError as error:
            if error.code == "NoReply":
                self.close_connection = True
                return
            body = {"Code": error.code, "Message": error.message, "RequestId": "simulated"}
            self._reply(500 if error.fate == "unknown" else 400, body)

    def log_message(self, format: str, *args: Any) -> None:
        """Say nothing: a request line holds passwords."""

    def _check_signature(self, query: dict[str, str]) -> None:
        claimed = _AUTHORIZATION.fullmatch(self.headers.get("authorization", ""))
        if not claimed:
            raise refusal("IncompleteSignature", "The request is not signed.")
        if self.server.secret is None:
            return
        pairs = "&".join(
            f"{quote(k, safe='~')}={quote(v, safe='~')}" for k, v in sorted(query.items())
        )
        headers = "".join(f"{name}:{self.headers[name]}\n" for name in claimed[1].split(";"))
        canonical = ["POST", "/", pairs, headers, claimed[1], self.headers["x-acs-content-sha256"]]
        signed = "ACS3-HMAC-SHA256\n" + hashlib.sha256("\n".join(canonical).encode()).hexdigest()
        expected = hmac.new(self.server.secret.encode(), signed.encode(), "sha256").hexdigest()
        if not hmac.compare_digest(expected, claimed[2]):
            raise refusal("SignatureDoesNotMatch", "The signature is not this secret's.")

    def _reply(self, status: int, body: Any) -> None:
        content = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json;charset=utf-8")
        self.send_header("content-length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


def _parameters(action: str, query: dict[str, str]) -> dict[str, Any]:
    """Undo the wire's spelling, and gather `Name.1`, `Name.2` into a list."""
    ours = {wire: name for name, wire in WIRE_NAMES.get(action, {}).items()}
    params: dict[str, Any] = {}
    for key, value in query.items():
        name, _, number = key.rpartition(".")
        if number.isdecimal():
            params.setdefault(name, []).append(value)
        elif key not in ours.values():  # the real API would not know the benchmark's spelling
            params[ours.get(key, key)] = value
    return params


if __name__ == "__main__":
    with SimServer(int(sys.argv[1]) if sys.argv[1:] else 0) as server:
        print(server.url, flush=True)
        threading.Event().wait()
