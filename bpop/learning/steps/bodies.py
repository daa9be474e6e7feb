"""Which loops are made element by element, and what else is made for each element?

Writes that the logs never made at once are never made at once. Loops over one list are one body
unless the logs always ended one before they began the next.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from bpop.learning.cases import Look
from bpop.learning.search.columns import is_seen, read
from bpop.learning.steps.expectations import expect_of
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.polls import until_from
from bpop.learning.steps.step import Step, ancestors
from bpop.plan import terms as t
from bpop.plan.evaluate import Focus
from bpop.plan.values import Path, elements_of, loose, parts_of

Round = dict[Step, list[int]]  # the positions of the calls for one element, by step
Rounds = dict[int, list[Round]]  # by case
Series = dict[tuple[int, int], list[int]]  # the positions of some calls, by case and round


def form_bodies(facts: Facts, writes: Sequence[Step]) -> list[list[Step]]:
    """Each body's steps, in order. A step that only the body shows is added to the facts."""
    alike: dict[str, list[Step]] = defaultdict(list)
    for step in writes:
        if step.loop and step.calls:
            alike[step.loop.over.model_dump_json()].append(step)
    bodies: list[list[Step]] = []
    for steps in alike.values():
        for part in _parts(steps, facts):
            rounds = _rounds(part, facts)
            body = [*part, *_between(part, rounds, facts)]
            fresh = (
                s for s in _fresh_reads(body, rounds, facts) if all(s not in b for b in bodies)
            )
            body = _in_order([*fresh, *body], rounds)
            if body[1:] or body[0].tool not in facts.corpus.overlapping:
                bodies.append(body)
    for body in bodies:
        for step in body:
            step.loop = step.loop and step.loop.model_copy(update={"body": body[0].name})
            step.after = [name for name in step.after if name not in {own.name for own in body}]
    return bodies


def _parts(steps: Sequence[Step], facts: Facts) -> list[list[Step]]:
    """Each step joins the steps before it, unless the logs or its rules keep it apart."""
    parts: list[list[Step]] = []
    for step in steps:
        joint = [*parts[-1], step] if parts else []
        if joint and _may_share(joint, facts) and _by_element(_rounds(joint, facts)):
            parts[-1] = joint
        else:
            parts.append([step])
    return parts


def _may_share(steps: Sequence[Step], facts: Facts) -> bool:
    """No guard reads the body's steps, and no step outside it stands between two of them."""
    names = {step.name for step in steps}
    guards = t.steps_read(*(term for step in steps for term in (step.when, step.requires)))
    outside = {name for step in steps for name in ancestors(step.name, facts.steps)} - names
    between = (facts.steps[name] for name in outside if names & ancestors(name, facts.steps))
    walked = all(
        own.loop and steps[0].loop and own.loop.over == steps[0].loop.over for own in between
    )
    return walked and names.isdisjoint(guards) and not any(step.ends for step in steps)


def _by_element(rounds: Rounds) -> bool:
    """Whether some case took one element through the steps first, or none could show otherwise."""
    shown = []
    for own in rounds.values():
        steps = list(dict.fromkeys(step for each in own for step in each))
        spans = [[at for each in own for at in each.get(step, ())] for step in steps]
        in_phases = all(max(a) < min(b) for a, b in pairwise(sorted(spans)))
        in_turn = all(_last(a) < _first(b) for a, b in pairwise(own))
        shown += [in_turn] * (not (in_turn and in_phases))
    return any(shown) or not shown


def _rounds(steps: Sequence[Step], facts: Facts) -> Rounds:
    """In the order in which the agent took the elements."""
    found: Rounds = {}
    for row in sorted({row for step in steps for row in step.calls}):
        rounds = (
            {step: own for step in steps if (own := _calls_for(step, row, element, facts))}
            for element in _elements(steps[0], row, facts)
        )
        found[row] = sorted(filter(None, rounds), key=_first)
    return {row: own for row, own in found.items() if own and facts.cases[row].solved}


