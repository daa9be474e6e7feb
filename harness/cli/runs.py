"""`bpop runs`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from executors.defaults import JOURNALS
from harness.cli.shell import JsonFlag, say, show_table

if TYPE_CHECKING:
    from executors.history.summary import Counted, Disagreement, Summary

MAX_SHOWN = 10
MAX_TEXT = 300  # characters of a reason or a request


def runs(
    sources: Annotated[
        list[Path] | None,
        typer.Argument(help="Folders of journals, or recordings.", show_default=str(JOURNALS)),
    ] = None,
    html: Annotated[Path | None, typer.Option(help="Also write the summary as a page.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """What ran, what was saved, and why runs handed back."""
    from bpop.files.storage import write_file
    from executors.history.sources import read_history
    from executors.history.summary import summarise

    summary = summarise(read_history(sources or [JOURNALS] * JOURNALS.exists()))
    print(json.dumps(summary.to_dict())) if as_json else _show(summary)
    for note in summary.unread[:10]:
        say(f"Passed over {note}", "yellow", stderr=True)
    if html:
        from harness.report import render

        write_file(html, render("runs.html", summary=summary))
        say(f"Wrote {html}", stderr=True)


def _show(summary: "Summary") -> None:
    from bpop.traces.model import counted

    if not summary.runs:
        say(f"No runs were found. `bpop run` keeps them in {JOURNALS}; or name a recording.")
        return
    spared = counted(summary.turns_spared, "model turn")
    say(f"{counted(summary.runs, 'run')}; about {spared} spared.", "bold")
    header = ["plan", "runs", "alone", "with a model", "handed back", "failed", "turns spared"]
    rows = [
        (
            p.name,
            *(
                f"{n:,}"
                for n in (p.runs, p.alone, p.helped, p.handed_back, p.failed, p.turns_spared)
            ),
        )
        for p in summary.plans
        if p.runs
    ]
    if rows:
        show_table(header, rows)
    for plan in summary.plans:
        if plan.rise:
            say(f"{plan.name}: {plan.rise}", "red")
        if plan.shadow:
            say(f"{plan.name}. {plan.shadow}")
            _disagreements(plan.shadow.disagreements)
        _list(f"Why {plan.name} did not finish:", plan.reasons)
    if summary.unmatched:
        say(f"{counted(summary.unmatched, 'request')} matched no plan.")
        _list("These recur, each with other values:", summary.recurring)


def _disagreements(found: "list[Disagreement]") -> None:
    for own in found[-MAX_SHOWN:]:
        say(f"  {own.id}: {own.reason[:MAX_TEXT]}", "yellow")
    if len(found) > MAX_SHOWN:
        say(f"  ... and {len(found) - MAX_SHOWN:,} earlier ones, which --html and --json list.")


def _list(title: str, entries: "list[Counted]") -> None:
    if entries:
        say(title)
    for entry in entries:
        say(f"{entry.runs:>8,}  {' '.join(entry.example.split())[:MAX_TEXT]}")
