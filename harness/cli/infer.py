"""`bpop infer`."""

import json
import re
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError, unknown
from harness.cli.shell import JsonFlag, option_in, progress_bar, say, show_table

if TYPE_CHECKING:
    from bpop.explain import Explanation
    from bpop.inference.posterior import Posterior
    from bpop.inference.settings import Settings
    from bpop.plan import Knowledge, Plan
    from bpop.traces.model import Traces
    from bpop.traces.selection import Selection

MAX_EDGES_SHOWN = 60

Names = list[str] | None


def infer(
    files: Annotated[list[Path], typer.Argument(help="Logs, folders of them, or - for stdin.")],
    out: Annotated[Path, typer.Option(help="For the plan and its report.")] = Path("results/infer"),
    as_json: JsonFlag = False,
    group_by: Annotated[
        str | None, typer.Option(help="Make one plan per value of this field.")
    ] = None,
    min_support: Annotated[
        float, option_in("Actions", "Leave out those in a smaller share of runs.")
    ] = 0.5,
    repeats: Annotated[
        str, option_in("Actions", "number each repeat, or keep the first.")
    ] = "number",
    ignore: Annotated[
        Names, option_in("Actions", "Leave out an action, or a pattern: 'Describe*'.")
    ] = None,
    require: Annotated[Names, option_in("Actions", "Keep an action, however rare.")] = None,
    pin: Annotated[
        Names, option_in("Edges", "An edge that must be there.", metavar="'A->B'")
    ] = None,
    independent: Annotated[
        Names, option_in("Edges", "A pair that must stay unordered.", metavar="A,B")
    ] = None,
    estimator: Annotated[str, option_in("Edges", "safe, threshold or mode.")] = "safe",
    alpha: Annotated[
        float, option_in("Edges", "The least probability of an edge.", show_default="1/3")
    ] = 1 / 3,
    seed: Annotated[int, option_in("Sampling", "A seed gives one result.")] = 0,
    iterations: Annotated[
        int | None, option_in("Sampling", "Per chain; by default, until converged.")
    ] = None,
    seconds: Annotated[
        float | None, option_in("Sampling", "The time budget; 8 to 200 by size.")
    ] = None,
    chains: Annotated[int, option_in("Sampling", "Independent chains.")] = 4,
    epsilon: Annotated[
        str, option_in("Sampling", "The share of steps out of order, or infer.")
    ] = "infer",
    sampler: Annotated[str, option_in("Sampling", "tuned or paper.")] = "tuned",
    case: Annotated[str | None, option_in("Reading", "The column that names the run.")] = None,
    activity: Annotated[
        str | None, option_in("Reading", "The column that names the action.")
    ] = None,
    time: Annotated[
        str | None, option_in("Reading", "The column of times, or of end times.")
    ] = None,
    start: Annotated[str | None, option_in("Reading", "The column of start times.")] = None,
    date_order: Annotated[str | None, option_in("Reading", "dmy, mdy or ymd.")] = None,
    encoding: Annotated[
        str | None, option_in("Reading", "A legacy code page, such as cp1252.")
    ] = None,
) -> None:
    """Learn a plan from an agent's logs, and explain it."""
    from bpop.estimate import check_estimator
    from bpop.inference.settings import Settings
    from bpop.traces.readers import read_traces
    from bpop.traces.selection import select

    settings = Settings(
        sampler=sampler,
        epsilon=_number_or_word(epsilon),
        chains=chains,
        iterations=iterations,
        seconds=seconds,
        seed=seed,
    )
    check_estimator(estimator, alpha)
    pins, apart = _pairs(pin, "--pin", "->"), _pairs(independent, "--independent", ",")
    required = {*(require or ()), *chain(*pins)}
    columns = {"case": case, "activity": activity, "time": time, "start": start}
    traces = read_traces(files, date_order=date_order, encoding=encoding, **columns)
    choose = partial(select, min_support=min_support, repeats=repeats, ignore=ignore or ())
    if group_by:
        selections = _select_groups(traces, group_by, choose, required)
    else:
        selections = {"": choose(traces, require=required)}
    planned = dict.fromkeys(chain(*(selection.actions for selection in selections.values())))
    for stranger in {*required, *chain(*apart)} - set(planned):
        raise unknown("action", stranger, planned)

    # Only now that the input is known to be good is the sampler worth its import.
    from bpop.explain import explain
    from bpop.learning import knowledge_of
    from harness.report.plan import write_plan_files

    knowledge = {
        name: knowledge_of(selection, _within(pins, selection), _within(apart, selection))
        for name, selection in selections.items()
    }
    out.mkdir(parents=True, exist_ok=True)
    plans = {}
    for name, folder in _folders(out, list(selections)).items():
        if group_by:
            say(f"\n{group_by} {name}", "bold", stderr=True)
        posterior = _sample(selections[name], knowledge[name], settings)
        plan = posterior.plan(estimator, alpha).model_copy(update={"name": name or None})
        why = explain(plan, selections[name])
        plan.diagnostics["warnings"] = why.warnings
        write_plan_files(folder, plan, posterior, why)
        _show(plan, why, folder, stderr=as_json)
        plans[name] = plan.to_dict()
        if posterior.diagnostics.stopped == "interrupted":
            break
    if as_json:
        print(json.dumps(plans if group_by else plans[""]))