def _between(writes: list[Step], rounds: Rounds, facts: Facts) -> Iterator[Step]:
    """The steps whose calls follow a write for each element: checks, waits, and plain repeats."""
    logged = [step for step in facts.steps.values() if step.calls and step not in writes]
    claimed: set[tuple[int, int]] = set()
    for step in logged:
        walks = bool(step.loop and writes[0].loop and step.loop.over == writes[0].loop.over)
        if not (step.reads and walks) and (step.loop or not _recurs(step, rounds, facts)):
            continue
        leading = {} if step.reads else _leading(step, rounds, facts)
        for write in writes[:1] if leading else writes:
            series = leading or _after(step, write, rounds, facts)
            own = {(row, at) for (row, _), ats in series.items() for at in ats}
            name = f"{step.name} ({'before' if leading else 'after'} {write.name})"
            if own - claimed and (member := _member(name, step, write, series, rounds, facts)):
                claimed |= own
                for (row, number), ats in series.items():
                    rounds[row][number][member] = ats
                yield member


def _fresh_reads(body: list[Step], rounds: Rounds, facts: Facts) -> Iterator[Step]:
    """The reads that agents always made for an element only once they had written for the last.

    Those writes may change what such a read says, so it is not made ahead.
    """
    lead = body[0].loop
    for step in [
        own for own in facts.steps.values() if own.reads and own.calls and own not in body
    ]:
        if not (step.loop and lead and step.loop.over == lead.over) or not _may_share(
            [step, *body], facts
        ):
            continue
        series: Series = {}
        for row, own in rounds.items():
            ends = [-1, *map(_last, own)]
            for number, each in enumerate(own):
                member = min(each, key=each.__getitem__)
                pool = _positions(step, row, facts, _element_of(member, row, _first(each), facts))
                if earlier := [at for at in pool if at < _first(each)]:
                    series[row, number] = [at for at in earlier if at > ends[number]]
        if all(series.values()) and any(number for _, number in series):
            for (row, number), ats in series.items():
                rounds[row][number][step] = ats
            yield step


def _recurs(step: Step, rounds: Rounds, facts: Facts) -> bool:
    """Whether its one call was made again and again, mostly between an element and the next."""
    calls = {row: _positions(step, row, facts) for row in rounds}
    gaps = [
        any(_first(a) < at < _first(b) for at in calls[row])
        for row, own in rounds.items()
        for a, b in pairwise(own)
    ]
    # A poll for something else may run alongside the loop, but will not keep step with it.
    in_step = not step.until or all(len(calls[row]) >= len(own) for row, own in rounds.items())
    repeated = any(len(own) > 1 for own in calls.values())
    return repeated and in_step and 2 * sum(gaps) > len(gaps) > 1


def _leading(step: Step, rounds: Rounds, facts: Facts) -> Series:
    """The call that comes just before each round, if all have one and none follows the last."""
    found: Series = {}
    for row, own in rounds.items():
        calls, ends = _positions(step, row, facts), [-1, *map(_last, own)]
        for number, each in enumerate(own):
            found[row, number] = [at for at in calls if ends[number] < at < _first(each)]
        if max(calls, default=0) > ends[-1]:
            return {}
    return found if all(found.values()) else {}


def _after(step: Step, write: Step, rounds: Rounds, facts: Facts) -> Series:
    """By case and round, the calls like `step`'s from `write` up to the body's next write.

    Nothing, unless most rounds have some. For the last element there may be none to wait for.
    """
    found, made = Series(), 0
    for row, own in rounds.items():
        later = sorted(at for each in own for s, ats in each.items() if not s.reads for at in ats)
        for number, each in ((n, each) for n, each in enumerate(own) if write in each):
            start = each[write][-1]
            end = next((at for at in later if at > start), len(facts.cases[row].calls))
            pool = _positions(step, row, facts, _element_of(write, row, start, facts))
            if ats := [at for at in pool if start < at < end]:
                found[row, number] = ats
            made += bool(ats) or end < len(facts.cases[row].calls)
    return found if 2 * len(found) > made else {}


