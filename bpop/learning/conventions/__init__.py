"""What a log shows of its tools' ways: how they page, how they say no, and which run commands.

The learner and the replay see calls only through `Conventions.usable`. A list's pages are then one
call, a lookup that found nothing has the result null, and a command goes by what it runs, with
its values as arguments. `real_step` and `real_call` lead back to what a tool takes.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import chain, count
from typing import Any, Self

from bpop.learning.conventions import answers, forms, paging
from bpop.learning.conventions.forms import Form
from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.model import Plan
from bpop.traces.effects import Effects
from bpop.traces.model import Call, Trace, Traces
from bpop.traces.selection import usable


@dataclass(frozen=True)
class Conventions:
    general: frozenset[str] = frozenset()  # the tools whose calls go by what they run
    forms: Mapping[str, Form] = field(default_factory=dict)  # by the name that such calls go by
    rules: Mapping[str, t.Rule] = field(default_factory=dict)  # likewise, or by an ordinary tool

    @classmethod
    def of(cls, traces: Sequence[Trace], effects: Effects, ignore: Collection[str]) -> Self:
        calls = [call for trace in traces for call in trace.calls if call.params]
        running = (c for c in calls if commands.named(c.action, c.params) != c.action)
        general = {c.action for c in running if not any(fnmatchcase(c.action, p) for p in ignore)}
        shown = ((c, forms.split(c.action, c.params or {})) for c in calls if c.action in general)
        seen = ((commands.named(c.action, c.params), own[0]) for c, own in shown if own)
        named = cls(frozenset(general), _by_name(seen))
        runs = [[*map(named.renamed, trace.calls)] for trace in traces if trace.status == "success"]
        rules = answers.rules_for(runs, effects)
        for tool, pages in paging.pages_of(runs, effects).items():
            rules[tool] = rules.get(tool, t.Rule()).model_copy(update={"pages": pages})
        return replace(named, rules=rules)

    @classmethod
    def of_plans(cls, plans: Collection[Plan]) -> Self:
        """A tool is general only if every step of it says what it runs."""
        steps = [(p.tool(a), p.inputs.get(a, {})) for p in plans for a in p.actions]
        plain = {tool for tool, inputs in steps if _name_of(tool, inputs) == tool}
        shown = (
            (tool, own, forms.split_sources(tool, own)) for tool, own in steps if tool not in plain
        )
        seen = ((_name_of(tool, inputs), found[0]) for tool, inputs, found in shown if found)
        named = cls(frozenset(tool for tool, _ in steps) - plain, _by_name(seen))
        rules = {
            view.tool(action): t.Rule(
                pages=own.pages, not_found=own.not_found, exit_codes=own.exit_codes
            )
            for view in map(named.view, plans)
            for action, own in view.rules.items()
            if own.pages or own.not_found or own.exit_codes
        }
        return replace(named, rules=rules)

    def rule(self, name: str) -> t.Rule:
        return self.rules.get(name) or t.Rule()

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
        traces = Traces(map(self._answered, traces), getattr(traces, "notes", ()))
        runs = usable(traces, ignore=ignore, require=require, failed_too=failed_too)
        return Traces(map(self.folded, runs), runs.notes) if folded else runs

    def folded(self, trace: Trace) -> Trace:
        paged = {tool: rule.pages for tool, rule in self.rules.items() if rule.pages}
        return replace(trace, calls=paging.folded(trace.calls, paged)) if paged else trace

    def renamed(self, call: Call) -> Call:
        if call.action not in self.general:
            return call
        found = forms.split(call.action, call.params or {})
        name, params = self._known_as(commands.named(call.action, call.params), found)
        return replace(
            call,
            action=name,
            params=params or call.params if name not in self.forms else params,
            read_only=call.read_only or None,
        )

    def view(self, plan: Plan) -> Plan:
        """`plan` as its calls are seen here. It can be replayed, and not run."""
        tools, inputs, rules = dict(plan.tools), dict(plan.inputs), dict(plan.rules)
        for action in (action for action in plan.actions if plan.tool(action) in self.general):
            tool, own = plan.tool(action), plan.inputs.get(action, {})
            tools[action], split = self._known_as(
                _name_of(tool, own), forms.split_sources(tool, own)
            )
            inputs[action] = own if split is None else split
            if (
                split is not None
                and (pages := plan.rule(action).pages)
                and pages.within not in split
            ):
                moved = {"parameter": f"{pages.within}?{pages.parameter}", "within": ""}
                pages = pages.model_copy(update=moved) if pages.within else pages
                rules[action] = rules[action].model_copy(update={"pages": pages})
        return plan.model_copy(update={"tools": tools, "inputs": inputs, "rules": rules})

    def real_step(self, name: str, inputs: t.Inputs, rule: t.Rule) -> tuple[t.Inputs, t.Rule]:
        if not (form := self.forms.get(name)):
            return inputs, rule
        checks = {
            part: {key: own for key, own in getattr(rule, part).items() if not form.holds(key)}
            for part in ("types", "sizes")
        }
        if (pages := rule.pages) and form.holds(pages.parameter):
            within, _, key = pages.parameter.partition("?")
            pages = pages.model_copy(update={"parameter": key, "within": within}) if key else None
        return form.joined(inputs), rule.model_copy(update={**checks, "pages": pages})

    def real_call(self, call: Call) -> Call:
        form = self.forms.get(call.action)
        params = form.filled(call.params or {}) if form else call.params
        return replace(call, action=commands.tool_of(call.action), params=params)

    def _known_as(self, name: str, found: tuple[Form, dict[str, Any]] | None) -> tuple[str, Any]:
        """The name of a call, and its values if it has a known form."""
        if found and (known := self._names.get((name, found[0].key))):
            holes = (
                p.name
                for form in (found[0], self.forms[known])
                for p in form.parts
                if isinstance(p, forms.Hole)
            )
            names = list(holes)
            same = dict(zip(names[: len(names) // 2], names[len(names) // 2 :], strict=True))
            return known, {same.get(key, key): value for key, value in found[1].items()}
        return f"{name[:-1]} 0)" if name in self.forms else name, None

    @cached_property
    def _names(self) -> dict[tuple[str, Any], str]:
        return {(commands.unnumbered(name), form.key): name for name, form in self.forms.items()}

    def _answered(self, trace: Trace) -> Trace:
        calls = [*map(self.renamed, trace.calls)] if self.general else list(trace.calls)
        calls = answers.without_pauses(answers.answered(calls, self.rules) if self.rules else calls)
        return (
            trace
            if len(calls) == len(trace.calls) and not (self.general or self.rules)
            else replace(trace, calls=calls)
        )


def _by_name(seen: Iterable[tuple[str, Form]]) -> dict[str, Form]:
    """Each form in its commonest spelling. A second form of one verb gets a number."""
    spellings: dict[Any, Counter[Form]] = defaultdict(Counter)
    for name, form in seen:
        spellings[name, form.key][form] += 1
    found: dict[str, Form] = {}
    for (name, _), own in sorted(spellings.items(), key=lambda pair: -pair[1].total()):
        names = chain([name], (f"{name[:-1]} {number})" for number in count(2)))
        if commands.verb_of(name):
            found[next(free for free in names if free not in found)] = own.most_common(1)[0][0]
    return found


def _name_of(tool: str, inputs: t.Inputs) -> str:
    return commands.named(tool, {name: _sketch(source) for name, source in inputs.items()})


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
