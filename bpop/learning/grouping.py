"""Finding the procedures in a mixed log, by what was asked.

Requests that are worded alike are one procedure, whatever their runs wrote: its refusals and its
idle runs are its guards' negative examples. Wordings that state the same values for the same writes
are one too, unless the runs take fewer bits to describe with a plan for each. Requests that are
worded like no other, and runs with no request, are grouped by what they write.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, count
from typing import NamedTuple

from bpop.errors import InputError
from bpop.learning.cases import Case, Corpus, Look
from bpop.learning.learner import Learned, learn
from bpop.learning.options import Options
from bpop.learning.requests.holes import Stated, paired, pooled, values_in
from bpop.learning.requests.templates import Requests, Template
from bpop.learning.search.score import MARGIN
from bpop.traces.grouping import LEAST_RUNS, procedures_in
from bpop.traces.model import Traces, counted
from bpop.traces.selection import MAX_GROUPS

ALIKE = 0.5  # of their words, that two wordings must share if their writes do not link them


class Grouping(NamedTuple):
    corpora: dict[str, Corpus]  # by a name made of each procedure's writes
    note: str


def grouped(
    corpus: Corpus, requests: Requests, options: Options, least: int = LEAST_RUNS
) -> Grouping:
    """A group needs `least` solved cases."""
    templates = requests.templates(corpus.cases)
    free_form = Stated.is_free_form(templates)
    families = _families([own for own in templates if not free_form or len(own.cases) > 1])
    parts = (part for family in families for part in _split(family, corpus, requests, options))
    found = [cases for part in parts if _solved(cases := _cases(part)) >= least]
    placed = {case for cases in found for case in cases}
    rest = [case for case in corpus.cases if case not in placed and (free_form or not case.request)]
    found += _by_writes(rest, corpus, options)
    if not found:
        raise InputError(
            f"Nothing recurs in these {counted(len(corpus.traces), 'run')}: no {LEAST_RUNS} "
            "successful cases ask for the same thing, or write the same things in an orderly way. "
            "Group them by a field of their own, or say which tools write with --writes."
        )
    corpora: dict[str, Corpus] = {}
    for cases in sorted(found, key=lambda cases: -_solved(cases))[:MAX_GROUPS]:
        stem = _name(cases, corpus)
        names = chain([stem], (f"{stem}-{number}" for number in count(2)))
        corpora[next(name for name in names if name not in corpora)] = corpus.only(cases)
    note = f"Found {counted(len(corpora), 'procedure')}."
    if others := _runs(corpus.cases) - sum(_runs(own.cases) for own in corpora.values()):
        note += f" Too little recurs in the other {counted(others, 'successful run')}."
    return Grouping(corpora, note)


def count_procedures(corpus: Corpus, requests: Requests) -> int:
    """Those plainly apart: other wordings with mostly other writes, or no tool in common.

    A procedure counts if it recurs, or if no tool at all is used by most of the cases.
    """
    templates = requests.templates(corpus.cases)
    used = [{call.action for call in case.calls} for case in corpus.solved if case.calls]
    if len(used) > 2 and 2 * max(Counter(chain(*used)).values()) <= len(used):
        kinds, least = used, 0.0
    elif templates and not Stated.is_free_form(templates):
        families = (own for own in _families(templates) if _solved(_cases(own)) >= LEAST_RUNS)
        kinds = [set().union(*(template.written for template in own)) for own in families]
        least = ALIKE
    else:
        seen = Counter(frozenset(call.action for call in case.calls) for case in corpus.solved)
        kinds, least = [set(tools) for tools, cases in seen.items() if cases >= LEAST_RUNS], 0
    apart: list[set[str]] = []
    for tools in sorted(filter(None, kinds), key=len, reverse=True):
        if all(len(tools & other) <= least * len(tools) for other in apart):
            apart.append(tools)
    return len(apart)


def _families(templates: Sequence[Template]) -> list[list[Template]]:
    """Wordings whose successful runs wrote something go first, since the others can only follow."""
    families: list[list[Template]] = []
    ranked = sorted(templates, key=lambda own: (not own.written, -_solved(own.cases)))
    for template in ranked[: 5 * MAX_GROUPS]:
        scores = [(_kinship(template, family), -at) for at, family in enumerate(families)]
        best, at = max(scores, default=(0, 0))
        if best > 0:
            families[-at].append(template)
        else:
            families.append([template])
    return families


def _kinship(template: Template, family: Sequence[Template]) -> float:
    """Above 0 if `template` may be another wording of `family`'s procedure."""
    words = max(
        len(template.words & own.words) / len(template.words | own.words | {""}) for own in family
    )
    written, tried = (
        set().union(*(getattr(own, name) for own in family)) for name in ("written", "tried")
    )
    linked = bool(template.written & written)
    if not linked and (
        words < ALIKE or not (template.written <= tried or written <= template.tried)
    ):
        return 0
    known, new = pooled(family), values_in(template)
    pairs = paired(known, new)
    everywhere = (
        value for value in known if len({place for place, _ in value.places}) == len(family)
    )
    unpaired = [
        *(v for v in new if v not in pairs),
        *(v for v in everywhere if v not in pairs.values()),
    ]
    if any(value.is_firm and value.family != "line" for value in unpaired):
        return 0
    several = any(one.many != other.many for one, other in pairs.items() if len(one.texts) > 1)
    return 0 if several or any(map(template.conflicts_with, family)) else words + linked


