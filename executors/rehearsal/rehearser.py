"""The rehearsal itself.

1. Learn a sketch from the logs, for its steps and bindings.
2. Strip each successful run of its needless writes, and survey what is left.
3. Learn a plan from the surveys, and run it on every logged case, the agent's failures too.
4. Where a case is new, or the plan fails it, look for writes that pass, and learn again.

Only `reset` sees a run's record. The rules read the request and the tools' results, as ever.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.inference.posterior import Posterior
from bpop.inference.settings import Settings
from bpop.learning.drafts import draft_of, procedure_of
from bpop.learning.logged_slots import recorded_slots
from bpop.learning.options import Options, Procedure
from bpop.learning.pipeline import posterior_of
from bpop.plan.model import Plan
from bpop.plan.steps import stated_slots
from bpop.traces.model import Trace, Traces, counted
from bpop.traces.selection import Selection, usable
from executors.rehearsal.repairs import Repairer
from executors.rehearsal.scripts import Replayer, Script, key_of, vote
from executors.rehearsal.stage import Outcome, OutOfTrials, Stage, digest
from executors.rehearsal.survey import Surveyor

ROUNDS = 3
FEW_CASES = 10
IDLE_CASES = 5  # in which to see whether `verify()` can fail at all


class Rehearsed(NamedTuple):
    plan: Plan
    posterior: Posterior
    selection: Selection


class Rehearser:
    def __init__(self, traces: Traces, options: Options) -> None:
        """Raises `InputError` if the logs give no plan."""
        self._notes = list(traces.notes)
        self._sketch = draft_of(procedure_of(traces, replace(options, min_support=0)))
        self.cases = list(usable(traces, ignore=options.ignore, failed_too=True))
        rules = self._sketch.rules.items()
        self._polls = {self._sketch.tool(a): rule.until for a, rule in rules if rule.until}
        endings = {self._sketch.tool(action) for action, rule in rules if rule.ends}
        self._options = replace(options, min_support=0, rehearsed=True, endings=endings, ignore=())
        self._surveys: dict[int, Trace] = {}  # by case
        self._unreplayable: set[int] = set()
        self._needless: Counter[str] = Counter()
        self._repaired: set[int] = set()

    @property
    def tools(self) -> list[str]:
        return list(dict.fromkeys(map(self._sketch.tool, self._sketch.actions)))

    @property
    def subject(self) -> str:
        return digest([[case.id, case.status, len(case.calls)] for case in self.cases])

    async def rehearse(self, stage: Stage, settings: Settings) -> Rehearsed:
        """If the trials run out, the plan rests on those made so far and on the logs."""
        hints = {
            name: True for name, tool in stage.backend.registry.tools.items() if tool.read_only
        }
        self._options = replace(self._options, hints=hints)
        passed = (
            {call.action for call in case.calls} for case in self.cases if case.status == "success"
        )
        routine = set.intersection(*passed)
        self._replayer = Replayer(stage, self._options.effects(self.cases), self._polls, routine)
        self._surveyor, self._stage = Surveyor(self._replayer, self._sketch), stage
        self._repairer = Repairer(self._replayer, self._surveyor, self._options.endings)
        with suppress(OutOfTrials):
            await self._experiment()

        selection, knowledge, findings = self._learn()
        posterior = posterior_of(selection, knowledge, settings, None, findings)
        verdicts: dict[int, Outcome] = {}
        with suppress(OutOfTrials):
            plan = posterior.plan()
            for at in range(len(self.cases)):
                verdicts[at] = await self._try(plan, at)
        summary = self._summary(verdicts)
        warnings = [*findings["warnings"], *self._warnings(summary)]
        posterior = replace(
            posterior,
            findings=findings | {"rehearsal": summary, "warnings": warnings},
            notes=(*self._notes, *selection.notes),
        )
        return Rehearsed(posterior.plan(), posterior, selection)

    async def _experiment(self) -> None:
        await self._check_verify()
        for at, case in enumerate(self.cases):
            if case.status == "success" and not await self._study(at, case.calls):
                self._unreplayable.add(at)
        if not self._surveys:
            raise InputError(
                "no successful run passes verify() when it is replayed; check that reset(case) "
                "puts the sandbox in the state in which that run began"
            )
        await self._even_out_endings()
        best, fewest = dict(self._surveys), len(self.cases) + 1
        try:
            for number in range(ROUNDS + 1):
                plan, before = draft_of(self._learn()), dict(self._surveys)
                outcomes = [await self._try(plan, at) for at in range(len(self.cases))]
                if (failures := sum(not outcome.passes for outcome in outcomes)) <= fewest:
                    best, fewest = before, failures
                for at, outcome in enumerate(outcomes if number < ROUNDS else ()):
                    if not outcome.ok or at not in self._surveys:
                        await self._solve(at, outcome)
                if _scripts(self._surveys, self._replayer) == _scripts(before, self._replayer):
                    break
        finally:
            self._surveys = best

    async def _even_out_endings(self) -> None:
        """A write that uncovers a reason to end must be made before anyone knows that it will.

        So the cases that end get such writes wherever the other cases' rules call for them.
        """
        endings, writes = self._options.endings, self._replayer.writes
        ended = {at: own for at, own in self._surveys.items() if self._ends(own.calls)}
        uncovering = {c.action for own in ended.values() for c in own.calls if writes(c)} - {
            *endings
        }
        others = Traces(own for at, own in self._surveys.items() if at not in ended)
        if not uncovering or not others:
            return
        plan = draft_of(procedure_of(others, self._options))
        trusting = {a: rule.model_copy(update={"expect": None}) for a, rule in plan.rules.items()}
        plan = plan.model_copy(update={"rules": trusting})
        for at, surveyed in ended.items():
            own = [call for call in surveyed.calls if writes(call)]
            tried = (await self._try(plan, at)).calls
            due = [
                c
                for c in tried
                if c.ok and c.action in uncovering and key_of(c) not in map(key_of, own)
            ]
            script = self._repairer.with_added(own, due)
            if due and (await self._replayer.judged(self.cases[at], script)).ok:
                self._surveys[at] = await self._surveyor.survey(self.cases[at], script)

    def _ends(self, script: Script) -> bool:
        return any(call.action in self._options.endings for call in script)

    async def _check_verify(self) -> None:
        busy = [case for case in self.cases if any(map(self._replayer.writes, case.calls))]
        for case in busy[:IDLE_CASES]:
            if not (await self._replayer.judged(case, [])).ok:
                return
        if len(busy) >= IDLE_CASES or (busy and len(busy) == len(self.cases)):
            raise InputError(
                "verify() holds when nothing is done, so every write would seem needless"
            )

    async def _study(self, at: int, script: Script) -> bool:
        """Whether `script` passes. If so, its needed writes are surveyed."""
        case, writes = self.cases[at], self._replayer.writes
        if (needed := await self._replayer.minimal(case, script, self._ends(script))) is None:
            return False
        self._surveys[at] = await self._surveyor.survey(case, needed)
        if script is case.calls:
            before, after = (
                Counter(c.action for c in own if writes(c)) for own in (script, needed)
            )
            self._needless.update((before - after).keys())
        return True

    async def _solve(self, at: int, outcome: Outcome) -> None:
        """Study the plan's own attempt at a case, mended if need be."""
        case, script = self.cases[at], [call for call in outcome.calls if call.ok]
        if outcome.ok:
            await self._study(at, script)
            return
        mended = await self._repairer.repair(case, script, self._surveys.get(at, case).calls)
        if mended is not None and await self._study(at, mended):
            self._repaired.add(at)

    async def _try(self, plan: Plan, at: int) -> Outcome:
        """Run `plan` on a case. The agent's choices are given, but never whether to act."""
        case = self.cases[at]
        texts = {
            n for n, slot in plan.slots.items() if slot.ask and slot.ask.text and not slot.contexts
        }
        others = (recorded_slots(plan, own) for own in self._surveys.values()) if texts else ()
        slots = {name: own[name] for own in others for name in texts & own.keys()}
        slots |= recorded_slots(plan, case) | recorded_slots(plan, self._surveys.get(at, case))
        slots |= stated_slots(plan, case.request)

        async def act() -> Outcome:
            try:
                return await self._stage.run(plan, case.request, slots)
            except InputError as error:
                return Outcome(False, [], "failed", str(error))

        what = plan.model_dump(mode="json", include={"edges", "inputs", "rules", "goal"})
        return await vote(self._stage, lambda number: self._stage.trial(case, [what, number], act))

    def _learn(self) -> Procedure:
        unstudied = [
            case
            for at, case in enumerate(self.cases)
            if case.status == "success" and at not in {*self._surveys, *self._unreplayable}
        ]
        return procedure_of(Traces([*self._surveys.values(), *unstudied]), self._options)

    def _summary(self, verdicts: dict[int, Outcome]) -> dict[str, Any]:
        def how(outcome: Outcome) -> str:
            if outcome.status == "success":
                return "it reports success, and verify() does not hold"
            return f"{outcome.status.replace('_', ' ')}: {outcome.reason}"

        failing = {at: own for at, own in verdicts.items() if not own.passes}
        ids = Counter(case.id for case in self.cases)
        names = [c.id if ids[c.id] == 1 else f"{c.id} ({n})" for n, c in enumerate(self.cases, 1)]
        return {
            "trials": self._stage.trials,
            "finished": len(verdicts) == len(self.cases),
            "cases": len(self.cases),
            "passed": len(verdicts) - len(failing),
            "false_successes": sum(own.status == "success" for own in failing.values()),
            "failing": {names[at]: self._stage.redact(how(own)) for at, own in failing.items()},
            "needless": dict(self._needless.most_common()),
            "repaired": [names[at] for at in sorted(self._repaired)],
            "unreplayable": [names[at] for at in sorted(self._unreplayable)],
        }

    def _warnings(self, summary: dict[str, Any]) -> Iterator[str]:
        if not summary["finished"]:
            yield "The rehearsal stopped before it had tried this plan on every logged case."
        if len(self.cases) < FEW_CASES:
            yield f"{counted(len(self.cases), 'case')} may well leave a branch unseen; log more."
        if wrong := summary["false_successes"]:
            yield f"In rehearsal it reported success on {counted(wrong, 'case')} that it failed."


def _scripts(surveys: dict[int, Trace], replayer: Replayer) -> dict[int, list[str]]:
    return {at: [c.action for c in own.calls if replayer.writes(c)] for at, own in surveys.items()}
