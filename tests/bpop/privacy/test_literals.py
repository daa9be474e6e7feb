"""Which literals a plan keeps."""

import random

import pytest

from bpop.learning.drafts import procedure_of
from bpop.learning.options import Options
from bpop.learning.procedure import draft_of
from bpop.traces.readers import read_traces
from tests.bpop.privacy.literals import HARMLESS, SECRETS


def filled(value, secret):
    if isinstance(value, dict):
        return {name: filled(part, secret) for name, part in value.items()}
    if isinstance(value, list):
        return [filled(part, secret) for part in value]
    return value.replace("~", secret) if isinstance(value, str) else value


def learned(tool, params, **options):
    call = {"action": tool, "params": params, "result": {"ok": True}}
    runs = [
        {
            "request": f"Handle ticket T-10{n}",
            "calls": [{"action": "get_ticket", "params": {"id": f"T-10{n}"}}, call],
        }
        for n in range(4)
    ]
    procedure = procedure_of(read_traces(runs), Options(**options))
    return draft_of(procedure), procedure.selection.notes


@pytest.mark.parametrize("flat", [False, True])
def test_no_secret_is_stored(flat):
    rng, stored = random.Random(0), []
    for tool, params, alphabet, length in SECRETS:
        secret = "".join(rng.choices(alphabet, k=length))
        plan, notes = learned(tool, filled(params, secret), flat=flat)
        stored += [params] * (secret.lower() in f"{plan.to_json()}{notes}".lower())
    assert (len(SECRETS), stored) == (80, [])


@pytest.mark.parametrize("values", [HARMLESS[:40], HARMLESS[40:80], HARMLESS[80:]])
def test_few_harmless_values_are_withheld(values):
    plans = ((params, learned(tool, params)[0]) for tool, params in values)
    withheld = [params for params, plan in plans if any(own.secret for own in plan.slots.values())]
    assert len(values) == 40
    assert len(withheld) <= 2, withheld


def test_the_user_may_say_that_a_literal_is_harmless():
    params = {"calendar": "k3Jx9QzT7mPw2VbN"}
    plan, notes = learned("book", params)
    assert (plan.slots["calendar"].secret, "--not-secret" in " ".join(notes)) == (True, True)
    plan, _ = learned("book", params, marks={"calendar": False})
    assert plan.inputs["book"]["calendar"].value == params["calendar"]
