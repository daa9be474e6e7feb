"""What marks the runs in which a write had another argument, or none?

An exception may be an agent's slip or a rare case. Either way the plan should not pass it by: it
follows the rule for such runs if there is one, and else hands back where the likeliest mark shows.
"""

from collections.abc import Sequence

from bpop.dataflow.origins import CONSISTENT, Sample
from bpop.plan import terms as t
from bpop.structure.alternatives import atoms_for
from bpop.structure.binder import Binder
from bpop.structure.history import Step
from bpop.structure.samples import argument_of, rows_of, verdicts_of
from bpop.structure.search import Fit, best_fit, mask_of

LEAVE_OUT = t.Omit()


def hedge_inputs(step: Step, samples: Sequence[Sample], binder: Binder) -> None:
    """Wrap each of a write's inputs that some runs go against."""

    def mark(own: Sequence[Sample], flags: Sequence[bool | None]) -> Fit | None:
        yes, no = mask_of(flags), mask_of(flag is False for flag in flags)
        if not yes or not no:
            return None
        fit = best_fit(atoms_for(rows_of(own), step, binder.facts), yes, no, most_atoms=2)
        return fit if fit and fit.is_suspect else None

    for name in dict.fromkeys(name for sample in samples for name in sample.value):
        own, source = argument_of(samples, name), step.inputs.get(name)
        if (
            source
            and not isinstance(source, t.Slot)
            and (usual := mark(own, verdicts_of(source, own)))
        ):
            source = step.inputs[name] = t.Switch(
                cases=(t.Case(when=usual.condition, then=source),)
            )
        if not (passed := mark(samples, [name in sample.value for sample in samples])):
            continue
        sure, mostly = passed.convinces, len(own) >= CONSISTENT * len(samples)
        if not sure and not mostly and len(own) > (1 - CONSISTENT) * len(samples):
            continue
        given = [sample._replace(value={name: sample.value}) for sample in own]
        source = source or binder.fields(given, step.name, 0)[name]
        cases = [t.Case(when=passed.condition, then=source)] * (sure or mostly)
        cases += [t.Case(when=t.negated(passed.condition), then=LEAVE_OUT)] * (sure or not mostly)
        step.inputs[name] = t.Switch(cases=tuple(cases))
        binder.optional = [
            own for own in binder.optional if not own.startswith(f"{step.name}.{name} ")
        ]
