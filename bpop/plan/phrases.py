"""Sources, conditions and rules in words."""

import json
from typing import Any

from bpop.plan import terms as t

ALWAYS = t.Equal(left=t.Constant(value=True), right=t.Constant(value=True))
TODAY = t.Apply(function="day", of=(t.Now(),))


def describe(source: t.Source) -> str:
    """`source` in a few words."""
    match source:
        case t.Constant():
            return _literal(source.value)
        case t.Slot():
            return f"<{source.name}>"
        case t.Request():
            return "the request"
        case t.Output():
            return _dotted(source.action, source.path)
        case t.Item():
            return _dotted("item", source.path)
        case t.Paired():
            return _dotted(f"{source.action}[item]", source.path)
        case t.Reply():
            return _dotted("the result", source.path)
        case t.Each():
            return f"[{describe(source.make)} for each of {_among(source.over, source.where)}]"
        case t.Pick():
            rank = f" with the least {describe(source.least)}" if source.least else ""
            rank += f" with the most {describe(source.most)}" if source.most else ""
            one = f"(the one of {_among(source.over, source.where)}{rank})"
            return _part_of(one, source.make)
        case t.Gather():
            return _dotted(describe(source.of), ["*" if s is None else s for s in source.path])
        case t.Switch():
            cases = (
                f"else {describe(case.then)}"
                if case.when == ALWAYS
                else f"{describe(case.then)} if {phrase(case.when)}"
                for case in source.cases
            )
            return f"({'; '.join(cases)})"
        case t.Omit():
            return "left out"
        case t.Record():
            return "{" + ", ".join(f"{k}: {describe(v)}" for k, v in source.fields.items()) + "}"
        case t.Array():
            return "[" + ", ".join(map(describe, source.items)) + "]"
        case t.Json():
            return f"json({describe(source.of)})"
        case t.Join():
            return f"text({', '.join(map(describe, source.parts))})"
        case t.Excerpt():
            return f"the word after {source.after!r} in {describe(source.of)}"
        case t.Now():
            return "now"
        case t.Apply():
            return _call(source)
        case t.First():
            return f"({', or else '.join(map(describe, source.of))})"
        case t.Agreed():
            first, *rivals = map(describe, source.of)
            return f"{first} [must agree with: {'; '.join(rivals)}]" if rivals else first


def phrase(condition: t.Condition, *, holds: bool = True) -> str:
    """`condition` as a clause or, with `holds` false, its opposite."""
    verb = "is" if holds else "is not"
    match condition:
        case t.Equal():
            return f"{describe(condition.left)} {verb} {describe(condition.right)}"
        case t.Less(left=t.Constant()):
            sign = ">" if holds else "≤"
            return f"{describe(condition.right)} {sign} {describe(condition.left)}"
        case t.Less():
            return f"{describe(condition.left)} {'<' if holds else '≥'} {describe(condition.right)}"
        case t.Among():
            values = " or ".join(map(_literal, condition.values))
            return f"{describe(condition.of)} {verb} {values}"
        case t.Contains():
            verb = "contains" if holds else "lacks"
            return f"{describe(condition.whole)} {verb} {describe(condition.part)}"
        case t.Empty(of=t.Each() as each):
            return f"there is {'no' if holds else 'an'} item of {_among(each.over, each.where)}"
        case t.Empty():
            return f"{describe(condition.of)} {verb} empty"
        case t.Ran():
            return f"{condition.action} {'ran' if holds else 'did not run'}"
        case t.Given():
            return f"{describe(condition.of)} {verb} given"
        case t.Not():
            return phrase(condition.of, holds=not holds)
        case t.Or() if (
            holds and len(condition.of) > 2 and all(isinstance(p, t.Ran) for p in condition.of)
        ):
            return f"one of these ran: {', '.join(t.steps_read(condition))}"
        case t.And() | t.Or():
            joint = " and " if isinstance(condition, t.And) == holds else " or "
            return joint.join(_bracketed(part, holds) for part in condition.of)
        case t.Agree():
            first, *rivals = (phrase(part, holds=holds) for part in condition.of)
            return f"{first} [must agree with: {'; '.join(rivals)}]" if rivals else first
        case t.Exists():
            return f"{describe(condition.of)} {'exists' if holds else 'does not exist'}"
        case t.Test(function="same_text", of=(left, right)):
            return f"{describe(left)} {verb} {describe(right)} in any letter case"
        case t.Test(function="before", of=(left, right)):
            return f"{describe(left)} {verb} before {describe(right)}"
        case t.Test(function="is_whole", of=(reply,)):
            return f"{describe(reply)} shows {'no' if holds else 'a'} further page"
        case t.Test():
            return _call(condition) if holds else f"not {_call(condition)}"


