"""`bpop serve`: a backend's tools and your plans, for any agent that speaks MCP."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from bpop.errors import InputError
from harness.cli import options
from harness.cli.shell import option_in


def serve(
    backend: Annotated[
        str,
        typer.Option(help="mcp:COMMAND, mcp:URL, mcp:CONFIG.json, python:FILE, sim or a cloud."),
    ],
    plans: Annotated[
        list[Path] | None, typer.Argument(help="Plans, or their folders. Each becomes a tool.")
    ] = None,
    record: Annotated[
        Path | None, option_in("Recording", "Append each run to this file, for `bpop infer`.")
    ] = None,
    idle: Annotated[
        float, option_in("Recording", "Seconds of silence that end a run with no marks.", min=0)
    ] = 120,
    timeout: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="Seconds for one call.",
            show_default="300; no limit for the agent's own calls to an MCP server",
        ),
    ] = None,
    journals: Annotated[
        Path | None,
        typer.Option(help="Where plans' runs are journalled.", show_default=".bpop/runs"),
    ] = None,
    endpoint: options.Endpoint = None,
    region: options.Region = None,
    yes: options.Yes = False,
) -> None:
    """Offer a backend's tools and your plans to any agent, over MCP, and record its runs."""
    from executors import serving
    from executors.backends import BackendSpec

    spec = BackendSpec(backend, endpoint, region)
    if spec.is_cloud and not yes:
        raise InputError(f"The agent will be able to call {backend}. Pass --yes to confirm.")
    log = logging.getLogger("executors")  # hosts keep a server's standard error as its log
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    serving.serve(plans or [], spec, record=record, idle=idle, timeout=timeout, journals=journals)
