"""One reading of any number of files, and what can be settled only once all of them are in."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any

from bpop.errors import InputError
from bpop.traces.model import Call, Trace, Traces, listed
from bpop.traces.readers import records, table
from bpop.traces.readers.chat import SKIPPED, Conversation, assume_answered
from bpop.traces.readers.common import Options
from bpop.traces.readers.dialects import cloudtrail
from bpop.traces.readers.intake import Intake, Remark
from bpop.traces.readers.outcomes import Outcome
from bpop.traces.readers.spans import Spans
from bpop.traces.readers.transcripts import Transcripts
from bpop.traces.readers.vocabulary import Node

_RANDOM_ID = 20  # characters; ids this long come from a model's API, and never recur by chance

_COPIES = Remark("run", "Passed over {count} that another run repeats or continues.")
_INNER = Remark("call", "Other tools made {count}; to learn those instead, --ignore {names}.")
_NO_CASE = Remark("CloudTrail record", "Passed over {count} without {names}.")


class Pipeline:
    def __init__(self, options: Options) -> None:
        self.intake = Intake(options)
        self.spans = Spans(self.intake)
        self.transcripts = Transcripts(self.intake)
        self._conversations: list[tuple[Trace, Conversation]] = []
        self._cloudtrail: list[Node] = []
        self._cloudtrail_source = ""

    def add_record(self, record: Any, place: str) -> bool:
        """Take the run in `record`, and say whether it held one."""
        return records.add_run(record, place, self.intake, self._conversations)

    def add_events(self, traces: Traces, kind: str) -> None:
        """Take the runs of an event log. Its `status` is an event's, so no outcome is sought."""
        self.intake.dialects.add(kind)
        self.intake.notes += traces.notes
        for trace in traces:
            calls = [self.intake.kept(call) for call in trace.calls]
            self.intake.add_run(calls, trace.id, trace.fields, outcome=Outcome("success"))

    def add_cloudtrail(self, record: Node, source: str) -> None:
        self.intake.dialects.add("CloudTrail records")
        self._cloudtrail.append(record)
        self._cloudtrail_source = source

    def format(self) -> str:
        """What has been read since this was last asked."""
        dialects, self.intake.dialects = self.intake.dialects, set()
        return " and ".join(sorted(dialects)) or "messages without a call"

    def finish(self) -> Traces:
        intake = self.intake
        self.spans.finish()
        self._finish_cloudtrail()
        for session in self.transcripts.finish():
            own = session.conversation
            run = intake.add_run(own.calls, session.name, session.fields, own.said)
            self._conversations.append((run, own))
        self._settle_results()
        intake.fail_unjudged()
        copies = {id(run) for run in (*self._copies(), *_continued(intake.runs))}
        runs = [run for run in intake.runs if id(run) not in copies]
        if copies:
            intake.remark(_COPIES, number=len(copies))
        for call in (call for run in runs for call in run.calls if call.inner):
            intake.remark(_INNER, call.action, len(call.inner))
        if SKIPPED in intake.remarks and not any(run.calls for run in runs):
            place = self._conversations[0][1].place if self._conversations else "the log"
            raise InputError(
                f"{place}: these are conversations, but none of their calls is in a form that "
                f"docs/logs.md lists: {listed(intake.remarks[SKIPPED])}"
            )
        return Traces(runs, intake.summary())

    def _finish_cloudtrail(self) -> None:
        if not self._cloudtrail:
            return
        options, source = self.intake.options, self._cloudtrail_source
        rows = list(cloudtrail.rows(self._cloudtrail, options.case, source))
        kept = [row for row in rows if row["case"] is not None]
        if len(kept) < len(rows):
            self.intake.remark(_NO_CASE, options.case, len(rows) - len(kept))
        traces = table.read_records(kept, source, replace(options, case=None))
        self.add_events(Traces(traces, traces.notes[1:]), "CloudTrail records")

    def _settle_results(self) -> None:
        """A missing result means nothing in a format, or a whole log, that records none."""
        recorded = any(own.has_results for _, own in self._conversations)
        silent = [
            run
            for run, own in self._conversations
            if run.calls and (not recorded or (own.is_resultless and not own.has_results))
        ]
        for run in silent:
            assume_answered(run.calls)
        if silent:
            self.intake.notes.append(
                "Some conversations hold no results, so none of their calls counts as failed."
                if recorded
                else "The conversations hold no results, so no call counts as failed."
            )

    def _copies(self) -> Iterator[Trace]:
        """Runs that stand twice, and the beginnings of runs, as a log of requests holds them."""
        histories = [
            (run, list(accumulate(zip(own.ids, run.calls, strict=True), _extended, initial=0)))
            for run, own in self._conversations
            if own.ids and all(len(key) >= _RANDOM_ID for key in own.ids)
        ]
        furthest: dict[tuple[str, int], tuple[int, int]] = {}  # of the runs that begin so
        for run, marks in histories:
            reach = _reach(run)
            for mark in marks:
                furthest[run.status, mark] = max(reach, furthest.get((run.status, mark), reach))
        seen = set()
        for run, marks in histories:
            whole = run.id, run.status, marks[-1]
            if furthest[run.status, marks[-1]] > _reach(run) or whole in seen:
                yield run
            else:
                seen.add(whole)


def _continued(runs: list[Trace]) -> Iterator[Trace]:
    """`bpop proxy` records a conversation again each time that it goes on."""
    latest: dict[str, Trace] = {}
    for run in runs:
        if isinstance(name := run.fields.get("conversation"), str) and run.status != "unfinished":
            if run.fields.get("continues") is True and name in latest:
                yield latest[name]
            latest[name] = run


def _reach(run: Trace) -> tuple[int, int]:
    return len(run.calls), sum(call.answered for call in run.calls)


def _extended(history: int, step: tuple[str, Call]) -> int:
    key, call = step
    return hash((history, key, call.action, repr(call.params)))
