"""The files that `bpop infer` writes: the plan, its pictures, and a report that explains it."""

from pathlib import Path

from bpop import draw
from bpop.bindings import describe
from bpop.explain import Explanation, Support
from bpop.inference.posterior import Posterior
from bpop.plan import Plan
from bpop.storage import write_file
from harness.report import render

CERTAIN, CONTRADICTED = "#15803d", "#ea580c"
_WIDTH, _HEIGHT = 420, 110  # of the curve of discoveries


def write_plan_files(folder: Path, plan: Plan, posterior: Posterior, why: Explanation) -> None:
    plan.save(folder / "plan.json")
    posterior.save(folder / "posterior.npz")
    arrows = [_arrow(support) for support in why.edges]
    write_file(folder / "graph.dot", draw.to_dot(plan.actions, arrows, why.critical_path))
    write_file(folder / "graph.mmd", draw.to_mermaid(plan.actions, arrows))
    picture = None
    if len(arrows) <= draw.MAX_DRAWN_EDGES:
        picture = draw.to_svg(plan.actions, arrows, why.critical_path)
        write_file(folder / "graph.svg", picture)
    else:
        (folder / "graph.svg").unlink(missing_ok=True)  # one from an earlier plan would mislead
    page = render(
        "plan.html",
        plan=plan,
        why=why,
        picture=picture,
        diagnostics=posterior.diagnostics,
        notes=posterior.notes,
        describe=describe,
        curve=_staircase(why.discoveries),
    )
    write_file(folder / "report.html", page)


def _arrow(support: Support) -> draw.Arrow:
    edge = support.edge
    if edge.evidence != "order":
        return draw.Arrow(edge.before, edge.after, colour=CERTAIN)
    colour = CONTRADICTED if support.contradict else draw.INK
    return draw.Arrow(edge.before, edge.after, f" {edge.probability:.2f}", colour, dashed=True)


def _staircase(points: list[tuple[int, int]]) -> str:
    """An SVG path. Drawing it with matplotlib would cost a second of imports."""
    runs, pairs = points[-1]
    steps = (
        f"H{_WIDTH * x / runs:.1f} V{_HEIGHT * (1 - y / max(pairs, 1)):.1f}" for x, y in points
    )
    return f"M0 {_HEIGHT} " + " ".join(steps)
