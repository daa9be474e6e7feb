"""The simulator as a backend, with latency and seeded faults."""

import asyncio
import json
import random
from pathlib import Path
from typing import Any

from bpop.files.storage import write_file
from executors.backends import Backend
from executors.backends.aliyun.api import REGISTRY
from executors.backends.aliyun.simulator import WAITS, Simulator
from executors.backends.registry import CallError

LATENCY = 0.4  # simulated seconds per call


def typical_seconds(action: str) -> float:
    """How long the simulator takes over `action`, until it is ready."""
    return LATENCY + WAITS.get(action, 0)


class Faults:
    """Makes a share of calls fail: throttled, busy, in error, or done with the reply lost."""

    def __init__(self, share: float, seed: int) -> None:
        self._share, self._random = share, random.Random(seed)

    def handle(self, simulator: Simulator, action: str, params: dict[str, Any]) -> Any:
        if self._random.random() >= self._share:
            return simulator.handle(action, params)
        fault = self._random.choice(("Throttling.User", "SystemBusy", "InternalError", "NoReply"))
        if fault == "NoReply" or (fault == "InternalError" and self._random.random() < 0.5):
            simulator.handle(action, params)
        unknown = fault in ("InternalError", "NoReply")
        raise REGISTRY.error(fault, "An injected fault.", 500 if unknown else 400)


class SimBackend(Backend):
    registry = REGISTRY

    def __init__(
        self, seed: int = 0, faults: float = 0, time_scale: float = 1, folder: Path | None = None
    ) -> None:
        self.time_scale, self._faults = time_scale, Faults(faults, seed)
        self.simulator = Simulator(lambda: asyncio.get_running_loop().time() / time_scale, seed)
        self._file = folder / "simulator.json" if folder else None
        if self._file and self._file.exists():
            self.simulator.state = json.loads(self._file.read_bytes())
            for resource in self.simulator.state["resources"].values():
                resource |= {"ready_at": 0, "attached_at": 0}  # they went on while the run was down

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        await asyncio.sleep(LATENCY * self.time_scale)
        try:
            return self._faults.handle(self.simulator, tool, params)
        except (TypeError, AttributeError) as error:  # a value of a type that no query could carry
            raise CallError("InvalidParameter", str(error)) from None
        finally:
            if self._file and not REGISTRY.tools[tool].read_only:
                write_file(self._file, json.dumps(self.simulator.state))

    async def verify(self) -> bool:
        """The bundled scenarios' two policies, which the API itself does not enforce.

        A firewall rule comes before the servers in its group start, and a database's list of
        allowed addresses comes after the servers exist.
        """
        resources = self.simulator.state["resources"]
        lists = [db["allowed"] for db in self.simulator.resources("rm") if db["allowed"]]
        return all(
            all(rule["request"] < server["request"] for rule in resources[server["group"]]["rules"])
            and all(server["request"] < allowed["request"] for allowed in lists)
            for server in self.simulator.resources("i")
        )
