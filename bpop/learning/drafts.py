"""All that is learned before the order is sampled."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bpop.errors import CycleError, InputError, unknown
from bpop.inference.estimate import estimate
from bpop.learning.cases import Case, Corpus, Look
from bpop.learning.flat import learn_flow
from bpop.learning.learner import Learned, learn, slots_in
from bpop.learning.options import Options, Procedure
from bpop.learning.replay import Check, Replayer, Verdict, check
from bpop.learning.requests.accepted import Account, accepted
from bpop.learning.requests.holes import Stated
from bpop.learning.requests.templates import Requests
from bpop.learning.steps.step import Step, ancestors
from bpop.learning.warnings import (
    doubtful_constants,
    input_notes,
    left_out_note,
    support_of,
    warnings_of,
)
from bpop.order import Pair, PartialOrder
from bpop.plan import terms as t
from bpop.plan.functions import words_in
from bpop.plan.model import Knowledge, Plan
from bpop.plan.values import is_code, parts_of, same
from bpop.traces.model import Call, Trace, Traces, counted
from bpop.traces.selection import Run, Selection, select, usable

FLAT_SUPPORT = 0.5
LEAST_CHOICES = 6  # runs, before two bare actions that always stand in for each other are a choice


def procedure_of(traces: Traces, options: Options) -> Procedure:
    """All that can be learned before the order is sampled."""
    if options.flat or is_bare(traces):
        return _finished(_flat(traces, options))
    corpus = Corpus.of(traces, options)
    return learned_from(corpus, Requests(corpus), options)


def learned_from(
    corpus: Corpus, requests: Requests, options: Options, *, words: bool = True, prune: bool = True
) -> Procedure:
    if not corpus.solved:
        raise InputError(
            " ".join(["No successful run with a call is left to learn from.", *corpus.notes])
        )
    cases = corpus.sample()
    stated = Stated(requests.templates(cases))
    learned = learn(
        corpus,
        _distinct(cases, corpus) if stated.free_form else cases,
        stated,
        options,
        words=words,
        prune=prune,
    )
    steps, names = learned.steps, learned.names
    named = {names.get(step.name, step.name): step for step in steps}
    knowledge, runs = learned.knowledge(options.marks), list(_runs(corpus, learned, named))
    notes = [*corpus.notes, *left_out_note(learned.left_out)]
    notes += [
        f"Left out {counted(len(corpus.outvoted), 'run')} that other runs of the same case outvote."
    ] * bool(corpus.outvoted)
    distinct = len({case.number for case in corpus.solved})
    notes.append(f"Learning {counted(len(steps), 'action')} from {counted(len(runs), 'run')}.")
    tallies = {name: step.tallies for name, step in named.items()}
    tallies[""] = {str(at): tally for at, tally in enumerate(learned.goal_tallies)}
    everything = [*steps, *learned.left_out]
    findings = {
        "cases": distinct,
        "bits": round(learned.bits, 1),
        "reads": sorted({step.tool for step in everything if step.reads}),
        "guessed": sorted({s.tool for s in steps if s.reads and corpus.effects.is_guess(s.tool)}),
        "prose": [f"{name}.{own}" for name, step in named.items() for own in step.prose],
        "support": {name: support_of(own) for name, own in tallies.items() if own},
        "warnings": list(warnings_of(steps, learned.left_out)),
    }
    selection = Selection(tuple(named), dict(knowledge.tools), runs, notes + input_notes(steps))
    return _finished(_replayed(Procedure(selection, knowledge, findings), corpus, learned))


def draft_of(procedure: Procedure) -> Plan:
    """A plan without sampling: it keeps every pair that no run reverses."""
    selection, knowledge, findings = procedure
    nothing = np.zeros((len(selection.actions),) * 2)
    order = estimate(selection.log, nothing, certain=[*knowledge.pinned, *knowledge.data_edges])
    return Plan.from_order(order, diagnostics=findings, **dict(knowledge))


def is_bare(traces: Traces) -> bool:
    """Whether a log holds only the names of actions, and so nothing that a rule could read.

    It is then the paper's problem, unless it plainly shows a choice, which must be asked.
    """
    if any(
        run.request or any(c.params or c.result is not None for c in run.calls) for run in traces
    ):
        return False
    kinds = Counter(frozenset(call.action for call in run.calls) for run in usable(traces))
    support = Counter(
        action for kind, runs in kinds.items() for action in kind for _ in range(min(runs, 1))
    )
    optional = [action for action, seen in support.most_common(100) if seen < len(kinds)]
    either = (
        pair
        for pair in combinations(optional, 2)
        if all(len(kind & {*pair}) == 1 for kind in kinds)
    )
    shown = (
        pair
        for pair in either
        if all(sum(n for kind, n in kinds.items() if own in kind) > 1 for own in pair)
    )
    return kinds.total() < LEAST_CHOICES or not any(shown)


def _distinct(cases: Sequence[Case], corpus: Corpus) -> list[Case]:
    """Conversations that end in the same writes to the same things are one case told twice."""
    found: dict[Any, Case] = {}
    for case in (case for case in cases if case.solved):
        writes = (c for c in case.calls if not corpus.effects.only_reads(c.action))
        ids = frozenset(
            (c.action, v) for c in writes for _, v in parts_of(dict(c.params or {})) if is_code(v)
        )
        if len(case.calls) > len(found.setdefault(ids or case, case).calls):
            found[ids or case] = case
    return list(found.values())


def _replayed(procedure: Procedure, corpus: Corpus, learned: Learned) -> Procedure:
    """Replay the plan on its own cases, and give it the wordings that it accounts for."""
    selection, knowledge, findings = procedure
    facts, stated = learned.facts, learned.facts.stated
    replayer = Replayer(
        draft_of(procedure), corpus.effects, corpus.world, [c.runs[0] for c in facts.cases]
    )

    def verdict(case: Case, run: Trace) -> Verdict:
        return replayer.replay(
            run, {n: v for n, v in stated.slots_in(case.request).items() if n in knowledge.slots}
        )

    verdicts = {case: verdict(case, case.runs[0]) for case in facts.cases if case.solved}
    right = {case.number for case, own in verdicts.items() if own.outcome == "same"}
    wrong = {
        case
        for case, own in verdicts.items()
        if own.outcome == "different" and case.number not in right
    }
    findings = findings | {
        "own": Check(
            [v for c, v in verdicts.items() if c in wrong or v.outcome != "different"], []
        ).totals
    }
    if stated.templates:
        failing = {
            case
            for case in facts.cases
            if not case.solved
            and any(
                verdict(case, run).is_alone
                and any(not corpus.effects.only_reads(c.action) for c in run.calls)
                for run in case.failures[:8]
            )
        }
        wordings, reasons = accepted(
            stated, _account(learned, knowledge, corpus, wrong, failing), corpus.redact
        )
        knowledge = knowledge.model_copy(update={"wordings": wordings})
        findings["unaccepted"] = dict(Counter(reasons))
    return Procedure(selection, knowledge, findings)


def _account(
    learned: Learned, plan: Knowledge, corpus: Corpus, wrong: set[Case], failing: set[Case]
) -> Account:
    """A value that only a needless read takes is not used."""
    writes = [step for step in learned.steps if not step.reads]
    needed = {
        name for step in writes for name in (step.name, *ancestors(step.name, learned.facts.steps))
    }
    steps = [step for step in learned.steps if step.name in needed or not writes]
    terms = [*(term for step in steps for term in step.terms), *(s.expect for s in learned.steps)]
    nodes = [node for term in terms if term for node in t.walk(term)]
    uses = Counter(node.name for node in nodes if isinstance(node, t.Slot))
    told_apart = Counter(
        operand.name
        for node in nodes
        if isinstance(node, t.Among | t.Given)
        or getattr(node, "function", "") == "lookup"
        or (isinstance(node, t.Equal) and isinstance(node.right, t.Constant))
        or getattr(node, "function", "") in ("any", "all", "compare")
        for operand in list(t.children(node))[isinstance(node, t.Test) :][:1]
        if isinstance(operand, t.Slot)
    )
    tried = any(corpus.attempts[case.request] for case in learned.facts.cases)
    return Account(
        passed_on={name for name in uses if uses[name] > told_apart[name]}
        if writes or not tried
        else set(),
        tested=set(told_apart),
        stated={words_in(str(node.value)) for node in nodes if isinstance(node, t.Constant)},
        branches=any(isinstance(n, t.Switch) or getattr(n, "where", None) for n in nodes)
        or any(s.when for s in writes),
        reads_words=any(isinstance(node, t.Request) for node in nodes),
        idle={c for row, c in enumerate(learned.facts.cases) if writes and not any(row in s.calls for s in writes)},
        wrong=wrong if writes or not tried else set(learned.facts.cases),
        repeats_failure=failing,
    )


def _runs(corpus: Corpus, learned: Learned, steps: dict[str, Step]) -> Iterator[Run]:
    """Every successful run by step. A loop stands where it began, and a poll where it ended."""
    rows = {id(case.runs[0]): row for row, case in enumerate(learned.facts.cases) if case.solved}
    by_tool = defaultdict(list)
    for name, step in steps.items():
        by_tool[step.tool] += [name] * bool(step.calls)
    for case in corpus.solved:
        for run in case.runs:
            if (row := rows.get(id(run))) is None:
                yield Run(run.id, dict(_placed(run.calls, by_tool, steps)))
                continue
            own = {
                name: [at for at in step.calls.get(row, ()) if not isinstance(case.calls[at], Look)]
                for name, step in steps.items()
            }
            places = {name: _place(case, ats, steps[name]) for name, ats in own.items() if ats}
            yield Run(
                run.id,
                {name: case.calls[places[name]] for name in sorted(places, key=places.__getitem__)},
            )


def _place(case: Case, positions: list[int], step: Step) -> int:
    return (
        max(at for at in positions if case.keys[at] == case.keys[positions[0]])
        if step.until
        else positions[0]
    )


def _placed(
    calls: Sequence[Call], by_tool: dict[str, list[str]], steps: dict[str, Step]
) -> Iterator[tuple[str, Call]]:
    """For a run that no rule was learned from: by the steps' constants, and then in turn."""
    done: set[str] = set()
    for call in (call for call in calls if not isinstance(call, Look)):
        for name in by_tool.get(call.action, ()):
            constants = steps[name].constants.items()
            if name not in done and all(
                same((call.params or {}).get(key), value) for key, value in constants
            ):
                done.add(name)
                yield name, call
                break


