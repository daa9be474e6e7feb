"""Another customer for the same ticket, so that a plan cannot pass by remembering ids."""

import json
import re
from collections.abc import Iterable
from random import Random
from typing import Any

_NAMES = ("Amara Okafor", "Chen Wei", "Ingrid Larsen", "Mateo Rojas", "Priya Nair", "Omar Haddad")


class Disguise:
    """Swaps each id and name with a new one, and shuffles lists.

    A swap is its own inverse, so it serves for arguments and results alike, and an id remembered
    from the logs reaches the environment as one that does not exist.
    """

    def __init__(self, seed: str, ids: Iterable[str], person: str) -> None:
        self._seed, random = seed, Random(seed)
        other = random.choice(_NAMES)
        pairs = {person: other, _mailbox(person): _mailbox(other)}
        taken = set(ids)
        for old in sorted(taken):
            new = old
            while new in taken:
                new = re.sub(r"\d", lambda _: random.choice("123456789"), old)
            taken.add(new)
            pairs[old] = new
        self._swaps = pairs | {new: old for old, new in pairs.items()}
        self._pattern = re.compile(rf"\b(?:{'|'.join(map(re.escape, self._swaps))})\b")

    def text(self, text: str) -> str:
        return self._pattern.sub(lambda match: self._swaps[match[0]], text)

    def renamed(self, value: Any) -> Any:
        return json.loads(self.text(json.dumps(value)))

    def shuffled(self, value: Any) -> Any:
        """A list of one length is always shuffled alike, so reading twice gives one answer."""
        if isinstance(value, dict):
            return {key: self.shuffled(item) for key, item in value.items()}
        if isinstance(value, list):
            items = [self.shuffled(item) for item in value]
            return Random(self._seed).sample(items, len(items))
        return value


def _mailbox(person: str) -> str:
    return person.lower().replace(" ", ".")
