"""Which reads will an agent probably want next, where no plan fits what it is doing?

A link says that one call's result gives the arguments of a read: a customer's `orders` give each
`order_id` of `get_order`. The logs show how often a read that a link offered was then made. That
is counted apart by what the user said, since an order that they named is wanted, and the others
then seldom are. A read is made ahead if it is likelier to be wanted than not, unless the user has
said a word after which it clearly is not.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any, Literal, NamedTuple

from bpop.learning.cases import Key, key_of
from bpop.plan.functions import words_in
from bpop.plan.values import Path, decoded, parts_of
from bpop.plan.wordings import KINDS, shape_of, tokens_of
from bpop.traces.model import Call, Trace

MAX_RUNS = 2_000  # learned from
MAX_SOURCES = 40  # of the latest calls, whose results are looked at
MAX_OFFERS = 10  # of one list; a longer one is a search, and its elements are no sure next step
MAX_SAID = 4_000  # of the user's latest characters, which are searched for values
LEAST_RUNS = 3  # that must show a link
SURE = 3  # standard errors
USER = ""  # in the place of a tool's name

Cue = Literal["named", "described", "another", "none"]


class Link(NamedTuple):
    source: str
    tool: str
    paths: tuple[tuple[str, Path], ...]  # by parameter; None stands for each element


class Offer(NamedTuple):
    link: Link
    cue: Cue
    params: dict[str, Any]

    @property
    def key(self) -> Key:
        return key_of(self.link.tool, self.params)


@dataclass(frozen=True)
class ReadAhead:
    likely: dict[tuple[Link, Cue], str]  # each with the user's word that rules it out, if one does

    @property
    def tools(self) -> list[str]:
        return sorted({link.tool for link, _ in self.likely})

    def reads(self, calls: Sequence[Call], said: str) -> list[Call]:
        """The reads to make after `calls`. `said` is all that the user has written."""
        links, words = _by_source(link for link, _ in self.likely), {*words_in(said).split()}
        made, found = {key_of(call.action, call.params) for call in calls}, {}
        for offer in _offers(links, calls[-MAX_SOURCES:] or [_as_result(said)], said):
            unless = self.likely.get((offer.link, offer.cue))
            if unless is not None and unless not in words and offer.key not in made:
                found[offer.key] = Call(offer.link.tool, offer.params)
        return list(found.values())


def learn_reads(traces: Sequence[Trace], only_reads: Callable[[str], bool]) -> ReadAhead:
    runs = [
        (run.request or "", [_as_result(run.request or ""), *run.calls])
        for run in traces[-MAX_RUNS:]
    ]
    support = Counter(link for _, calls in runs for link in {*_links_in(calls, only_reads)})
    links = _by_source(link for link, count in support.items() if count >= LEAST_RUNS)
    gains: dict[tuple[Link, Cue], Counter[int]] = defaultdict(
        Counter
    )  # by run: wanted less needless
    for number, (said, calls) in enumerate(runs):
        first = {key_of(c.action, c.params): at for at, c in reversed(list(enumerate(calls)))}
        seen = set()
        for at, call in enumerate(calls):
            for offer in _offers(links, [call], said):
                if first.get(offer.key, len(calls)) > at and (offer.link, offer.key) not in seen:
                    seen.add((offer.link, offer.key))
                    is_wanted = offer.key in first and (at or first[offer.key] == 1)
                    gains[offer.link, offer.cue][number] += 1 if is_wanted else -1
    words = [{*words_in(said).split()} for said, _ in runs]
    likely = {}
    for kind, own in gains.items():
        word = _ruling_out(own, words)
        left = [gain for run, gain in own.items() if word not in words[run]]
        if sum(left) > max(math.hypot(*left), LEAST_RUNS - 1):  # above 0 by a standard error
            likely[kind] = word
    return ReadAhead(likely)


def _ruling_out(gains: Counter[int], words: Sequence[set[str]]) -> str:
    """The word whose runs lose most by these reads, if they lose more than chance explains."""
    total, squares = Counter[str](), Counter[str]()
    for run, gain in gains.items():
        for word in words[run]:
            total[word] += gain
            squares[word] += gain**2
    sure = (word for word in total if total[word] < -SURE * math.sqrt(squares[word]))
    return min(sure, key=lambda word: (total[word], word), default="")


def _as_result(said: str) -> Call:
    """The addresses and ids that the user gave, by their shape, as if a call had returned them."""
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for text in (said[token.start : token.end] for token in tokens_of(said[-MAX_SAID:])):
        if KINDS["email"](text):
            values["email"][text] = None
        elif KINDS["code"](text) and not KINDS["number"](text):
            values[shape_of(text, keep_prefix=True)][text] = None
    return Call(USER, None, {shape: list(own) for shape, own in values.items()})


def _links_in(calls: Sequence[Call], only_reads: Callable[[str], bool]) -> Iterator[Link]:
    """A value that the user gave counts only for a run's first call. Later reads may have to wait
    for it, as for a customer's being identified, and then its result leads to them."""
    places: list[dict[Any, set[Path]]] = []
    for at, call in enumerate(calls):
        params = call.params or {}
        is_plain = all(isinstance(value, str | int) for value in params.values())
        if call.ok and call.params is not None and is_plain and only_reads(call.action):
            for earlier in range(
                max(at - (MAX_SOURCES if params else 1), int(at > 1 or not params)), at
            ):
                choices = (
                    [(n, path) for path in places[earlier].get(v, ())]
                    for n, v in sorted(params.items())
                )
                for paths in islice(product(*choices), MAX_OFFERS):
                    if sum(None in path for _, path in paths) <= 1:
                        yield Link(calls[earlier].action, call.action, paths)
        places.append(defaultdict(set))
        for path, part in parts_of(call.result) if call.ok else ():
            if type(part) in (str, int):
                places[-1][part].add(path)


