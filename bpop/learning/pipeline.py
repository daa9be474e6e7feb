"""From traces to a posterior: find the procedure, add what the user knows, and sample its order."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from bpop.inference.posterior import Posterior
from bpop.inference.sampling import sample
from bpop.inference.settings import Settings
from bpop.learning.drafts import procedure_of, procedures_of
from bpop.learning.flat import learn_inputs
from bpop.learning.options import Options
from bpop.learning.procedure import Procedure, typical_seconds, with_word
from bpop.order import Pair
from bpop.plan.model import Knowledge, Plan
from bpop.traces.readers import read_traces
from bpop.traces.selection import Selection


def infer(
    traces: Any,
    *,
    min_support: float | None = None,
    repeats: str = "number",
    ignore: Collection[str] = (),
    require: Collection[str] = (),
    pin: Iterable[Pair] = (),
    independent: Iterable[Pair] = (),
    flat: bool = False,
    reads: Collection[str] = (),
    writes: Collection[str] = (),
    marks: Mapping[str, bool] | None = None,
    **settings: Any,
) -> Posterior:
    """Infer the procedure behind `traces`, which is anything that `read_traces` takes.

    `pin` lists edges that must be in the plan, and `independent` pairs that must not be ordered.
    `flat` learns no guards, loops or choices. `reads` and `writes` are patterns for the tools whose
    names mislead, and `marks` says of a field whether it is a secret.
    The `settings` are `seed`, `chains`, `iterations`, `seconds`, `epsilon`, `sampler`, `utility`
    and `dimensions`. With no `iterations`, chains run until they converge or `seconds` end.
    The `sampler` is "auto" for a plan that decides. For any other it is "tuned", whose posterior
    has the paper's β; "auto" is usually quicker and nearer the truth.

    >>> runs = [["fetch", "lint", "test", "ship"], ["fetch", "test", "lint", "ship"]]
    >>> infer(runs).plan().order().edges
    [('fetch', 'lint'), ('fetch', 'test'), ('lint', 'ship'), ('test', 'ship')]
    """
    chosen, pins = Settings(**settings), tuple(pin)
    options = Options(
        min_support=min_support,
        repeats=repeats,
        ignore=ignore,
        require=require,
        keep={action for pair in pins for action in pair},
        reads=reads,
        writes=writes,
        marks=marks or {},
        flat=flat,
    )
    procedure = with_word(procedure_of(read_traces(traces), options), pins, independent)
    if procedure.knowledge.decides and "sampler" not in settings:
        chosen = replace(chosen, sampler="auto")
    return posterior_of(procedure.selection, procedure.knowledge, chosen, None, procedure.findings)


def infer_plans(
    traces: Any, *, group_by: str = "auto", seed: int = 0, **options: Any
) -> dict[str, Plan]:
    """A plan for each procedure of a mixed log, by name. `executors.run` chooses among them.

    `group_by` is a field of the runs' records, or "auto" to group by what was asked. The `options`
    are `min_support`, `repeats`, `ignore`, `require`, `flat`, `reads`, `writes` and `marks`.
    """
    groups = procedures_of(read_traces(traces), Options(**options), group_by).found
    settings, plans = Settings(sampler="auto", seed=seed), {}
    for name, (_, _, (selection, knowledge, findings)) in groups.items():
        plan = posterior_of(selection, knowledge, settings, None, findings).plan()
        plans[name] = plan.model_copy(update={"name": name})
    return plans


def posterior_of(
    selection: Selection,
    knowledge: Knowledge,
    settings: Settings,
    on_progress: Callable[[float], object] | None = None,
    findings: Mapping[str, Any] | None = None,
) -> Posterior:
    posterior = sample(selection.log, settings, on_progress)
    notes = tuple(selection.notes)
    return replace(posterior, knowledge=knowledge, notes=notes, findings=dict(findings or {}))


def knowledge_of(
    selection: Selection, pinned: Iterable[Pair] = (), independent: Iterable[Pair] = ()
) -> Knowledge:
    """What is known of a flat `selection`. Its notes gain what could not be bound."""
    knowledge = Knowledge(
        inputs=learn_inputs(selection), tools=selection.tools, seconds=typical_seconds(selection)
    )
    return with_word(Procedure(selection, knowledge, {}), pinned, independent).knowledge
