"""A picture of a run: one bar per call."""

import io
from pathlib import Path
from typing import Any

from bpop.files.storage import write_file
from executors.engine.summary import Report
from harness.report.charts import drawing

_COLOURS = {"plan": "#2563eb", "planner": "#d97706", "not done": "#dc2626"}


def save_timeline(report: Report, path: Path) -> None:
    """The format follows the suffix of `path`."""
    calls, picture = report["calls"], io.BytesIO()
    with drawing(8, 1.2 + 0.24 * min(len(calls), 200)) as figure:
        panel = figure.subplots()
        legend: dict[str, Any] = {}
        for row, call in enumerate(calls):
            kind = call["by"] if call["ok"] else "not done"
            width = max(call["end"] - call["start"], report["seconds"] / 500)
            legend[kind] = panel.barh(row, width, left=call["start"], color=_COLOURS[kind])
        panel.set_yticks(range(len(calls)), [call["step"] for call in calls])
        panel.invert_yaxis()
        title = f"{report['plan'] or report['id']} on {report['backend']}, {report['mode']} mode"
        planner = f", planner {report['planner']}" if report["planner_calls"] else ""
        panel.set(xlabel="seconds", title=title + planner)
        figure.legend(legend.values(), legend.keys(), loc="outside right upper", frameon=False)
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    write_file(path, picture.getvalue())
