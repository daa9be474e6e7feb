"""Starting or joining Ray without anything leaving the machine. Import Ray through this module.

By default Ray listens on the LAN address and reports usage, and its dashboard process asks three
cloud metadata addresses who it is, even with the dashboard and the reports turned off.
"""

import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any
from unittest import mock

from bpop.errors import InputError


def import_ray(*, loopback: bool = True) -> ModuleType:
    """Ray, with the settings that it reads at import already in place."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    # Under `uv run`, Ray would copy the working directory and build its workers an environment.
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    if loopback and "ray" not in sys.modules:
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # binds to loopback on Linux too
    import ray

    return ray


@contextmanager
def without_dashboard() -> Iterator[None]:
    """Keep nodes started inside the block from launching the dashboard process."""
    import_ray()
    from ray._private.node import Node

    with mock.patch.object(Node, "start_api_server", lambda *args, **kwargs: None):
        yield


@contextmanager
def connect(address: str | None = None, *, cpus: int | None = None) -> Iterator[None]:
    """Join the cluster at `address`, or start one on loopback. An open connection is reused."""
    ray = import_ray(loopback=address is None or address.startswith(("127.", "localhost")))
    if ray.is_initialized():
        yield
        return
    quiet = {"logging_level": logging.ERROR, "log_to_driver": False, "namespace": "bpop"}
    if address is None:
        with without_dashboard():
            ray.init(address="local", num_cpus=cpus, include_dashboard=False, **quiet)
    else:
        _join(ray, address, quiet)
    try:
        yield
    finally:
        ray.shutdown()


def _join(ray: ModuleType, address: str, options: dict[str, Any]) -> None:
    host, _, port = address.rpartition("://")[2].rpartition(":")
    try:
        if port.isdecimal():  # Ray itself would keep trying for minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        ray.init(address=address, **options)
    except (OSError, ValueError, OverflowError, ray.exceptions.AuthenticationError) as error:
        raise InputError(
            f"cannot join the Ray cluster at {address}: {error}. If it uses tokens, set "
            "RAY_AUTH_MODE=token and RAY_AUTH_TOKEN"
        ) from None
