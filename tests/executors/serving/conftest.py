import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from executors import serving
from executors.serving.stdio import Wire
from tests.executors.serving.helpers import Host


@pytest.fixture
def served(tmp_path, monkeypatch):
    """`serve` on a thread. Leaving the block hangs up, and raises what `serve` raised."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("executors.serving.stdio.LAST_SECONDS", 0.2)
    monkeypatch.setattr("executors.backends.mcp.connection.ROOTS_SECONDS", 0)

    @contextlib.contextmanager
    def served(backend, *plans, **options):
        (their_input, writing), (reading, their_output) = os.pipe(), os.pipe()
        wire = contextlib.nullcontext(Wire(their_input, their_output))
        monkeypatch.setattr(serving, "claimed_wire", lambda: wire)
        with ThreadPoolExecutor(1) as thread:
            server = thread.submit(serving.serve, plans, backend, **options)
            with os.fdopen(writing, "wb") as stream:
                yield Host(os.fdopen(reading, "rb"), stream)
        os.close(their_output)
        server.result()

    return served
