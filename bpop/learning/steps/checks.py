"""Which reads stay although no step needs their results? The agents' checks, and their waits."""

from collections.abc import Iterator, Mapping, Sequence

from bpop.learning.cases import Look
from bpop.learning.options import Options
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.polls import wait_after
from bpop.learning.steps.step import Step
from bpop.plan import commands

READ_SUPPORT = 0.5  # the default least support of a read that no other step needs
REGULAR = 0.9  # of the cases; a second way to read the same tool stays only if it is this common


def mark_checks(facts: Facts, writes: Sequence[Step]) -> None:
    """A read vouches for a write if agents made it before that write in every case.

    Before a write that is asked for, it was more likely made to have something to choose from.
    """
    for step in (step for step in facts.steps.values() if step.reads):
        firsts = {
            row: own[0]
            for row, ats in step.calls.items()
            if (own := [at for at in ats if not isinstance(facts.cases[row].calls[at], Look)])
        }
        step.vouches = any(
            len(write.calls) > 1
            and not write.asks
            and all(firsts.get(row, own[0]) < own[0] for row, own in write.calls.items())
            for write in writes
        )


def add_waits(facts: Facts, writes: Sequence[Step]) -> Iterator[Step]:
    """Add the polls that repeat an earlier read, each after the last write that it followed."""
    probes = [s for s in facts.steps.values() if s.reads and s.calls and not (s.loop or s.until)]
    for probe in (probe for probe in probes if not probe.is_steady):
        claimed: set[tuple[int, int]] = set()
        for write in reversed([write for write in writes if not write.loop]):
            wait = wait_after(write, probe, facts)
            if wait and claimed.isdisjoint(own := {(r, ats[0]) for r, ats in wait.calls.items()}):
                claimed |= own
                facts.steps[wait.name] = wait
                yield wait


def is_worth_reading(
    step: Step, needed: set[str], steps: Mapping[str, Step], options: Options
) -> bool:
    """Whether a read stays although no other step needs it. It may be the agent's safety check."""
    if step.until or (step.expect and (step.share >= REGULAR or (step.vouches and not step.asks))):
        return True
    writes = any(not steps[name].reads for name in needed)
    if writes and options.rehearsed:
        return False
    rivals = (s for s in steps.values() if s.tool == step.tool and s is not step and s.calls)
    if (writes and (step.asks or commands.verb_of(step.tool))) or any(
        s.name in needed or s.share > step.share for s in rivals
    ):
        return step.share >= REGULAR
    least = READ_SUPPORT if options.min_support is None else options.min_support
    return step.share >= least - 1e-9 or ("when" in step.tallies and not step.asks and not writes)
