"""Data that flows through text: an id pasted into a longer string, or read out of a sentence."""

import os
from collections import defaultdict
from collections.abc import Sequence

from bpop.dataflow.origins import CONSISTENT, Sample, field_of, is_telling
from bpop.plan.bindings import Constant, Excerpt, Join, Output, Source, Steps, word_after

SHORTEST = 4  # characters; shorter strings turn up inside others by chance
LEAD = 20  # characters kept of the words before an excerpt


def joined(samples: Sequence[Sample], consumer: str, name: str) -> Join | None:
    """The same text around an earlier value in every run, or just a number as text."""
    templates: dict[tuple[str, Steps, str, str], list[object]] = defaultdict(list)
    for sample in samples:
        for action, path, value in sample.scope.offered(str | int, consumer):
            head, found, tail = sample.value.partition(str(value))
            if len(found) >= SHORTEST or found == sample.value:
                templates[action, path, head, tail].append(value)
    for (action, path, head, tail), values in templates.items():
        names = (field_of(path),) if head or tail else (field_of(path), name)
        if len(values) >= CONSISTENT * len(samples) and is_telling(values, *names):
            parts: list[Source] = [
                Constant(value=head),
                Output(action=action, path=path),
                Constant(value=tail),
            ]
            return Join(parts=tuple(part for part in parts if part != Constant(value="")))
    return None


def excerpted(samples: Sequence[Sample], consumer: str, name: str) -> Excerpt | None:
    """A word that follows the same words in an earlier text, as in "Created ticket 8f3a09c1"."""
    if not is_telling([sample.value for sample in samples], name):
        return None
    found: dict[tuple[str, Steps], list[tuple[str, str]]] = defaultdict(list)
    for sample in samples:
        for action, path, text in sample.scope.offered(str, consumer):
            if (
                len(sample.value) >= SHORTEST
                and sample.value in text
                and not sample.scope.echoes(sample.value, action)
            ):
                found[action, path].append((text, sample.value))
    for (action, path), pairs in found.items():
        leads = [text[: text.index(word)][::-1][:LEAD] for text, word in pairs]
        lead = os.path.commonprefix(leads)[::-1]  # noqa: RUF071 (these are not paths)
        if sum(word_after(lead, text) == word for text, word in pairs) >= CONSISTENT * len(samples):
            return Excerpt(of=Output(action=action, path=path), after=lead)
    return None