def _finished(procedure: Procedure) -> Procedure:
    selection, knowledge, findings = procedure
    warnings = [*findings.get("warnings", ()), *doubtful_constants(knowledge, selection)]
    timed = knowledge.model_copy(update={"seconds": typical_seconds(selection)})
    return Procedure(selection, timed, findings | ({"warnings": warnings} if warnings else {}))


def with_word(
    procedure: Procedure, pinned: Iterable[Pair] = (), independent: Iterable[Pair] = ()
) -> Procedure:
    """Raises `InputError` where the user's word contradicts itself or the data flow."""
    word = {"pinned": tuple(pinned), "independent": tuple(independent)}
    knowledge = procedure.knowledge.model_copy(update=word)
    _check_word(knowledge, procedure.selection)
    return procedure._replace(knowledge=knowledge)


def _flat(traces: Traces, options: Options) -> Procedure:
    selection = select(
        traces,
        min_support=FLAT_SUPPORT if options.min_support is None else options.min_support,
        repeats=options.repeats,
        ignore=options.ignore,
        require={*options.require, *options.keep},
    )
    inputs, notes = learn_flow(selection, options.marks)
    knowledge = Knowledge(inputs=inputs, tools=selection.tools, marks=dict(options.marks))
    return Procedure(replace(selection, notes=[*selection.notes, *notes]), knowledge, {})


