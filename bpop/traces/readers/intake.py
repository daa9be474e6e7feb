"""The end of every reader's work: making calls and runs, and counting what could not be used."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bpop.errors import unknown
from bpop.traces.failure import failure_in
from bpop.traces.model import Call, Trace, counted, listed
from bpop.traces.readers.common import MAX_RUNS, Options, field_of, too_many_runs
from bpop.traces.readers.outcomes import Outcome, blank_verdict, outcome_by, outcome_of
from bpop.traces.readers.payloads import arguments_of, result_of, without_metadata
from bpop.traces.readers.saved import cut_in, saved_beside
from bpop.traces.readers.store import Store

REQUESTS = ("request", "ticket", "query", "prompt", "chatinput")


class Remark(NamedTuple):
    """A sentence about some number of things, with the commonest of their names."""

    noun: str
    sentence: str


_DAMAGED = Remark("call", "Could not read the arguments of {count}: {names}.")
_CUT = Remark("result", "The log has {count} cut short, and the rest is not beside it: {names}.")
_UNDECIDED = Outcome("success")


class Intake:
    """What one reading has found so far, in all of its files."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.store = Store()
        self.runs: list[Trace] = []
        self.dialects: set[str] = set()  # of the file being read
        self.path: Path | None = None  # that file
        self.saved: set[Path] = set()  # the files from which whole results were taken
        self.wary = False  # whether to refuse a file that is a log only by a guess
        self.notes: list[str] = []
        self.remarks: dict[Remark, Counter[str]] = defaultdict(Counter)
        self._deciders: dict[str, None] = {}
        self._undecided = False
        self._unjudged: list[tuple[Trace, str]] = []

    def remark(self, remark: Remark, name: object = "", number: int = 1) -> None:
        self.remarks[remark][str(name)[:80]] += number

    def arguments(self, tool: str, logged: Any, names: Sequence[str] = ()) -> dict[str, Any] | None:
        if (arguments := arguments_of(logged, names)) is None:
            self.remark(_DAMAGED, tool)
        return arguments

    def answered(self, call: Call, logged: Any, failed: bool) -> Call:
        """`call` with its result. The log, a wrapper or the result may say that it failed."""
        call.result, marked = result_of(logged)
        if cut := cut_in(call.result):
            call.result = cut.preview
            if saved := self.path and saved_beside(self.path, cut):
                self.saved.add(saved[0])
                call.result, marked = result_of(saved[1])
            else:
                self.remark(_CUT, call.action)
        call.ok = not (failed or marked) and failure_in(call.result) is None
        call.answered = True
        return self.kept(call)

    def kept(self, call: Call) -> Call:
        """`call` as a run holds it. Every reader's results pass through here."""
        logged = call.result
        if (result := without_metadata(logged)) is not logged:
            call = replace(call, result=result)
        return self.store.lighten(call)

    def add_run(
        self,
        calls: list[Call],
        name: str,
        record: Mapping[str, Any],
        said: Iterable[str] = (),
        outcome: Outcome | None = None,
    ) -> Trace:
        """`said` is what its user wrote. An `outcome` replaces the search of `record` for one."""
        if len(self.runs) >= MAX_RUNS:
            raise too_many_runs(name)
        if self.options.success:
            outcome = outcome_by(self.options.success, record)
        status, deciders = outcome or (outcome_of(record) if record else _UNDECIDED)
        self._deciders.update(dict.fromkeys(deciders))
        self.runs.append(run := Trace(calls, name, status, record, self._request(record, said)))
        if not deciders and not outcome and (blank := blank_verdict(record)):
            self._unjudged.append((run, blank))
        else:
            self._undecided |= not deciders
        return run

    def fail_unjudged(self) -> None:
        """Where other runs have a verdict, an empty one is a run that crashed or was not judged."""
        for run, blank in self._unjudged:
            if any(decider.startswith(blank) for decider in self._deciders):
                run.status = f"no {blank}"
            else:
                self._undecided = True

    def summary(self) -> list[str]:
        """The notes. Raises `InputError` if a flag names a field that no run has."""
        success, request = self.options.success, self.options.request_field
        fields = [str(name) for run in self.runs[:1] for name in run.fields][:100]
        if success and not self._deciders:
            raise unknown("field for --success:", success, fields)
        if request and not any(run.request for run in self.runs):
            raise unknown("field for --request-field:", request, fields)
        remarks = (_sentence(remark, names) for remark, names in self.remarks.items())
        return [self._on_outcomes(), *list(dict.fromkeys(self.notes))[:20], *remarks]

    def _request(self, record: Mapping[str, Any], said: Iterable[str]) -> str | None:
        if name := self.options.request_field:
            value = field_of(record, name)
            return value if isinstance(value, str | None) else json.dumps(value, default=str)
        if not record:
            return "\n".join(said) or None
        named = {str(key).lower(): value for key, value in record.items() if value}
        texts = (named[key] for key in REQUESTS if isinstance(named.get(key), str))
        return next(texts, None) or "\n".join(said) or None

    def _on_outcomes(self) -> str:
        remedy = "--success FIELD names what decides."
        if not self._deciders:
            return f"Nothing says whether a run succeeded, so all count as successes; {remedy}"
        decided = f"Success was decided by {listed(self._deciders)}"
        if self._undecided and not self.options.success:
            return f"{decided}. Runs where nothing decides count as successes; {remedy}"
        return f"{decided}."


def _sentence(remark: Remark, names: Counter[str]) -> str:
    commonest = listed((f"{name} ({number:,})" for name, number in names.most_common()), 5)
    return remark.sentence.format(count=counted(names.total(), remark.noun), names=commonest)