def _by_source(links: Iterator[Link]) -> dict[str, list[Link]]:
    found = defaultdict(list)
    for link in sorted({*links}, key=repr):
        found[link.source].append(link)
    return found


def _offers(links: dict[str, list[Link]], calls: Sequence[Call], said: str) -> Iterator[Offer]:
    words = f" {words_in(said)} "

    def is_said(value: Any) -> bool:
        return (
            isinstance(value, str | int)
            and len(own := words_in(str(value)[:200])) > 2
            and f" {own} " in words
        )

    for call in (call for call in calls if call.ok):
        for link in links.get(call.action, ()):
            choices = ([(n, *own) for own in _found(call.result, path)] for n, path in link.paths)
            rows = list(islice(product(*choices), MAX_OFFERS + 1))
            cues: list[Cue] = [
                "named"
                if any(is_said(value) for _, value, _ in row)
                else "described"
                if any(is_said(field) for *_, fields in row for field in fields)
                else "none"
                for row in rows
            ]
            rest: Cue = "none" if {*cues} == {"none"} else "another"
            for row, cue in zip(rows, cues, strict=True) if len(rows) <= MAX_OFFERS else ():
                yield Offer(link, rest if cue == "none" else cue, {n: value for n, value, _ in row})


def _found(
    value: Any, path: Path, beside: Sequence[Any] = ()
) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Each value at `path`, with the other fields of its element if it is in a list."""
    inner = decoded(value)
    if not path:
        yield from [(value, beside)] if type(value) in (str, int) else ()
    elif path[0] is None and isinstance(inner, list | dict):
        for element in inner.values() if isinstance(inner, dict) else inner:
            fields = list(element.values()) if isinstance(element, dict) else []
            yield from _found(element, path[1:], fields)
    elif isinstance(inner, dict) and path[0] in inner:
        yield from _found(inner[path[0]], path[1:], beside)
