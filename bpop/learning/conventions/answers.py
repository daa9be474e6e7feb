"""Which failures were answers? Those that a successful run went on from, and did not try again."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bpop.plan import terms as t
from bpop.plan.failures import error_words, exit_code_of, is_not_found
from bpop.plan.values import loose, magnitude, parts_of, same
from bpop.privacy.redact import Redactor
from bpop.traces.effects import Effects
from bpop.traces.failure import failure_in
from bpop.traces.model import Call

MAX_WORDS = 8  # of an error, around those that say that nothing is there

_ABSENCE = re.compile(
    r"\b(not found|no such|(not|doesn t) exist|(not|n t|cannot) find|404|unknown \w+"
    r"|(?<!\w )no \w+|error no \w+|no \w+ (found|with|for|named|matching|matches))\b"
)
_PAUSE = re.compile(r"(^|[_.(])(sleep|wait|delay|pause)(_seconds)?\)?$", re.IGNORECASE)
_UNREACHED = re.compile(
    r"command not|no (route to|response|permission|access|credential|connection)"
)


def rules_for(runs: Sequence[Sequence[Call]], effects: Effects) -> dict[str, t.Rule]:
    errors, codes = defaultdict[str, list[list[str]]](list), defaultdict[str, set[int]](set)
    for calls in runs:
        for call in _gone_on_from(calls, effects):
            if code := exit_code_of(call.result):
                codes[call.action].add(code)
            elif effects.only_reads(call.action) and (words := _absence_in(call)):
                errors[call.action].append(words)
    return {
        tool: t.Rule(not_found=_common(errors[tool]), exit_codes=tuple(sorted(codes[tool])))
        for tool in sorted({*errors, *codes})
    }


def answered(calls: list[Call], rules: Mapping[str, t.Rule]) -> list[Call]:
    """`calls`, with each failure that `rules` take as an answer turned into one."""
    for at, call in enumerate(calls):
        rule = rules.get(call.action)
        if rule and not call.ok and call.answered:
            if exit_code_of(call.result) in rule.exit_codes:
                calls[at] = replace(call, ok=True)
            elif is_not_found(rule, _message(call.result)):
                calls[at] = replace(call, ok=True, result=None)
    return calls


def without_pauses(calls: list[Call]) -> list[Call]:
    """An agent that sleeps between two like calls is polling, and a poll has its own pauses."""

    def is_pause(at: int) -> bool:
        if not _PAUSE.search(calls[at].action) or not 0 < at < len(calls) - 1:
            return False
        before, after = calls[at - 1], calls[at + 1]
        timed = all(magnitude(value) is not None for value in (calls[at].params or {}).values())
        alike = before.action == after.action != calls[at].action
        return timed and alike and before.params == after.params

    return [call for at, call in enumerate(calls) if not is_pause(at)]


def _gone_on_from(calls: Sequence[Call], effects: Effects) -> Iterator[Call]:
    """The tool never worked afterwards; or it did, but a write took up what had been looked for."""
    for at, call in enumerate(calls):
        if call.ok or not call.answered:
            continue
        later = [own for own in calls[at + 1 :] if own.ok]
        again = [n for n, own in enumerate(later) if own.action == call.action]
        end = next((n for n in again if same(later[n].params, call.params)), len(later))
        writes = (own for own in later[:end] if not effects.only_reads(own.action))
        if exit_code_of(call.result):
            again = again[: end < len(later)]
        elif any(_values(call) & _values(own) for own in writes):
            again = []
        if not again:
            yield call


def _absence_in(call: Call) -> list[str]:
    """The words of its error, without its own arguments, if they say that nothing is there."""
    said = error_words(Redactor()(_message(call.result)))
    if not (found := _ABSENCE.search(" ".join(said))):
        return []
    passed = {word for value in _values(call) for word in error_words(str(value))}
    at = " ".join(said)[: found.start()].count(" ")
    near = said[max(at - MAX_WORDS // 2, 0) : at + MAX_WORDS // 2]
    plain = (w for w in near if (w.isalpha() and w not in passed) or w in found[0].split())
    words = [word for word in plain if word not in ("error", "exception")]
    return [] if _UNREACHED.search(" ".join(said)) else words


def _common(errors: list[list[str]]) -> tuple[str, ...]:
    """The words that all errors of one kind share, which leaves out whatever a case filled in."""
    kinds: dict[str, list[str]] = {}
    for words in errors:
        kind = next(
            (own for own in kinds if _says_absent(set(kinds[own]) & {*words}, kinds[own])), None
        )
        kinds[kind or " ".join(words)] = [w for w in kinds[kind] if w in words] if kind else words
    return tuple(" ".join(words) for words in kinds.values())


def _says_absent(kept: set[str], words: list[str]) -> bool:
    return bool(_ABSENCE.search(" ".join(word for word in words if word in kept)))


def _message(result: Any) -> str:
    return failure_in(result) or (
        result if isinstance(result, str) else json.dumps(result, default=str)
    )


def _values(call: Call) -> set[Any]:
    parts = (part for _, part in parts_of(dict(call.params or {})))
    return {loose(part) for part in parts if type(part) in (str, int) and part != ""}
