"""The calls that a model's spans tell of: asked for in its replies, answered in its next input.

Under OpenTelemetry's conventions a tool's span may hold only its name, or be missing, while the
model's spans hold the arguments and the result.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from bpop.traces.model import Call
from bpop.traces.readers.chat import Conversation, Message, message_in
from bpop.traces.readers.intake import Intake
from bpop.traces.readers.payloads import parsed
from bpop.traces.readers.store import Store, loaded
from bpop.traces.readers.vocabulary import Answered, Asked, Event, Said, Span

KINDS = {"chat", "llm", "chat_model", "generation", "generate_content", "text_completion"}


class Exchange(NamedTuple):
    """What is new in one request to a model, and in its reply."""

    earlier: list[Asked]  # the calls that the answers belong to
    answers: list[Answered]
    asks: list[Asked]


def exchange_in(span: Span, store: Store) -> Exchange:
    """The input repeats the whole conversation, with earlier runs in it, so only its end is new."""
    heard = list(_events(span.input))
    answers: list[Answered] = []
    for event in heard:
        if isinstance(event, Answered):
            answers.append(event)
        elif isinstance(event, Asked) or (isinstance(event, Said) and event.role == "assistant"):
            answers = []
    ids = {str(answer.id) for answer in answers if answer.id}
    earlier = {str(e.id): e for e in heard if isinstance(e, Asked) and str(e.id) in ids}
    return Exchange(
        list(earlier.values()),
        [answer._replace(result=store.keep(answer.result)) for answer in answers],
        [event for event in _events(span.output) if isinstance(event, Asked) and event.name],
    )


def calls_in(exchanges: Iterable[Exchange], intake: Intake) -> list[tuple[str, Call]]:
    """The calls of one trace, each with its id. `exchanges` are in the order of time."""
    quiet = Intake(intake.options)  # messages repeat from span to span, which deserves no note
    quiet.store = intake.store
    conversation = Conversation(quiet, "a model's span")
    for earlier, answers, asks in exchanges:
        known = set(conversation.ids)
        conversation.add(Message([e for e in earlier if e.name and str(e.id) not in known]))
        conversation.add(Message([e._replace(result=loaded(e.result)) for e in answers]))
        conversation.add(Message(list(asks)))
    return conversation.logged()


def matched(tools: list[Span], told: list[tuple[str, Call]]) -> dict[str, Call]:
    """What the model's spans tell of each tool span, by the span's id. `tools` are in order.

    Without the id of its call, a span is matched by its name, if the model asked as often.
    """
    ids = Counter(key for key, _ in told)
    by_id = {key: call for key, call in told if key and ids[key] == 1}
    found = {str(span.id): by_id[str(span.call)] for span in tools if str(span.call) in by_id}
    taken = set(map(id, found.values()))
    for name in {str(span.name) for span in tools}:
        spans = [str(span.id) for span in tools if span.name == name and str(span.id) not in found]
        calls = [call for _, call in told if call.action == name and id(call) not in taken]
        if len(spans) == len(calls):
            found |= dict(zip(spans, calls, strict=True))
    return found


def _events(logged: Any) -> Iterator[Event]:
    value = parsed(logged)
    if isinstance(value, dict):
        value = value.get("messages", [value])
    for item in value if isinstance(value, list) else ():
        if message := message_in(item):
            yield from message.events
