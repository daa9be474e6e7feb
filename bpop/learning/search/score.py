"""The one score: the bits that it takes to state a rule, and then the cases given the rule.

That is a negative log posterior. A rule is believed if it takes fewer bits than having none, and
each rule within `MARGIN` of the best is a rival that must agree with it at run time. All the
learner's priors stand here, as bits beside a plain field of a result.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import Any

from bpop.plan.dates import is_moment
from bpop.plan.values import is_code, magnitude, parts_of
from bpop.privacy.sensitive import words_of

MARGIN = 3.0  # a rival is at least an eighth as likely as the best rule
MAX_RIVALS = 2  # more would only make a plan harder to read
MANY = 10  # cases, which show a thing to be so although nothing else speaks for it
RISK = 0.05  # the share of its cases that a rule may get wrong with no cause in sight

FIELD = 4.0  # naming a field of a result
STATED = 1.0  # naming a value of the request, which was put there to be used
OPERATION = 2.0  # applying a function, or asking for what no rule gives
UNLIKELY = 6.0  # a position in a list, a word that is no hole, a fixed date: seldom the reason
HINT = 1.5  # the saving for each word that a field shares with what it would explain
MEND = 3  # times that, for the reason of a write that puts something right
PARTICULAR = 24.0  # stating an id, an address or a date outright


def literal_bits(value: Any) -> float:
    """What it costs to state `value` outright, and so what a source for it saves."""
    if isinstance(value, dict | list):
        leaves = (part for _, part in parts_of(value) if not isinstance(part, dict | list))
        return 1 + sum(map(literal_bits, leaves))
    if isinstance(value, str):
        particular = is_code(value) or is_moment(value) or "@" in value
        return PARTICULAR if particular else FIELD * (1 + len(value.split()))
    if isinstance(value, bool) or value is None or magnitude(value) is None:
        return 1.0
    return math.log2(10) * len(f"{abs(value):.12g}".replace(".", "").strip("0") or "0")


@cache
def slip_bits(right: int, wrong: int) -> float:
    """For the cases that a rule decides: even odds of no slip at all, and else of a few."""
    slips = _log_beta(1 + wrong, 6 + right) - _log_beta(1, 6)
    return 1 - (math.log2(1 + 2**slips) if not wrong else slips)


@cache
def chance_bits(some: int, others: int) -> float:
    """For cases that fall either way by chance, at an unknown rate."""
    return -_log_beta(1 + some, 1 + others)


@lru_cache(maxsize=2**14)
def stems(text: str) -> frozenset[str]:
    """
    >>> sorted(stems("check_VpnStatus")), sorted(stems("get the bills"))
    (['statu', 'vpn'], ['bill'])
    """
    words = (word for word in words_of(text).split() if len(word) > 2)
    return frozenset(w.removesuffix("s")[:5] for w in words) - {
        "get",
        "check",
        "the",
        "list",
        "and",
    }


def hint(topic: frozenset[str], text: str) -> float:
    return HINT * min(len(topic & stems(text)), 3) if topic else 0.0


def mask_of(flags: Iterable[object]) -> int:
    """A set of cases is an integer, with a bit for each."""
    return int("".join("1" if flag else "0" for flag in flags)[::-1] or "0", 2)


def members(mask: int) -> Iterator[int]:
    return (at for at, bit in enumerate(bin(mask)[:1:-1]) if bit == "1")


def _log_beta(a: float, b: float) -> float:
    return (math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)) / math.log(2)
