"""`bpop infer`."""

import json
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bpop.errors import InputError, unknown
from harness.cli.plan_view import MAX_EDGES_SHOWN as MAX_EDGES_SHOWN
from harness.cli.plan_view import (
    GroupBy,
    Ignored,
    Keep,
    Reads,
    Writes,
    announce,
    check_keep,
    folders_for,
    keeping_rules,
    publish,
    show_assessment,
)
from harness.cli.reading import LogFiles, Reading, reads_logs
from harness.cli.shell import JsonFlag, option_in, progress_bar, say

if TYPE_CHECKING:
    from bpop.inference.posterior import Posterior
    from bpop.inference.settings import Settings
    from bpop.learning.drafts import Groups
    from bpop.learning.options import Options
    from bpop.learning.procedure import Procedure
    from bpop.traces.model import Traces

Names = list[str] | None


@reads_logs
def infer(
    files: LogFiles,
    out: Annotated[Path, typer.Option(help="For the plan and its report.")] = Path("results/infer"),
    as_json: JsonFlag = False,
    group_by: GroupBy = None,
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
    keep: Keep = None,
    reading: Reading,
) -> None:
    """Learn a plan from an agent's logs, and explain it."""
    from bpop.inference.estimate import check_estimator
    from bpop.inference.settings import Settings
    from bpop.learning.assessment import assess
    from bpop.learning.options import Options
    from bpop.learning.replay import check

    settings = Settings(
        sampler=sampler,
        epsilon=_number_or_word(epsilon),
        chains=chains,
        iterations=iterations,
        seconds=seconds,
        seed=seed,
    )
    check_estimator(estimator, alpha)
    check_keep(keep, group_by)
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
    traces = reading.read(files)
    groups, notes = _groups(traces, group_by, options, pins, apart)
    with progress_bar() as bar:
        bar.add_task("Checking on held-out cases", total=None)
        procedures, verdict = assess(traces, options, groups, group_by)
    show_assessment(verdict, stderr=as_json)
    for note in notes:
        say(note, stderr=True)

    plans = {}
    for name, folder in folders_for(out, list(groups)).items():
        brief = announce(group_by, name, len(groups))
        posterior = _sample(procedures[name], settings, quiet=brief)
        plan = posterior.plan(estimator, alpha).model_copy(update={"name": name or None})
        kinds: dict[str, Any] = {
            "ignore": options.ignore,
            "reads": options.reads,
            "writes": options.writes,
        }
        plan = keeping_rules(
            plan, folder, keep, partial(check, traces=groups[name].traces, **kinds)
        )
        publish(folder, plan, posterior, procedures[name].selection, stderr=as_json, brief=brief)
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
) -> "Groups":
    """What the user says of an action holds in the groups that have it."""
    from bpop.learning.drafts import procedures_of
    from bpop.learning.procedure import with_word

    groups = procedures_of(traces, options, field)
    planned = dict.fromkeys(
        chain(*(own.procedure.selection.actions for own in groups.found.values()))
    )
    for stranger in {*options.require, *options.keep, *chain(*apart)} - set(planned):
        raise unknown("action", stranger, planned)
    for name, group in groups.found.items():
        actions = {*group.procedure.selection.actions}
        word = ([pair for pair in pairs if {*pair} <= actions] for pairs in (pins, apart))
        groups.found[name] = group._replace(procedure=with_word(group.procedure, *word))
    return groups


def _sample(procedure: "Procedure", settings: "Settings", *, quiet: bool) -> "Posterior":
    # Only now that the input is known to be good is the sampler worth its import.
    from bpop.learning.pipeline import posterior_of

    selection, knowledge, findings = procedure
    for note in () if quiet else selection.notes:
        say(note, stderr=True)
    with progress_bar() as bar:
        task = bar.add_task("Preparing (the first run compiles)", total=1)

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
