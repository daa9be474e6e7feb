"""A resumed run's past has its secrets masked. A comparison with a mask would be quietly false."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from bpop.plan import terms as t
from bpop.plan.evaluate import Known, Unbound, value_of
from bpop.plan.phrases import describe
from bpop.plan.values import decoded, pairs_in
from bpop.privacy.redact import MASK


def check_gaps(terms: Iterable[t.Term], known: Known) -> None:
    """Raises `Unbound` if a condition among `terms` may compare what the journal did not keep."""
    for term in terms:
        tests = (node for node in t.walk(term) if isinstance(node, t.Equal | t.Contains))
        for operand in (node for test in tests for node in t.walk(test)):
            if _is_masked(operand, term, known):
                remedy = "--request" if operand == t.Request() else "--assume-done ACTION=JSON"
                raise Unbound(
                    f"{describe(operand)} held a secret, which the journal does not keep; "
                    f"give it again with {remedy}"
                )


def _is_masked(operand: t.Term, within: t.Term, known: Known) -> bool:
    if isinstance(operand, t.Item | t.Paired):  # of any element, so go by the field's name
        results = [known.results.get(step) for step in t.steps_read(within)]
        fields = set(_masked_fields([results, list(known.elements.values())]))
        return operand.path[-1] in fields if operand.path else bool(fields)
    if isinstance(operand, t.Output | t.Request):
        with suppress(Unbound):
            return MASK in str(value_of(operand, known))
    return False


def _masked_fields(value: Any) -> Iterator[str | int]:
    value = decoded(value)
    parts = pairs_in(value) if isinstance(value, str) else value
    if isinstance(parts, dict | list):
        for name, part in parts.items() if isinstance(parts, dict) else enumerate(parts):
            if MASK in str(part):
                yield name
                yield from _masked_fields(part)
