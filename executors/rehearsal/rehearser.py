"""The rehearsal itself.

1. Learn a sketch from the logs, for its steps and bindings.
2. Strip each successful run of its needless writes, and survey what is left.
3. Learn a plan from the surveys, and run it on every logged case, the agent's failures too.
4. Where a case is new, or the plan fails it, look for writes that pass, and learn again.

Only `reset` sees a run's record. The rules read the request and the tools' results, as ever.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.inference.posterior import Posterior
from bpop.inference.settings import Settings
from bpop.learning.conventions import Conventions
from bpop.learning.logged_slots import recorded_slots
from bpop.learning.pipeline import posterior_of
from bpop.learning.search.score import RISK
from bpop.plan.model import Knowledge, Plan
from bpop.plan.reading import NotUnderstood, read_request
from bpop.traces.model import Call, Trace, Traces, counted
from bpop.traces.readers.times import time_of
from bpop.traces.selection import Selection
from executors.rehearsal.repairs import Repairer
from executors.rehearsal.scripts import Replayer, Script, key_of, vote
from executors.rehearsal.stage import Outcome, OutOfTrials, Stage
from executors.rehearsal.subjects import Draft, Subject
from executors.rehearsal.survey import Surveyor

ROUNDS = 3
FEW_CASES = 10
IDLE_CASES = 5  # in which to see whether `verify()` can fail at all


class Rehearsed(NamedTuple):
    plan: Plan
    posterior: Posterior
    selection: Selection

    def named(self, name: str) -> "Rehearsed":
        return self._replace(plan=self.plan.model_copy(update={"name": name or None}))


class Rehearser:
    def __init__(self, subject: Subject) -> None:
        """Raises `InputError` if the logs give no plan."""
        self._subject, self.cases, options = subject, subject.cases, subject.options
        self._sketch = subject.draft(subject.traces, replace(options, min_support=0), prune=False)
        self._conventions = options.conventions or Conventions()
        sketch = self._conventions.view(self._sketch.plan)
        self._polls = {sketch.tool(a): rule.until for a, rule in sketch.rules.items() if rule.until}
        endings = {sketch.tool(action) for action, rule in sketch.rules.items() if rule.ends}
        self._options = replace(options, min_support=0, rehearsed=True, endings=endings, ignore=())
        self._surveys: dict[int, Trace] = {}  # by case
        self._unreplayable: set[int] = set()
        self._needless: Counter[str] = Counter()
        self._repaired: set[int] = set()

    @property
    def tools(self) -> list[str]:
        return list(dict.fromkeys(map(self._sketch.plan.tool, self._sketch.plan.actions)))

    async def rehearse(
        self, stage: Stage, settings: Settings, unlogged: Collection[str] = ()
    ) -> Rehearsed:
        """If the trials run out, the plan rests on those made so far and on the logs.

        `unlogged` are the backend's tools that no agent called. Those that read are tried.
        """
        self._replayer, self._stage = self._replayer_on(stage), stage
        unlogged = [tool for tool in unlogged if not self._replayer.writes(Call(tool))]
        self._surveyor = Surveyor(self._replayer, self._sketch, unlogged)
        self._repairer = Repairer(self._replayer, self._surveyor, self._options.endings)
        before = stage.trials * self._subject.is_part
        with suppress(OutOfTrials):
            await self._experiment()

        draft = self._learn()
        selection, knowledge, findings = draft.procedure
        posterior = posterior_of(selection, knowledge, settings, None, findings)
        edges = {"edges": posterior.plan().edges}
        draft, verdicts = draft._replace(plan=draft.plan.model_copy(update=edges)), {}
        with suppress(OutOfTrials):
            for at in range(len(self.cases)):
                verdicts[at] = await self._try(draft, at)
        knowledge, verdicts = _without_misled(knowledge, self.cases, verdicts)
        summary = self._summary(verdicts) | {"trials": stage.trials - before}
        warnings = [*findings.get("warnings", ()), *self._warnings(summary)]
        posterior = replace(
            posterior,
            knowledge=knowledge,
            findings=findings | {"rehearsal": summary, "warnings": warnings},
            notes=(*self._subject.traces.notes, *selection.notes),
        )
        return Rehearsed(posterior.plan(), posterior, selection)

    async def check_verify(self, stage: Stage, cases: Sequence[Trace]) -> None:
        replayer = self._replayer_on(stage, cases)
        busy = [case for case in cases if any(map(replayer.writes, case.calls))]
        for case in busy[:IDLE_CASES]:
            if not (await replayer.judged(case, [])).ok:
                return
        if len(busy) >= IDLE_CASES or (busy and len(busy) == len(cases)):
            raise InputError(
                "verify() holds when nothing is done, so every write would seem needless"
            )

    def _replayer_on(self, stage: Stage, cases: Sequence[Trace] = ()) -> Replayer:
        tools = stage.backend.registry.tools
        logged = self._options.effects(cases or self.cases).known
        hints = {**logged, **{name: True for name in tools if tools[name].read_only}}
        self._options = replace(self._options, hints=hints)
        passed = ({c.action for c in case.calls} for case in self.cases if case.status == "success")
        return Replayer(
            stage, self._options.effects(self.cases), self._polls, set.intersection(*passed)
        )

    async def _experiment(self) -> None:
        for at, case in enumerate(self.cases):
            if case.status == "success" and not await self._study(at, case.calls):
                self._unreplayable.add(at)
        if not self._surveys:
            raise InputError(
                "no successful run passes verify() when it is replayed; check that reset(case) "
                "puts the sandbox in the state in which that run began"
            )
        await self._even_out_endings()
        best, fewest = dict(self._surveys), (len(self.cases) + 1, 0)
        try:
            for number in range(ROUNDS + 1):
                draft, before = self._learn(), dict(self._surveys)
                outcomes = [await self._try(draft, at) for at in range(len(self.cases))]
                failing = [outcome for outcome in outcomes if not outcome.passes]
                if (
                    failures := (sum(o.status == "success" for o in failing), len(failing))
                ) <= fewest:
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
        draft = self._subject.draft(Traces([*others, *self._unsolved(ended)]), self._options)
        trusting = {
            a: own.model_copy(update={"expect": None}) for a, own in draft.plan.rules.items()
        }
        draft = draft._replace(plan=draft.plan.model_copy(update={"rules": trusting}))
        for at, surveyed in ended.items():
            own = [call for call in surveyed.calls if writes(call)]
            tried = (await self._try(draft, at)).calls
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

    async def _try(self, draft: Draft, at: int) -> Outcome:
        """Run a plan on a case. The agent's choices are given, but never whether to act."""
        case, plan = self.cases[at], draft.plan
        asked = (slot for slot in plan.slots.values() if slot.name not in draft.stated.slots)
        texts = {slot.name for slot in asked if slot.ask and slot.ask.text}
        view = self._conventions.view(plan)
        others = (recorded_slots(view, own) for own in self._surveys.values()) if texts else ()
        slots = {name: own[name] for own in others for name in texts & own.keys()}
        slots |= recorded_slots(view, case) | recorded_slots(view, self._surveys.get(at, case))
        slots |= draft.slots_in(case.request)

        async def act() -> Outcome:
            try:
                return await self._stage.run(plan, case.request, slots, time_of(case))
            except InputError as error:
                return Outcome(False, [], "failed", str(error))

        what = plan.model_dump(mode="json", include={"edges", "inputs", "rules", "goal"})
        return await vote(self._stage, lambda number: self._stage.trial(case, [what, number], act))

    def _learn(self) -> Draft:
        """With no survey, the logs are all there is."""
        if not self._surveys:
            return self._subject.draft(self._subject.traces, self._subject.options)
        rest = {at: case for at, case in enumerate(self.cases) if at not in self._surveys}
        unstudied = [case for at, case in rest.items() if at not in self._unreplayable]
        runs = [*self._surveys.values(), *unstudied, *self._unsolved(self._unreplayable)]
        return self._subject.draft(Traces(runs), self._options)

    def _unsolved(self, cases: Collection[int]) -> list[Trace]:
        """These cases as bare requests, so that a draft can still read them."""
        return [replace(self.cases[at], calls=[], status="failed") for at in cases]

    def _summary(self, verdicts: dict[int, Outcome]) -> dict[str, Any]:
        def how(outcome: Outcome) -> str:
            if outcome.status == "success":
                return "it reports success, and verify() does not hold"
            return f"{outcome.status.replace('_', ' ')}: {outcome.reason}"

        failing = {at: own for at, own in verdicts.items() if not own.passes}
        ids = Counter(case.id for case in self.cases)
        names = [c.id if ids[c.id] == 1 else f"{c.id} ({n})" for n, c in enumerate(self.cases, 1)]
        return {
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


def _without_misled(
    plan: Knowledge, cases: Sequence[Trace], verdicts: Mapping[int, Outcome]
) -> tuple[Knowledge, dict[int, Outcome]]:
    """A wording on which the plan reported success wrongly is accepted no more."""
    kept, verdicts = [], dict(verdicts)
    for wording in plan.wordings or ():
        alone = {"": plan.model_copy(update={"wordings": (wording,)})}
        own = [at for at in verdicts if _is_read(alone, cases[at].request)]
        misled = [at for at in own if verdicts[at].status == "success" and not verdicts[at].ok]
        if len(misled) <= RISK * len(own):
            kept.append(wording)
            continue
        reason = "its wording is not accepted, since the plan went wrong on it"
        verdicts |= {at: Outcome(False, [], "handed_back", reason) for at in own}
    return plan.model_copy(update={"wordings": plan.wordings and tuple(kept)}), verdicts


def _is_read(plans: Mapping[str, Knowledge], request: str | None) -> bool:
    with suppress(NotUnderstood):
        return read_request(plans, request or "") is not None
    return False


def _scripts(surveys: dict[int, Trace], replayer: Replayer) -> dict[int, list[str]]:
    return {at: [c.action for c in own.calls if replayer.writes(c)] for at, own in surveys.items()}
