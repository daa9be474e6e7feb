"""A command, a statement or a URL as a fixed form with values in it.

The learner takes each value for an argument of its own, so that it can be looped over, picked or
computed like any other. The plan gets the text back, with each value quoted for its place.
"""

import re
import shlex
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, unquote_plus

from bpop.plan import commands
from bpop.plan import terms as t
from bpop.plan.quoting import places_in
from bpop.privacy.randomness import random_parts
from bpop.privacy.redact import Redactor

UNNAMED = "value"  # with a number, the name of a value that its text gives none

_STAND_IN = re.compile("\ue000(\\d+)\ue001")  # for a source, while a plan's text is split
_WORD = re.compile(r"""(?:[^\s'"\\;&|<>()]+|'[^']*'|"(?:[^"\\]|\\.)*"|\\.)+""", re.DOTALL)
_EXPANDED = re.compile(r"[*?\[\]{}$~!#]")
_LITERAL = re.compile(
    rf"'(?:[^']|'')*'|(?<![\w.\"])(?:-?\d+(?:\.\d+)?|{_STAND_IN.pattern})(?![\w.\"])"
)
_COUNTING = re.compile(r"page|offset|skip|start|limit|size", re.IGNORECASE)


class Hole(NamedTuple):
    name: str
    mark: str = ""  # the quotation mark around it; in a URL, how it was encoded


class Form(NamedTuple):
    language: str
    parameter: str
    parts: tuple[str | Hole, ...]  # a URL's query is not among them, since it may come and go

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for forms that differ only in spelling, or in the flags of a check."""
        text = "".join(part if isinstance(part, str) else "\0" for part in self.parts)
        words = (text.casefold().rstrip("; \n") if self.language == "sql" else text).split()
        check = self.language == "shell" and commands.is_check(commands.shell_verb(text))
        return self.parameter, *(word for word in words if not (check and word.startswith("-")))

    def joined(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """`inputs`, which are sources, with one for the whole text in the place of its values."""
        pieces: list[Any] = []
        for part in (*self.parts, *self._query(inputs)):
            pieces += [part] if isinstance(part, str) else self._spelled(part, inputs[part.name])
        places = places_in(self.language, [p if isinstance(p, str) else None for p in pieces])
        strict = any(isinstance(part, Hole) and part.mark == "%" for part in self.parts)
        sources: list[Any] = []
        for piece in pieces:
            if not isinstance(piece, str):
                place = next(places)
                place = "url strict" if strict and place == "url" else place
                sources.append(t.applying("quoted", piece, t.Constant(value=place)))
            elif sources and isinstance(sources[-1], t.Constant):
                sources[-1] = t.Constant(value=sources[-1].value + piece)
            elif piece:
                sources.append(t.Constant(value=piece))
        whole = t.Join(parts=tuple(sources)) if sources[1:] else sources[0]
        return {n: s for n, s in inputs.items() if not self.holds(n)} | {self.parameter: whole}

    def filled(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The same of values."""
        joined = self.joined({name: t.Constant(value=value) for name, value in params.items()})
        return {name: source.value for name, source in joined.items()}

    def holds(self, name: str) -> bool:
        named = any(isinstance(part, Hole) and part.name == name for part in self.parts)
        return named or name.startswith(f"{self.parameter}?")

    def _query(self, inputs: Mapping[str, Any]) -> Iterator[str | Hole]:
        keys = [name for name in inputs if name.startswith(f"{self.parameter}?")]
        for number, name in enumerate(keys):
            yield from (f"{'&' if number else '?'}{name.partition('?')[2]}=", Hole(name))

    def _spelled(self, hole: Hole, source: Any) -> list[Any]:
        parts = source.parts if isinstance(source, t.Join) else (source,)
        fixed = "".join(str(part.value) for part in parts if isinstance(part, t.Constant))
        mark = hole.mark if self.language != "url" else ""
        if self.language == "shell" and not mark and fixed and shlex.quote(fixed) != fixed:
            mark = "'"
        own = (self._escaped(str(p.value), mark) if isinstance(p, t.Constant) else p for p in parts)
        return [mark, *own, mark]

    def _escaped(self, text: str, mark: str) -> str:
        if self.language == "url":
            return quote(text, safe="@:,")
        if mark == '"':
            return re.sub(r'([\\"$`])', r"\\\1", text)
        return text.replace("'", "''" if self.language == "sql" else "'\\''")


def split(tool: str, params: Mapping[str, Any]) -> tuple[Form, dict[str, Any]] | None:
    """The form of a call's text, and its arguments with that text's values in its place."""
    for name, text in params.items():
        language = commands.language_of(tool, name, text)
        read = {"shell": _shell, "sql": _sql, "url": _url}.get(language)
        # A secret is known by the text around it, so a text that holds one stays whole.
        if not read or not isinstance(text, str) or Redactor()(text) != text:
            continue
        if (found := read(text)) is None:
            continue
        parts, values, at = list[str | Hole](), {n: v for n, v in params.items() if n != name}, 0
        for start, end, label, mark, value in found:
            labels = (
                f"{label}_{n}" if n > 1 or label in (name, UNNAMED) else label for n in count(1)
            )
            values[label := next(own for own in labels if own not in values)] = value
            parts += [text[at:start], Hole(label, mark)]
            at = end
        rest, _, query = text[at:].partition("?") if language == "url" else (text[at:], "", "")
        for key, _, value in (pair.partition("=") for pair in query.split("&") if pair):
            counts = _COUNTING.search(key) and re.fullmatch(r"0|[1-9]\d{0,8}", value)
            values[f"{name}?{key}"] = int(value) if counts else unquote_plus(value)
        if not random_parts(" ".join(part for part in (*parts, rest) if isinstance(part, str))):
            return Form(language, name, (*parts, rest)), values
    return None


