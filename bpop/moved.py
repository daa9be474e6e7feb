"""Released modules that have moved. Each stays importable under its old name.

An old name gives the very module that the new one does. Where a folder has taken the name, as
`bpop.plan` did, the folder's `__getattr__` finds the old module's contents.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

MOVED = {
    "bpop.bindings": "bpop.plan.bindings",
    "bpop.cache": "bpop.files.cache",
    "bpop.constants": "bpop.plan.constants",
    "bpop.dataflow": "bpop.learning.released",
    "bpop.draw": "bpop.explanation.draw",
    "bpop.effects": "bpop.traces.effects",
    "bpop.estimate": "bpop.inference.estimate",
    "bpop.evaluate": "bpop.plan.evaluate",
    "bpop.explain": "bpop.explanation.explain",
    "bpop.failure": "bpop.traces.failure",
    "bpop.inference.branches": "bpop.inference.latent.branches",
    "bpop.inference.latent": "bpop.inference.latent.positions",
    "bpop.inference.likelihood": "bpop.inference.latent.likelihood",
    "bpop.inference.metropolis": "bpop.inference.latent.metropolis",
    "bpop.inference.moves": "bpop.inference.latent.moves",
    "bpop.inference.paper": "bpop.inference.latent.paper",
    "bpop.inference.priors": "bpop.inference.latent.priors",
    "bpop.inference.reference": "bpop.inference.latent.reference",
    "bpop.inference.screen": "bpop.inference.latent.screen",
    "bpop.inference.start": "bpop.inference.latent.start",
    "bpop.inference.steps": "bpop.inference.latent.choices",
    "bpop.inference.tuned": "bpop.inference.latent.tuned",
    "bpop.learning": "bpop.learning.pipeline",
    "bpop.metrics": "bpop.inference.metrics",
    "bpop.phrases": "bpop.plan.phrases",
    "bpop.plan": "bpop.plan.model",
    "bpop.procedures": "bpop.learning.released",
    "bpop.recorded": "bpop.learning.logged_slots",
    "bpop.redact": "bpop.privacy.redact",
    "bpop.replay": "bpop.learning.replay",
    "bpop.request": "bpop.plan.request",
    "bpop.rulebook": "bpop.explanation.rulebook",
    "bpop.sensitive": "bpop.privacy.sensitive",
    "bpop.soundness": "bpop.plan.soundness",
    "bpop.steps": "bpop.plan.steps",
    "bpop.storage": "bpop.files.storage",
    "bpop.structure": "bpop.learning.released",
    "bpop.terms": "bpop.plan.terms",
    "bpop.text": "bpop.files.text",
    "bpop.traces.procedures": "bpop.traces.grouping",
    "bpop.traces.readers.otel": "bpop.traces.readers.spans",
    "bpop.values": "bpop.plan.values",
    "executors.adviser": "executors.engine.adviser",
    "executors.backends.aliyun": "executors.backends.aliyun.backend",
    "executors.backends.aliyun_api": "executors.backends.aliyun.api",
    "executors.backends.aliyun_rules": "executors.backends.aliyun.rules",
    "executors.backends.arguments": "executors.backends.python.arguments",
    "executors.backends.aws": "executors.backends.aws.backend",
    "executors.backends.aws_api": "executors.backends.aws.api",
    "executors.backends.aws_errors": "executors.backends.aws.errors",
    "executors.backends.aws_resources": "executors.backends.aws.resources",
    "executors.backends.callables": "executors.backends.python.callables",
    "executors.backends.mcp": "executors.backends.mcp.backend",
    "executors.backends.mcp_config": "executors.backends.mcp.config",
    "executors.backends.mcp_connection": "executors.backends.mcp.connection",
    "executors.backends.python": "executors.backends.python.backend",
    "executors.backends.sim": "executors.backends.aliyun.sim_backend",
    "executors.backends.sim_server": "executors.backends.aliyun.sim_server",
    "executors.backends.simulator": "executors.backends.aliyun.simulator",
    "executors.caller": "executors.engine.caller",
    "executors.engine": "executors.engine.run",
    "executors.explore": "executors.engine.explore",
    "executors.gaps": "executors.journal.gaps",
    "executors.journal": "executors.journal.file",
    "executors.ledger": "executors.journal.ledger",
    "executors.limits": "executors.engine.limits",
    "executors.options": "executors.engine.options",
    "executors.patience": "executors.engine.retries",
    "executors.preview": "executors.program.preview",
    "executors.program": "executors.program.binding",
    "executors.recorder": "executors.journal.writer",
    "executors.registry": "executors.backends.registry",
    "executors.report": "executors.engine.summary",
    "executors.scheduler": "executors.engine.scheduler",
    "executors.slots": "executors.program.slots",
    "executors.spec": "executors.engine.spec",
    "executors.stalls": "executors.engine.stalls",
    "executors.stepper": "executors.engine.stepper",
    "executors.takeover": "executors.engine.takeover",
    "executors.threads": "executors.backends.threads",
    "executors.values": "executors.backends.conversion",
    "executors.virtual_time": "executors.engine.virtual_time",
}


def forwarded(folder: str) -> Callable[[str], Any]:
    """The `__getattr__` of a folder that has the name of a released module."""

    def attribute(name: str) -> Any:
        # `from folder import part` asks here before it imports the folder's own file.
        if name.startswith("__") or find_spec(f"{folder}.{name}"):
            raise AttributeError(f"module {folder!r} has no attribute {name!r}")
        return getattr(import_module(MOVED[folder]), name)

    return attribute


class OldNames:
    """A finder and loader for `sys.meta_path`. It comes last, so a real module always wins."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])

    def get_code(self, name: str) -> Any:
        """For `python -m`."""
        spec: Any = find_spec(MOVED[name])
        return spec.loader.get_code(spec.name)
