"""`bpop check`."""

import json
from typing import Annotated

import typer

from bpop.errors import InputError
from harness.cli.plan_view import Ignored, Reads, Writes
from harness.cli.reading import LogFiles, Reading, reads_logs
from harness.cli.shell import JsonFlag, say

MAX_SHOWN = 10  # of each outcome


@reads_logs
def check(
    plan: Annotated[str, typer.Argument(help="A plan file, or a folder of one or several.")],
    files: LogFiles,
    as_json: JsonFlag = False,
    ignore: Ignored = None,
    reads: Reads = None,
    writes: Writes = None,
    *,
    reading: Reading,
) -> None:
    """Would a plan have done what the agent did? Calls nothing, and exits 1 if a run differs."""
    from bpop.learning import replay
    from harness.datasets.plans import load_plans

    marked = {
        name: own.model_copy(update={"marks": own.marks | reading.marks})
        for name, own in load_plans(plan).items()
    }
    kinds = {"ignore": ignore or (), "reads": reads or (), "writes": writes or ()}
    checked = replay.check(marked, reading.read(files), **kinds)
    if not checked.verdicts:
        raise InputError(" ".join(["No successful run is left to check against.", *checked.notes]))
    for note in checked.notes:
        say(note, stderr=True)
    for outcome, style in (("unsettled", None), ("handed_back", "yellow"), ("different", "red")):
        own = [verdict for verdict in checked.verdicts if verdict.outcome == outcome]
        for verdict in own[:MAX_SHOWN]:
            say(
                f"{outcome.replace('_', ' ')}: {verdict.run}: {verdict.reason}",
                style,
                stderr=as_json,
            )
        if len(own) > MAX_SHOWN:
            say(
                f"... and {len(own) - MAX_SHOWN:,} more, which --json lists.", style, stderr=as_json
            )
    say(checked.summary(), "red" if checked.counts["different"] else "green", stderr=as_json)
    if as_json:
        print(json.dumps(checked.to_dict()))
    raise typer.Exit(int(checked.counts["different"] > 0))