def split_sources(tool: str, inputs: t.Inputs) -> tuple[Form, t.Inputs] | None:
    """The same of a step's inputs."""
    sources: list[t.Source] = []

    def text(source: t.Source) -> Any:
        if isinstance(source, t.Constant):
            return source.value
        if isinstance(source, t.Join):
            return "".join(str(text(part)) for part in source.parts)
        quoted = isinstance(source, t.Apply) and source.function == "quoted"
        sources.append(source.of[0] if isinstance(source, t.Apply) and quoted else source)
        return f"\ue000{len(sources) - 1}\ue001"

    def source_of(value: Any) -> t.Source:
        pieces = _STAND_IN.split(value) if isinstance(value, str) else [value]
        parts = [sources[int(p)] if n % 2 else t.Constant(value=p) for n, p in enumerate(pieces)]
        parts = [part for part in parts if part != t.Constant(value="")] or parts
        return t.Join(parts=tuple(parts)) if parts[1:] else parts[0]

    found = split(tool, {name: text(source) for name, source in inputs.items()})
    if not found or any(isinstance(p, str) and _STAND_IN.search(p) for p in found[0].parts):
        return None
    form, values = found
    return form, {n: source_of(v) if form.holds(n) else inputs[n] for n, v in values.items()}


Found = list[tuple[int, int, str, str, Any]]  # each value's span, a name for it, its mark, itself


def _shell(text: str) -> Found | None:
    """The words that are neither a program, an option, nor something that the shell expands."""
    between = _WORD.sub("", text)
    if re.search(r"<<|\$\(|`", re.sub(r"'[^']*'", "", text)) or re.search(r"['\"\\]", between):
        return None
    found: Found = []
    words: list[str] = []  # of the simple command so far
    at = 0
    for word in _WORD.finditer(text):
        raw, start, gap = word[0], word.start(), text[at : word.start()]
        words, at = [] if re.search(r"[;|(\n]|(?<!>)&", gap) else words, word.end()
        option = re.match(r"--[\w-]+=", raw) if words else None
        label = (option[0] if option else words[-1] if words else "").rstrip("=")
        raw, start = raw[option.end() :] if option else raw, start + (option.end() if option else 0)
        is_verb = not words or commands.shell_verb(f"{words[0]} {raw}") == " ".join([*words, raw])
        bare = re.sub(r"""'[^']*'|\\.|"((?:[^"\\$]|\\.)*)\"""", "", raw)
        redirects = raw.isdigit() and (gap.endswith("&") or text[at : at + 1] == ">")
        if raw and not (is_verb or redirects or raw[0] == "-" or _EXPANDED.search(bare)):
            label = "message" if re.fullmatch(r"-[a-z]*m", label) else label
            label = label.lstrip("-") if re.fullmatch(r"--[\w-]+|message", label) else UNNAMED
            found.append((start, at, label, raw[0] * (raw[0] in "'\""), "".join(shlex.split(raw))))
        words.append(word[0])
    return found


def _sql(text: str) -> Found | None:
    found: Found = []
    listed = re.search(r"\(([\w\s,]+)\)\s*values\s*\(", text, re.IGNORECASE)
    for literal in _LITERAL.finditer(text):
        raw, before = literal[0], _LITERAL.sub("", text[: literal.start()])
        column = re.search(r"(\w+)\s*(?:[=<>!]+|like|(?<=limit))\s*$", before, re.IGNORECASE)
        label = column[1] if column else UNNAMED
        if listed and literal.start() >= listed.end() and not column:
            columns = listed[1].replace(",", " ").split()
            label = columns[before[listed.end() :].count(",") % len(columns)]
        plain = raw if raw[0] == "\ue000" else None
        value = raw[1:-1].replace("''", "'") if raw[0] == "'" else plain or _number(raw)
        found.append((*literal.span(), label, "'" * (raw[0] == "'"), value))
    return found if "\\" not in text else None


def _url(text: str) -> Found | None:
    start = len(re.sub(r"(?<!/)(?<!:)/.*|\?.*", "", text, count=1)) if "://" in text else 0
    path = text.partition("?")[0]
    return (
        [
            (*own.span(), UNNAMED, "%" * ("%40" in own[0]), unquote(own[0]))
            for own in re.compile(r"[^/]+").finditer(path, start)
        ]
        if "#" not in text
        else None
    )


def _number(text: str) -> int | float:
    return float(text) if "." in text else int(text)
