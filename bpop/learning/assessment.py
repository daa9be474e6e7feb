"""How far can a plan be trusted? It is learned again without some cases, and replayed on those."""

import math
import random
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bpop.errors import InputError
from bpop.learning.cases import MAX_CASES, Case, Corpus
from bpop.learning.drafts import Group, is_by_request, learned_from, procedure_of
from bpop.learning.options import Options
from bpop.learning.procedure import Procedure, draft_of
from bpop.learning.replay import Replayers, check
from bpop.learning.requests.holes import Stated
from bpop.learning.requests.templates import Requests
from bpop.learning.review import by_case
from bpop.learning.verdicts import Check, Verdict
from bpop.plan.model import Plan
from bpop.traces.model import Traces, counted, listed
from bpop.traces.selection import usable

FOLDS = 5
CONFIDENCE = 0.95
ENOUGH = 59  # held-out cases; with none wrong, the bound is then under 5 %
TRUSTED = 0.1  # the bound under which a plan with no error is called sound


def assess(
    traces: Traces, options: Options, groups: Mapping[str, Group], field: str | None
) -> tuple[dict[str, Procedure], dict[str, Any]]:
    """Each group's procedure with its assessment among its findings, and that of them all."""
    if is_by_request(traces, options, field):
        checks: Mapping[str, Check | None] = _held_out_together(traces, options, groups)
    else:
        checks = {name: held_out(group.traces, group.options) for name, group in groups.items()}
    procedures = {name: _assessed(group, checks.get(name)) for name, group in groups.items()}
    verdicts = [verdict for checked in checks.values() if checked for verdict in checked.verdicts]
    return procedures, _assessment(list(procedures.values()), Check(verdicts, []))


def held_out(traces: Traces, options: Options) -> Check | None:
    """A verdict for each held-out case. None if there are too few to spare one."""
    corpus, verdicts = Corpus.of(traces, options), list[Verdict]()
    conversations = Stated.is_free_form(Requests(corpus).templates(corpus.cases))
    for spared, rest in _folds(corpus, conversations=conversations):
        with suppress(InputError):  # an action that the user named may be in the spared cases alone
            plans = {"": draft_of(procedure_of(rest, options))}
            verdicts += _replayed(plans, spared, corpus).values()
    return Check(verdicts, []) if verdicts else None


def _held_out_together(
    traces: Traces, options: Options, groups: Mapping[str, Group]
) -> dict[str, Check]:
    """The same of several plans, each request choosing its own; by the group that it came from.

    The groups stay as they are. Under "" are the cases that are in none.
    """
    corpus, verdicts = Corpus.of(traces, options), dict[str, list[Verdict]]()
    homes = {_mark(run): name for name, group in groups.items() for run in group.traces}
    conversations = any(own.procedure.findings["conversations"] for own in groups.values())
    for spared, rest in _folds(corpus, conversations=conversations):
        known, plans = Corpus.of(rest, options), {}
        requests = Requests(known)
        for name, group in groups.items():
            own = known.only([c for c in known.cases if homes.get(_mark(c.runs[0])) == name])
            with suppress(InputError):
                plans[name] = draft_of(learned_from(own, requests, group.options, words=False))
        for case, verdict in _replayed(plans, spared, corpus).items() if plans else ():
            verdicts.setdefault(homes.get(_mark(case.runs[0]), ""), []).append(verdict)
    return {name: Check(own, []) for name, own in verdicts.items()}


def _assessed(group: Group, checked: Check | None) -> Procedure:
    traces, options, procedure = group
    findings = dict(procedure.findings)
    if "own" not in findings:
        runs = usable(traces, ignore=options.ignore, require={*options.require, *options.keep})
        kinds = {"reads": options.reads, "writes": options.writes}
        own = check(draft_of(procedure), Traces(runs[:MAX_CASES]), ignore=options.ignore, **kinds)
        findings |= {"cases": len(runs), "own": own.totals}
    if checked:
        findings["held_out"] = checked.totals | {"summary": checked.summary()}
    procedure = procedure._replace(findings=findings)
    return procedure._replace(findings=findings | {"assessment": _assessment([procedure], checked)})


def _assessment(procedures: Sequence[Procedure], checked: Check | None) -> dict[str, Any]:
    """A `headline`, the `evidence` for it and `advice`, in sentences; and whether it is `sound`."""
    findings = [procedure.findings for procedure in procedures]
    cases = sum(own["cases"] for own in findings)
    own = sum((Counter(own["own"]) for own in findings), Counter[str]())
    held = Counter(checked.totals if checked else {})
    settled = held["runs"] - held["unsettled"]
    bound = upper_bound(held["different"], settled)
    several = max(own.get("procedures", 1) for own in findings)
    sound = False
    if several > 1:
        headline = f"These logs hold {several} procedures or more; use --group-by auto."
    elif own["different"]:
        failures = counted(own["different"], "case")
        headline = (
            f"Not safe to run unattended: it differs from the agent on {failures} of its own logs."
        )
    elif held["different"]:
        failures = counted(held["different"], "held-out case")
        headline = f"Not safe to run unattended: it went wrong on {failures}."
    elif bound > TRUSTED:
        headline = "No error found, but too few cases could be checked to call it sound."
    elif not held["alone"]:
        headline = "No error found, but it finished no held-out case without help."
    else:
        headline, sound = "Sound on these logs: no held-out case went wrong.", True
    evidence = [f"Learned from {counted(cases, 'distinct case')}.", *_evidence(held, bound)]
    advice = list(_advice(procedures, checked, settled))
    errors = own["different"] + held["different"]
    return {
        "sound": sound,
        "errors": errors,
        "headline": headline,
        "evidence": evidence,
        "advice": advice,
    }


