"""What might mend a case that a plan fails? Its attempt, with one write more or less."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

from bpop.plan.values import identity
from bpop.traces.model import Call, Trace
from executors.rehearsal.scripts import Replayer, Script, key_of
from executors.rehearsal.survey import Surveyor

MAX_TRIED = 60  # on one case


class Repairer:
    def __init__(self, replayer: Replayer, surveyor: Surveyor, endings: Collection[str]) -> None:
        self._replayer, self._surveyor = replayer, surveyor
        self._rank = {tool: at for at, tool in enumerate(surveyor.tools)}
        self._rank |= dict.fromkeys(endings, len(self._rank))

    async def repair(self, case: Trace, attempt: Script, known: Script) -> Script | None:
        """A script that passes. `known` is what else has been done in this case.

        Several writes may each do the trick, most with a side effect of their own, so the one that
        is taken leaves things most as the others do.
        """
        writes, made = self._replayer.writes, set(map(key_of, attempt))
        missing = [
            c for c in known if writes(c) and c.action in self._rank and key_of(c) not in made
        ]
        completed = self.with_added(attempt, missing)
        if missing and (await self._replayer.judged(case, completed)).ok:
            return completed
        seen = await self._surveyor.seen(case, attempt)
        neighbours = islice(self._neighbours(attempt, seen), MAX_TRIED)
        passing = [own for own in neighbours if (await self._replayer.judged(case, own)).ok]
        if len(passing) < 2:
            return next(iter(passing), None)
        ends = [self._last_looks(await self._surveyor.seen(case, own)) for own in passing]
        usual = Counter(look for looks in ends for look in looks)
        likeness = [sum(usual[look] for look in looks) for looks in ends]
        return passing[max(reversed(range(len(passing))), key=likeness.__getitem__)]

    def with_added(self, script: Script, extra: Iterable[Call]) -> Script:
        """Each goes after the last call that the sketch has no later."""
        script = list(script)
        for call in extra:
            own = self._rank.get(call.action, 0)
            earlier = [at for at, c in enumerate(script, 1) if self._rank.get(c.action, 0) <= own]
            script.insert(max(earlier, default=0), call)
        return script

    def _neighbours(self, attempt: Script, seen: Trace) -> Iterator[Script]:
        made = set(map(key_of, attempt))
        for call in filter(self._replayer.writes, attempt):
            yield [other for other in attempt if other is not call]
        for call in self._surveyor.other_writes(seen):
            if key_of(call) not in made:
                yield self.with_added(attempt, [call])

    def _last_looks(self, trace: Trace) -> Iterable[Any]:
        reads = (call for call in trace.calls if not self._replayer.writes(call))
        return {key_of(call): (call.action, identity(call.result)) for call in reads}.values()
