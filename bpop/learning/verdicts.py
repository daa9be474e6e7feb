"""What a replay says of a run, and of many."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

from bpop.traces.model import counted

Outcome = Literal["same", "handed_back", "different", "unsettled"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)


class Verdict(NamedTuple):
    run: str
    outcome: Outcome
    reason: str = ""  # the first difference, or why the plan stopped
    questions: int = 0  # the model calls that its steps took; the record stood in for the model
    unread: bool = False  # whether the request matched no wording, so that the record read it too
    surplus: bool = False  # whether the agent made further writes, which may have been needless
    omitted: str = ""  # the tool of a write that the agent made, if that is all that differs
    repeated: int = 0  # the agent's writes that the plan was seen to make
    plan: str = ""  # of several, the one that the request asked for

    @property
    def is_alone(self) -> bool:
        """Whether the plan would have made the agent's writes with no help."""
        return self.outcome == "same" and not self.questions and not self.unread


@dataclass(frozen=True)
class Check:
    verdicts: list[Verdict]
    notes: list[str]

    @property
    def counts(self) -> dict[str, int]:
        seen = Counter(verdict.outcome for verdict in self.verdicts)
        return {outcome: seen[outcome] for outcome in OUTCOMES}

    @property
    def totals(self) -> dict[str, int]:
        """The `counts`, with the same runs split into those done `alone` and those `answered`."""
        counts, alone = self.counts, sum(verdict.is_alone for verdict in self.verdicts)
        return {
            "runs": len(self.verdicts),
            **counts,
            "alone": alone,
            "answered": counts["same"] - alone,
            "surplus": sum(verdict.surplus for verdict in self.verdicts),
        }

    @property
    def questions(self) -> float | None:
        """The mean over the runs with the same writes."""
        asked = [verdict.questions for verdict in self.verdicts if verdict.outcome == "same"]
        return sum(asked) / len(asked) if asked else None

    def summary(self) -> str:
        totals = self.totals
        helped = f"{totals['answered']:,} more once the record had answered in a model's place, "
        return (
            f"{totals['alone']:,} of {counted(totals['runs'], 'run')} with the same writes, "
            f"{helped * bool(totals['answered'])}{totals['handed_back']:,} handed back, "
            f"{totals['different']:,} different, "
            f"and {totals['unsettled']:,} that the record cannot settle."
        )

    def to_dict(self) -> dict[str, Any]:
        verdicts = [verdict._asdict() for verdict in self.verdicts]
        return self.totals | {
            "questions_per_run": self.questions,
            "verdicts": verdicts,
            "notes": self.notes,
        }
