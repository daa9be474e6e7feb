"""The logged runs as sequences of steps, from which the order is inferred."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from bpop.learning.cases import Case, Look
from bpop.learning.steps.facts import Facts
from bpop.learning.steps.step import Step
from bpop.plan.values import same
from bpop.traces.model import Call
from bpop.traces.selection import Run


def runs_by_step(facts: Facts, steps: Mapping[str, Step]) -> Iterator[Run]:
    """Every successful run. `steps` are the plan's, by their final names."""
    rows = {id(case.runs[0]): row for row, case in enumerate(facts.cases) if case.solved}
    by_tool: dict[str, list[str]] = defaultdict(list)
    for name, step in steps.items():
        by_tool[step.tool] += [name] * bool(step.calls)
    for case in facts.corpus.solved:
        for run in case.runs:
            if (row := rows.get(id(run))) is None:
                yield Run(run.id, _by_body(dict(_placed(run.calls, by_tool, steps)), steps))
                continue
            places = {name: _place(case, row, step) for name, step in steps.items()}
            made = sorted((at, name) for name, at in places.items() if at is not None)
            yield Run(run.id, _by_body({name: case.calls[at] for at, name in made}, steps))


def _by_body(calls: dict[str, Call], steps: Mapping[str, Step]) -> dict[str, Call]:
    """A body stands where it began, with its steps in their own order."""
    bodies = {name: loop.body for name, own in steps.items() if (loop := own.loop) and loop.body}
    found: dict[str, Call] = {}
    for name, call in calls.items():
        members = [own for own in bodies if bodies[own] == bodies.get(name) and own in calls]
        for member in members if members[1:] else [name]:
            found.setdefault(
                member,
                calls[name]
                if member == name
                else replace(calls[member], start=call.start, end=call.end, turn=call.turn),
            )
    return found


def _place(case: Case, row: int, step: Step) -> int | None:
    """A loop stands where it began, and a poll where it ended."""
    own = [at for at in step.calls.get(row, ()) if not isinstance(case.calls[at], Look)]
    if own and step.until:
        return max(at for at in own if case.keys[at] == case.keys[own[0]])
    return next(iter(own), None)


def _placed(
    calls: Sequence[Call], by_tool: Mapping[str, list[str]], steps: Mapping[str, Step]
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
