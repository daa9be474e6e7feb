"""The probing loop, its record on disk, and the plan that comes out of it."""

import asyncio
import hashlib
import json
import statistics
from collections import defaultdict
from collections.abc import AsyncIterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bpop.errors import InputError
from bpop.files.storage import check_format, set_aside, write_file
from bpop.files.text import parse_json, read_text
from bpop.inference.estimate import assemble
from bpop.order import PartialOrder
from bpop.plan.model import Edge, Evidence, Plan
from bpop.privacy.redact import Redactor
from executors.journal.writer import without_secrets
from executors.probing.sandbox import Sandbox
from executors.probing.search import Search, Trial

FORMAT = 1
TRIALS = "trials.jsonl"


class Prober:
    """With `blind`, the search is told only whether each trial succeeded, not which call failed.

    Once every edge is settled, `spot_checks` more orders that the plan allows must pass in a row.
    """

    def __init__(self, sandbox: Sandbox, *, blind: bool = False, spot_checks: int = 0) -> None:
        self.sandbox, self._blind, self._spot_checks = sandbox, blind, spot_checks
        self.original = sandbox.spec.plan
        self.search = Search(self.original.order(), sandbox.certain, verified=sandbox.can_verify)
        self.records: list[dict[str, Any]] = []  # each trial's trace, with its order and verdict
        self._file: Path | None = None
        self._stopping = False

    def keep_in(self, folder: Path, *, resume: bool) -> None:
        """Store trials in `folder`. Those already there are taken up, or else renamed."""
        self._file = path = folder / TRIALS
        if not resume:
            set_aside(path)
            return
        for number, line in enumerate(read_text(path).splitlines(), 1):
            record = parse_json(line, f"{path}, trial {number}")
            check_format("probe", isinstance(record, dict) and record.get("format"), FORMAT, path)
            if record.get("subject") != self._subject():
                raise InputError(f"{path}: these trials are of another plan, backend or verify()")
            self._observe(record)

    def stop(self) -> None:
        """End once the trials under way have."""
        self._stopping = True

    async def trials(self, budget: int, parallel: int = 1) -> AsyncIterator[dict[str, Any]]:
        """Run and yield trials until all is settled, or there are `budget` in all."""
        width = parallel if self.sandbox.isolated else 1
        checked = 0
        while not self._stopping:
            batch: list[list[str]] = []
            room = min(width, budget - len(self.records))
            while len(batch) < room and (order := self.search.propose(batch)):
                batch.append(order)
            if not batch and room > 0 and self.search.finished and checked < self._spot_checks:
                batch, checked = list(filter(None, [self.search.spot_check()])), checked + 1
            if not batch:
                return
            attempts = map(self.sandbox.attempt, batch, count(len(self.records)))
            for trial, report in await asyncio.gather(*attempts):
                record = {"format": FORMAT, "subject": self._subject(), **report, **trial._asdict()}
                self._observe(record)
                checked *= trial.ok
                if self._file:
                    write_file(self._file, "".join(json.dumps(r) + "\n" for r in self.records))
                yield record

    def plan(self) -> Plan:
        """The plan as the trials so far leave it. It is safe at any point."""
        original, order = self.original, self._order()
        confirmed = self.search.confirmed & (self.search.successes > 0)
        stated = {(edge.before, edge.after): edge for edge in original.edges}
        certain: dict[tuple[str, str], Evidence] = dict.fromkeys(original.pinned, "pinned")
        certain |= dict.fromkeys(self.sandbox.program.plan.data_edges, "data")
        precedence = np.array(original.precedence or order.closure, dtype=float) * order.closure
        settled = PartialOrder.from_relation(
            order.actions, self.sandbox.certain.closure | confirmed
        )
        precedence[settled.closure] = 1

        def edge(before: str, after: str) -> Edge:
            at = order.index[before], order.index[after]
            if evidence := certain.get((before, after), "probed" if confirmed[at] else None):
                return Edge(before=before, after=after, evidence=evidence)
            implied = Edge(before=before, after=after, probability=precedence[at])
            return stated.get((before, after), implied)

        return original.model_copy(
            update={
                "edges": tuple(edge(*pair) for pair in order.edges),
                "precedence": precedence.tolist(),
                "inputs": {
                    a: without_secrets(own, Redactor()) for a, own in original.inputs.items()
                },
                "independent": tuple(
                    (a, b)
                    for a, b in original.independent
                    if not order.precedes(a, b) and not order.precedes(b, a)
                ),
                "diagnostics": original.diagnostics | {"probe": self._summary(order)},
            }
        )

    def _order(self) -> PartialOrder:
        """A trial shows nothing of a step that it skipped, so such a step keeps its relations."""
        found, stated = self.search.order(), self.original.order()
        if self.original.bodies:  # a trial makes each as a whole
            found = PartialOrder.from_edges(self.original.into_bodies(found.edges), found.actions)
        passed = [record for record in self.records if record["ok"]]
        made = [{call["step"].partition("[")[0] for call in record["calls"]} for record in passed]
        idle = np.array(
            [a in self.original.rules and any(a not in own for own in made) for a in stated.actions]
        )
        if not idle.any():
            return found
        kept = stated.closure & (idle[:, None] | idle)
        pairs = np.concatenate([np.argwhere(found.cover), np.argwhere(kept)])
        return assemble(stated.actions, [(before, after) for before, after in pairs.tolist()])

    def _summary(self, after: PartialOrder) -> dict[str, Any]:
        before, seconds = self.original.order(), self.original.seconds or self._measured_seconds()

        def pairs(relation: Any) -> list[list[str]]:
            return [[before.actions[i], before.actions[j]] for i, j in np.argwhere(relation)]

        def longest(order: PartialOrder) -> dict[str, Any]:
            path = order.critical_path(seconds)
            return {"actions": path, "seconds": sum(seconds.get(action, 0) for action in path)}

        return {
            "trials": self.search.trials,
            "successes": self.search.successes,
            "finished": self.search.finished,
            "verified": self.sandbox.can_verify,
            "removed": pairs(before.closure & ~after.closure),
            "added": pairs(after.cover & ~before.closure),
            "critical_path_before": longest(before),
            "critical_path_after": longest(after),
        }

    def _measured_seconds(self) -> dict[str, float]:
        durations = defaultdict(list)
        for call in (call for record in self.records for call in record["calls"] if call["ok"]):
            durations[call["step"]].append(call["end"] - call["start"])
        return {action: statistics.median(seen) for action, seen in durations.items()}

    def _observe(self, record: dict[str, Any]) -> None:
        self.records.append(record)
        failed_call = None if self._blind else record["failed_call"]
        self.search.observe(Trial(record["order"], record["ok"], failed_call))

    def _subject(self) -> str:
        sandbox, backend = self.sandbox, self.sandbox.spec.backend
        material: list[object] = [self.original.actions, sandbox.certain.edges, sandbox.can_verify]
        material += [backend.name, backend.endpoint, backend.region]
        return hashlib.sha256(json.dumps(material).encode()).hexdigest()[:16]
