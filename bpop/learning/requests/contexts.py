"""Where does a value stand in its requests? With `--any-wording`, it is looked for there."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any

from bpop.plan.request import stated_in
from bpop.plan.terms import Context
from bpop.plan.wordings import split_list
from bpop.privacy.redact import Redactor

MAX_EXAMPLES = 40
MAX_CONTEXTS = 4

_FORMS = {"number": "number", "email": "email", "code": "code", "quote": "text", "line": "text"}


def contexts_of(texts: Mapping[str, str], kind: str, *, many: bool) -> tuple[Context, ...]:
    """The few places that between them find most of the values, and never another.

    `texts` holds the value by request. There is always one place, if only a poor one.
    """
    examples = dict(islice(texts.items(), MAX_EXAMPLES))
    wanted = {request: split_list(text) if many else [text] for request, text in examples.items()}
    proposed = Counter(c for request, own in wanted.items() for c in _around(request, own[0], kind))
    finds = {}
    # A word that only one request has before the value may be personal.
    for context in (
        c for c, n in proposed.most_common(MAX_EXAMPLES) if n > 1 or len(examples) == 1
    ):
        found = {request: stated_in(request, [context]) for request in examples}
        if all(own == wanted[request] for request, own in found.items() if own):
            finds[context] = {request for request, own in found.items() if own}
    chosen, covered = list[Context](), set[str]()
    while finds and len(chosen) < MAX_CONTEXTS:
        best = max(finds, key=lambda context: len(finds[context] - covered))
        if not finds[best] - covered:
            break
        chosen.append(best)
        covered |= finds.pop(best)
    return tuple(chosen) or (Context(after=f"{kind}: ", form="text"),)


def _around(request: str, value: str, kind: str) -> list[Context]:
    """From the narrowest."""
    before, _, after = request.partition(value)
    lead = re.search(r"[^\W\d]+[ :=#]+['\"]?$", before)
    form: Any = _FORMS.get(kind, "text" if " " in value else "word")
    found = []
    if lead and Redactor()(request).count(lead[0]) == request.count(lead[0]):
        end = re.match(r"[^\w\s]| \w+", after) if form == "text" and kind != "line" else None
        found.append(Context(after=lead[0].lower(), form=form, before=end[0] if end else ""))
    if form in ("code", "email", "number"):
        prefix = re.match(r"#?[A-Za-z]*[-_]?", value) if form == "code" else None
        found += [Context(form=form, prefix=prefix[0] if prefix else ""), Context(form=form)]
    return list(dict.fromkeys(found))
