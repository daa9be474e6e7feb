"""Where calls go: a folder each for Alibaba Cloud with its simulator, AWS, MCP and Python.

Start with `Backend` below, and then `registry`, which is what the engine knows of its tools.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from bpop.errors import InputError, unknown
from executors.backends.registry import Registry

CLOUDS = ("aliyun", "aws")
GIVEN = ("python", "custom")  # objects that a program passed in, and only it can pass again


class Backend:
    """Whoever opens one closes it, and `async with backend:` does both."""

    registry: Registry
    name = "custom"
    is_cloud = False
    durable = False  # as on a cloud, a write's intent must reach the disk before the call
    region: str | None = None  # where the backend, and not the plan, decides it
    time_scale = 1.0  # real seconds per second of polling and backoff
    secrets: tuple[str, ...] = ()  # credentials, to be masked wherever they turn up

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        """The call's JSON result. It raises `CallError` and nothing else, and never retries."""
        raise NotImplementedError

    async def open(self) -> None:
        """Raises `InputError`, with nothing left open, if the backend cannot be reached."""

    async def close(self) -> None:
        pass

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


@dataclass(frozen=True)
class BackendSpec:
    """A backend by name, so that it can cross to an actor or wait in a journal."""

    name: str = "sim"  # sim, aliyun, aws, python:FILE or mcp:TARGET
    endpoint: str | None = None  # a URL that stands in for the cloud's
    region: str | None = None
    seed: int = 0  # the rest are the simulator's
    faults: float = 0.0
    time_scale: float = 0.02

    def __post_init__(self) -> None:
        if self.name.startswith("python:"):  # the run may be resumed from another folder
            object.__setattr__(self, "name", f"python:{self.file.resolve()}")
        elif self.is_mcp:
            from executors.backends.mcp.config import portable

            object.__setattr__(self, "name", f"mcp:{portable(self.name.removeprefix('mcp:'))}")
        elif self.name not in ("sim", *CLOUDS, *GIVEN):
            raise unknown("backend", self.name, ("sim", *CLOUDS, "python:FILE", "mcp:TARGET"))

    @property
    def is_cloud(self) -> bool:
        return self.name in CLOUDS

    @property
    def is_mcp(self) -> bool:
        return self.name.startswith("mcp:")

    @property
    def in_format_1(self) -> bool:
        """Whether a journal of format 1 can name it."""
        return not self.is_mcp and self.name not in GIVEN

    @property
    def shown(self) -> str:
        """The name, without the secrets that a command or a URL may hold."""
        if not self.is_mcp:
            return self.name
        from executors.backends.mcp.config import shown

        return f"mcp:{shown(self.name.removeprefix('mcp:'))}"

    @property
    def file(self) -> Path:
        return Path(self.name.removeprefix("python:"))

    def open(
        self, tools: Iterable[str], folder: Path | None = None, timeout: float = 300.0
    ) -> Backend:
        """A backend for `tools`, still to be entered. The simulator keeps its state in `folder`."""
        if self.name in GIVEN:
            raise InputError(
                "name the tools, as in --backend python:FILE, or pass them to executors.run"
            )
        if self.is_mcp:
            from executors.backends.mcp.backend import McpBackend

            return McpBackend(self.name.removeprefix("mcp:"))
        if self.name == "sim":
            from executors.backends.aliyun.sim_backend import SimBackend

            return SimBackend(self.seed, self.faults, self.time_scale, folder)
        if self.name == "aliyun":
            from executors.backends.aliyun.backend import AliyunBackend

            return AliyunBackend(self.endpoint, self.region, timeout)
        if self.name == "aws":
            from executors.backends.aws.backend import AwsBackend

            return AwsBackend(tools, self.endpoint, self.region, timeout)
        from executors.backends.python.backend import PythonBackend, load_module

        return PythonBackend(load_module(self.file), tools)

    def registry(self, tools: Iterable[str]) -> Registry:
        """The registry alone, which takes no credentials."""
        if self.name == "aws":
            from executors.backends.aws.backend import aws_registry

            return aws_registry(tools)
        return (BackendSpec() if self.name == "aliyun" else self).open(tools).registry
