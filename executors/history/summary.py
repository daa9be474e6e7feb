"""Many runs in a few figures: by plan, how they ended and why, and what no plan was found for."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

from bpop.traces.model import counted
from executors.history.sources import History, Outcome
from executors.history.trust import Standing

MAX_LISTED = 5
WINDOWS = (10, 30, 100, 300)  # of the latest runs, each compared with all before it
FALSE_ALARMS = 0.01  # the chance of showing a rise where there is none, at one look
UNNAMED = "(unnamed)"

# What differs between two runs that stopped for one reason, or two requests for one thing.
_VALUE = re.compile(r"\S*[\d@]\S*(?<![.,;:!?)])")
_NAME = re.compile(r"""(?<=[\w,] )[A-Z][\w-]*(?: [A-Z][\w-]*)*|(?<!\w)(?:"[^"]*"|'[^']*')""")


@dataclass
class Counted:
    runs: int
    example: str  # the latest


@dataclass
class Rise:
    """In the share of a plan's runs that it handed back."""

    latest: int  # runs
    now: float
    before: float

    def __str__(self) -> str:
        now = f"{self.now:.0%} of the last {self.latest} runs"
        return f"Hand-backs have risen: {now}, against {self.before:.0%} before."


@dataclass
class Disagreement:
    id: str  # of the run, in the recording
    reason: str


@dataclass
class Shadow:
    """How the latest version of a plan compared with the model."""

    cases: int
    same: int
    handed_back: int
    unsettled: int
    disagreements: list[Disagreement]
    would_spare: int  # model turns, in the cases that were the same
    bound: float  # on the share that differs, since it was last sent back to the shadow
    demoted: bool
    in_doubt: bool  # whether its cases go to the model until a disagreement is outweighed

    def __str__(self) -> str:
        bound = f"at most {math.ceil(1000 * self.bound) / 10:g} %"
        return (
            f"Compared with the model in {counted(self.cases, 'case')}: {self.same:,} the same, "
            f"{len(self.disagreements):,} different, {self.unsettled:,} unsettled, "
            f"{self.handed_back:,} handed back. It would have spared "
            f"{counted(self.would_spare, 'turn')}. "
            + "It started to differ, and was sent back to the shadow. " * self.demoted
            + "Since a disagreement, all its cases go to the model. " * self.in_doubt
            + f"With 95 % confidence, it differs in {bound} of cases."
        )


@dataclass
class PlanSummary:
    name: str
    runs: int
    alone: int
    helped: int  # finished, with a model's answers
    handed_back: int
    failed: int  # or were interrupted
    turns_spared: int
    reasons: list[Counted]
    rise: Rise | None
    shadow: Shadow | None


@dataclass
class Summary:
    runs: int
    turns_spared: int
    plans: list[PlanSummary]
    unmatched: int
    recurring: list[Counted]  # of the unmatched requests
    unread: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def summarise(history: History) -> Summary:
    by_plan: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in (own for own in history.outcomes if own.plan is not None):
        by_plan[outcome.plan or UNNAMED].append(outcome)
    plans = sorted((_of_plan(*pair) for pair in by_plan.items()), key=lambda own: -own.runs)
    requests = [own.unmatched for own in history.outcomes if own.unmatched]
    recurring = [own for own in _commonest(requests, of_requests=True) if own.runs > 1]
    spared = sum(own.spared for own in history.outcomes)
    return Summary(len(history.outcomes), spared, plans, len(requests), recurring, history.unread)


def _of_plan(name: str, every: Sequence[Outcome]) -> PlanSummary:
    outcomes = [own for own in every if not own.shadow]
    finished = Counter(own.helped for own in outcomes if own.status == "success")
    handed_back = [own.status == "handed_back" for own in outcomes]
    return PlanSummary(
        name,
        len(outcomes),
        alone=finished[False],
        helped=finished[True],
        handed_back=sum(handed_back),
        failed=len(outcomes) - finished.total() - sum(handed_back),
        turns_spared=sum(own.spared for own in outcomes),
        reasons=_commonest(own.reason for own in outcomes if own.reason),
        rise=rise_in(handed_back),
        shadow=_of_shadow([(own, own.shadow) for own in every if own.shadow]),
    )


def _of_shadow(every: Sequence[tuple[Outcome, dict[str, Any]]]) -> Shadow | None:
    if not every:
        return None
    cases = [pair for pair in every if pair[1]["version"] == every[-1][1]["version"]]
    standing, verdicts = Standing(), Counter(shadow["verdict"] for _, shadow in cases)
    for _, shadow in cases:
        standing.add(shadow)
    return Shadow(
        len(cases),
        verdicts["same"],
        verdicts["handed_back"],
        verdicts["unsettled"],
        [
            Disagreement(own.id, own.reason)
            for own, s in cases
            if s["verdict"] in ("different", "more")
        ],
        sum(shadow["turns"] for _, shadow in cases if shadow["verdict"] == "same"),
        standing.bound,
        standing.demoted,
        bool(standing.suspicion),
    )


def rise_in(events: Sequence[bool]) -> Rise | None:
    """Whether the latest runs hold more of these events than chance explains, by Fisher's test.

    >>> print(rise_in([False] * 95 + [True] * 5), rise_in([False, True] * 50))
    Hand-backs have risen: 50% of the last 10 runs, against 0% before. None
    """
    runs, total, found = len(events), sum(events), {}
    for size in (size for size in WINDOWS if 2 * size <= runs):
        seen = sum(events[-size:])
        ways = (
            math.comb(total, k) * math.comb(runs - total, size - k) for k in range(seen, size + 1)
        )
        found[sum(ways) / math.comb(runs, size)] = Rise(
            size, seen / size, (total - seen) / (runs - size)
        )
    return found[min(found)] if found and min(found) * len(found) < FALSE_ALARMS else None


def _commonest(texts: Iterable[str], *, of_requests: bool = False) -> list[Counted]:
    counts, examples = Counter[str](), {}
    for text in texts:
        counts[shape := _shape(text, of_requests)] += 1
        examples[shape] = text
    return [Counted(runs, examples[shape]) for shape, runs in counts.most_common(MAX_LISTED)]


@lru_cache(maxsize=2**12)
def _shape(text: str, is_request: bool) -> str:
    plain = " ".join(
        _VALUE.sub("*", word) if len(word) < 200 else "*" for word in text[:1_000].split()
    )
    return _NAME.sub("*", plain).casefold().rstrip(".!?") if is_request else plain
