"""What every command shares. Exit codes: 0 done, 1 failed or handed back, 2 bad input."""

import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

JsonFlag = Annotated[
    bool, typer.Option("--json", help="Print one JSON document, and nothing else, on stdout.")
]

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def new_app(**options: Any) -> typer.Typer:
    # Typer's own tracebacks print local variables, secrets among them.
    return typer.Typer(add_completion=False, pretty_exceptions_enable=False, **options)


def option_in(panel: str, help: str, *names: str, **more: Any) -> Any:
    """An option that `--help` lists under the heading `panel`."""
    return typer.Option(*names, help=help, rich_help_panel=panel, **more)


def run_app(app: typer.Typer) -> None:
    """Run `app`, turning bad input and unusable paths into a message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a name's script
    try:
        app()
    except InputError as error:
        _refuse(str(error))
    except OSError as error:
        if error.filename is None:
            raise
        _refuse(f"{error.filename}: {error.strerror}")


def run_command(command: Callable[..., None]) -> None:
    app = new_app()
    app.command()(command)
    run_app(app)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Standard output is ours, so what tools and their child processes print goes elsewhere."""
    ours = sys.stdout
    ours.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        ours.flush()  # a tool may have held on to it
        os.dup2(kept, 1)
        os.close(kept)


def printable(text: object) -> str:
    """Users' text without the control characters that would drive a terminal."""
    return _CONTROL.sub("\ufffd", str(text))


def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 160
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def say(text: object = "", style: str | None = None, *, stderr: bool = False) -> None:
    console(stderr=stderr).print(printable(text), style=style, soft_wrap=True)


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, names: int = 1, stderr: bool = False
) -> None:
    """The first `names` columns are text, and the rest numbers."""
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for at, title in enumerate(header):
        table.add_column(title, justify="left" if at < names else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    screen = console(stderr=stderr)
    with screen.capture() as captured:
        screen.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), file=screen.file)


@contextmanager
def progress_bar(*, shown: bool = True) -> Iterator["Progress"]:
    """A bar on standard error that shows only in a terminal, and leaves nothing behind."""
    from rich import progress

    screen = console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=screen,
        transient=True,
        disable=not (shown and screen.is_terminal),
    ) as bar:
        yield bar


def _refuse(message: str) -> None:
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(2)
