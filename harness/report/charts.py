"""Charts, as SVG text."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

if TYPE_CHECKING:
    import pandas as pd

    from bpop.inference.posterior import Posterior

WIDTH = 11  # inches; the page scales a chart to its own width
_STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
}
_LINES = {
    "bpop": ("#2563eb", "o-"),
    "bpop_mode": ("#7dd3fc", "v-"),
    "bpop_safe": ("#15803d", "s-"),
    "graph": ("#db2777", "o-"),
    "graph_mode": ("#f9a8d4", "v-"),
    "graph_safe": ("#0d9488", "P-"),
    "registry": ("#64748b", "*-."),
    "intersection": ("#0f172a", "x--"),
    "queue_jump": ("#9333ea", "d--"),
    "majority": ("#dc2626", "^:"),
    "inductive": ("#d97706", "<:"),
    "heuristics": ("#78716c", ">:"),
    "probe": ("#15803d", "-"),
    "probe_unverified": ("#84cc16", "-."),
    "rehearsed": ("#15803d", "o-"),
    "logs": ("#2563eb", "s-"),
    "flat": ("#dc2626", "^:"),
    "escalate": ("#78716c", "x:"),
    "nothing": ("#a8a29e", "+:"),
    "recorded": ("#0f172a", "--"),
    "random_orders": ("#d97706", "--"),
    "paper_protocol": ("#2563eb", ":"),
}
_TRACED = {
    "log_likelihood": "log-likelihood",
    "relations": "ordered pairs",
    "epsilon": "ε",
    "beta": "β",
    "rho": "ρ",
    "dimensions": "K",
}


@contextmanager
def drawing(width: float, height: float) -> Iterator[Figure]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(width, height))


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()


def by_scenario(
    rows: "pd.DataFrame", x: str, y: str, x_label: str, y_label: str, *, spread: bool = False
) -> str:
    """The mean of `y` against `x`: a panel per scenario, and a line per method."""
    scenarios = rows.groupby("scenario", sort=False)
    columns = min(len(scenarios), 3)
    lines = math.ceil(len(scenarios) / columns)
    with drawing(WIDTH, 0.4 + (2.3 if lines > 1 else 3.2) * lines) as figure:
        panels = figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False).ravel()
        legend = {}
        for panel, (scenario, own) in zip(panels, scenarios, strict=False):
            for method, points in own.groupby("method", sort=False):
                colour, style = _LINES[method]
                values = points.groupby(x)[y]
                (legend[method],) = panel.plot(values.mean(), style, color=colour, markersize=4)
                if spread:
                    low, high = values.quantile(0.1), values.quantile(0.9)
                    panel.fill_between(low.index, low, high, color=colour, alpha=0.12, linewidth=0)
            panel.set_title(scenario)
            panel.grid(alpha=0.25)
        for panel in panels[len(scenarios) :]:
            panel.set_visible(False)
        figure.supxlabel(x_label, fontsize=9)
        figure.supylabel(y_label, fontsize=9)
        figure.legend(legend.values(), legend.keys(), loc="outside right upper", frameon=False)
        return as_svg(figure)


def chain_traces(posterior: "Posterior") -> str:
    names = list(posterior.draws)
    traced = [name for name in _TRACED if name in posterior.diagnostics.variables] or names[:1]
    held, iterations = posterior.history.shape[1], posterior.diagnostics.iterations
    shown = np.unique(np.linspace(0, held - 1, 200).astype(int))
    burn_in = iterations * (1 - posterior.orders.shape[1] / held)
    with drawing(WIDTH, 1.7) as figure:
        for panel, name in zip(
            figure.subplots(1, len(traced), squeeze=False)[0], traced, strict=True
        ):
            values = posterior.history[:, shown, names.index(name)]
            panel.plot(shown * iterations / held / 1e6, values.T, linewidth=0.6)
            panel.axvspan(0, burn_in / 1e6, color="#e2e8f0", zorder=0)
            panel.set(title=_TRACED[name], xlabel="million iterations")
        return as_svg(figure)
