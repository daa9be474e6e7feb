"""What every command shares. Exit codes: 0 done, 1 the work failed, 2 bad input."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from bpop.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console

JsonFlag = Annotated[
    bool, typer.Option("--json", help="Print one JSON document, and nothing else, on stdout.")
]


def console(*, stderr: bool = False) -> "Console":
    """A console on which users' text stays text: it reads no markup and no emoji codes."""
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def run_app(app: Callable[[], object]) -> None:
    """Run a command, turning bad input and unusable paths into a message."""
    try:
        app()
    except InputError as error:
        _refuse(str(error))
    except OSError as error:
        if error.filename is None:
            raise
        _refuse(f"{error.filename}: {error.strerror}")


def _refuse(message: str) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)
