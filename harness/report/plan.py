"""The files that `bpop infer` writes: the plan, its pictures, and a report that explains it."""

import textwrap
from pathlib import Path

from bpop.errors import InputError
from bpop.explanation import draw
from bpop.explanation.explain import Explanation, Support
from bpop.explanation.text import text_of
from bpop.files.storage import set_aside, write_file
from bpop.inference.posterior import Posterior
from bpop.plan.folder import FILE, TEXT_FILE, digests, has_edited_text
from bpop.plan.model import Plan
from harness.report import render

CERTAIN, CONTRADICTED = "#15803d", "#ea580c"
LABEL_WIDTH = 46
_WIDTH, _HEIGHT = 420, 110  # of the curve of discoveries


def save_plan(folder: Path, plan: Plan) -> tuple[str, list[str]]:
    """Write it as JSON and as text. Returns the text, and a note if an edited one was there."""
    text, notes = text_of(plan), []
    try:
        is_edited = has_edited_text(folder / FILE)
    except InputError:  # the JSON is damaged, and cannot say
        is_edited = True
    if is_edited and (folder / TEXT_FILE).read_bytes() != text.encode():
        moved = set_aside(folder / TEXT_FILE)
        notes.append(f"Your edited text is now {moved}. Only its keep(...) rules carry over.")
    plan.diagnostics["digests"] = digests(plan, text.encode())
    (folder / TEXT_FILE).unlink(missing_ok=True)  # so that a crash leaves no two that differ
    plan.save(folder / FILE)
    write_file(folder / TEXT_FILE, text)
    return text, notes


def write_plan_files(folder: Path, plan: Plan, posterior: Posterior, why: Explanation) -> list[str]:
    """Returns notes on what could not be written."""
    text, notes = save_plan(folder, plan)
    posterior.save(folder / "posterior.npz")
    captions, arrows = _captions(plan, why), [_arrow(support) for support in why.edges]
    write_file(folder / "graph.dot", draw.to_dot(plan.actions, arrows, why.critical_path, captions))
    write_file(folder / "graph.mmd", draw.to_mermaid(plan.actions, arrows, captions))
    (folder / "graph.svg").unlink(missing_ok=True)  # one from an earlier plan would mislead
    picture = None
    try:
        if len(arrows) <= draw.MAX_DRAWN_EDGES:
            picture = draw.to_svg(plan.actions, arrows, why.critical_path, captions)
            write_file(folder / "graph.svg", picture)
    except draw.NoPicture as error:
        notes.append(str(error))
    page = render(
        "plan.html",
        plan=plan,
        why=why,
        picture=picture,
        diagnostics=posterior.diagnostics,
        notes=posterior.notes,
        text=text,
        curve=_staircase(why.discoveries),
    )
    write_file(folder / "report.html", page)
    return notes


def _captions(plan: Plan, why: Explanation) -> dict[str, list[str]]:
    """When each step runs, and for what, as lines to stand under its name."""
    lines: dict[str, list[str]] = {action: [] for action in plan.actions}
    for entry in why.rulebook.entries:
        if entry.step in lines and entry.part in ("when", "for_each", "until", "ends"):
            lines[entry.step] += textwrap.wrap(entry.words, LABEL_WIDTH, max_lines=3)
    return lines


def _arrow(support: Support) -> draw.Arrow:
    edge = support.edge
    ends = edge.before, edge.after
    if edge.evidence != "order":
        return draw.Arrow(*ends, colour=CERTAIN)
    colour = CONTRADICTED if support.contradict else draw.INK
    return draw.Arrow(*ends, f" {edge.probability:.2f}", colour, dashed=True)


def _staircase(points: list[tuple[int, int]]) -> str:
    """An SVG path. Drawing it with matplotlib would cost a second of imports."""
    runs, pairs = points[-1]
    steps = (
        f"H{_WIDTH * x / runs:.1f} V{_HEIGHT * (1 - y / max(pairs, 1)):.1f}" for x, y in points
    )
    return f"M0 {_HEIGHT} " + " ".join(steps)
