"""One trial of a logged case: reset, act, verify. Trials are counted, and kept to resume."""

import hashlib
import json
from collections.abc import Awaitable, Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.files.storage import check_format, set_aside, write_file
from bpop.files.text import parse_json, read_text
from bpop.learning.conventions import Conventions
from bpop.plan.commands import tool_of
from bpop.plan.model import Plan
from bpop.plan.terms import Constant, Inputs, Rule, Until
from bpop.privacy.redact import Redactor
from bpop.traces.model import Call, Trace
from executors.backends import Backend
from executors.backends.conversion import plain
from executors.engine.limits import Limiter
from executors.engine.run import Run
from executors.engine.spec import RunSpec, new_id
from executors.probing.hooks import Hook, objection_of, reset_with

FORMAT = 1
TRIALS = "rehearsal.jsonl"

_STORED = ("action", "params", "result", "ok", "turn", "read_only")


class OutOfTrials(Exception):
    """The budget is spent, or the user has asked to stop."""


class Outcome(NamedTuple):
    ok: bool  # by `verify()`
    calls: list[Call]
    status: str = "success"  # of the plan, if one was run
    reason: str = ""

    @property
    def passes(self) -> bool:
        return self.ok and self.status == "success"


Act = Callable[[], Awaitable[Outcome]]


@dataclass
class Stage:
    backend: Backend  # open
    template: RunSpec  # for its limits and journals
    reset: Hook
    verify: Hook
    budget: int
    redact: Redactor
    on_trial: Callable[[int], object] | None = None
    conventions: Conventions = field(default_factory=Conventions)  # by which its calls are named

    def __post_init__(self) -> None:
        self.trials = 0  # those taken up from a file included
        self.stopping = False
        self.flaky = False  # whether one trial has ever had two verdicts
        self._limiter = Limiter(self.template.limits)
        self._kept: dict[str, Outcome] = {}
        self._file: Path | None = None

    def keep_in(self, folder: Path, subject: str, *, resume: bool) -> None:
        """Store trials in `folder`. Those already there are taken up, or else renamed."""
        self._file = path = folder / TRIALS
        if not resume:
            set_aside(path)
            write_file(path, json.dumps({"format": FORMAT, "subject": subject}) + "\n")
            path.chmod(0o600)
            return
        lines = read_text(path).split("\n")[:-1]  # a kill may have cut the last one short
        header, *records = [
            parse_json(own, f"{path}, line {n}") for n, own in enumerate(lines, 1)
        ] or [{}]
        check_format("rehearsal", isinstance(header, dict) and header.get("format"), FORMAT, path)
        if header.get("subject") != subject:
            raise InputError(f"{path}: these trials are of other logs or another backend")
        try:
            for record in records:
                calls = [Call(**call) for call in record["calls"]]
                self._kept[record["key"]] = Outcome(record["ok"], calls, *record["ending"])
        except (KeyError, TypeError):
            raise InputError(f"{path}: damaged; start again without --resume") from None
        write_file(path, "".join(line + "\n" for line in lines))
        path.chmod(0o600)

    async def trial(self, case: Trace, what: object, act: Act) -> Outcome:
        """`what` says which trial of `case` this is. One that was made before is not made again."""
        key = digest([case.id, case.fields, case.request, what])
        if key not in self._kept and (self.stopping or self.trials >= self.budget):
            raise OutOfTrials
        self.trials += 1
        if key in self._kept:
            return self._kept[key]
        await self.reset_for(case)
        outcome = await act()
        objection = await objection_of(self.verify)
        outcome = outcome._replace(ok=not objection, reason=outcome.reason or objection)
        self._store(key, outcome)
        if self.on_trial:
            self.on_trial(self.trials)
        return outcome

    async def reset_for(self, case: Trace) -> None:
        logged = replace(case, calls=[*map(self.conventions.real_call, case.calls)])
        await reset_with(self.reset, self.backend.secrets, record_of(logged))

    async def call(
        self, name: str, params: Any, until: Until | None = None, *, paged: bool = False
    ) -> list[Call]:
        """Make one call through the engine. A poll, or one that is `paged`, gives all its calls."""
        tool, rule = tool_of(name), self.conventions.rule(name)
        rule = rule.model_copy(update={"until": until, "pages": rule.pages if paged else None})
        token = self.backend.registry.tools[tool].token  # a logged one would repeat nothing
        inputs: Inputs = {n: Constant(value=own) for n, own in (params or {}).items() if n != token}
        inputs, rule = self.conventions.real_step(name, inputs, rule)
        rules = {tool: rule} if rule != Rule() else {}
        try:
            outcome = await self.run(Plan(actions=(tool,), inputs={tool: inputs}, rules=rules))
        except InputError as error:  # the tool does not take these arguments
            return [Call(name, params, str(error), ok=False)]
        if outcome.status == "handed_back" and outcome.calls:
            outcome.calls[-1].ok = False
        return outcome.calls or [Call(name, params, ok=False)]

    async def run(
        self, plan: Plan, request: str | None = None, slots: Any = None, now: str | None = None
    ) -> Outcome:
        spec = replace(self.template, plan=plan, request=request, slots=slots or {}, id=new_id())
        spec = replace(spec, now=now or spec.now)
        run = Run(spec, self._limiter, self.backend)
        report = await run.execute()
        calls = [
            Call(call.tool, plain(call.params), plain(call.result), call.state == "done")
            for call in run.ledger.calls
        ]
        return Outcome(
            True, [*map(self.conventions.renamed, calls)], report["status"], report["error"] or ""
        )

    def _store(self, key: str, outcome: Outcome) -> None:
        if not self._file:
            return
        calls = [{name: getattr(call, name) for name in _STORED} for call in outcome.calls]
        if self.redact(calls) == calls:  # a trial that met a secret is made again on resuming
            ending = self.redact([outcome.status, outcome.reason])
            with self._file.open("a") as stream:
                record = {"key": key, "ok": outcome.ok, "ending": ending, "calls": calls}
                stream.write(json.dumps(record) + "\n")


def record_of(case: Trace) -> dict[str, Any]:
    """What `reset(case)` gets: its own copy of the run's record."""
    calls = [{"action": c.action, "params": c.params, "result": c.result} for c in case.calls]
    return deepcopy({"id": case.id, "request": case.request, "calls": calls, **case.fields})


def digest(material: object) -> str:
    return hashlib.sha256(json.dumps(material, sort_keys=True, default=str).encode()).hexdigest()[
        :24
    ]
