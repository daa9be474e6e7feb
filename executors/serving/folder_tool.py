"""A folder of plans as one tool, which runs the plan that its request asks for."""

from collections.abc import Mapping, Sequence
from typing import Any

from bpop.plan.model import Plan
from bpop.plan.reading import NotUnderstood, read_alone
from executors.backends.registry import Registry
from executors.serving.plan_tool import Outcome, PlanTool
from executors.serving.schema import REQUEST, check_arguments, scope_of

_NEXT = (
    "Nothing was done. If one of the plans, as described, does all that is asked and nothing else, "
    "call again with its name as `plan`. If not, use the other tools."
)


class FolderTool:
    name = "run_plan"

    def __init__(
        self, plans: Sequence[Plan], tools: Sequence[PlanTool], registry: Registry
    ) -> None:
        self._plans = {tool.name: plan for plan, tool in zip(plans, tools, strict=True)}
        self._tools = {tool.name: tool for tool in tools}
        self.description = "\n\n".join(
            [
                "Carries out a request in one call, if one of these plans does just what it asks. "
                "Unless the reply's status is success, the task is not finished.",
                *(f"{name}: {scope_of(plan, registry)}" for name, plan in self._plans.items()),
            ]
        )
        properties = {
            REQUEST: {"type": "string", "description": "The user's request, word for word."},
            "plan": {"type": "string", "enum": list(self._tools)},
            "slots": {"type": "object", "description": "Values for what a reply said it needs."},
        }
        self.schema: dict[str, Any] = {"properties": properties, "required": [REQUEST]}

    async def call(self, arguments: Mapping[str, Any]) -> Outcome:
        given = {name: value for name, value in arguments.items() if value is not None}
        check_arguments(given, self.schema)
        try:
            name = given.get("plan") or read_alone(self._plans, given[REQUEST]).plan
        except NotUnderstood as doubt:
            return {"status": "handed_back", "error": doubt.reason, "next": _NEXT, "calls": []}
        outcome = await self._tools[name].call({**given.get("slots", {}), REQUEST: given[REQUEST]})
        return {"plan": name} | outcome
