"""What BPOP adds to the conversation between a host and its servers.

Every message is passed on as it is, with three exceptions. The list of tools gains the plans and
the marks of a task. A call to one of those is answered here. Any other call is noted on its way.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Collection, Container, Sequence
from pathlib import Path
from typing import Any

from bpop.errors import InputError, unknown
from bpop.plan.model import Plan
from bpop.privacy.redact import Redactor
from bpop.traces.effects import Effects
from executors.backends.mcp.revisions import (
    DISCOVER,
    INITIALIZE,
    completed,
    envelope_of,
    is_new_welcome,
)
from executors.backends.mcp.rpc import METHOD_NOT_FOUND, Message, part
from executors.backends.registry import CallError
from executors.serving.host import PROGRESS, Host, progress_token
from executors.serving.local import Local
from executors.serving.plan_tool import PlanTool
from executors.serving.recording import Recorder
from executors.serving.relay import Relay
from executors.serving.reply import plan_reply, tool_reply
from executors.serving.schema import check_arguments, with_items

START_TASK: Message = {
    "name": "start_task",
    "description": (
        "Call this first for each new task that needs these tools, so that it is learned."
    ),
    "inputSchema": {
        "type": "object",
        "properties": {"request": {"type": "string", "description": "The task, word for word."}},
        "required": ["request"],
    },
    "annotations": {"destructiveHint": False, "openWorldHint": False},
}
FINISH_TASK: Message = {
    "name": "finish_task",
    "description": "Call this last in each task, also after finishing what a plan handed back.",
    "inputSchema": {
        "type": "object",
        "properties": {"success": {"type": "boolean", "description": "Whether all was done."}},
        "required": ["success"],
    },
    "annotations": START_TASK["annotations"],
}

log = logging.getLogger(__name__)


class Gateway:
    """The party that `host` talks to. `options` are those of `executors.run`, for the plans.

    `patience` is the seconds that one of the agent's own calls may go without a sign of life.
    """

    def __init__(
        self,
        host: Host,
        behind: Relay | Local,
        plans: Sequence[Plan],
        *,
        record: Path | None,
        idle: float,
        patience: float | None = None,
        **options: Any,
    ) -> None:
        self._host, self._behind, self._patience, self._options = host, behind, patience, options
        self._plans, self._marks = plans, [START_TASK, FINISH_TASK] if record else []
        names = Counter([*(plan.name for plan in plans), *(mark["name"] for mark in self._marks)])
        if twice := [name for name, count in names.items() if count > 1]:
            raise InputError(f"two tools would be called {twice[0]}; rename the plan")
        marks = {field: mark for plan in plans for field, mark in plan.marks.items()}
        self._redact = Redactor(behind.backend.secrets, marks)
        self.recorder = Recorder(record, None, self._redact, idle)
        self.failed: asyncio.Future[str] = asyncio.Future()  # why no server would start
        self._greeting, self._is_open = asyncio.Lock(), False
        self._passed: Collection[str] = ()  # the names of the servers' tools
        self._plan_tools: dict[str, PlanTool] = {}  # each one that was ever made, by its name
        self._offered: dict[str, tuple[Plan, PlanTool]] = {}
        self._offered_marks: dict[str, Message] = {}
        self._misfits: dict[str, str] = {}  # why a plan is not offered

    async def request(self, message: Message) -> Message:
        method = message["method"]
        if method == DISCOVER:  # a host may give up on it and go on, so nothing waits for it
            return await self._greet(message)
        async with self._greeting:
            if method == INITIALIZE:
                return await self._greet(message)
            if not self._is_open and envelope_of(message):
                await self._greet(message)
        if method == "tools/list":
            return await self._list(message)
        if method == "tools/call" and isinstance(part(message, "params").get("name"), str):
            return await self._call(message)
        return await self._behind.request(message)

    def notify(self, message: Message) -> None:
        self._behind.notify(message)

    def may_restart(self) -> bool:
        """A lost server starts again between plans, never under one."""
        if any(plan.is_running for plan in self._plan_tools.values()):
            return False
        self._outdate_hand_backs()
        return True

    async def check(self) -> None:
        """Try the set-up with no host. Raises `InputError` if it cannot serve every plan."""
        if isinstance(self._behind, Relay):
            await self._behind.backend.open()
        await self._refresh()
        if self._misfits:
            raise InputError("\n".join(self._misfits.values()))

    async def close(self) -> None:
        await asyncio.gather(*(plan.settle() for plan in self._plan_tools.values()))
        self.recorder.close()

    async def _greet(self, message: Message) -> Message:
        try:
            reply = await self._behind.greet(message)
        except CallError as failure:
            if not self.failed.done():
                self.failed.set_result(failure.message)
            raise
        if "result" not in reply or (message["method"] == DISCOVER and not is_new_welcome(reply)):
            return reply
        self._is_open = True
        if not (self._plans or self._marks):
            return reply
        capabilities: Message = {"tools": {}} | part(reply, "result", "capabilities")
        return {"result": part(reply, "result") | {"capabilities": capabilities}}

    async def _refresh(self) -> None:
        """Learn what tools there are now, and so which plans can be offered, under what names."""
        self._passed = tools = await self._behind.tools()
        hints = {name: part(own, "annotations").get("readOnlyHint") for name, own in tools.items()}
        known = {name: hint for name, hint in hints.items() if isinstance(hint, bool)}
        self.recorder.effects = Effects(known=known)
        self._offered_marks = {_free(mark["name"], tools): mark for mark in self._marks}
        earlier, self._offered, self._misfits = self._misfits, {}, {}
        for plan in self._plans:
            name = _free(str(plan.name), tools)
            try:
                self._offered[name] = plan, self._plan_tool(plan, name)
            except InputError as error:
                self._misfits[name] = str(error)
                if name not in earlier and self._host.has_spoken:
                    log.warning("%s; it is not offered while that is so", error)

    async def _list(self, message: Message) -> Message:
        if part(message, "params").get("cursor"):  # the added tools are on the first page
            return await self._behind.request(message)
        await self._refresh()
        reply = await self._behind.request(message)
        plans = [_listed(tool) for _, tool in self._offered.values()]
        marks = [mark | {"name": name} for name, mark in self._offered_marks.items()]
        if (plans or marks) and part(reply, "error").get("code") == METHOD_NOT_FOUND:
            reply = completed(message, {"result": {"tools": []}})
        if not isinstance(tools := part(reply, "result").get("tools"), list):
            return reply
        return {"result": reply["result"] | {"tools": [*plans, *tools, *marks]}}

    async def _call(self, message: Message) -> Message:
        """BPOP's own errors go back as results, which a model can read and act on."""
        name, arguments = message["params"]["name"], part(message, "params", "arguments")
        if not any(name in names for names in (self._passed, self._offered, self._offered_marks)):
            await self._refresh()
        try:
            if name in self._misfits:
                raise InputError(self._misfits[name])
            if name in self._offered_marks:
                reply = self._mark(self._offered_marks[name], arguments)
            elif name in self._offered:
                reply = await self._run(*self._offered[name], message)
            else:
                return await self._pass_through(name, arguments, message)
        except (InputError, CallError) as error:
            doubt = isinstance(error, CallError) and error.fate == "unknown"
            warning = " (the call may have taken effect)" if doubt else ""
            reply = tool_reply(self._redact(f"{error}{warning}"), is_error=True)
        return completed(message, reply)

    def _mark(self, mark: Message, arguments: Message) -> Message:
        check_arguments(arguments, mark["inputSchema"])
        if mark is START_TASK:
            self.recorder.start_task(arguments["request"])
        else:
            self.recorder.finish_task(arguments["success"])
        return tool_reply("Noted.")

    async def _run(self, plan: Plan, tool: PlanTool, message: Message) -> Message:
        async def report(done: float, total: float | None, step: str | None) -> None:
            if (token := progress_token(message)) is not None:
                params = {"progressToken": token, "progress": done, "total": total, "message": step}
                self._host.notify({"method": PROGRESS, "params": params})

        await self._behind.revive(map(plan.tool, plan.actions))
        return plan_reply(await tool.call(part(message, "params", "arguments"), report))

    async def _pass_through(self, name: str, arguments: Message, message: Message) -> Message:
        if name not in self._passed and not self._behind.takes_unlisted_tools:
            raise unknown("tool", name, [*self._offered, *self._passed, *self._offered_marks])
        replies: list[Message] = []

        async def call() -> Any:
            async with self._host.waiting(message, self._patience):
                replies.append(await self._behind.request(message))
            return self._behind.value_of(replies[0])

        if not self.recorder.effects.only_reads(name):
            self._outdate_hand_backs()
        try:
            await self.recorder.watch(self.recorder.current, "agent", name, arguments, call())
        except CallError:
            if not replies:
                raise
        return replies[0]

    def _plan_tool(self, plan: Plan, name: str) -> PlanTool:
        if name not in self._plan_tools:
            named = plan.model_copy(update={"name": name})
            backend = self._behind.backend
            self._plan_tools[name] = PlanTool(named, backend, self.recorder, **self._options)
        return self._plan_tools[name]

    def _outdate_hand_backs(self) -> None:
        for plan in self._plan_tools.values():
            plan.outdate()


def _free(name: str, taken: Container[str]) -> str:
    """A server's tool keeps its name, and BPOP's gives way."""
    while name in taken:
        name = f"bpop_{name}"
    return name


def _listed(plan: PlanTool) -> Message:
    return {
        "name": plan.name,
        "description": plan.description,
        "inputSchema": with_items(plan.schema),
        "annotations": {"readOnlyHint": plan.read_only},
    }