def _select_groups(
    traces: "Traces", field: str, choose: Callable[..., "Selection"], required: set[str]
) -> dict[str, "Selection"]:
    """What the user says of an action holds in the groups that have it."""
    from bpop.traces.selection import group_by

    selections = {}
    for name, own in group_by(traces, field).items():
        tools = {call.action for trace in own for call in trace.calls}
        try:
            present = {a for a in required if {a, a.rpartition("#")[0]} & tools}
            selections[name] = choose(own, require=present)
        except InputError as error:
            say(f"No plan for {name}: {error}", "yellow", stderr=True)
    if not selections:
        raise InputError("no group gives a plan")
    return selections


def _within(pairs: list[tuple[str, str]], selection: "Selection") -> list[tuple[str, str]]:
    return [pair for pair in pairs if {*pair} <= {*selection.actions}]


def _sample(selection: "Selection", knowledge: "Knowledge", settings: "Settings") -> "Posterior":
    from bpop.learning import posterior_of

    for note in selection.notes:
        say(note, stderr=True)
    with progress_bar() as bar:
        task = bar.add_task("Preparing (the first run compiles)", total=1)

        def show(share: float) -> None:
            bar.update(task, description="Sampling", completed=share)

        return posterior_of(selection, knowledge, settings, show)


def _show(plan: "Plan", why: "Explanation", folder: Path, *, stderr: bool) -> None:
    def tell(text: str, style: str | None = None) -> None:
        say(text, style, stderr=stderr)

    rows = [
        (
            s.edge.before,
            s.edge.after,
            s.evidence,
            f"{s.edge.probability:.2f}",
            s.agree,
            s.contradict,
        )
        for s in why.edges[:MAX_EDGES_SHOWN]
    ]
    header = ["before", "after", "evidence", "probability", "runs for", "against"]
    if rows:
        show_table(header, rows, names=3, stderr=stderr)
    else:
        tell("No action depends on another.")
    if len(why.edges) > len(rows):
        tell(f"{len(why.edges) - len(rows)} more edges are in the report.")
    for support in [support for support in why.edges if support.examples][:5]:
        tell(
            f"Against {support.edge.before} -> {support.edge.after}: {'; '.join(support.examples)}"
        )
    tell("Critical path: " + " -> ".join(why.critical_path))
    tell(f"Expected speed-up: {why.speed_up}.")
    if plan.slots:
        tell("Slots, for --set: " + ", ".join(plan.slots))
    tell(why.saturation)
    for warning in why.warnings:
        tell(warning, "yellow")
    tell(plan.diagnostics["verdict"], "green" if plan.diagnostics["converged"] else "red")
    tell(f"Wrote {folder / 'plan.json'} and {folder / 'report.html'}")


def _number_or_word(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _pairs(texts: Names, flag: str, mark: str) -> list[tuple[str, str]]:
    pairs = []
    for text in texts or ():
        names = [name.strip() for name in text.split("->" if "->" in text else ",")]
        if len(names) != 2 or not all(names):
            raise InputError(f"{flag} takes two actions, as in 'a{mark}b', not {text!r}")
        pairs.append((names[0], names[1]))
    return pairs


def _folders(out: Path, groups: list[str]) -> dict[str, Path]:
    """A folder for each group, whatever its name holds, and on any file system."""
    if groups == [""]:
        return {"": out}
    names = [re.sub(r"[^\w-]+", "_", group)[:60].strip("_") or "group" for group in groups]
    clash = len({name.casefold() for name in names}) < len(names)
    unique = (f"{number}-{name}" if clash else name for number, name in enumerate(names, 1))
    return {group: out / name for group, name in zip(groups, unique, strict=True)}
