"""Which of a run's writes were needed? Replay it without each in turn, and ask `verify()`.

A verdict may be flaky, so it is repeated until one side leads. Dropping a needed write is the worse
mistake, and takes the longer lead.
"""

import re
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Container,
    Iterator,
    Mapping,
    Sequence,
)
from dataclasses import replace
from functools import partial
from itertools import combinations, islice
from typing import Any

from bpop.learning.search.columns import read
from bpop.plan.commands import is_check, verb_of
from bpop.plan.evaluate import Focus, Known
from bpop.plan.terms import Until
from bpop.plan.values import decoded, identity, is_code, same
from bpop.privacy.sensitive import is_identifier, is_secret
from bpop.traces.effects import Effects
from bpop.traces.model import Call, Trace
from executors.rehearsal.stage import Outcome, Stage

LEAD, LEAD_TO_DROP = 2, 4
MAX_VOTES = 15
POLL_SLACK, LEAST_POLL_SECONDS = 3, 0.5

Script = list[Call]

_DIGIT = re.compile(r"\d")
_WORD = re.compile(r"[\w-]+")


async def vote(
    stage: Stage, attempt: Callable[[int], Awaitable[Outcome]], lead: int = LEAD
) -> Outcome:
    """A passing outcome once passes are `lead` ahead, or a failing one once failures are."""
    score = 0
    for number in range(1, MAX_VOTES + 1):
        outcome = await attempt(number)
        score += 1 if outcome.ok else -1
        stage.flaky |= abs(score) < number
        if score >= lead + stage.flaky or score <= -LEAD - stage.flaky:
            return outcome
    return outcome._replace(ok=False, reason="verify() gave no steady verdict")


class Replayer:
    def __init__(
        self, stage: Stage, effects: Effects, polls: Mapping[str, Until], routine: Container[str]
    ) -> None:
        """A `routine` write, such as a login, is also needed if a read fails without it."""
        self._routine = routine
        self.stage, self._effects, self._polls = stage, effects, polls
        self._most_polls: dict[str, int] = {}

    def writes(self, call: Call) -> bool:
        return not self._effects.only_reads(call.action) and call.action not in self._polls

    async def judged(self, case: Trace, script: Script, lead: int = LEAD) -> Outcome:
        async def act() -> Outcome:
            return Outcome(True, [call async for made in self.play(script) for call in made])

        shown = [[call.action, call.params] for call in script]
        return await vote(
            self.stage, lambda number: self.stage.trial(case, [shown, number], act), lead
        )

    async def play(self, script: Script) -> AsyncIterator[list[Call]]:
        """Make each call. An id that a call makes anew takes the logged one's place."""
        renamed: dict[Any, Any] = {}
        for at, logged in enumerate(script):
            until = self._polls.get(logged.action)
            again = until and any(_is_repeat(logged, later) for later in script[at + 1 :])
            if (
                until
                and again
                and read(until.condition, Known(), Focus(reply=logged.result)) is not True
            ):
                continue  # the poll is made once, in the place of its last call
            made = await self.stage.call(
                logged.action, _with(renamed, logged.params), self._capped(logged, until)
            )
            if made[-1].ok:
                renamed.update(_renamings(logged.result, made[-1].result))
                if until:
                    polls = max(self._most_polls.get(logged.action, 0), len(made))
                    self._most_polls[logged.action] = polls
            yield [replace(call, turn=logged.turn) for call in made]

    async def minimal(self, case: Trace, script: Script, ending: bool = False) -> Script | None:
        """`script` without its needless writes, or None if it does not pass as it is.

        A check, such as a run of the tests, stays. Before an `ending`, the last write stays if it
        changed what was then read: it may have uncovered the reason to end.
        """
        if not (whole := await self.judged(case, script)).ok:
            return None
        script = [call for call in whole.calls if call.ok]
        writes = [call for call in script if self.writes(call)]
        pairs = [pair for pair in combinations(writes, 2) if _is_repeat(*pair)]
        for suspects in (*pairs, *((write,) for write in reversed(writes))):
            rest = [call for call in script if all(call is not suspect for suspect in suspects)]
            if len(rest) != len(script) - len(suspects) or is_check(verb_of(suspects[0].action)):
                continue
            without = await self.judged(case, rest, LEAD_TO_DROP)
            uncovers = ending and len(writes) > 1 and suspects == (writes[-2],)
            blinds = suspects[0].action in self._routine and any(
                not (c.ok or self.writes(c)) for c in without.calls
            )
            if (
                without.ok
                and not blinds
                and not (uncovers and self._reads_differ(whole.calls, without.calls))
            ):
                failed = [call.action for call in without.calls if not call.ok]
                worked = {call.action for call in without.calls if call.ok}
                script = [c for c in rest if c.action not in failed or c.action in worked]
        return script

    def _capped(self, logged: Call, until: Until | None) -> Until | None:
        """Without the write that it waits for, a poll would use up all its time."""
        if not until or logged.action not in self._most_polls:
            return until
        pauses = islice(self.stage.template.patience.pauses(), self._most_polls[logged.action])
        seconds = max(POLL_SLACK * sum(pauses), LEAST_POLL_SECONDS)
        return until.model_copy(update={"seconds": min(seconds, until.seconds)})

    def _reads_differ(self, one: Sequence[Call], other: Sequence[Call]) -> bool:
        def last_looks(calls: Sequence[Call]) -> dict[Any, Any]:
            return {key_of(call): call.result for call in calls if not self.writes(call)}

        ones, others = last_looks(one), last_looks(other)
        return any(not same(ones[key], others[key]) for key in ones.keys() & others.keys())