def upper_bound(wrong: int, cases: int) -> float:
    """The exact one-sided bound of Clopper and Pearson on the share that goes wrong.

    >>> round(upper_bound(0, 59), 3), round(upper_bound(2, 100), 4), upper_bound(0, 0)
    (0.05, 0.0616, 1.0)
    """
    low, high = 0.0, 1.0
    for _ in range(40 * (wrong < cases)):
        rate = (low + high) / 2
        so_few = sum(
            math.comb(cases, k) * rate**k * (1 - rate) ** (cases - k) for k in range(wrong + 1)
        )
        low, high = (rate, high) if so_few > 1 - CONFIDENCE else (low, rate)
    return high


def _folds(corpus: Corpus, *, conversations: bool) -> Iterator[tuple[list[Case], Traces]]:
    """Some solved cases, and the runs of all other cases; until enough have been spared."""
    keys = {case: corpus.story(case) if conversations else case.number for case in corpus.cases}
    solved = list(dict.fromkeys(keys[case] for case in corpus.solved))
    random.Random(0).shuffle(solved)
    done = 0
    for fold in range(min(FOLDS, len(solved)) if len(solved) > 2 else 0):
        spared = set(solved[fold::FOLDS][:MAX_CASES])
        rest = corpus.only([case for case in corpus.cases if keys[case] not in spared])
        told = {keys[case]: case.number for case in corpus.solved if keys[case] in spared}
        yield [case for case in corpus.solved if told.get(keys[case]) == case.number], rest.traces
        if (done := done + len(spared)) >= ENOUGH:
            return


def _replayed(plans: Mapping[str, Plan], cases: list[Case], corpus: Corpus) -> dict[Case, Verdict]:
    plans = {name: corpus.conventions.view(plan) for name, plan in plans.items()}
    replayers = Replayers(plans, corpus.effects, corpus.world, [case.runs[0] for case in cases])
    return by_case({case: replayers.replay(case.runs[0]) for case in cases})


def _mark(run: Any) -> Any:
    return run.id, run.request


def _evidence(held: Counter[str], bound: float) -> Iterator[str]:
    if not (cases := held["runs"]):
        return
    yield (
        f"Of {counted(cases, 'held-out case')} it finished {held['alone']:,} alone "
        f"({held['alone'] / cases:.0%}), needed a model's answer in {held['answered']:,}, handed "
        f"back {held['handed_back']:,}, and went wrong in {held['different']:,}."
    )
    if held["unsettled"]:
        yield f"In {held['unsettled']:,} it agrees with the agent until the log can say no more."
    if held["surplus"]:
        yield f"In {held['surplus']:,} of those the agent wrote more, perhaps needlessly."
    if bound < 1:
        percent = math.ceil(1000 * bound) / 10
        yield f"With 95 % confidence, it goes wrong in at most {percent:g} % of cases like these."


def _advice(procedures: Sequence[Procedure], checked: Check | None, settled: int) -> Iterator[str]:
    verdicts, plans = checked.verdicts if checked else [], [own.knowledge for own in procedures]
    if wrong := [verdict for verdict in verdicts if verdict.outcome == "different"]:
        yield f"Look at run {wrong[0].run}: {wrong[0].reason}."
    if 5 * sum(verdict.outcome == "unsettled" for verdict in verdicts) > len(verdicts):
        yield "The logs lack reads that the rules need; `bpop rehearse` makes them in a sandbox."
    elif settled < ENOUGH:
        more = counted(ENOUGH - settled, "more case")
        yield f"About {more} with no error would bring the bound under 5 %."
    if unread := sum(verdict.unread for verdict in verdicts):
        requests = counted(unread, "held-out request")
        yield f"{requests} matched no wording; log more, or let a model read them."
    for reason in procedures[0].findings.get("unaccepted", ()) if len(procedures) == 1 else ():
        yield f"A logged wording is not accepted, since {reason}."
    if lookups := {tool: None for own in procedures for tool in own.findings.get("lookups", ())}:
        yield f"Taken to write: {listed(lookups)}. Name any that only reads with --reads."
    slots = [slot for plan in plans for slot in plan.slots.values()]
    if asked := {slot.name: None for slot in slots if slot.ask and not slot.contexts}:
        yield f"No rule gives {listed(asked)}; log the reads that decide it, or give a model."
