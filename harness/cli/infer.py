"""`bpop infer`."""

import json
import re
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError, unknown
from harness.cli.plan_view import MAX_EDGES_SHOWN as MAX_EDGES_SHOWN
from harness.cli.plan_view import Ignored, Reads, Writes, publish
from harness.cli.reading import LogFiles, Reading, reads_logs
from harness.cli.shell import JsonFlag, option_in, progress_bar, say

if TYPE_CHECKING:
    from bpop.inference.posterior import Posterior
    from bpop.inference.settings import Settings
    from bpop.learning.options import Options, Procedure
    from bpop.traces.model import Traces

Names = list[str] | None
Group = tuple["Traces", "Options", "Procedure"]


@reads_logs
def infer(
    files: LogFiles,
    out: Annotated[Path, typer.Option(help="For the plan and its report.")] = Path("results/infer"),
    as_json: JsonFlag = False,
    group_by: Annotated[
        str | None, typer.Option(help="Make one plan per value of this field, or auto.")
    ] = None,
    min_support: Annotated[
        float | None,
        option_in(
            "Actions",
            "Leave out those in a smaller share of runs, unless a rule explains them.",
            show_default="0.5; 0.2 for a write",
        ),
    ] = None,
    repeats: Annotated[
        str, option_in("Actions", "number each repeat, or keep the first.")
    ] = "number",
    ignore: Ignored = None,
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
    sampler: Annotated[str, option_in("Sampling", "auto, graph, tuned or paper.")] = "auto",
    *,
    flat: Annotated[
        bool, option_in("Actions", "Learn one fixed set of calls, with no rules.", "--flat")
    ] = False,
    reads: Reads = None,
    writes: Writes = None,
    reading: Reading,
) -> None:
    """Learn a plan from an agent's logs, and explain it."""
    from bpop.inference.estimate import check_estimator
    from bpop.inference.settings import Settings
    from bpop.learning.options import Options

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
    options = Options(
        min_support=min_support,
        repeats=repeats,
        ignore=ignore or (),
        require=require or (),
        keep={*chain(*pins)},
        reads=reads or (),
        writes=writes or (),
        marks=reading.marks,
        flat=flat,
    )
    groups = _groups(reading.read(files), group_by, options, pins, apart)

    out.mkdir(parents=True, exist_ok=True)
    plans = {}
    for name, folder in _folders(out, list(groups)).items():
        if group_by:
            say(f"\n{group_by} {name}", "bold", stderr=True)
        posterior = _sample(groups[name], settings)
        plan = posterior.plan(estimator, alpha).model_copy(update={"name": name or None})
        publish(folder, plan, posterior, groups[name][2].selection, stderr=as_json)
        plans[name] = plan.to_dict()
        if posterior.diagnostics.stopped == "interrupted":
            break
    if as_json:
        print(json.dumps(plans if group_by else plans[""]))


def _groups(
    traces: "Traces",
    field: str | None,
    options: "Options",
    pins: list[tuple[str, str]],
    apart: list[tuple[str, str]],
) -> dict[str, Group]:
    """What the user says of an action holds in the groups that have it."""
    from bpop.learning.drafts import procedure_of, with_word
    from bpop.traces.selection import group_by

    groups: dict[str, Group] = {}
    if not field:
        groups[""] = traces, options, procedure_of(traces, options)
    else:
        split = group_by(traces, field, effects=options.effects(traces), ignore=options.ignore)
        for name, runs in split.items():
            own = options.within(runs)
            try:
                groups[name] = runs, own, procedure_of(runs, own)
            except InputError as error:
                say(f"No plan for {name}: {error}", "yellow", stderr=True)
    if not groups:
        raise InputError("no group gives a plan")
    planned = dict.fromkeys(chain(*(group[2].selection.actions for group in groups.values())))
    for stranger in {*options.require, *options.keep, *chain(*apart)} - set(planned):
        raise unknown("action", stranger, planned)
    for name, (runs, own, procedure) in groups.items():
        actions = {*procedure.selection.actions}
        word = ([pair for pair in pairs if {*pair} <= actions] for pairs in (pins, apart))
        groups[name] = runs, own, with_word(procedure, *word)
    return groups


def _sample(group: Group, settings: "Settings") -> "Posterior":
    # Only now that the input is known to be good is the sampler worth its import.
    from bpop.learning.drafts import held_out
    from bpop.learning.pipeline import posterior_of

    traces, options, (selection, knowledge, findings) = group
    for note in selection.notes:
        say(note, stderr=True)
    with progress_bar() as bar:
        task = bar.add_task("Preparing (the first run compiles)", total=1)
        if checked := held_out(traces, options):
            findings = findings | {"held_out": {**checked.counts, "summary": checked.summary()}}

        def show(share: float) -> None:
            bar.update(task, description="Sampling", completed=share)

        return posterior_of(selection, knowledge, settings, show, findings)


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
