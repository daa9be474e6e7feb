"""Infer the partial order behind an agent's logs, and compile it into a plan.

    traces = bpop.read_traces("runs.jsonl")
    plan = bpop.infer(traces).plan()

The names in `__all__` are the public interface. Each is imported on first use, so that importing
the package costs nothing.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bpop.moved import OldNames

if TYPE_CHECKING:
    from bpop.errors import InputError
    from bpop.inference.posterior import Posterior
    from bpop.learning.pipeline import infer, infer_plans
    from bpop.learning.replay import check
    from bpop.order import PartialOrder
    from bpop.plan.model import Plan
    from bpop.traces.readers import read_traces

__all__ = [
    "InputError",
    "PartialOrder",
    "Plan",
    "Posterior",
    "check",
    "infer",
    "infer_plans",
    "read_traces",
]

_HOMES = {
    "InputError": "bpop.errors",
    "PartialOrder": "bpop.order",
    "Plan": "bpop.plan.model",
    "Posterior": "bpop.inference.posterior",
    "check": "bpop.learning.replay",
    "infer": "bpop.learning.pipeline",
    "infer_plans": "bpop.learning.pipeline",
    "read_traces": "bpop.traces.readers",
}

sys.meta_path.append(OldNames())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bpop' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
