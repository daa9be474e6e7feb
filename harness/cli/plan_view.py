"""What the commands that learn or check a plan share: some flags, and how a plan is shown."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from harness.cli.shell import option_in, say, show_table

if TYPE_CHECKING:
    from bpop.explanation.explain import Explanation
    from bpop.inference.posterior import Posterior
    from bpop.plan.model import Plan
    from bpop.traces.selection import Selection

MAX_EDGES_SHOWN = 60
MAX_PLANS_SHOWN = 8  # in full; more get a line each

GroupBy = Annotated[
    str | None,
    typer.Option(help="Make one plan per value of this field; with auto, per thing asked."),
]
Ignored = Annotated[
    list[str] | None, option_in("Actions", "Leave out an action, or a pattern: 'Describe*'.")
]
Reads = Annotated[
    list[str] | None, option_in("Actions", "Tools that only read.", metavar="PATTERN")
]
Writes = Annotated[
    list[str] | None,
    option_in("Actions", "Tools that write, whatever their names suggest.", metavar="PATTERN"),
]


def folders_for(out: Path, groups: list[str]) -> dict[str, Path]:
    """A folder for each group, whatever its name holds, and on any file system."""
    from bpop.files.storage import set_aside
    from bpop.plan.folder import FILE

    out.mkdir(parents=True, exist_ok=True)
    if groups == [""]:
        return {"": out}
    names = [re.sub(r"[^\w-]+", "_", group)[:60].strip("_") or "group" for group in groups]
    clash = len({name.casefold() for name in names}) < len(names)
    unique = (f"{number}-{name}" if clash else name for number, name in enumerate(names, 1))
    folders = {group: out / name for group, name in zip(groups, unique, strict=True)}
    if (out / FILE).exists():
        set_aside(out / FILE)
        say(f"Renamed the earlier {out / FILE}, which would hide these plans.", stderr=True)
    if others := sorted({own.parent for own in out.glob(f"*/{FILE}")} - {*folders.values()}):
        earlier = ", ".join(own.name for own in others[:MAX_PLANS_SHOWN])
        say(
            f"{out} also holds earlier plans, which a run may choose: {earlier}",
            "yellow",
            stderr=True,
        )
    return folders


def announce(field: str | None, name: str, plans: int) -> bool:
    """Begin a group's part of the output. Returns whether that part is to be one line."""
    brief = plans > MAX_PLANS_SHOWN
    if field and not brief:
        say(f"\n{field} {name}", "bold", stderr=True)
    return brief


def show_assessment(assessment: Mapping[str, Any], *, stderr: bool) -> None:
    say(
        assessment["headline"],
        "bold green" if assessment["sound"] else "bold yellow",
        stderr=stderr,
    )
    say(" ".join(assessment["evidence"]), stderr=stderr)
    for advice in assessment["advice"]:
        say(f"- {advice}", stderr=stderr)


def publish(
    folder: Path,
    plan: "Plan",
    posterior: "Posterior",
    selection: "Selection",
    *,
    stderr: bool,
    brief: bool = False,
) -> None:
    """Write the plan with its report, and show it."""
    from bpop.explanation.explain import explain
    from bpop.traces.model import counted
    from harness.report.plan import write_plan_files

    def tell(text: str, style: str | None = None) -> None:
        say(text, style, stderr=stderr)

    why = explain(plan, selection)
    plan.diagnostics["warnings"] = why.warnings
    unwritten = write_plan_files(folder, plan, posterior, why)
    assessment = plan.diagnostics.get("assessment")
    if brief:
        cases, wordings = plan.diagnostics.get("cases", len(selection.runs)), plan.wordings or ()
        counts = f"{counted(cases, 'case')}, {counted(len(wordings), 'wording')}"
        doubt = f" {assessment['headline']}" if assessment and assessment["errors"] else ""
        tell(f"Wrote {folder / 'plan.json'}: {counts}.{doubt}", "red" if doubt else None)
        return
    if assessment and plan.name:
        show_assessment(assessment, stderr=stderr)
    for wording in (plan.wordings or ())[:MAX_PLANS_SHOWN]:
        tell(f"Acts on: {wording.text}")
    if plan.wordings == ():
        tell("It holds no wording, so it acts only if a model reads for it or it is given slots.")
    _show_edges(why, stderr)
    tell("Critical path: " + " -> ".join(why.critical_path))
    tell(f"Expected speed-up: {why.speed_up}.")
    _show_rules(why, stderr)
    if why.constants:
        shown = (f"{c.action}.{c.parameter} = {c.shown[:80]}" for c in why.constants)
        tell("Constants: " + "; ".join(shown))
    if plan.slots:
        tell("Slots, for --set: " + ", ".join(plan.slots))
    for name, origin in why.rulebook.slots.items():
        if origin:
            tell(f"  {name}: {origin}")
    if guessed := plan.diagnostics.get("guessed"):
        tell(f"Taken by name only to read (--writes corrects that): {', '.join(guessed)}")
    tell(why.saturation)
    for warning in (*why.warnings, *unwritten):
        tell(warning, "yellow")
    tell(plan.diagnostics["verdict"], "green" if plan.diagnostics["converged"] else "red")
    tell(f"Wrote {folder / 'plan.json'} and {folder / 'report.html'}")


def _show_edges(why: "Explanation", stderr: bool) -> None:
    rows = [
        (
            edge.before,
            edge.after,
            own.evidence,
            f"{edge.probability:.2f}",
            own.agree,
            own.contradict,
        )
        for own in why.edges[:MAX_EDGES_SHOWN]
        for edge in [own.edge]
    ]
    header = ["before", "after", "evidence", "probability", "runs for", "against"]
    if rows:
        show_table(header, rows, names=3, stderr=stderr)
    else:
        say("No action depends on another.", stderr=stderr)
    if len(why.edges) > len(rows):
        say(f"{len(why.edges) - len(rows)} more edges are in the report.", stderr=stderr)
    for own in [support for support in why.edges if support.examples][:5]:
        against = "; ".join(own.examples)
        say(f"Against {own.edge.before} -> {own.edge.after}: {against}", stderr=stderr)


def _show_rules(why: "Explanation", stderr: bool) -> None:
    rows = [
        (
            entry.step,
            "\n".join([entry.words, *(f"  rival: {rival}" for rival in entry.caution)]),
            entry.agree,
            entry.against,
        )
        for entry in why.rulebook.entries
    ]
    if rows:
        cells = (["" if cell is None else cell for cell in row] for row in rows)
        show_table(["step", "rule", "runs for", "against"], cells, names=2, stderr=stderr)
    for name, pick in why.rulebook.picks.items():
        say(f"{name} is {pick}.", stderr=stderr)
    if any(entry.caution for entry in why.rulebook.entries):
        say(
            "The logs do not rule out a rival; a run on which it differs hands back.", stderr=stderr
        )
