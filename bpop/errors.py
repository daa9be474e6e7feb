"""The errors that a user can mend by changing the input."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the place, the cause and, where there is one, the remedy."""


class CycleError(InputError):
    """Edges that no order can satisfy. `cycle` starts and ends on the same action."""

    def __init__(self, cycle: Sequence[str]) -> None:
        super().__init__(cycle)  # `args` must match the signature for pickle to rebuild it
        self.cycle = list(cycle)

    def __str__(self) -> str:
        return "the edges form a cycle: " + " -> ".join(self.cycle)


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name outside `choices`, with the nearest one suggested."""
    valid = list(choices)
    nearest = get_close_matches(str(name), valid, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return InputError(f"unknown {kind} {name!r}{hint}; choose from: {', '.join(valid)}")
