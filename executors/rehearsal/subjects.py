"""What a rehearsal is about: one procedure's logged cases, and how a plan is learned from them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from bpop.learning.cases import Corpus
from bpop.learning.drafts import is_by_request, learn_rules, procedure_from, procedure_of
from bpop.learning.flat import is_bare
from bpop.learning.grouping import grouped
from bpop.learning.options import Options
from bpop.learning.procedure import Procedure, draft_of
from bpop.learning.requests.holes import Stated
from bpop.learning.requests.templates import Requests
from bpop.plan.model import Plan
from bpop.plan.steps import stated_slots
from bpop.traces.model import Trace, Traces
from bpop.traces.selection import group_by


class Draft(NamedTuple):
    """A plan that is still being tried, also on the logged wordings that it does not yet accept."""

    procedure: Procedure
    plan: Plan  # with no wordings
    stated: Stated

    def slots_in(self, request: str | None) -> dict[str, Any]:
        found = self.stated.slots_in(request) or stated_slots(self.procedure.knowledge, request)
        return {name: value for name, value in found.items() if name in self.plan.slots}


@dataclass(frozen=True)
class Subject:
    traces: Traces
    options: Options
    log: Corpus  # all of it, which shows more of the tools and the requests than a part does
    requests: Requests
    is_part: bool = False  # of a log that was grouped by what was asked

    @property
    def cases(self) -> list[Trace]:
        """Where every run met the same facts, one run stands for all that did the same."""
        corpus = Corpus.of(self.traces, self.options)
        standing = {id(corpus.logged[id(case.runs[0])]) for case in corpus.cases if case.request}
        runs = (
            run
            for run in self.traces
            if not (corpus.world.is_shared and run.request) or id(run) in standing
        )
        return list(self.options.usable(list(runs), failed_too=True, folded=False))

    def draft(self, traces: Traces, options: Options, *, prune: bool = True) -> Draft:
        """Raises `InputError` if `traces` give no plan."""
        if options.flat or is_bare(traces):
            procedure, stated = procedure_of(traces, options), Stated([])
        else:
            corpus = Corpus.of(traces, options).informed_by(self.log)
            learned = learn_rules(
                corpus, self.requests, options, words=not self.is_part, prune=prune
            )
            procedure, stated = procedure_from(learned, options), learned.facts.stated
        plan = draft_of(procedure).without_contexts().model_copy(update={"wordings": None})
        return Draft(procedure, plan, stated)


def subjects_of(traces: Traces, options: Options, field: str | None) -> dict[str, Subject]:
    """By name. One solved case is enough for a group, since its other requests can be tried."""
    corpus = Corpus.of(traces, options)
    requests = Requests(corpus)
    if not field:
        return {"": Subject(traces, options, corpus, requests)}
    if is_part := is_by_request(traces, options, field):
        corpora = grouped(corpus, requests, options, least=1).corpora
        split = {name: own.traces for name, own in corpora.items()}
    else:
        split = group_by(traces, field, effects=options.effects(traces), ignore=options.ignore)
    return {
        name: Subject(own, options.within(own), corpus, requests, is_part)
        for name, own in split.items()
    }
