"""Which tools only read. Anything unknown writes."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import lru_cache

from bpop.plan import commands
from bpop.privacy.redact import words_of

_READING = re.compile(
    r"get|list|read|describe|find|search|query|lookup|look|check|show|view|inspect|count|is|has|can"
    r"|status|peek|poll|retrieve|browse|calculate|estimate|preview|diff|grep|glob|ls|cat|head|stat"
    r"|fetch|measure|ping"
)
_WRITING = re.compile(
    r"create|update|delete|remove|set|add|put|post|send|write|edit|cancel|pay|make|apply|mark|save"
    r"|reset|start|stop|toggle|enable|disable|grant|revoke|move|clear|change|modify|submit|close"
    r"|insert|patch"
)
_READING_LAST = {"get", "status", "diff", "describe", "search", "lookup"}
_ALSO = {"and", "or", "then"}  # get_or_create, find_and_replace
_PHRASAL = {("check", "in"), ("check", "out"), ("check", "off")}
_MEASURES = {"test", "status", "check", "diagnostics"}  # run_speed_test, git_status


@dataclass(frozen=True)
class Effects:
    """`reads` and `writes` are shell patterns; `known` is what a backend or a log says."""

    reads: Collection[str] = ()
    writes: Collection[str] = ()
    known: Mapping[str, bool] = field(default_factory=dict)

    def only_reads(self, tool: str) -> bool:
        """
        >>> tools = ("ec2:DescribeVpcs", "git_status", "get_or_create_user", "set_status")
        >>> [Effects().only_reads(tool) for tool in tools]
        [True, True, False, False]
        >>> [Effects().only_reads(tool) for tool in ("users_list", "orders_advance_status")]
        [True, False]
        """
        stated = self._stated(tool)
        if stated is None and (verb := commands.verb_of(tool)):
            general = commands.tool_of(tool)  # that it may write says nothing of this call
            stated = self.known.get(general) or replace(self, known={})._stated(general)
            return commands.only_reads(verb) if stated is None else stated
        return _sounds_like_reading(tool) if stated is None else stated

    def is_guess(self, tool: str) -> bool:
        return self._stated(tool) is None

    def is_doubtful(self, tool: str) -> bool:
        """Whether it is taken to write only because nothing says that it does not."""
        return self.is_guess(tool) and not (sounds_like_writing(tool) or self.only_reads(tool))

    def _stated(self, tool: str) -> bool | None:
        if tool in self.known:
            return self.known[tool]
        for patterns, verdict in ((self.writes, False), (self.reads, True)):
            if any(tool == pattern or fnmatchcase(tool, pattern) for pattern in patterns):
                return verdict
        return None


def sounds_like_writing(tool: str) -> bool:
    return any(map(_WRITING.fullmatch, words_of(tool).split()))


@lru_cache(maxsize=4096)
def _sounds_like_reading(tool: str) -> bool:
    words = words_of(re.split(r"__|[:./]", tool)[-1]).split()
    if not words or _ALSO & {*words} or tuple(words[:2]) in _PHRASAL:
        return False
    if _READING.fullmatch(words[0]):
        return True
    if any(map(_WRITING.fullmatch, words)):
        return False
    words = words[: words.index("by")] if "by" in words else words  # users_lookup_by_email
    plurals = (re.fullmatch(r".{2,}[^siu]s", word) for word in words[:-1])
    if words[1:] and all(plurals):  # which are no verbs: users_list, files_info
        return words[-1] in {*_READING_LAST, "list", "info", "history"}
    # Past the first word, most verbs could be nouns: archive_list, increment_count.
    return (len(words) == 2 and words[1] in _READING_LAST) or (
        len(words) > 1 and words[0] == "run" and words[-1] in _MEASURES
    )
