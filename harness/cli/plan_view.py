"""What the commands that learn or check a plan share: some flags, and how a plan is shown."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError
from harness.cli.shell import option_in, say, show_table

if TYPE_CHECKING:
    from bpop.explanation.explain import Explanation
    from bpop.inference.posterior import Posterior
    from bpop.learning.verdicts import Check
    from bpop.plan.model import Plan
    from bpop.traces.selection import Selection

MAX_EDGES_SHOWN = 60
MAX_LINES_SHOWN = 160  # of a plan's text
MAX_PLANS_SHOWN = 8  # in full; more get a line each

GroupBy = Annotated[
    str | None,
    typer.Option(help="Make one plan per value of this field; with auto, per thing asked."),
]
Ignored = Annotated[
    list[str] | None, option_in("Actions", "Leave out an action, or a pattern: 'Describe*'.")
]
Keep = Annotated[
    Path | None,
    typer.Option(
        help="Carry over this plan's keep(...) rules.",
        show_default="those in --out",
        metavar="PLAN",
    ),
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
    from bpop.plan.folder import FILE, TEXT_FILE

    out.mkdir(parents=True, exist_ok=True)
    hidden = sorted(out.glob(f"*/{TEXT_FILE}")) if groups == [""] else [out / TEXT_FILE]
    for marked in filter(_has_marks, hidden):
        raise InputError(
            f"{marked} has keep(...) rules, and what is learned now would hide it; learn into "
            "another --out, with --keep for a single plan"
        )
    if groups == [""]:
        if any(out.glob(f"*/{FILE}")):
            say(f"This plan will hide those in the folders of {out}.", "yellow", stderr=True)
        return {"": out}
    names = [re.sub(r"[^\w-]+", "_", group)[:60].strip("_") or "group" for group in groups]
    clash = len({name.casefold() for name in names}) < len(names)
    unique = (f"{number}-{name}" if clash else name for number, name in enumerate(names, 1))
    folders = {group: out / name for group, name in zip(groups, unique, strict=True)}
    for earlier_file in (out / FILE, out / TEXT_FILE):
        if set_aside(earlier_file):
            say(f"Renamed the earlier {earlier_file}, which would hide these plans.", stderr=True)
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


def _has_marks(text: Path) -> bool:
    from bpop.files.text import read_text

    return text.is_file() and bool(re.search(r"\bkeep\s*\(", read_text(text)))


def check_keep(named: Path | None, group_by: str | None) -> None:
    """Before learning, which may take long."""
    from bpop.plan.folder import load_plans

    if named and (group_by or len(load_plans(named)) > 1):
        raise InputError("--keep names one plan; with --group-by, each plan's own in --out is used")


def keeping_rules(
    plan: "Plan", folder: Path, named: Path | None, check: "Callable[[Plan], Check]"
) -> "Plan":
    """`plan` with the marked rules of the plan that was `named`, or else of the one in `folder`."""
    from bpop.learning.kept import with_kept
    from bpop.plan.folder import TEXT_FILE, plan_file
    from bpop.plan.model import Plan

    earlier = plan_file(named) if named else folder / TEXT_FILE
    if not named and not _has_marks(earlier):
        return plan
    plan, findings = with_kept(plan, Plan.load(earlier), check)
    for finding in findings:
        say(finding, "yellow" if finding.against else None, stderr=True)
    if findings:
        say(
            "The verdict is of the plan without your rules; `bpop check` judges it with them.",
            stderr=True,
        )
    return plan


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
    from bpop.explanation.text import outline_of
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
        for note in unwritten:
            tell(note, "yellow")
        return
    if assessment and plan.name:
        show_assessment(assessment, stderr=stderr)
    lines = outline_of(plan)
    tell("\n".join(lines[:MAX_LINES_SHOWN]))
    if len(lines) > MAX_LINES_SHOWN:
        tell(f"... and {len(lines) - MAX_LINES_SHOWN:,} more lines.")
    if plan.wordings == ():
        tell("It holds no wording, so it acts only if a model reads for it or it is given slots.")
    _show_edges(why, stderr)
    tell("Critical path: " + " -> ".join(why.critical_path))
    tell(f"Expected speed-up: {why.speed_up}.")
    if why.constants:
        shown = (f"{c.action}.{c.parameter} = {c.shown[:80]}" for c in why.constants)
        tell("Constants: " + "; ".join(shown))
    if plan.slots:
        tell("Slots, for --set: " + ", ".join(plan.slots))
    if guessed := plan.diagnostics.get("guessed"):
        tell(f"Taken by name only to read (--writes corrects that): {', '.join(guessed)}")
    tell(why.saturation)
    for warning in (*why.warnings, *unwritten):
        tell(warning, "yellow")
    unconverged = "yellow" if plan.diagnostics["stopped"] == "settled" else "red"
    tell(plan.diagnostics["verdict"], "green" if plan.diagnostics["converged"] else unconverged)
    tell(f"Wrote {folder / 'plan.json'} and {folder / 'report.html'}; edit {folder / 'plan.plan'}")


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
