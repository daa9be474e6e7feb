"""Options that `bpop run` and `bpop probe` share, and how their text is read."""

import asyncio
import contextlib
import random
import signal
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError
from harness.cli.shell import say

if TYPE_CHECKING:
    from executors.backends.registry import Registry
    from executors.engine.limits import Limits

BackendName = Annotated[
    str | None,
    typer.Option(
        "--backend", help="sim (the default), aliyun, aws, python:FILE, or mcp:COMMAND|URL|CONFIG."
    ),
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A slot's value.")
]
Yes = Annotated[bool, typer.Option("--yes", help="Call a real cloud without asking.")]
Endpoint = Annotated[
    str | None,
    typer.Option(help="A URL to call in place of the cloud's.", rich_help_panel="Backends"),
]
Region = Annotated[str | None, typer.Option(help="The AWS region.", rich_help_panel="Backends")]
Seed = Annotated[
    int | None,
    typer.Option(help="For the simulator and the rule-based planner.", rich_help_panel="Backends"),
]
Faults = Annotated[
    float,
    typer.Option(
        min=0, max=1, help="The share of simulated calls that fail.", rich_help_panel="Backends"
    ),
]
Rates = Annotated[
    list[str] | None,
    typer.Option(
        "--rate",
        metavar="N|NAME=N",
        help="Calls per second: in all, or of a service or a tool.",
        rich_help_panel="Limits",
    ),
]
Concurrencies = Annotated[
    list[str] | None,
    typer.Option(
        "--concurrency",
        metavar="N|NAME=N",
        help="Calls in flight, likewise.",
        rich_help_panel="Limits",
    ),
]


def read_assignments(texts: list[str] | None) -> dict[str, str]:
    from executors.program.binding import Text

    if any("=" not in text for text in texts or ()):
        raise InputError("--set takes NAME=VALUE")  # the text is not echoed: it may be a secret
    return {name: Text(value) for name, value in (text.split("=", 1) for text in texts or ())}


def read_seed(seed: int | None) -> int:
    return random.getrandbits(32) if seed is None else seed


def read_limits(
    rates: list[str] | None, concurrencies: list[str] | None, registry: "Registry"
) -> "Limits":
    from executors.engine.options import limits_of

    rate = read_numbers("rate", rates, float)
    return limits_of(rate, read_numbers("concurrency", concurrencies, int), registry)


def read_numbers(
    flag: str, texts: list[str] | None, number: Callable[[str], Any]
) -> dict[str, Any] | None:
    from executors.engine.options import OVERALL

    numbers = {}
    for text in texts or ():
        name, _, value = text.rpartition("=")
        try:
            numbers[name or OVERALL] = number(value)
        except ValueError:
            raise InputError(f"--{flag} takes N, SERVICE=N or TOOL=N, not {text!r}") from None
    return numbers or None


def confirm(what: str, yes: bool) -> None:
    if yes:
        return
    if not sys.stdin.isatty():
        raise InputError(f"{what} Pass --yes to confirm.")
    if not typer.confirm(f"{what} Go on?", err=True):
        raise typer.Exit(1)


@contextlib.contextmanager
def on_interrupt(stop: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM calls `stop`; a second has its usual effect."""
    loop, signals = asyncio.get_running_loop(), (signal.SIGINT, signal.SIGTERM)

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def announce() -> None:
        say("Stopping once the work in flight ends. Ctrl-C again quits now.", "yellow", stderr=True)
        stop()

    def handle(*_: object) -> None:
        restore()
        loop.call_soon_threadsafe(announce)

    previous = {number: signal.signal(number, handle) for number in signals}
    try:
        yield
    finally:
        restore()
