"""Where calls go: the simulator, Alibaba Cloud, AWS, or a file of Python functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bpop.errors import unknown
from executors.registry import Registry

CLOUDS = ("aliyun", "aws")


class Backend:
    registry: Registry
    is_cloud = False
    region: str | None = None  # where the backend, and not the plan, decides it
    time_scale = 1.0  # real seconds per second of polling and backoff
    secrets: tuple[str, ...] = ()  # credentials, to be masked wherever they turn up

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        """The call's JSON result. It raises `CallError` and nothing else, and never retries."""
        raise NotImplementedError


@dataclass(frozen=True)
class BackendSpec:
    """A backend by name, so that it can cross to an actor or wait in a journal."""

    name: str = "sim"  # sim, aliyun, aws or python:FILE
    endpoint: str | None = None  # a URL that stands in for the cloud's
    region: str | None = None
    seed: int = 0  # the rest are the simulator's
    faults: float = 0.0
    time_scale: float = 0.02

    def __post_init__(self) -> None:
        if self.name.startswith("python:"):  # the run may be resumed from another folder
            object.__setattr__(self, "name", f"python:{self.file.resolve()}")
        elif self.name not in ("sim", *CLOUDS):
            raise unknown("backend", self.name, ("sim", *CLOUDS, "python:FILE"))

    @property
    def is_cloud(self) -> bool:
        return self.name in CLOUDS

    @property
    def file(self) -> Path:
        return Path(self.name.removeprefix("python:"))

    def open(self, tools: Iterable[str], folder: Path | None = None) -> Backend:
        """A backend for `tools`. The simulator keeps its state in `folder`, for a resumed run."""
        if self.name == "sim":
            from executors.backends.sim import SimBackend

            return SimBackend(self.seed, self.faults, self.time_scale, folder)
        if self.name == "aliyun":
            from executors.backends.aliyun import AliyunBackend

            return AliyunBackend(self.endpoint, self.region)
        if self.name == "aws":
            from executors.backends.aws import AwsBackend

            return AwsBackend(tools, self.endpoint, self.region)
        from executors.backends.python import PythonBackend, load_module

        return PythonBackend(load_module(self.file))

    def registry(self, tools: Iterable[str]) -> Registry:
        """The registry alone, which takes no credentials."""
        if self.name == "aws":
            from executors.backends.aws import aws_registry

            return aws_registry(tools)
        return (BackendSpec() if self.name == "aliyun" else self).open(tools).registry