def _check_word(knowledge: Knowledge, selection: Selection) -> None:
    try:
        certain = PartialOrder.from_edges(
            [*knowledge.pinned, *knowledge.data_edges], selection.actions
        )
    except CycleError as error:
        raise InputError(f"with the pinned edges and the data flow, {error}") from None
    for one, other in knowledge.independent:
        for action in {one, other} - set(selection.actions):
            raise unknown("action", action, selection.actions)
        for before, after in ((one, other), (other, one)):
            if certain.precedes(before, after):
                between = [
                    a
                    for a in certain.actions
                    if certain.precedes(before, a) and certain.precedes(a, after)
                ]
                path = " -> ".join(certain.restricted_to([before, *between, after]).critical_path())
                raise InputError(
                    f"{one} and {other} cannot be independent: pins and data flow give {path}"
                )


def typical_seconds(selection: Selection) -> dict[str, float]:
    """Median durations, if the log has any."""
    durations: dict[str, list[float]] = {action: [] for action in selection.actions}
    for run in selection.runs:
        for action, call in run.calls.items():
            if action in durations and call.start is not None and call.end is not None:
                durations[action].append(max(call.end - call.start, 0))
    medians = {
        action: round(statistics.median(seen or [0]), 6) for action, seen in durations.items()
    }
    return medians if any(medians.values()) else {}
