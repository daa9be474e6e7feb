"""Which plans may act. The evidence is a file, which outlasts a restart and can be shared."""

import json
import logging
import threading
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from bpop.errors import unknown
from bpop.files.storage import append_line, privately
from executors.history.trust import RISK, Standing
from executors.proxy.plans import Match
from executors.proxy.settings import Settings

FILE = "proxy.jsonl"
ALL = "all"

log = logging.getLogger(__name__)


class Evidence:
    def __init__(self, settings: Settings, names: Collection[str]) -> None:
        for stranger in {*settings.trust} - {*names, ALL}:
            raise unknown("plan to trust:", stranger, [*names, ALL])
        self._settings, self._path = settings, Path(settings.journals, FILE).absolute()
        self.risk = settings.risk or RISK
        self._standings: dict[tuple[str, str], Standing] = defaultdict(Standing)
        self._owed: dict[str, float] = defaultdict(float)  # by plan, audits
        self._read, self._reading = 0, threading.Lock()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        open(self._path, "ab", opener=privately).close()
        self._catch_up()

    def add(self, outcome: dict[str, Any]) -> None:
        append_line(self._path, json.dumps(outcome))
        if "shadow" in outcome:
            self._catch_up()

    def is_trusted(self, match: Match) -> bool:
        """A plan that was named and then sent back has to earn its place again."""
        self._catch_up()
        standing = self._standings[match.name, match.version]
        is_named = not {match.name, ALL}.isdisjoint(self._settings.trust)
        if is_named and not standing.demoted:
            return True
        return (is_named or self._settings.risk is not None) and standing.is_below(self.risk)

    def lets_act(self, match: Match) -> bool:
        """On a new case. After a disagreement, all go to the model until the doubt is settled."""
        if not self.is_trusted(match) or self._standings[match.name, match.version].suspicion:
            return False
        owed = self._owed[match.name] + self._settings.audit
        is_audited = owed > 1 - 1e-9
        self._owed[match.name] = owed - is_audited
        return not is_audited

    def _catch_up(self) -> None:
        with self._reading, suppress(FileNotFoundError), self._path.open("rb") as stream:
            if self._read > stream.seek(0, 2):  # it was cleared
                self._read = 0
                self._standings.clear()
            stream.seek(self._read)
            for line in (line for line in stream if line.endswith(b"\n")):
                self._read += len(line)
                with suppress(ValueError, LookupError, TypeError):  # a crash may have torn it
                    if b'"shadow"' in line:
                        self._take(json.loads(line))

    def _take(self, outcome: dict[str, Any]) -> None:
        standing = self._standings[outcome["plan"], outcome["shadow"]["version"]]
        was_demoted = standing.demoted
        standing.add(outcome["shadow"])
        if standing.demoted and not was_demoted:
            log.warning("%s started to differ, and was sent back to the shadow.", outcome["plan"])
