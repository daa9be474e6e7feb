"""What `bpop run` shows: the schedule of a dry run, live progress, and the outcome."""

import json
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bpop.bindings import describe
from bpop.redact import Redactor
from executors.ledger import Event
from executors.program import Program
from executors.report import Report
from executors.spec import RunSpec
from harness.cli.shell import printable, progress_bar, say, show_table

_STYLES = {"done": "green", "ready": "green", "busy": "yellow", "lost": "yellow"}


def dry_run(program: Program) -> dict[str, Any]:
    plan, order = program.plan, program.order
    layers = order.finish_times()
    redact = Redactor(program.slots[name] for name in program.secrets)
    redact.learn(plan.model_dump(mode="json", include={"inputs"}))
    steps = [
        {
            "action": action,
            "layer": int(layers[action]),
            "after": [before for before, after in order.edges if after == action],
            "inputs": {
                name: text if text.startswith("<") else redact({name: text})[name]
                for name, source in plan.inputs[action].items()
                if (text := describe(source))
            },
        }
        for action in sorted(plan.actions, key=lambda a: (layers[a], -program.priority[a]))
    ]
    stated = plan.order()
    return {
        "status": "dry-run",
        "calls": [],
        "schedule": steps,
        "slots": redact(program.shown_slots),
        "added_edges": [edge for edge in order.edges if not stated.precedes(*edge)],
        "critical_path": order.critical_path(plan.seconds),
    }


def show_dry_run(preview: dict[str, Any]) -> None:
    rows = (
        (
            step["layer"],
            step["action"],
            "\n".join(step["after"]),
            "\n".join(f"{name} = {source}" for name, source in step["inputs"].items()),
        )
        for step in preview["schedule"]
    )
    show_table(["layer", "action", "after", "inputs"], rows, names=4)
    for name, value in preview["slots"].items():
        say(f"<{name}> = {value}")
    for before, after in preview["added_edges"]:
        say(f"Added {before} -> {after}, which the plan lacks and the calls need.", "yellow")
    say("Critical path: " + " -> ".join(preview["critical_path"]))
    say("Every input has a source. Nothing was called.", "green")


def show_order(spec: RunSpec, program: Program, runs: int) -> None:
    """What the operator is about to pay for."""
    times = f", up to {runs} times" if runs > 1 else ""
    say(f"About to run{times}: {', '.join(program.order.linear_extension())}", stderr=True)
    for name, value in Redactor()(program.shown_slots).items():
        say(f"  {name} = {value}", stderr=True)
    if spec.planner.model and spec.mode != "expert":
        say(
            f"{spec.planner.model} may change arguments, and add other actions once each.",
            stderr=True,
        )


@contextmanager
def live_progress(total: int) -> Iterator[Callable[[Event], None]]:
    """A line for each outcome and, in a terminal, a bar that names what is running."""
    running: dict[str, None] = {}
    with progress_bar() as bar:
        task = bar.add_task("", total=total)

        def show(event: Event) -> None:
            kind = event["event"]
            if kind == "intent":
                running[event["action"]] = None
            elif kind == "fallback":
                bar.console.print(f"{event['at']:7.2f} s  the planner takes over", style="yellow")
            elif kind not in ("returned", "planned"):
                running.pop(event["action"], None)
                bar.advance(task, kind in ("done", "ready"))
                line = (
                    f"{event['at']:7.2f} s  {kind:<7} {event['action']}  {event.get('error', '')}"
                )
                bar.console.print(
                    printable(line.rstrip()), style=_STYLES.get(kind, "red"), soft_wrap=True
                )
            bar.update(task, description=printable(", ".join(running))[:50])

        yield show


def show_report(report: Report, resume_flags: list[str], *, stderr: bool) -> None:
    def tell(text: str, style: str | None = None) -> None:
        say(text, style, stderr=stderr)

    succeeded = report["status"] == "success"
    if report["created"]:
        tell("Created or changed" + (" (simulated):" if report["backend"] == "sim" else ":"))
    for change in report["created"]:
        ids = change["id"] if isinstance(change["id"], list) else [change["id"] or ""]
        tell(f"  {change['action']}  {', '.join(map(str, ids))}".rstrip())
    tokens = "" if report["tokens"] is None else f", {report['tokens']:,} tokens"
    tell(
        f"{report['status'].title()}: {sum(call['ok'] for call in report['calls'])} calls done in "
        f"{report['seconds']:.2f} s; {report['planner_calls']} planner calls "
        f"({report['planner']}{tokens}).",
        "green" if succeeded else "red",
    )
    if report["error"]:
        tell(report["error"], "red")
    resume = shlex.join(["bpop", "run", "--resume", report["id"], *resume_flags])
    for action in report["in_doubt"]:
        call = next(call for call in reversed(report["calls"]) if call["step"] == action)
        tell(f"{action} may have taken effect, with {json.dumps(call['params'])}.", "yellow")
        tell(f"  If it did:     {resume} --assume-done {shlex.quote(action)}[=RESULT_JSON]")
        tell(f"  If it did not: {resume} --assume-failed {shlex.quote(action)}")
    if not succeeded and not report["in_doubt"]:
        tell(f"To go on from here: {resume}")