def rule_phrases(rule: t.Rule) -> list[str]:
    """A clause for each part of `rule`."""
    clauses = [f"when {phrase(rule.when)}"] if rule.when else []
    if rule.requires:
        clauses.append(f"requires that {phrase(rule.requires)}")
    if loop := rule.for_each:
        manner = f", one element at a time (body {loop.body})" if loop.body else ""
        clauses.append(f"for each of {_among(loop.over, loop.where)}{manner}")
    if pages := rule.pages:
        by = pages.by if isinstance(pages.by, str) else describe(pages.by)
        clauses.append(f"reads every page, passing {by} as {pages.parameter}")
    if rule.not_found:
        clauses.append(
            f"gives null at an error that says {' or '.join(map(_literal, rule.not_found))}"
        )
    if rule.exit_codes:
        clauses.append(f"goes on at exit code {' or '.join(map(str, rule.exit_codes))}")
    if until := rule.until:
        clauses.append(f"until {phrase(until.condition)}, for up to {until.seconds:g} s")
    if rule.expect:
        clauses.append(f"expects that {phrase(rule.expect)}")
    return clauses + ["ends the run"] * rule.ends


def slot_phrase(slot: t.Slot) -> str:
    """Where a slot's value comes from if none is given; empty if from nowhere."""
    ways = []
    if slot.contexts:
        places = (
            f"after {c.after + '… ' * c.skip!r}" if c.after else "by its form"
            for c in slot.contexts
        )
        topic = f" if it says {word!r}" if (word := slot.contexts[0].topic) else ""
        ways.append(f"read from the request{topic}, {' or '.join(dict.fromkeys(places))}")
    if slot.default is not None and not slot.secret:
        ways.append(_literal(slot.default))
    elif slot.ask:
        ways.append(f"asked: {_answer(slot.ask)}")
    return ", or else ".join(ways)


def _answer(choice: t.Choice) -> str:
    if choice.fields:
        fields = ", ".join(f"{name}: {_answer(own)}" for name, own in choice.fields.items())
        return f"{'a list of ' * choice.many}{{{fields}}}"
    if choice.among:
        return f"{'some' if choice.many else 'one'} of {describe(choice.among)}"
    return "a list" if choice.many else "text" if choice.text else "a value"


def _call(term: t.Apply | t.Test) -> str:
    """A phrase's reading is shown without the time and the conventions that it rests on."""
    if term == TODAY:
        return "today"
    if term.function == "list":
        return describe(term.of[0])
    read = term.function in ("date", "first_day", "last_day", "time", "quoted")
    return f"{term.function}({', '.join(map(describe, term.of[: 1 if read else None]))})"


def _among(over: t.Source, where: t.Condition | None) -> str:
    return describe(over) + (f" where {phrase(where)}" if where else "")


def _part_of(element: str, part: t.Source) -> str:
    if isinstance(part, t.Item):
        return _dotted(element, part.path)
    if isinstance(part, t.Paired):
        return _dotted(f"{part.action}[{element}]", part.path)
    return f"{describe(part)} of {element}"


def _bracketed(condition: t.Condition, holds: bool) -> str:
    clause = phrase(condition, holds=holds)
    return f"({clause})" if isinstance(condition, t.And | t.Or) else clause


def _dotted(head: str, path: Any) -> str:
    return ".".join(map(str, (head, *path)))


def _literal(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