def _member(
    name: str, step: Step, write: Step, series: Series, rounds: Rounds, facts: Facts
) -> Step | None:
    """`step` itself if these are all its calls, and otherwise a copy. None for an idle read."""
    calls: dict[int, list[int]] = defaultdict(list)
    for (row, _), ats in series.items():
        calls[row] += ats
    made = {(row, at) for row in calls for at in step.calls.get(row, ()) if _is_own(row, at, facts)}
    whole = step.loop and made <= {(row, at) for row in calls for at in calls[row]}
    member = step if whole else replace(step, name=name, tallies={}, after=[])
    if not whole:
        member.calls, member.until, member.seen = dict(calls), None, {}
        member.when, member.loop = write.when, write.loop
    if step.reads and {*t.steps_read(member.when)} - {*t.steps_read(write.when)}:
        member.when = write.when
    polls = [(row, ats) for (row, _), ats in series.items()]
    if step.reads and not member.until and (poll := until_from(polls, facts)):
        member.until, member.tallies["until"] = poll
    # What it said of a case's last element may be why the agent went no further.
    followed = [
        (row, ats) for (row, number), ats in series.items() if number + 1 < len(rounds[row])
    ]
    expect_of(member, [facts.cases[row].calls[ats[-1]].result for row, ats in followed], facts)
    if step.reads and not (whole or member.until or member.expect):
        return None
    member.is_copy = not whole
    facts.steps[member.name] = member
    return member


def _in_order(steps: list[Step], rounds: Rounds) -> list[Step]:
    """By how many of the others each mostly came after."""
    every = [each for own in rounds.values() for each in own]

    def rank(step: Step) -> int:
        leads = (
            sum(1 if each[other] < each[step] else -1 for each in every if {step, other} <= {*each})
            for other in steps
            if other is not step
        )
        return sum(lead > 0 for lead in leads)

    ordered = sorted(steps, key=rank)
    for step in steps:  # whatever it reads comes first
        sources = [own for own in ordered if own.name in t.steps_read(*step.terms)]
        if sources and ordered.index(sources[-1]) > ordered.index(step):
            ordered.remove(step)
            ordered.insert(ordered.index(sources[-1]) + 1, step)
    return ordered


def _elements(step: Step, row: int, facts: Facts) -> list[Any]:
    whole = read(step.loop.over, facts.known[row]) if step.loop else None
    return (elements_of(whole) or []) if is_seen(whole) else []


def _element_of(step: Step, row: int, position: int, facts: Facts) -> Any:
    elements = _elements(step, row, facts)
    return next((own for own in elements if position in _calls_for(step, row, own, facts)), None)


def _calls_for(step: Step, row: int, element: Any, facts: Facts) -> list[int]:
    """Told by the arguments that name the element."""
    known, calls = facts.known[row], facts.cases[row].calls
    naming = dict(_naming(t.Record(fields=step.inputs), (), step.prose))
    wanted = {path: loose(read(source, known, Focus(element))) for path, source in naming.items()}

    def names_it(position: int) -> bool:
        passed = dict(parts_of(dict(calls[position].params or {}), lists="whole"))
        return all(str(loose(passed.get(path))) == str(own) for path, own in wanted.items())

    return [at for at in step.calls.get(row, ()) if _is_own(row, at, facts) and names_it(at)]


def _naming(source: t.Source, path: Path, prose: Sequence[str]) -> Iterator[tuple[Path, t.Source]]:
    if isinstance(source, t.Record):
        for name, field in source.fields.items():
            yield from _naming(field, (*path, name), prose)
    elif t.reads_element(source) and ".".join(path) not in prose:
        yield path, source


def _positions(step: Step, row: int, facts: Facts, element: Any = None) -> list[int]:
    """Of all the calls that are like the step's, whichever step they were counted for."""
    case = facts.cases[row]
    own = _calls_for(step, row, element, facts) if step.loop else step.calls.get(row, [])[:1]
    return (
        [at for at in case.positions[case.keys[own[0]]] if _is_own(row, at, facts)] if own else []
    )


def _is_own(row: int, position: int, facts: Facts) -> bool:
    return not isinstance(facts.cases[row].calls[position], Look)


def _first(each: Round) -> int:
    return min(min(own) for own in each.values())


def _last(each: Round) -> int:
    return max(max(own) for own in each.values())
