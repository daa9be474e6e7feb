"""The tools that a model is offered, and the checks that turn its call of one into a step."""

import contextlib
import re
from collections.abc import Iterable
from itertools import count
from typing import Any

from bpop.errors import InputError
from bpop.plan.bindings import Constant, Inputs, Source, describe, producers
from bpop.plan.evaluate import Known, Unbound, value_of
from bpop.privacy.redact import MASK, is_secret
from executors.planners import Situation, Step
from executors.planners.schemas import Schema, fault, object_of, plain, spelled_out, type_of
from executors.program.binding import check_parameters

GIVE_UP = "bpop_give_up"
MAX_TOOLS = 128  # OpenAI's limit on one request
MAX_NAME = 64  # letters, digits, dashes and underscores


class Toolbox:
    def __init__(self, situation: Situation, *, plan_tools_only: bool) -> None:
        self._situation = situation
        plan = situation.program.plan
        planned = map(plan.tool, (*situation.goals, *situation.pending, *plan.actions))
        others = () if plan_tools_only else situation.registry.tools
        self._aliases = _aliases(list(dict.fromkeys([*planned, *others]))[: MAX_TOOLS - 1])

    def alias(self, tool: str) -> str:
        """The name under which the model knows `tool`."""
        return self._aliases.get(tool, tool)

    def functions(self) -> list[dict[str, Any]]:
        tools = self._situation.registry.tools
        offered = [
            _function(alias, tools[name].description or name, self._parameters(name))
            for name, alias in self._aliases.items()
        ]
        return [*offered, _function(GIVE_UP, "Stop, because the goals cannot be reached.", {})]

    def step(self, called: str, arguments: Any) -> Step:
        """The step that a call stands for. Raises `InputError` with what to tell the model."""
        name = next((n for n, alias in self._aliases.items() if called in (n, alias)), None)
        if name is None:
            raise InputError(f"{called[:MAX_NAME]!r} is not one of the tools offered")
        if not isinstance(arguments, dict):
            raise InputError(f"the arguments of {called} were not a JSON object")
        situation = self._situation
        tool, ledger = situation.registry.tools[name], situation.ledger
        action, defaults = self._defaults(name)
        inputs = defaults | self._chosen(name, arguments)
        inputs.pop(tool.token or "", None)
        check_parameters(called, tool, inputs)
        try:
            self._check_ready(action, inputs)
        except Unbound as missing:
            raise InputError(f"{called} lacks an input: {missing}") from None
        beyond_the_plan = action not in situation.pending and not tool.read_only
        if beyond_the_plan and any((c.tool, c.state) == (name, "done") for c in ledger.calls):
            raise InputError(f"{called} has already been done, and may not be repeated")
        return Step(action, name, inputs)

    def _check_ready(self, action: str, inputs: Inputs) -> None:
        """Raises `Unbound` if the step cannot be taken yet."""
        pending = self._situation.pending
        if self._situation.program.decides and action in pending:
            # Its guard, loop and questions come first, and only the engine can work those out.
            if awaited := [producer for producer in producers(inputs) if producer in pending]:
                raise Unbound(f"{awaited[0]} has not run yet")
        else:
            for source in inputs.values():
                self._resolve(source)

    def _chosen(self, name: str, arguments: dict[str, Any]) -> Inputs:
        """The arguments that count. Models write null for one that they mean to leave out."""
        token, offered = self._situation.registry.tools[name].token, self._parameters(name)
        chosen: Inputs = {}
        for parameter, value in arguments.items():
            if value is None or parameter == token or is_secret(parameter) or MASK in str(value):
                continue
            if parameter not in offered:
                raise InputError(f"{self.alias(name)} has no parameter {parameter!r}")
            if why := fault(value, offered[parameter]):
                raise InputError(f"{parameter} of {self.alias(name)}: {why}")
            chosen[parameter] = Constant(value=value)
        return chosen

    def _parameters(self, name: str) -> dict[str, Schema]:
        """Each parameter's declared schema or, failing that, the type of its default."""
        tool, defaults = self._situation.registry.tools[name], self._defaults(name)[1]
        declared = plain(tool.schema).get("properties", {})
        parameters = {}
        for parameter in dict.fromkeys([*defaults, *tool.required, *(tool.accepted or declared)]):
            if parameter == tool.token or is_secret(parameter):
                continue
            schema = declared.get(parameter, {})
            if source := defaults.get(parameter):
                if not schema.keys() & {"type", "anyOf"}:
                    with contextlib.suppress(Unbound):
                        schema |= type_of(self._resolve(source))
                default = f"default: {self._situation.redact(describe(source))}"
                schema["description"] = f"{schema.get('description', '')} {default}".strip()
            parameters[parameter] = schema
        return parameters

    def _defaults(self, tool: str) -> tuple[str, Inputs]:
        """The action that a call of `tool` would stand for, and its inputs."""
        situation = self._situation
        plan, done = situation.program.plan, situation.ledger.blackboard
        if waiting := [action for action in situation.pending if plan.tool(action) == tool]:
            action = next((goal for goal in situation.goals if goal in waiting), waiting[0])
            return action, plan.inputs[action]
        names = (tool if number == 1 else f"{tool}#{number}" for number in count(1))
        unused = next(name for name in names if name not in done and name not in plan.inputs)
        return unused, situation.registry.tools[tool].inputs

    def _resolve(self, source: Source) -> Any:
        program, results = self._situation.program, self._situation.ledger.blackboard
        return value_of(
            source, Known(results, program.slots, program.request, program.skipped, now=program.now)
        )


def _aliases(names: Iterable[str]) -> dict[str, str]:
    """A distinct name that the API takes for each, as near its own as can be."""
    stems = {name: re.sub(r"[^A-Za-z0-9_-]", "_", name)[:MAX_NAME] for name in names}
    taken = {GIVE_UP, *(name for name, stem in stems.items() if name == stem)}
    aliases = {}
    for name, stem in stems.items():
        numbered = (stem if n == 1 else f"{stem[: MAX_NAME - 4]}_{n}" for n in count(1))
        aliases[name] = name if name == stem else next(a for a in numbered if a not in taken)
        taken.add(aliases[name])
    return aliases


def _function(name: str, description: str, properties: dict[str, Schema]) -> dict[str, Any]:
    parameters = spelled_out(object_of(properties))
    function = {"name": name, "description": description[:1000], "parameters": parameters}
    return {"type": "function", "function": function}
