"""Why a plan is as it is, and how far the log can be trusted to have shown it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bpop.explanation.rulebook import Rulebook, rulebook_of
from bpop.plan.bindings import producers
from bpop.plan.constants import Fixed, constants_of
from bpop.plan.model import Edge, Plan
from bpop.traces.concurrency import Shape, relations_of
from bpop.traces.model import counted, listed
from bpop.traces.selection import Selection

EXAMPLES = 3
MAX_RUNS = 5_000  # looked at for branches, loops and examples
EXPECTED_TOGETHER = 1.5  # runs; actions expected to meet this often, that never do, are a choice
COMMON = 0.1  # of the runs


class Support(NamedTuple):
    edge: Edge
    carries: list[str]  # the parameters that the data flow fills
    agree: int  # runs with both actions, in this order
    contradict: int  # those with them reversed or overlapping
    examples: list[str]  # of the latter, by id

    @property
    def evidence(self) -> str:
        if self.edge.evidence == "data":
            return f"data: {', '.join(self.carries)}" if self.carries else "rule"
        if self.edge.evidence != "order":
            return self.edge.evidence
        return "order only" if self.agree else "file order only"


@dataclass(frozen=True)
class Explanation:
    edges: list[Support]
    critical_path: list[str]
    speed_up: str
    discoveries: list[tuple[int, int]]  # (runs read, pairs seen in both orders), at each rise
    saturation: str
    warnings: list[str]
    rulebook: Rulebook = field(default_factory=Rulebook)
    constants: list[Fixed] = field(default_factory=list)


def explain(plan: Plan, selection: Selection) -> Explanation:
    path = plan.order().critical_path(plan.seconds)
    discoveries = list(_discoveries(selection))
    unexpressed = (
        [] if "support" in plan.diagnostics else [*_branches(selection), *_loops(selection)]
    )
    return Explanation(
        list(_supports(plan, selection)),
        path,
        _speed_up(plan, path),
        [*discoveries, (len(selection.runs), discoveries[-1][1])],
        _saturation(discoveries, len(selection.runs)),
        list(dict.fromkeys([*unexpressed, *plan.warnings])),
        rulebook_of(plan),
        constants_of(plan),
    )


def _supports(plan: Plan, selection: Selection) -> Iterator[Support]:
    log = selection.log
    index = {action: at for at, action in enumerate(log.actions)}
    logged = [edge for edge in plan.edges if {edge.before, edge.after} <= index.keys()]
    cover = np.zeros_like(log.before, dtype=bool)
    cover[[index[edge.after] for edge in logged], [index[edge.before] for edge in logged]] = True
    examples: dict[tuple[int, int], list[str]] = {}
    for run, shape in zip(selection.runs[:MAX_RUNS], selection.shapes, strict=False):
        for after, before in np.argwhere(_unwaited(shape, len(index)) & cover):
            examples.setdefault((before, after), []).append(run.id)
    together = _presence(selection.shapes, len(index))
    for edge in logged:
        before, after = index[edge.before], index[edge.after]
        inputs = plan.inputs.get(edge.after, {})
        carried = [name for name in inputs if edge.before in producers({name: inputs[name]})]
        contradict = round(log.before[after, before])
        ties = round(log.tied[before, after] + log.tied[after, before])
        agree = int((together[:, before] & together[:, after]).sum()) - contradict - ties
        yield Support(
            edge, carried, agree, contradict, examples.get((before, after), [])[:EXAMPLES]
        )


def _speed_up(plan: Plan, path: list[str]) -> str:
    if not plan.seconds:
        steps = f"{counted(len(plan.actions), 'action')} in {counted(len(path), 'step')}"
        return f"{len(plan.actions) / len(path):.1f}× if all calls take equally long ({steps})"
    total, longest = sum(plan.seconds.values()), sum(plan.seconds.get(action, 0) for action in path)
    times = f"{_duration(total)} in turn, {_duration(longest)} at once"
    return f"{total / longest:.1f}× by the log's durations ({times})"


def _duration(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def _discoveries(selection: Selection) -> Iterator[tuple[int, int]]:
    size, known = len(selection.actions), set()
    final = selection.log.before > 0
    seen, flipped = np.zeros((size, size), dtype=bool), 0
    yield 0, 0
    for number, shape in enumerate(selection.shapes, 1):
        if shape not in known:
            known.add(shape)
            if (new := _unwaited(shape, size) & ~seen).any():
                seen |= new
                if (now := int((seen & seen.T).sum()) // 2) > flipped:
                    yield number, (flipped := now)
                if (seen == final).all():
                    return


def _saturation(discoveries: list[tuple[int, int]], runs: int) -> str:
    last, pairs = discoveries[-1]
    if runs == 1:
        return "One run cannot tell a dependency from a habit. Add runs, or try `bpop probe`."
    if not pairs:
        return "No pair was seen in both orders. `bpop probe` finds the edges that are only habit."
    found = f"{counted(pairs, 'pair')} seen in both orders, the latest in run {last:,} of {runs:,}."
    if runs - last < max(5, runs // 4):
        return f"{found} More runs are still adding concurrency."
    return f"{found} More runs like these will add little; `bpop probe` tests what is left."


def _branches(selection: Selection) -> Iterator[str]:
    runs = selection.runs[:MAX_RUNS]
    support = Counter(action for run in runs for action in run.calls)
    common = [a for a, n in support.most_common(200) if n >= COMMON * len(runs)]
    present = np.array([[action in run.calls for action in common] for run in runs], dtype=float)
    together, counts = present.T @ present, present.sum(axis=0)
    exclusive = (together == 0) & (np.outer(counts, counts) / len(runs) >= EXPECTED_TOGETHER)
    choices = [(common[i], common[j]) for i, j in np.argwhere(np.triu(exclusive))]
    if choices:
        both = any({*pair} <= {*selection.actions} for pair in choices)
        examples = listed((f"{one} / {other}" for one, other in choices), 4)
        effect = "This plan would run both" if both else "The plan leaves the rarer out"
        yield (
            f"The log has exclusive branches, which never share a run: {examples}. {effect}. "
            "A flat plan cannot express a choice; learn without --flat, or use --group-by."
        )


def _loops(selection: Selection) -> Iterator[str]:
    lengths: dict[str, set[int]] = {}
    cycling: set[str] = set()
    for run in selection.runs[:MAX_RUNS]:
        tools = [call.action for call in run.calls.values()]
        for tool, times in Counter(tools).items():
            lengths.setdefault(tool, set()).add(times)
        returns = {tool for tool, n in Counter(tool for tool, _ in groupby(tools)).items() if n > 1}
        cycling |= returns if len(returns) > 1 else set()
    if looped := sorted(cycling | {tool for tool, seen in lengths.items() if len(seen) > 1}):
        yield (
            f"The log has loops or retries, of {listed(looped)}. A flat plan cannot express "
            "a loop, so the plan makes a fixed number of calls."
        )


def _unwaited(shape: Shape, size: int) -> np.ndarray:
    """The pairs (i, j) for which one run shows that i need not wait for j."""
    order, spans = shape
    shown = np.zeros((size, size), dtype=bool)
    if order:
        sequential = ~np.tri(len(order), dtype=bool)
        shown[np.ix_(order, order)] = sequential if spans is None else relations_of(spans)[0]
    return shown


def _presence(shapes: list[Shape], size: int) -> np.ndarray:
    present = np.zeros((len(shapes), size), dtype=bool)
    for row, (order, _) in zip(present, shapes, strict=True):
        row[list(order)] = True
    return present
