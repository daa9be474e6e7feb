"""Where do requests state a value?"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from bpop.plan.request import FORMS, stated_in
from bpop.plan.terms import Constant, Context, Join, Source
from bpop.plan.values import magnitude, mentions
from bpop.privacy.redact import MASK, Redactor, words_of
from bpop.structure.columns import Row, read
from bpop.structure.history import History

MAX_EXAMPLES = 200
MAX_CANDIDATES = 40
MAX_CONTEXTS = 6
LEAST_SHARE = 0.3  # of the requests, which the contexts must read rightly
WRONG_SHARE = 0.02
TOPIC_RUNS = 5
SHORTEST = 3  # characters; shorter values turn up inside text by chance

_LEADS = [re.compile(rf"(?<!\w)(?:[^\W\d]+[^\w\n]{{1,3}}){{{n}}}\Z") for n in (2, 1, 3)]
_LEADS.append(re.compile(r"[$€£¥]\Z"))
_END = re.compile(r"[^\w\s]| \w+")


def contexts_of(examples: Sequence[tuple[History, Any]], redact: Redactor) -> tuple[Context, ...]:
    """A few contexts that between them read the value from each run's request, or none."""
    examples = examples[:MAX_EXAMPLES]
    if not examples or any(type(value) not in (str, int, float) for _, value in examples):
        return ()
    shape = _shape([value for _, value in examples])
    proposed = Counter(
        c for example in examples for c in dict.fromkeys(_around(*example, shape, redact))
    )
    candidates = [context for context, _ in proposed.most_common(MAX_CANDIDATES)]
    readings = {c: [stated_in(h.request or "", [c]) for h, _ in examples] for c in candidates}

    def read_rightly(contexts: list[Context]) -> list[Any]:
        right: list[Any] = []
        wrong = 0
        for at, (_, value) in enumerate(examples):
            if len(texts := {text for c in contexts for text in readings[c][at]}) == 1:
                hit = _says(texts.pop(), value)
                right, wrong = right + [value] * hit, wrong + (not hit)
        return right if wrong <= WRONG_SHARE * len(examples) else []

    # One request can show where an id stands; a plain word turns up anywhere by chance.
    least = min(3, len(examples)) if shape.form in ("word", "text") else 1
    variety = min(2, len({value for _, value in examples}))
    candidates = [c for c in candidates if len(set(read_rightly([c]))) >= min(variety, least)]
    chosen: list[Context] = []
    covered = 0
    while candidates and len(chosen) < MAX_CONTEXTS:
        best = max(candidates, key=lambda context: len(read_rightly([*chosen, context])))
        if (now := len(read_rightly([*chosen, best]))) < covered + least:
            break
        chosen, covered = [*chosen, best], now
    return tuple(chosen) if covered >= LEAST_SHARE * len(examples) else ()


def _shape(values: Sequence[Any]) -> Context:
    texts = [str(value) for value in values]
    fitting = [form for form in FORMS if all(re.fullmatch(FORMS[form], text) for text in texts)]
    form: Any = "number" if not isinstance(values[0], str) else next(iter(fitting), "text")
    if len(set(texts)) < 3 or not isinstance(values[0], str):
        return Context(form="code" if form == "digits" else form)
    prefix = re.sub(r"\d.*", "", os.path.commonprefix(texts))  # noqa: RUF071 (not paths)
    lengths = set(map(len, texts))
    return Context(
        form=form,
        prefix=prefix
        if form == "code" and all(x[len(prefix) :][:1].isalnum() for x in texts)
        else "",
        length=lengths.pop() if form == "digits" and len(lengths) == 1 else None,
    )


