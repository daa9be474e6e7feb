"""What `bpop run` shows: the schedule of a dry run, live progress, and the outcome."""

import json
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bpop.plan import phrases
from bpop.plan.phrases import keywords, literal, member
from bpop.privacy.redact import Redactor
from executors.engine.spec import RunSpec
from executors.engine.summary import Report
from executors.journal.ledger import Event, step_of
from executors.program.binding import Program
from executors.program.preview import dry_run as dry_run
from harness.cli.shell import printable, progress_bar, say, show_table

_STYLES = {"done": "green", "ready": "green", "skipped": "dim", "busy": "yellow", "lost": "yellow"}
_OUTCOMES = (*_STYLES, "refused", "unready", "cleared")
MAX_CANDIDATES = 20  # shown for one question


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
    for step in preview["schedule"]:
        for clause in step["rules"]:
            say(f"{step['action']}: {clause}")
    if preview["goal"]:
        say(f"Goal: {preview['goal']}")
    for name, how in preview["asked"].items():
        say(f"{member('slot', name)} is {how}")
    for name, value in preview["slots"].items():
        say(f"{member('slot', name)} = {value}")
    for before, after in preview["added_edges"]:
        say(f"Added {before} -> {after}, which the plan lacks and the calls need.", "yellow")
    show_warnings(preview["warnings"], stderr=False)
    say("Critical path: " + " -> ".join(preview["critical_path"]))
    say("Every input has a source. Nothing was called.", "green")


def show_warnings(warnings: list[str], *, stderr: bool = True) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", "yellow", stderr=stderr)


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
def live_progress(total: int, *, with_bar: bool = True) -> Iterator[Callable[[Event], None]]:
    """A line for each outcome and, in a terminal, a bar that names what is running."""
    running: dict[str, None] = {}
    reached: set[str] = set()
    with progress_bar(shown=with_bar) as bar:
        task = bar.add_task("", total=total)

        def show(event: Event) -> None:
            kind = event["event"]
            if kind == "intent":
                running[event["action"]] = None
            elif kind == "fallback":
                bar.console.print(f"{event['at']:7.2f} s  the planner takes over", style="yellow")
            elif kind in _OUTCOMES:
                running.pop(event["action"], None)
                if kind in ("done", "ready", "skipped"):
                    reached.add(step_of(event["action"]))
                line = (
                    f"{event['at']:7.2f} s  {kind:<7} {event['action']}  {event.get('error', '')}"
                )
                bar.console.print(
                    printable(line.rstrip()), style=_STYLES.get(kind, "red"), soft_wrap=True
                )
            bar.update(task, completed=len(reached), description=printable(", ".join(running))[:50])

        yield show


def show_report(report: Report, resume_flags: list[str], *, stderr: bool) -> None:
    def tell(text: str, style: str | None = None) -> None:
        say(text, style, stderr=stderr)

    if report["status"] == "preview":
        title = "It would write:" if report["writes"] else "It would write nothing."
        show_writes(title, report["writes"], stderr=stderr)
        tell(
            f"Preview: {sum(call['ok'] for call in report['calls'])} reads made, and no write.",
            "green",
        )
        return
    succeeded = report["status"] == "success"
    colour = {"success": "green", "handed_back": "yellow"}.get(report["status"], "red")
    if report["created"]:
        tell("Created or changed" + (" (simulated):" if report["backend"] == "sim" else ":"))
    for change in report["created"]:
        ids = change["id"] if isinstance(change["id"], list) else [change["id"] or ""]
        tell(f"  {change['action']}  {', '.join(map(str, ids))}".rstrip())
    tokens = "" if report["tokens"] is None else f", {report['tokens']:,} tokens"
    status = report["status"].replace("_", " ").capitalize()
    tell(
        f"{status}: {sum(call['ok'] for call in report['calls'])} calls done in "
        f"{report['seconds']:.2f} s; {report['planner_calls']} planner calls "
        f"({report['planner']}{tokens}).",
        colour,
    )
    if report["error"]:
        tell(report["error"], colour)
    resume = shlex.join(["bpop", "run", "--resume", report["id"], *resume_flags])
    for action in report["in_doubt"]:
        call = next(call for call in reversed(report["calls"]) if call["step"] == action)
        tell(f"{action} may have taken effect, with {json.dumps(call['params'])}.", "yellow")
        tell(f"  If it did:     {resume} --assume-done {shlex.quote(action)}[=RESULT_JSON]")
        tell(f"  If it did not: {resume} --assume-failed {shlex.quote(action)}")
    if report["status"] == "handed_back":
        for line in _what_is_known(report):
            tell(line)
    if not report["id"]:
        tell("A run would stop here too, before any write.")
    elif report["status"] == "handed_back" and not report["resumable"]:
        tell("Resuming would only stop here again. Finish what is not done by other means.")
    elif not succeeded and not report["in_doubt"]:
        answers = (f" --set {shlex.quote(name)}=VALUE" for name in report["needs"])
        tell(f"To go on from here: {resume}{''.join(answers)}")


def show_writes(title: str, writes: list[dict[str, Any]], *, stderr: bool) -> None:
    """What depends on the result of an earlier write is shown as the plan has it."""
    say(title, "bold", stderr=stderr)
    for write in writes:
        given = {name: literal(value) for name, value in write["params"].items()}
        text = phrases.call(
            member("write", write["action"]), *keywords(given | write.get("later", {}))
        )
        conditions = "".join(f"  {own}" for own in write.get("conditions", ()))
        say(f"  {text}{conditions}", stderr=stderr)


def show_refusal(report: Report, *, stderr: bool) -> None:
    say(f"Handed back, and nothing was called: {report['error']}.", "yellow", stderr=stderr)
    if slots := " ".join(f"--set {shlex.quote(name)}=VALUE" for name in report["needs"]):
        say(f"If the plan does all that is asked and nothing else, add: {slots}", stderr=stderr)
    if not report["planner_calls"]:
        say("With --llm-url and --model, a model reads other wordings.", stderr=stderr)


def _what_is_known(report: Report) -> Iterator[str]:
    for call in {call["step"]: call for call in report["calls"] if call["ok"]}.values():
        yield f"  {call['step']} gave {_brief(call['result'])}"
    if report["pending"]:
        yield f"Not done: {', '.join(report['pending'])}"
    for name, schema in report["needs"].items():
        if candidates := schema.get("items", schema).get("enum"):
            more = ", …" * (len(candidates) > MAX_CANDIDATES)
            shown = ", ".join(map(_brief, candidates[:MAX_CANDIDATES]))
            yield f"{name} is {'a list from' if 'items' in schema else 'one of'}: {shown}{more}"


def _brief(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 120 else text[:119] + "…"
