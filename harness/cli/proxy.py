"""`bpop proxy`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from executors.defaults import AUDIT, JOURNALS
from harness.cli.shell import option_in, say

Names = list[str] | None


def proxy(
    upstream: Annotated[str, typer.Option(help="The agent's old base URL.", metavar="URL")],
    plans: Annotated[list[Path] | None, typer.Argument(help="Plans, or folders of them.")] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="With 0, any free one.")] = 8787,
    record: Annotated[
        Path | None, typer.Option(help="Append each conversation to this file, for `bpop infer`.")
    ] = None,
    trust: Annotated[
        Names, option_in("Trust", "Let this plan act. Others only shadow.", metavar="NAME|all")
    ] = None,
    risk: Annotated[
        float | None,
        option_in("Trust", "Let a plan act once it is shown to differ less often than this."),
    ] = None,
    audit: Annotated[
        float, option_in("Trust", "The share of a trusted plan's cases that go to the model.")
    ] = AUDIT,
    journals: Annotated[Path, option_in("Trust", "Where the evidence is kept.")] = JOURNALS,
    read_ahead: Annotated[
        list[Path] | None,
        option_in(
            "Reading ahead", "Make the reads that these logs show to be likely.", metavar="LOGS"
        ),
    ] = None,
    reads: Annotated[
        Names, option_in("Reading ahead", "A tool that changes nothing.", metavar="PATTERN")
    ] = None,
    host: Annotated[str, option_in("Network", "The address to listen on.")] = "127.0.0.1",
    allow_hosts: Annotated[
        Names, option_in("Network", "Another name by which agents reach it.", "--allow-host")
    ] = None,
) -> None:
    """Stand between an agent and its model: record it, and take the turns that a plan can."""
    from executors.proxy.server import serve
    from executors.proxy.settings import Settings

    log = logging.getLogger("executors")
    log.addHandler(logging.StreamHandler())
    log.propagate = False
    settings = Settings(
        upstream=upstream,
        plans=plans or (),
        record=record,
        journals=journals,
        trust=trust or (),
        risk=risk,
        audit=audit,
        read_ahead=read_ahead or (),
        reads=reads or (),
        host=host,
        port=port,
        allow_hosts=allow_hosts or (),
    )

    def announce(url: str, names: list[str]) -> None:
        say(f"Give the agent this base URL: {url}", "bold", stderr=True)
        if names:
            say(f"Plans: {', '.join(names)}. `bpop runs` shows how they do.", stderr=True)

    serve(settings, announce)
