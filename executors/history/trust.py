"""How far a plan has earned trust, from the cases in which it was compared with the model.

The bound on how often it differs holds at all times together, so it may be looked at after every
case: the chance that it is ever too low is at most 5 %. This follows from Ville's inequality, since
a mixture of likelihood ratios is a supermartingale. A fixed-sample bound would not allow that.

Once a plan acts, Page's cumulative sum watches the cases that still go to the model.
"""

import math
from dataclasses import dataclass, field
from typing import Any

RISK = 0.05  # unless the user sets another
LEVEL = 0.05
# The alternatives, as shares of the risk, each with its weight. Most good plans never differ.
_MIXTURE = ((0.0, 0.5), (0.2, 0.2), (0.4, 0.15), (0.7, 0.15))
_REMEMBERED = 1_000
_ALARM = math.log(1_000)  # so a plan within its risk is sent back once in over 1,000 comparisons


@dataclass
class Standing:
    """Of one version of one plan. An alarm starts the counts afresh, since things have changed.

    A case is the `same`, `different`, or `handed_back`, which says nothing. If the model wrote
    `more` than a plan that checks its own goal, or the record leaves it `unsettled`, the plan may
    have been right. Those count against the bound, and neither raise nor lower the suspicion.
    """

    compared: int = 0
    against: int = 0
    suspicion: float = 0.0
    demoted: bool = False
    _agreed: dict[str, None] = field(default_factory=dict, repr=False)  # the latest such cases

    def add(self, shadow: dict[str, Any]) -> None:
        """A case is an `audit` if the plan was trusted at the time."""
        verdict, case = shadow["verdict"], shadow.get("case")
        if verdict == "handed_back" or (verdict == "same" and case in self._agreed):
            return  # a request that is sent again is no further evidence
        if verdict == "same" and case:
            self._agreed[case] = None
            if len(self._agreed) > _REMEMBERED:
                del self._agreed[next(iter(self._agreed))]
        had_earned = shadow["audit"] and self.is_below(shadow["risk"])
        self.compared += 1
        self.against += verdict != "same"
        self.demoted |= had_earned and not self.is_below(shadow["risk"])
        if shadow["audit"] and verdict in ("same", "different"):
            self._watch(verdict == "different", shadow["risk"])

    def _watch(self, differs: bool, risk: float) -> None:
        """The alternative to `risk` is halfway from there to always."""
        step = math.log((1 + risk) / 2 / risk if differs else 0.5)
        self.suspicion = max(self.suspicion + step, 0.0)
        if self.suspicion >= _ALARM:
            self.compared, self.against, self.suspicion, self.demoted = 0, 0, 0.0, True

    def is_below(self, risk: float) -> bool:
        """Whether the cases rule out that it differs as often as `risk`."""
        agreed = self.compared - self.against
        ratios = (
            (
                weight,
                self.against * math.log(share or 1)
                + agreed * math.log((1 - share * risk) / (1 - risk)),
            )
            for share, weight in _MIXTURE
            if share or not self.against
        )
        return sum(weight * math.exp(min(ratio, 50)) for weight, ratio in ratios) >= 1 / LEVEL

    @property
    def bound(self) -> float:
        """
        >>> [round(Standing(*counts).bound, 3) for counts in ((0, 0), (70, 0), (200, 2))]
        [1.0, 0.048, 0.045]
        """
        low, high = 0.0, 1.0
        for _ in range(30):
            low, high = (
                (low, middle) if self.is_below(middle := (low + high) / 2) else (middle, high)
            )
        return high
