"""The proxy's plans: which one a conversation asks for, and how far that one has got in it."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.files.storage import PathLike
from bpop.plan import folder
from bpop.plan.evaluate import Unbound
from bpop.plan.model import Plan
from bpop.plan.progress import Course, Progress
from bpop.plan.reading import NotUnderstood, check_values, read_request
from bpop.plan.values import same
from executors.proxy.conversation import PLAN, Conversation, Turn

log = logging.getLogger(__name__)


class Match(NamedTuple):
    name: str
    version: str  # a digest; evidence on one version says nothing of another
    course: Course
    slots: dict[str, Any]
    request: str

    def progress(self, turns: Iterable[Turn], began: int) -> Progress:
        """After `turns`, whose calls must all have been due. Raises `Unbound`."""
        plan, now = self.course.plan, time_text(began)
        try:
            check_values(self.name, plan, self.slots, now)
        except NotUnderstood as doubt:
            raise Unbound(doubt.reason) from None
        progress = Progress(self.course, self.slots, self.request, now)
        for turn in turns:
            due = progress.due()
            for call in turn.calls:
                alike = (
                    d for d in due if plan.tool(d.step) == call.tool and same(d.params, call.params)
                )
                if not (own := next(alike, None)) or not call.answered:
                    raise Unbound(f"the conversation does not follow the plan at {call.tool}")
                due.remove(own)
                progress.answer(own, call.answer)
        return progress


class Plans:
    def __init__(self, sources: Iterable[PathLike]) -> None:
        self.by_name: dict[str, Plan] = {}
        for source in sources:
            found = folder.load_plans(source)
            for key, plan in found.items():
                name = plan.name or (folder.name_of(key) if key == str(source) else key)
                if self.by_name.setdefault(name, plan) is not plan:
                    raise InputError(f"two plans are called {name}; rename one")
                if not plan.wordings:
                    log.warning("%s has no wordings, so it will fit no conversation.", name)
        self._courses = {name: Course(plan) for name, plan in self.by_name.items()}
        self._versions = {name: _version(own.plan) for name, own in self._courses.items()}

    def match(self, conversation: Conversation) -> Match | None:
        """By its first request. A later one may rest on anything that was said before it."""
        if self.by_name and conversation.said:
            with suppress(NotUnderstood):
                if reading := read_request(self.by_name, request := conversation.said[0]):
                    name = reading.plan
                    return Match(
                        name, self._versions[name], self._courses[name], reading.slots, request
                    )
        return None


def planned_turns(conversation: Conversation) -> list[Turn]:
    return [turn for turn in conversation.turns if turn.maker and turn.maker[0] == PLAN]


def start_of(conversation: Conversation) -> int:
    """The time at which a plan began it, or 0 if none did."""
    makers = (turn.maker for turn in planned_turns(conversation))
    return next((maker[1] for maker in makers if maker), 0)


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat("T", "seconds")


def _version(plan: Plan) -> str:
    """Of what it does, so that learning the same plan again keeps its evidence."""
    edges = sorted((edge.before, edge.after) for edge in plan.edges)
    parts = {"inputs", "tools", "rules", "goal", "wordings", "writes"}
    return folder.digest_of(f"{edges}{plan.model_dump_json(include=parts)}".encode())
