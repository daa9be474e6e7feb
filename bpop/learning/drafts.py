"""From runs to a procedure, or to one for each procedure of a mixed log."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.learning.cases import Case, Corpus
from bpop.learning.flat import flat_procedure, is_bare
from bpop.learning.grouping import count_procedures, grouped
from bpop.learning.learner import Learned, learn
from bpop.learning.options import Options
from bpop.learning.procedure import Procedure, typical_seconds
from bpop.learning.requests.holes import Stated
from bpop.learning.requests.templates import Requests
from bpop.learning.review import reviewed
from bpop.learning.steps.runs import runs_by_step
from bpop.learning.warnings import (
    doubtful_constants,
    input_notes,
    left_out_note,
    support_of,
    warnings_of,
)
from bpop.traces.model import Traces, counted
from bpop.traces.selection import Selection, group_by


class Group(NamedTuple):
    traces: Traces
    options: Options
    procedure: Procedure


class Groups(NamedTuple):
    found: dict[str, Group]
    notes: list[str]


def procedure_of(traces: Traces, options: Options) -> Procedure:
    """All that can be learned before the order is sampled."""
    if options.flat or is_bare(traces):
        return _finished(flat_procedure(traces, options))
    corpus = Corpus.of(traces, options)
    requests = Requests(corpus)
    procedure = learned_from(corpus, requests, options)
    if (several := count_procedures(corpus, requests)) > 1:
        procedure.findings["procedures"] = several
    return procedure


def procedures_of(traces: Traces, options: Options, field: str | None) -> Groups:
    """One for each value of a field of the runs' records or, with "auto", for each thing asked.

    With no field, there is one, named "".
    """
    if not field:
        return Groups({"": Group(traces, options, procedure_of(traces, options))}, [])
    by_request = is_by_request(traces, options, field)
    if by_request:
        corpus = Corpus.of(traces, options)
        requests = Requests(corpus)
        corpora, note = grouped(corpus, requests, options)
        split, notes = {name: own.traces for name, own in corpora.items()}, [*corpus.notes, note]
    else:
        split = group_by(traces, field, effects=options.effects(traces), ignore=options.ignore)
        notes = []
    found = {}
    for name, runs in split.items():
        own = options.within(runs)
        try:
            if by_request:
                found[name] = Group(
                    runs, own, learned_from(corpora[name], requests, own, words=False)
                )
            else:
                found[name] = Group(runs, own, procedure_of(runs, own))
        except InputError as error:
            notes.append(f"No plan for {name}: {error}")
    if not found:
        raise InputError(" ".join(["no group gives a plan.", *notes]))
    return Groups(found, notes)


def is_by_request(traces: Traces, options: Options, field: str | None) -> bool:
    automatic = field == "auto" and not any(field in trace.fields for trace in traces)
    return automatic and not options.flat and not is_bare(traces)


def learned_from(
    corpus: Corpus, requests: Requests, options: Options, *, words: bool = True
) -> Procedure:
    return procedure_from(learn_rules(corpus, requests, options, words=words), options)


def learn_rules(corpus: Corpus, requests: Requests, options: Options, **how: bool) -> Learned:
    """`how` are the keywords of `learn`."""
    if not corpus.solved:
        lead = "No successful run with a call is left to learn from."
        raise InputError(" ".join([lead, *corpus.notes]))
    cases = corpus.sample()
    stated = Stated(requests.templates(cases, together=True))
    return learn(
        corpus, _told_once(cases, corpus) if stated.free_form else cases, stated, options, **how
    )


def procedure_from(learned: Learned, options: Options) -> Procedure:
    corpus, steps, names = learned.facts.corpus, learned.steps, learned.names
    named = {names.get(step.name, step.name): step for step in steps}
    knowledge, runs = learned.knowledge(options.marks), list(runs_by_step(learned.facts, named))
    notes = [*corpus.notes, *left_out_note(learned.left_out)]
    notes.append(f"Learning {counted(len(steps), 'action')} from {counted(len(runs), 'run')}.")
    tallies = {name: step.tallies for name, step in named.items()}
    tallies[""] = {str(at): tally for at, tally in enumerate(learned.goal_tallies)}
    conversations = learned.facts.stated.free_form
    findings = {
        "cases": len({corpus.story(c) if conversations else c.number for c in corpus.solved}),
        "conversations": conversations,
        "reads": sorted({step.tool for step in (*steps, *learned.left_out) if step.reads}),
        "guessed": sorted({s.tool for s in steps if s.reads and corpus.effects.is_guess(s.tool)}),
        "lookups": sorted(corpus.lookups),
        "prose": [f"{name}.{own}" for name, step in named.items() for own in step.prose],
        "support": {name: support_of(own) for name, own in tallies.items() if own},
        "warnings": list(warnings_of(steps, learned.left_out)),
    }
    selection = Selection(tuple(named), dict(knowledge.tools), runs, notes + input_notes(steps))
    return _finished(reviewed(Procedure(selection, knowledge, findings), learned))


def _told_once(cases: Sequence[Case], corpus: Corpus) -> list[Case]:
    """The fullest telling of each story."""
    found: dict[Any, Case] = {}
    for case in (case for case in cases if case.solved):
        if len(case.calls) > len(found.setdefault(story := corpus.story(case), case).calls):
            found[story] = case
    return list(found.values())


def _finished(procedure: Procedure) -> Procedure:
    selection, knowledge, findings = procedure
    warnings = [*findings.get("warnings", ()), *doubtful_constants(knowledge, selection)]
    timed = knowledge.model_copy(update={"seconds": typical_seconds(selection)})
    return Procedure(selection, timed, findings | ({"warnings": warnings} if warnings else {}))
