"""Infer the partial order behind an agent's logs, and compile it into a plan.

    traces = bpop.read_traces("runs.jsonl")
    plan = bpop.infer(traces).plan()

The names in `__all__` are the public interface. Each is imported on first use, so that importing
the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bpop.errors import InputError
    from bpop.inference.posterior import Posterior
    from bpop.learning import infer
    from bpop.order import PartialOrder
    from bpop.plan import Plan
    from bpop.replay import check
    from bpop.traces.readers import read_traces

__all__ = ["InputError", "PartialOrder", "Plan", "Posterior", "check", "infer", "read_traces"]

_HOMES = {
    "InputError": "bpop.errors",
    "PartialOrder": "bpop.order",
    "Plan": "bpop.plan",
    "Posterior": "bpop.inference.posterior",
    "check": "bpop.replay",
    "infer": "bpop.learning",
    "read_traces": "bpop.traces.readers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bpop' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
