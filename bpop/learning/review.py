"""The finished plan is replayed on its own cases, and gets the wordings that it accounts for."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

from bpop.learning.cases import Case
from bpop.learning.learner import Learned, slots_in
from bpop.learning.procedure import Procedure, draft_of
from bpop.learning.replay import Replayer
from bpop.learning.requests.accepted import Account, accepted
from bpop.learning.steps.step import ancestors
from bpop.learning.verdicts import Check, Verdict
from bpop.plan import terms as t
from bpop.plan.functions import words_in
from bpop.plan.model import Knowledge
from bpop.traces.model import Trace, counted

MAX_FAILURES = 8  # of one case, that are replayed


def reviewed(procedure: Procedure, learned: Learned) -> Procedure:
    """A case on which the plan agrees with any of its successful runs is not held against it."""
    selection, knowledge, findings = procedure
    corpus, cases, stated = learned.facts.corpus, learned.facts.cases, learned.facts.stated
    runs, slots = [case.runs[0] for case in cases], knowledge.slots
    replayer = Replayer(
        corpus.conventions.view(draft_of(procedure)), corpus.effects, corpus.world, runs
    )

    def verdict(case: Case, run: Trace) -> Verdict:
        given = stated.slots_in(case.request)
        return replayer.replay(run, {name: given[name] for name in given if name in slots})

    def repeats_failure(case: Case) -> bool:
        reads = corpus.effects.only_reads
        writing = (run for run in case.failures if not all(reads(c.action) for c in run.calls))
        return any(verdict(case, run).is_alone for run in islice(writing, MAX_FAILURES))

    verdicts = by_case({case: verdict(case, case.runs[0]) for case in cases if case.solved})
    findings = findings | {"own": Check(list(verdicts.values()), []).totals}
    if wrong := {case for case, own in verdicts.items() if own.outcome == "different"}:
        differs = (
            f"The plan differs from the agent on {counted(len(wrong), 'case')} of its own logs."
        )
        findings["warnings"] = [differs, *findings["warnings"]]
    if not stated.templates:
        return Procedure(selection, knowledge, findings)
    failing = {case for case in cases if not case.solved and repeats_failure(case)}
    untested = {c for c, own in verdicts.items() if own.outcome == "unsettled" and not own.repeated}
    strays = {step.tool for step in learned.left_out} - {step.tool for step in learned.steps}
    slips = {case for case in wrong if verdicts[case].omitted in strays}
    account = _account(learned, knowledge, wrong - slips, untested, failing)
    account = replace(account, slips=slips)
    wordings, reasons = accepted(stated, account, corpus.redact)
    worded = knowledge.model_copy(update={"wordings": wordings})
    return Procedure(selection, worded, findings | {"unaccepted": dict(Counter(reasons))})


def by_case(verdicts: Mapping[Case, Verdict]) -> dict[Case, Verdict]:
    """One for each case: that of the run which the plan comes nearest to."""
    nearness = ("different", "handed_back", "unsettled", "same")
    ranked = sorted(verdicts, key=lambda case: nearness.index(verdicts[case].outcome))
    nearest = {case.number: case for case in ranked}
    return {case: own for case, own in verdicts.items() if nearest[case.number] is case}


def _account(
    learned: Learned, plan: Knowledge, wrong: set[Case], untested: set[Case], failing: set[Case]
) -> Account:
    """A value that only a needless read takes is not used."""
    facts = learned.facts
    writes = [step for step in learned.steps if not step.reads]
    needed = {name for step in writes for name in (step.name, *ancestors(step.name, facts.steps))}
    steps = [step for step in learned.steps if step.name in needed or not writes]
    terms = [*(term for step in steps for term in step.terms), *(s.expect for s in learned.steps)]
    nodes = [node for term in terms if term for node in t.walk(term)]
    uses = Counter(node.name for node in nodes if isinstance(node, t.Slot))
    told_apart = Counter(own.name for own in map(_told_apart, nodes) if isinstance(own, t.Slot))
    # If agents tried to write, and a plan never does, it has learned only from the idle cases.
    blind = not writes and any(facts.corpus.attempts[case.request] for case in facts.cases)
    busy = {facts.cases[row] for step in writes for row in step.calls}
    decides = any(isinstance(node, t.Switch) or getattr(node, "where", None) for node in nodes)
    asked = (term for step in steps if step.reads for term in step.terms)
    return Account(
        passed_on={name for name in uses if uses[name] > told_apart[name] and not blind},
        tested=set(told_apart),
        stated={words_in(str(value)) for node in nodes for value in _constants(node)},
        branches=decides or any(step.when for step in writes),
        reads_words=any(isinstance(node, t.Request) for node in nodes),
        untested=untested,
        idle={*facts.cases} - busy if writes else set(),
        wrong=set(facts.cases) if blind else wrong,
        repeats_failure=failing,
        looked_up=slots_in([*asked, *filter(t.is_condition, nodes)]),
    )


def _constants(node: t.Term) -> Sequence[object]:
    if isinstance(node, t.Among) and not isinstance(node.of, t.Slot):
        return node.values
    return [node.value] if isinstance(node, t.Constant) else []


def _told_apart(node: t.Term) -> t.Term | None:
    """The operand whose value only chooses among those that were logged."""
    match node:
        case t.Among() | t.Given():
            return node.of
        case t.Equal(right=t.Constant()):
            return node.left
        case t.Apply(function="lookup"):
            return node.of[0]
        case t.Test(function="any" | "all" | "compare"):
            return node.of[1]
    return None
