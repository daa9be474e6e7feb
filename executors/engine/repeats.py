"""One planned call, made until its result is final: a poll's last reply, or a list's pages."""

import asyncio
from dataclasses import replace
from typing import Any

from bpop.plan import steps
from bpop.plan.evaluate import Known, Unbound
from bpop.plan.pages import next_page
from bpop.plan.phrases import phrase
from bpop.plan.steps import PlannedCall
from bpop.plan.terms import Pages, Rule, Until
from executors.engine.caller import Caller, Halted, Invocation
from executors.engine.retries import Patience
from executors.journal.ledger import page_name
from executors.journal.writer import Recorder


class StillWaiting(Unbound):
    """A poll has used up its time. Resuming the run gives it that time again."""


class Repeater:
    def __init__(self, caller: Caller, recorder: Recorder, patience: Patience) -> None:
        self._caller, self._recorder, self._patience = caller, recorder, patience
        self._ledger = recorder.ledger

    def is_done(self, invocation: Invocation) -> bool:
        call = self._ledger.latest.get(invocation.action)
        return call is not None and call.state == "done"

    async def see_through(
        self, rule: Rule, known: Known, invocation: Invocation, call: PlannedCall
    ) -> bool:
        """Whether there is a final result, which has then been checked. Raises `Unbound`."""
        if not self.is_done(invocation) and not await self._caller.make(invocation):
            return False
        if rule.until and not await self._poll(rule.until, rule, known, invocation, call):
            return False
        if rule.pages and not await self._read_on(rule.pages, invocation):
            return False
        steps.check_result(rule, known, call, self._ledger.result(invocation.action))
        return True

    async def settle(self, rule: Rule, invocation: Invocation) -> None:
        """Go on with the call, or with the one of its pages, that a crash left open."""
        page: Invocation | None = invocation
        replies: list[Any] = []
        while page and rule.pages and self.is_done(page):
            page = self._after(page, rule.pages, invocation, replies)
        if page and self._ledger.unfinished(page.action):
            await self._caller.make(page)

    async def _poll(
        self, until: Until, rule: Rule, known: Known, invocation: Invocation, call: PlannedCall
    ) -> bool:
        loop, pauses, waited = asyncio.get_running_loop(), self._patience.pauses(), 0.0
        started = loop.time()
        while not steps.is_finished(rule, known, call, self._ledger.result(invocation.action)):
            # The pauses count in full, as a backend's clock may run faster than ours.
            if (left := until.seconds - max(waited, loop.time() - started)) <= 0:
                wanted = phrase(until.condition, holds=False)
                raise StillWaiting(f"after {until.seconds:g} s, {wanted}")
            waited += (pause := min(next(pauses), left))
            try:
                await self._caller.pause(pause)
            except Halted:
                return False
            if not await self._caller.make(invocation):
                return False
        return True

    async def _read_on(self, pages: Pages, first: Invocation) -> bool:
        replies: list[Any] = []
        page = first
        while following := self._after(page, pages, first, replies):
            if not self.is_done(page := following) and not await self._caller.make(page):
                return False
        if len(replies) > 1:
            self._recorder.record(
                "paged", action=first.action, pages=len(replies), items=list(pages.items)
            )
        return True

    def _after(
        self, page: Invocation, pages: Pages, first: Invocation, replies: list[Any]
    ) -> Invocation | None:
        """The call that follows `page`, whose reply is added to `replies`."""
        replies.append(self._ledger.latest[page.action].result)
        if replies == [None] or (params := next_page(pages, first.params, replies)) is None:
            return None
        return replace(
            first, action=page_name(first.action, len(replies) + 1), params=params, rule=None
        )
