"""Where a run's events go: masked to the journal and the listener, whole to the ledger."""

import asyncio
import logging
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from bpop.plan.bindings import rewrite
from bpop.plan.evaluate import Known, Unbound, value_of
from bpop.plan.model import Plan
from bpop.plan.terms import Constant, Each, Inputs, Slot, Source
from bpop.privacy.redact import Redactor, is_secret
from executors.backends.conversion import kinds_in, plain, with_kinds
from executors.journal.file import Journal, open_journal
from executors.journal.ledger import Event, Ledger

INPUTS: TypeAdapter[Inputs] = TypeAdapter(Inputs)
_USERS_DATA = ("params", "result", "error", "elements", "element", "values")


class Unjournalled(Exception):
    """An intent did not reach the journal."""


class Recorder:
    """If the journal cannot be written, `failure` says why, and the ledger goes on alone."""

    def __init__(
        self, plan: Plan, redact: Redactor, on_event: Callable[[Event], object] | None = None
    ) -> None:
        self.ledger, self.redact, self._on_event = Ledger(), redact, on_event
        self.failure = ""
        self.unjournalled: list[str] = []  # calls that a resumed run will find in doubt
        self.has_gaps = False  # whether the past came back with secrets masked
        self._secret_inputs = list(_secret_inputs(plan))
        self._journal: Journal | None = None
        self._epoch = 0.0

    @contextmanager
    def keeping(self, folder: Path, header: dict[str, Any]) -> Iterator[None]:
        """Write to the journal in `folder`, going on from what it holds."""
        with open_journal(folder, header) as self._journal:
            for event in self._journal.past:
                kinds = event.get("kinds", {})
                self.ledger.apply(event | {k: with_kinds(event[k], kinds[k]) for k in kinds})
            self.ledger.recover()
            self.has_gaps = bool(self._journal.past)
            yield

    def start_clock(self) -> None:
        self._epoch = asyncio.get_running_loop().time() - self.ledger.seconds

    def record(self, kind: str, **details: Any) -> None:
        event = {"event": kind, "at": asyncio.get_running_loop().time() - self._epoch, **details}
        if "inputs" in event:
            event["inputs"] = INPUTS.dump_python(
                without_secrets(event["inputs"], self.redact), mode="json"
            )
        if "result" in event and self._secret_inputs:
            self._learn_secrets(event["action"], event["result"])
        masked = self._masked(event)
        if self._journal and not self._append(self._journal, masked):
            if kind == "intent":
                raise Unjournalled
            call = self.ledger.latest.get(event.get("action", ""))
            if call and call.state == "sent":
                self.unjournalled.append(call.action)
        self.ledger.apply(event)
        if self._on_event:
            try:
                self._on_event(masked)
            except Exception:  # it must not strand the calls in flight
                logging.getLogger(__name__).exception("on_event failed")

    def flush(self) -> None:
        try:
            if self._journal:
                self._journal.flush_to_disk()
        except OSError as error:
            self._fail(error)
            raise Unjournalled from None

    def _append(self, journal: Journal, event: Event) -> bool:
        try:
            if not self.failure:  # nothing may follow a line that was cut short
                journal.append(event)
        except OSError as error:
            self._fail(error)
        return not self.failure

    def _fail(self, error: OSError) -> None:
        self.failure = f"the journal cannot be written: {error.strerror or error}"

    def _masked(self, event: Event) -> Event:
        masked = dict(event)
        for key in _USERS_DATA:
            if value := event.get(key):
                masked[key] = self.redact(value)
            if value is not None and (kinds := kinds_in(value)):
                masked[key] = self.redact(plain(value))
                masked.setdefault("kinds", {})[key] = kinds
        return masked

    def _learn_secrets(self, action: str, result: Any) -> None:
        """What a secret parameter reads from a result is secret, whatever it is called there."""
        known = Known(ChainMap({action: result}, self.ledger.blackboard))
        for name, source in self._secret_inputs:
            with suppress(Unbound):
                self.redact.learn({name: value_of(source, known)})


def _secret_inputs(plan: Plan) -> Iterator[tuple[str, Source]]:
    for action, inputs in plan.inputs.items():
        for name, source in inputs.items():
            if plan.marks or is_secret(name):
                loop = plan.rule(action).for_each
                yield name, Each(over=loop.over, make=source) if loop else source


def without_secrets(inputs: Inputs, redact: Redactor) -> Inputs:
    """A hand-written plan may hold a secret as a constant or a default. It becomes a slot."""

    def hide(name: str, leaf: Source) -> Source:
        if isinstance(leaf, Slot) and leaf.default is not None:
            literal = {name: leaf.default, leaf.name: leaf.default}
            if leaf.secret or redact(literal) != literal:
                return leaf.model_copy(update={"default": None, "secret": True})
        if isinstance(leaf, Constant) and redact({name: leaf.value}) != {name: leaf.value}:
            return Slot(
                name=name, type="string" if isinstance(leaf.value, str) else "json", secret=True
            )
        return leaf

    return rewrite(inputs, hide)