def key_of(call: Call) -> Any:
    return call.action, identity(dict(call.params or {}))


def _is_repeat(one: Call, other: Call) -> bool:
    return bool(key_of(one) == key_of(other))


def _renamings(logged: Any, live: Any) -> dict[Any, Any]:
    """The ids in a logged result that the live one has replaced."""
    text = str(live)
    return {old: new for old, new in _aligned(logged, live, "") if str(old) not in text}


def _aligned(logged: Any, live: Any, name: str) -> Iterator[tuple[Any, Any]]:
    logged, live = decoded(logged), decoded(live)
    if isinstance(logged, dict) and isinstance(live, dict):
        for key in logged.keys() & live.keys():
            yield from _aligned(logged[key], live[key], key)
    elif isinstance(logged, list) and isinstance(live, list):
        rest = list(live)
        for element in logged[: len(live)]:  # the order may differ, so each takes the likest
            likest = max(rest, key=partial(_fields_shared, element))
            rest.remove(likest)
            yield from _aligned(element, likest, name)
    elif type(logged) is type(live) and isinstance(logged, str | int) and logged != live:
        old, new = _WORD.findall(str(logged)), _WORD.findall(str(live))
        if " " in str(logged) and len(old) == len(new):
            yield from (
                pair
                for pair in zip(old, new, strict=True)
                if _DIGIT.search(pair[0]) and len(pair[0]) > 3
            )
        elif is_code(logged) or is_identifier(name) or is_secret(name):
            yield logged, live


def _fields_shared(one: Any, other: Any) -> int:
    if not isinstance(one, dict) or not isinstance(other, dict):
        return same(one, other)
    return sum(same(one[key], other[key]) for key in one.keys() & other.keys())


def _with(renamed: Mapping[Any, Any], value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _with(renamed, part) for key, part in value.items()}
    if isinstance(value, list):
        return [_with(renamed, part) for part in value]
    if not isinstance(value, str | int) or isinstance(value, bool):
        return value
    if value in renamed or not isinstance(value, str):
        return renamed.get(value, value)
    return _WORD.sub(lambda word: str(renamed.get(word[0], word[0])), value)
