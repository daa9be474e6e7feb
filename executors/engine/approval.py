"""Holding a run's writes until someone has seen them.

Every call passes here just before it is first sent, whoever chose it. A write goes on only if those
very arguments were approved. Otherwise the approver is asked about it, together with all the other
writes that can be worked out exactly by then, so that most runs ask once.
"""

import asyncio
import inspect
import shlex
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from bpop.errors import InputError
from bpop.plan import commands
from bpop.plan.coming import Coming
from bpop.plan.model import Plan
from bpop.plan.values import identity
from bpop.privacy.redact import Redactor
from bpop.traces.effects import Effects
from executors.backends.conversion import plain
from executors.backends.registry import Registry
from executors.backends.threads import in_thread

Write = dict[str, Any]  # "action", "step" and "params", as in a report's calls
Approver = Callable[[list[Write]], Any]  # its answer may be awaitable


class NoApprover(InputError):
    """A run that asked for approval is resumed with nobody to ask."""


class Unconfirmed(InputError):
    """A preview would have to call `tools`, which nobody has said only read."""

    def __init__(self, tools: list[str]) -> None:
        super().__init__(tools)
        self.tools = tools

    def __str__(self) -> str:
        flags = " ".join(f"--reads {shlex.quote(tool)}" for tool in self.tools)
        return (
            f"a preview may call {', '.join(self.tools)}, and calls only tools that are declared "
            f"to read; if these change nothing, say so with {flags}"
        )


@dataclass(frozen=True)
class Oversight:
    """What the user asked for. With no `approve`, it is a preview, and no write is made."""

    approve: Approver | None = None
    reads: Collection[str] = ()  # patterns for the tools that the user says only read

    def is_confirmed(self, tool: str, registry: Registry) -> bool:
        return registry.tools[tool].read_only or any(
            tool == pattern or fnmatchcase(tool, pattern) for pattern in self.reads
        )

    def writes_of(self, plan: Plan, registry: Registry) -> tuple[str, ...]:
        """A plan that does not name its writes is judged by its tools."""
        learned = Effects(reads=list(map(str, plan.diagnostics.get("reads") or ())))
        return plan.writes or tuple(
            action
            for action in plan.actions
            if not self.is_confirmed(tool := plan.tool(action), registry)
            and not learned.only_reads(tool)
        )

    def check_reads(self, plan: Plan, registry: Registry) -> None:
        """Of a plan with its writes named: the tools of its other steps are known only to read."""
        tools = {plan.tool(action): None for action in plan.actions if action not in plan.writes}
        if unconfirmed := [tool for tool in tools if not self.is_confirmed(tool, registry)]:
            raise Unconfirmed(unconfirmed)


class Approval:
    """`coming` gives the plan's further writes. After a refusal, `refused` names the step."""

    def __init__(
        self,
        oversight: Oversight,
        plan: Plan,
        registry: Registry,
        redact: Redactor,
        coming: Callable[[Collection[str]], list[Coming]],
    ) -> None:
        self._oversight, self._plan, self._registry = oversight, plan, registry
        self._writes = frozenset(oversight.writes_of(plan, registry))
        self._redact, self._coming = redact, coming
        self._approved = Counter[Any]()  # and not yet sent
        self._passed = Counter[Any]()
        self._asking = asyncio.Lock()
        self.refused: tuple[str, str] | None = None  # a step, and why

    def note_made(self, step: str, params: dict[str, Any]) -> None:
        self._passed[step, identity(plain(params))] += 1

    def writes_to_come(self) -> list[Write]:
        return [self._shown(call) for call in self._coming(self._writes)]

    async def allows(self, step: str, tool: str, params: dict[str, Any]) -> bool:
        if not self._is_write(step, tool, params):
            return True
        key = step, identity(plain(params))
        async with self._asking:
            if not self.refused and not self._approved[key]:
                await self._ask(Coming(step, params, {}, []), tool)
            if self.refused:
                return False
            self._approved[key] -= 1
            self._passed[key] += 1
            return True

    def _is_write(self, step: str, tool: str, params: dict[str, Any]) -> bool:
        if step in self._plan.actions and tool == self._plan.tool(step):
            return step in self._writes
        is_confirmed = self._oversight.is_confirmed(tool, self._registry)
        return not is_confirmed and not Effects().only_reads(commands.named(tool, params))

    async def _ask(self, first: Coming, tool: str) -> None:
        if not (approve := self._oversight.approve):
            self.refused = first.step, "a preview makes no write"
            return
        batch, settled = [first], self._passed + self._approved + Counter([_key(first)])
        for call in (call for call in self._coming(self._writes) if call.is_exact):
            if settled[_key(call)]:
                settled[_key(call)] -= 1
            else:
                batch.append(call)
        shown = [self._shown(first) | {"action": tool}, *map(self._shown, batch[1:])]
        try:
            answer = await in_thread(partial(approve, shown))
            answer = await answer if inspect.isawaitable(answer) else answer
        except Exception as error:
            self.refused = first.step, f"asking for approval failed: {error!r}"
            return
        if answer and not isinstance(answer, str | dict):  # "no" is true too
            self._approved.update(map(_key, batch))
        else:
            self.refused = first.step, "the write was not approved"

    def _shown(self, call: Coming) -> Write:
        write = {"action": self._plan.tool(call.step), "step": call.step}
        open_parts = {"later": call.later, "conditions": call.conditions}
        parts = {"params": plain(call.params)} | {k: v for k, v in open_parts.items() if v}
        return write | self._redact(parts)


def _key(call: Coming) -> Any:
    return call.step, identity(plain(call.params))
