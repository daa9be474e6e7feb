"""Benchmarks. Each runs its contenders side by side, so that its ratios come from one run."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Table(NamedTuple):
    title: str
    rows: list[dict[str, Any]]


def fresh_processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def in_fresh_process(work: Callable[..., Result], *args: Any) -> Result:
    """So that no contender inherits another's imports or memory."""
    with fresh_processes(1) as process:
        return process.submit(work, *args).result()
