"""The formats in which agents talk to models: a module for each, with the functions of `Api`."""

from collections.abc import Iterable
from typing import Protocol

from executors.proxy.apis import chat, messages, responses
from executors.proxy.apis.common import Body, Reply
from executors.proxy.conversation import Conversation, OwnCall


class Api(Protocol):
    CALL_PREFIX: str

    def read(self, body: Body) -> Conversation: ...

    def reply(self, body: Body, calls: list[OwnCall]) -> Body | None:
        """The response that asks for `calls`; None if none would be safe to give."""

    def events(self, reply: Body) -> Iterable[bytes]:
        """The same as a stream."""

    def mended(self, body: Body, host: str) -> Body:
        """A request with the proxy's turns in it, as the provider is known to require it."""

    def retold(self, body: Body) -> Body:
        """The same with those turns as plain text, which every provider takes."""

    def heard(self, documents: list[Body]) -> Reply:
        """What the model replied, from its response or from the events of its stream."""


_BY_PATH: dict[str, Api] = {
    "/chat/completions": chat,
    "/responses": responses,
    "/messages": messages,
}


# These take a conversation too, and give no turn of it.
_ASIDES = ("/compact", "/input_tokens", "/count_tokens")


def api_at(path: str) -> tuple[Api | None, bool]:
    """The API of a route, and whether the route gives a turn."""
    path = path.rstrip("/")
    route = path.rpartition("/")[0] if path.endswith(_ASIDES) else path
    api = next((api for end, api in _BY_PATH.items() if route.endswith(end)), None)
    return None if "/threads/" in path else api, route == path  # Assistants have `messages` too
