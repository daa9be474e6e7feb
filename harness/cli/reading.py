"""The flags for reading logs, which every command that reads them takes."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError
from harness.cli.shell import option_in

if TYPE_CHECKING:
    from bpop.traces.model import Traces

LogFiles = Annotated[list[Path], typer.Argument(help="Logs, folders of them, or - for stdin.")]


def _flag(help: str, metavar: str = "FIELD") -> Any:
    return option_in("Reading", help, metavar=metavar)


@dataclass(frozen=True)
class Reading:
    case: Annotated[str | None, _flag("The column or field that names the run.")] = None
    activity: Annotated[str | None, _flag("The column that names the action.")] = None
    time: Annotated[str | None, _flag("The column of times, or of end times.")] = None
    start: Annotated[str | None, _flag("The column of start times.")] = None
    date_order: Annotated[str | None, _flag("dmy, mdy or ymd.", "ORDER")] = None
    encoding: Annotated[str | None, _flag("A legacy code page, such as cp1252.", "NAME")] = None
    success: Annotated[
        str | None, _flag("What says that a run succeeded: 'eval.passed', 'score>=0.8'.")
    ] = None
    request_field: Annotated[str | None, _flag("The field that holds a run's request.")] = None
    secret: Annotated[list[str] | None, _flag("Treat this field as a secret.")] = None
    not_secret: Annotated[list[str] | None, _flag("This field holds no secret.")] = None

    @property
    def marks(self) -> dict[str, bool]:
        """For `Redactor` and `holds_secret`."""
        secret, harmless = self.secret or [], self.not_secret or []
        for name in set(secret) & set(harmless):
            raise InputError(f"{name} is named by both --secret and --not-secret")
        return dict.fromkeys(secret, True) | dict.fromkeys(harmless, False)

    def read(self, files: list[Path]) -> "Traces":
        from bpop.traces.readers import read_traces

        options = asdict(self)
        del options["secret"], options["not_secret"]
        return read_traces(files, **options)


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Put a flag for each field of `Reading` in the place of a command's parameter `reading`."""
    flags = inspect.signature(Reading).parameters
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        parameters += flags.values() if parameter.name == "reading" else [parameter]
    signature = inspect.Signature(sorted(parameters, key=lambda parameter: parameter.kind))

    @wraps(command)
    def with_flags(*args: Any, **kwargs: Any) -> None:
        given = signature.bind(*args, **kwargs).arguments
        reading = Reading(**{name: given.pop(name) for name in flags if name in given})
        command(**given, reading=reading)

    with_flags.__signature__ = signature  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