def _around(history: History, value: Any, shape: Context, redact: Redactor) -> Iterator[Context]:
    """The contexts of each mention, those that would survive a rewording first."""
    request = redact(history.request or "")
    passed = {
        v for call in history.calls for v in (call.params or {}).values() if isinstance(v, str)
    }
    pattern = FORMS["number"] if not isinstance(value, str) else re.escape(value)
    for found in re.finditer(rf"(?<!\w){pattern}(?!\w)", request) if value != "" else ():
        if not _says(found[0], value):
            continue
        if _is_distinctive(shape):
            yield shape
        end = _END.match(request, found.end())
        before = end[0] if end and shape.form == "text" else ""
        head, skip = request[max(found.start() - 80, 0) : found.start()], 0
        if (words := head.split(" "))[-1] == "" and words[-2:-1] and words[-2] in passed:
            head, skip = " ".join([*words[:-2], ""]), 1  # as a surname follows a first name
        for lead in filter(None, (lead.search(head) for lead in _LEADS)):
            if MASK[1:] not in lead[0] and passed.isdisjoint(re.findall(r"\w+", lead[0])):
                yield Context(after=lead[0].casefold(), form=shape.form, skip=skip, before=before)


def _is_distinctive(shape: Context) -> bool:
    return shape.form == "email" or bool(shape.prefix) or (shape.length or 0) >= 4


def _says(text: str, value: Any) -> bool:
    return text == value if isinstance(value, str) else magnitude(text) == value


def templated(texts: Sequence[str], rows: Sequence[Row], sources: Sequence[Source]) -> Join | None:
    """The same text in every run, but for the values of some `sources`."""

    def inside(source: Source) -> list[str] | None:
        values = []
        for text, row in zip(texts, rows, strict=True):
            value = read(source, row.history.known, row.focus)
            if type(value) not in (str, int, float) or not str(value) or str(value) not in text:
                return None
            values.append(str(value))
        return values if len(set(values)) > 1 else None

    found = [(source, values) for source in sources if (values := inside(source))]
    templates = Counter[tuple[str | int, ...]]()
    for at, text in enumerate(texts if found else ()):
        own = {values[at]: number for number, (_, values) in reversed(list(enumerate(found)))}
        pattern = "|".join(map(re.escape, sorted(own, key=len, reverse=True)))
        pieces = re.split(rf"(?<![^\W_])({pattern})(?![^\W_])", text)
        templates[tuple(own[piece] if n % 2 else piece for n, piece in enumerate(pieces))] += 1
    for template, _ in templates.most_common(1):
        filled = (
            "".join(p if isinstance(p, str) else found[p][1][at] for p in template)
            for at in range(len(texts))
        )
        if any(template[::2]) and list(filled) == list(texts):
            parts = (
                Constant(value=p) if isinstance(p, str) else found[p][0]
                for p in template
                if p != ""
            )
            return Join(parts=tuple(parts))
    return None


def topic_of(tools: Sequence[str], histories: Sequence[History]) -> str:
    """The verb of one of `tools`, if every request has it. One without may be off the topic."""
    verbs = (word for tool in tools for word in words_of(tool).split()[:1] if len(word) > SHORTEST)
    requests = [history.request or "" for history in histories]
    shared = (verb for verb in verbs if all(mentions(request, verb) for request in requests))
    return next(shared, "").removesuffix("e") if len(requests) >= TOPIC_RUNS else ""


def lists_stated(examples: Sequence[tuple[History, list[Any]]]) -> tuple[Context, ...]:
    """The form by which every request names just its run's ids, if there is one."""
    values = [value for _, own in examples for value in own]
    if not all(isinstance(value, str) for value in values) or not _is_distinctive(
        shape := _shape(values)
    ):
        return ()
    stated = (sorted(stated_in(h.request or "", [shape])) == sorted(own) for h, own in examples)
    return (shape,) if all(stated) else ()


def embedded(examples: Sequence[tuple[History, Any]]) -> dict[History, str]:
    """The word of each run's request that its text is built around, as in "docs/R-103.md"."""
    words: dict[tuple[str, ...], dict[History, str]] = defaultdict(dict)
    for history, text in examples[:MAX_EXAMPLES]:
        for word in dict.fromkeys(re.findall(FORMS["word"], history.request or "")):
            if isinstance(text, str) and len(word) >= SHORTEST and word in text != word:
                words[tuple(text.split(word))][history] = word
    whole = min(len(examples), MAX_EXAMPLES)
    return next((own for own in words.values() if len(own) == whole > 1), {})
