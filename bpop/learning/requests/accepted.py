"""The wordings that a plan may act on: those whose every value and condition it accounts for."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from bpop.learning.cases import Case
from bpop.learning.requests.holes import Stated, Value
from bpop.learning.requests.templates import Template
from bpop.learning.search.score import MANY, RISK
from bpop.plan import terms as t
from bpop.plan.wordings import FUNCTION_WORDS, Gap, pattern_of, shape_of, special_words, tokens_of
from bpop.privacy.redact import Redactor
from bpop.privacy.sensitive import is_full_name, looks_random, personal_kind

MAX_WORDINGS = 200
SHORT = 30  # words; a longer request that no other resembles tells somebody's own story
FEW = 3  # distinct names that show one to have no effect; an amount or a date takes `MANY`

_CONDITIONAL = {"if", "unless", "otherwise", "whether"}
_SENTENCE = re.compile(r"(?<=[.?!])\s+")


@dataclass(frozen=True)
class Account:
    """What a finished plan does with its requests."""

    passed_on: Collection[str]  # the values that reach a call, or are compared with a result
    tested: Collection[str]  # those that are only told apart from their other logged values
    stated: Collection[str]  # the plan's constant texts, as words
    branches: bool  # whether it has any condition
    reads_words: bool
    untested: Collection[Case]  # whose writes the log gave the plan no chance to repeat
    idle: Collection[Case]  # in which there was nothing to write
    wrong: Collection[Case]  # on which it differs from the agent
    repeats_failure: Collection[Case]  # on which it would write just what a failed run did
    slips: Collection[Case] = ()  # in which the agent also made a rare write that no rule explains
    looked_up: Collection[str] = ()  # the values that a read takes, or that a result must bear out


def accepted(
    stated: Stated, account: Account, redact: Redactor
) -> tuple[tuple[t.Wording, ...], list[str]]:
    """The wordings, and why each of the others is left out."""
    sound = [case for own in stated.templates for case in own.cases if case.solved]
    shown = {case.request for case in sound if case not in account.wrong}
    used = {*account.passed_on, *account.tested}
    holes = {name: _hole(name, value, shown, account) for name, value in stated.values.items()}
    wordings, reasons = [], []
    for template in stated.templates[:MAX_WORDINGS]:
        if stated.free_form and (len(template.cases) == 1 and len(template.keys) > SHORT):
            continue
        own = {
            at: name
            for name, v in stated.values.items()
            for place, at in v.places
            if place is template
        }
        if reason := _objection(
            template, stated, {name: holes[name] for name in own.values()}, account
        ):
            reasons += [reason] * any(case.solved for case in template.cases)
        else:
            wording = _wording(template, own, holes, used)
            literal = " ".join(key for key in pattern_of(wording.text) if isinstance(key, str))
            is_private = personal_kind("", literal) or looks_random("", wording.text)
            if redact(wording.text) == wording.text and not is_private:
                wordings.append(wording)
    mixed = [] if account.reads_words else list(_recombined(wordings))
    distinct: dict[Any, t.Wording] = {}
    for wording in (*wordings, *mixed):
        distinct.setdefault(pattern_of(wording.text), wording)
    return tuple(distinct.values()), reasons


def _objection(
    template: Template, stated: Stated, holes: Mapping[str, t.Hole | None], account: Account
) -> str:
    solved = [case for case in template.cases if case.solved]
    wrong = sum(case in account.wrong for case in solved)
    failing = sum(case in account.repeats_failure and not case.solved for case in template.cases)
    slips = sum(case in account.slips for case in solved)  # which this wording may be the cause of
    if wrong > RISK * len(solved) or failing > len(solved) or 2 * slips >= len(solved) > 0:
        return "the plan differs from the agent on its runs"
    if all(case in account.idle for case in solved) and not _is_familiar(template, stated, account):
        return "none of its runs succeeded and wrote something"
    if (busy := {*solved} - {*account.idle}) and busy <= {*account.untested}:
        return "its runs lack the reads that the plan's rules need"
    if unexplained := [name for name, hole in holes.items() if hole is None]:
        return f"the plan makes no use of <{unexplained[0]}>, so the logs may lack a branch"
    for value in (own for own in stated.fixed if any(place is template for place, _ in own.places)):
        shown = sum(case.solved for place, _ in value.places for case in place.cases)
        if value.parameter and shown < FEW and not value.distinct <= {*account.stated}:
            return (
                f"the agent passed some of its words for {value.parameter}, and the plan does not"
            )
    quotes = [name for name in holes if stated.values[name].kind == "quote"]
    sent = (
        n in account.passed_on or stated.values[n].distinct <= {*account.stated} for n in quotes
    )
    if 0 < sum(sent) < len(quotes):
        return "the plan sends only some of the quoted texts, so the logs lack a branch"
    if _CONDITIONAL & template.words and not account.branches:
        return "it states a condition, and the logs show no rule for one"
    others = {word for other in stated.templates if other is not template for word in other.words}
    text, items = next(iter(template.requests.items()))
    names = (
        i
        for i in items[1:]
        if not i.kind and text[i.start : i.end].istitle() and i.key not in others
    )
    inner = (i for i in names if text[: i.start].rstrip()[-1:].isalnum() and len(i.key) > 2)
    return "it may hold a person's name" if len(template.cases) == 1 and any(inner) else ""


def _is_familiar(template: Template, stated: Stated, account: Account) -> bool:
    """One case with nothing to do does not show what a new word asks for."""
    solved = [[case for case in own.cases if case.solved] for own in stated.templates]
    busy = (
        own
        for own, cases in zip(stated.templates, solved, strict=True)
        if {*cases} - {*account.idle}
    )
    known = FUNCTION_WORDS.union(*(own.words for own in busy))
    count = sum(case.solved for case in template.cases)
    return count > 1 or (count == 1 and template.words <= known)


def _hole(
    name: str, value: Value, shown: Collection[str | None], account: Account
) -> t.Hole | None:
    """None for a value that the plan does not account for."""
    kind: Any = value.kind
    many = value.many
    texts = [
        p for request, text in value.texts.items() if request in shown for p in value.parts(text)
    ]
    distinct = list({text.casefold(): " ".join(text.split()) for text in texts}.values())
    if not texts:
        return None
    names = len(distinct) == len(texts) > 1 and all(map(is_full_name, distinct))
    particular = value.is_particular or names
    if len(value.distinct) == 1 and value.distinct <= {*account.stated} and kind == "words":
        return t.Hole(kind=kind, among=tuple(distinct))  # the plan holds it as a constant
    if name not in account.passed_on and value.family != "secret":
        enough = FEW if particular else MANY
        varied = len(distinct) >= enough and name not in account.tested
        if not varied or (kind == "words" and not particular and 2 * len(distinct) < len(texts)):
            closed = kind in ("words", "line") or len(value.distinct) == 1 or name in account.tested
            return t.Hole(kind=kind, among=tuple(distinct)) if closed and not particular else None
    if value.family == "secret":
        return t.Hole(kind="line", words=1)
    # Nothing but the wording stands between a card that is "lost" and one that is "found".
    unchecked = kind == "words" and not (particular or many or name in account.looked_up)
    if unchecked and len(texts) >= max(MANY, FEW * len(distinct)):
        return t.Hole(kind=kind, among=tuple(distinct))
    texts = (
        [p for text in value.texts.values() for p in value.parts(text)] if kind != "code" else texts
    )
    lengths = {len(tokens_of(text)) for text in texts}
    style: Any = next(
        (s for s in ("lower", "upper", "title") if all(getattr(x, s)() == x for x in texts)), ""
    )
    return t.Hole(
        kind=kind,
        many=many,
        shapes=_shapes(texts) if kind == "code" else (),
        words={"words": max(lengths) + (max(lengths) - min(lengths)), "line": 4 * max(lengths)}.get(
            kind, 1
        ),
        allows=tuple(sorted({w for text in texts for w in special_words(text)}))
        if kind == "words"
        else (),
        case=style
        if kind in ("words", "code", "email") and any(map(str.isalpha, "".join(texts)))
        else "",
    )


def _shapes(codes: Sequence[str]) -> tuple[str, ...]:
    """With their prefixes if one or two recur; none if even the shapes keep changing.

    One prefix says what kind of thing a code names. Several are only parts of names.
    """
    codes = list(dict.fromkeys(codes))
    for keep_prefix in (True, False):
        shapes = Counter(shape_of(code, keep_prefix=keep_prefix) for code in codes)
        if len({shape.partition("*")[0] for shape in shapes}) >= FEW and keep_prefix:
            continue
        if 3 * len(shapes) <= len(codes) or (len(shapes) == 1 and not keep_prefix):
            return tuple(shape for shape, _ in shapes.most_common())
    return ()


def _wording(
    template: Template,
    names: Mapping[int, str],
    holes: Mapping[str, t.Hole | None],
    used: Collection[str],
) -> t.Wording:
    text, items = next(iter(template.requests.items()))
    parts, own, at = [], {}, 0
    for place, name in sorted(names.items()):
        hole = holes[name]
        if hole and (name in used or len(hole.among) != 1):
            parts += [_escaped(text[at : items[place].start]), f"{{{name}}}"]
            own[name], at = hole, items[place].end
        elif hole:
            parts += [_escaped(text[at : items[place].start]), _escaped(hole.among[0])]
            at = items[place].end
    return t.Wording(text="".join([*parts, _escaped(text[at:])]).strip(), holes=own)


def _escaped(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _recombined(wordings: Sequence[t.Wording]) -> Iterator[t.Wording]:
    """Sentences that stand at the same place and state the same values may stand for each other."""
    alike: dict[Any, list[t.Wording]] = defaultdict(list)
    for wording in wordings:
        sentences = _SENTENCE.split(wording.text)
        gaps = tuple(
            frozenset(key for key in pattern_of(own) if isinstance(key, Gap)) for own in sentences
        )
        if all(gaps):
            alike[gaps].append(wording)
    for own in alike.values():
        choices = (
            dict.fromkeys(column)
            for column in zip(*(_SENTENCE.split(w.text) for w in own), strict=True)
        )
        for chosen in islice(product(*choices), MAX_WORDINGS // 4):
            yield t.Wording(text=" ".join(chosen), holes=own[0].holes)