def _split(
    family: list[Template], corpus: Corpus, requests: Requests, options: Options
) -> list[list[Template]]:
    """Each wording joins the part that it costs least to join, unless it costs less alone."""
    writing = [template for template in family if template.written]
    known: dict[frozenset[Template], Learned | None] = {}

    def bits(templates: Sequence[Template]) -> float:
        if (key := frozenset(templates)) not in known:
            known[key] = _learned(_cases(templates), corpus, requests, options)
        return learned.bits if (learned := known[key]) else 1e9

    if len(writing) < 2 or (bits(writing) < 1e9 and _is_clean(known[frozenset(writing)])):
        return [family]
    parts: list[list[Template]] = []
    for template in writing:
        costs = [bits([*part, template]) - bits(part) for part in parts]
        if costs and min(costs) <= bits([template]) + MARGIN:
            parts[costs.index(min(costs))].append(template)
        else:
            parts.append([template])
    for template in (template for template in family if not template.written):
        max(parts, key=lambda part: _kinship(template, part)).append(template)
    return parts


def _by_writes(cases: Sequence[Case], corpus: Corpus, options: Options) -> Iterator[list[Case]]:
    """Groups that begin alike are one procedure if its results say which of them a case is."""
    owners = {id(run): case for case in cases for run in case.runs}
    runs = Traces(run for case in cases for run in case.runs)
    beginnings: dict[str, list[list[Case]]] = defaultdict(list)
    with suppress(InputError):
        found = procedures_in(runs, [run.calls for run in runs], corpus.effects, MAX_GROUPS)
        for own in found.values():
            first = Counter(run.calls[0].action for run in own if run.calls).most_common(1)[0][0]
            beginnings[first].append(list(dict.fromkeys(owners[id(run)] for run in own)))
    for first, groups in beginnings.items():
        whole = [case for group in groups for case in group]
        joint = len(groups) > 1 and corpus.effects.only_reads(first)
        yield from (
            [whole]
            if joint and _is_clean(_learned(whole, corpus, None, options), asks=True)
            else groups
        )


def _learned(
    cases: list[Case], corpus: Corpus, requests: Requests | None, options: Options
) -> Learned | None:
    own = corpus.only(cases)
    sample = own.sample()
    try:
        stated = Stated(requests.templates(sample) if requests else [])
        return learn(
            own,
            sample,
            stated,
            options.within([run for c in cases for run in c.runs]),
            words=False,
            once=True,
        )
    except InputError:
        return None


def _is_clean(learned: Learned | None, *, asks: bool = False) -> bool:
    """Whether rules explain every write, and without `asks` every argument too."""
    if not learned or any(not step.reads and step.share > 0.1 for step in learned.left_out):
        return False
    writes = [step for step in learned.steps if not step.reads]
    doubted = any(
        "asked" in s.tallies or any(own.against for own in s.tallies.values()) for s in writes
    )
    return not doubted and (asks or not any(step.asks for step in writes))


def _name(cases: Sequence[Case], corpus: Corpus) -> str:
    """By its commonest writes. A request's words may be private, so none is used."""
    calls = [
        dict.fromkeys(c.action for c in case.calls if not isinstance(c, Look)) for case in cases
    ]
    tools = Counter(tool for own in calls for tool in own)
    named = [
        tool for tool, _ in tools.most_common() if not corpus.effects.only_reads(tool)
    ] or list(tools)
    return "+".join(named[:3]) + (f"+{len(named) - 3}_more" if len(named) > 3 else "")


def _cases(templates: Sequence[Template]) -> list[Case]:
    return [case for template in templates for case in template.cases]


def _solved(cases: Sequence[Case]) -> int:
    return len({case.number for case in cases if case.solved})


def _runs(cases: Sequence[Case]) -> int:
    return sum(len(case.runs) for case in cases if case.solved)
