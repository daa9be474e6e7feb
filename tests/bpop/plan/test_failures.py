import pytest

from bpop.plan.failures import is_not_found
from bpop.plan.terms import Rule


@pytest.mark.parametrize(
    ("message", "absent"),
    [
        ("User 7 not found", True),
        ("ApiError: UserNotFound", True),
        ("API key not found", False),
        ("host not found", False),
        ("timed out", False),
        (None, False),
    ],
)
def test_only_the_absence_of_the_thing_sought_is_an_answer(message, absent):
    assert is_not_found(Rule(not_found=("not found",)), message) is absent
