"""What a log shows of its tools' ways: how they page, how they say no, and which run commands.

The learner and the replay see calls only through `Conventions.usable`. A list's pages are then one
call, a lookup that found nothing has the result null, and a command goes by what it runs.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Self

from bpop.learning.conventions import answers, paging
from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.model import Plan
from bpop.traces.effects import Effects
from bpop.traces.model import Call, Trace, Traces
from bpop.traces.selection import usable


@dataclass(frozen=True)
class Conventions:
    general: frozenset[str] = frozenset()  # the tools whose calls go by what they run
    rules: Mapping[str, t.Rule] = field(default_factory=dict)  # by a call's name, after that

    @classmethod
    def of(cls, traces: Sequence[Trace], effects: Effects, ignore: Collection[str]) -> Self:
        calls = (call for trace in traces for call in trace.calls)
        general = {c.action for c in calls if commands.named(c.action, c.params) != c.action}
        named = cls(
            frozenset(own for own in general if not any(fnmatchcase(own, p) for p in ignore))
        )
        runs = [[*map(named.renamed, trace.calls)] for trace in traces if trace.status == "success"]
        rules = answers.rules_for(runs, effects)
        for tool, pages in paging.pages_of(runs, effects).items():
            rules[tool] = rules.get(tool, t.Rule()).model_copy(update={"pages": pages})
        return replace(named, rules=rules)

    @classmethod
    def of_plans(cls, plans: Collection[Plan]) -> Self:
        """A tool is general only if every step of it says what it runs."""
        steps = [(plan, action) for plan in plans for action in plan.actions]
        plain = {plan.tool(a) for plan, a in steps if _name_of(plan, a) == plan.tool(a)}
        named = cls(frozenset(plan.tool(action) for plan, action in steps) - plain)
        rules = {
            named.tool(plan, action): rule
            for plan, action in steps
            if (rule := plan.rule(action)).pages or rule.not_found or rule.exit_codes
        }
        return replace(named, rules={tool: _ways(rule) for tool, rule in rules.items()})

    def rule(self, name: str) -> t.Rule:
        return self.rules.get(name) or t.Rule()

    def tool(self, plan: Plan, action: str) -> str:
        """The name that the calls of a step go by."""
        return _name_of(plan, action) if plan.tool(action) in self.general else plan.tool(action)

    def view(self, plan: Plan) -> Plan:
        """`plan` with those names for its tools. It can be replayed, and not run."""
        tools = {action: self.tool(plan, action) for action in plan.actions}
        return plan.model_copy(update={"tools": tools}) if self.general else plan

    def renamed(self, call: Call) -> Call:
        if call.action not in self.general:
            return call
        name = commands.named(call.action, call.params)
        return replace(call, action=name, read_only=call.read_only or None)

    def usable(
        self,
        traces: Sequence[Trace],
        ignore: Collection[str],
        require: Collection[str],
        *,
        failed_too: bool = False,
        folded: bool = True,
    ) -> Traces:
        """Like `bpop.traces.selection.usable`, with these conventions applied."""
        if self.general or self.rules:
            traces = Traces(map(self._answered, traces), getattr(traces, "notes", ()))
        runs = usable(traces, ignore=ignore, require=require, failed_too=failed_too)
        return Traces(map(self.folded, runs), runs.notes) if folded else runs

    def folded(self, trace: Trace) -> Trace:
        paged = {tool: rule.pages for tool, rule in self.rules.items() if rule.pages}
        return replace(trace, calls=paging.folded(trace.calls, paged)) if paged else trace

    def _answered(self, trace: Trace) -> Trace:
        return replace(trace, calls=answers.answered([*map(self.renamed, trace.calls)], self.rules))


def _ways(rule: t.Rule) -> t.Rule:
    return t.Rule(pages=rule.pages, not_found=rule.not_found, exit_codes=rule.exit_codes)


def _name_of(plan: Plan, action: str) -> str:
    inputs = plan.inputs.get(action, {})
    return commands.named(plan.tool(action), {n: _sketch(own) for n, own in inputs.items()})


def _sketch(source: t.Source) -> object:
    """What an argument looks like, with a number for each value that is filled in."""
    match source:
        case t.Constant():
            return source.value
        case t.Join():
            return "".join(str(_sketch(part)) for part in source.parts)
        case t.Array():
            return list(map(_sketch, source.items))
        case t.Agreed():
            return _sketch(source.of[0])
        case t.Switch():
            return _sketch(source.cases[0].then)
    return 0
