"""What a hole of a wording takes, and what a plan may keep of its values."""

import pytest

from bpop.explanation.text import text_of
from bpop.plan.wordings import KINDS
from tests.bpop.learning.helpers import call, learn, logs, run


@pytest.mark.parametrize(("why", "status"), [("stolen", "success"), ("found", "handed_back")])
def test_a_word_that_goes_unchecked_into_a_write_must_be_a_logged_one(why, status):
    def logged(n, _):
        reason, card = ("lost", "stolen")[n % 2], f"C-{n}001"
        return {
            "request": f"Card {card} was {reason}.",
            "calls": [call("block", id=card, why=reason)],
        }

    assert run(learn(logs(logged)), request=f"Card C-9001 was {why}.")[0] == status


def test_one_of_several_prefixes_is_only_part_of_a_name():
    def logged(n, _):
        name = f"{('orders', 'users', 'events')[n % 3]}-db-{n}"
        return {"request": f"Back up {name}.", "calls": [call("back_up", name=name)]}

    outcome = run(learn(logs(logged)), request="Back up search-db-7.")
    assert outcome == ("success", [("back_up", "search-db-7")])


def test_names_that_reach_no_call_are_not_kept():
    people = ["Ann Reed", "Bo Kim", "Cy Novak", "Di Farouk"]

    def logged(n, _):
        request = f"{people[n]} says that card C-{n}001 is finished, close it out."
        return {"request": request, "calls": [call("close", id=f"C-{n}001")]}

    plan = learn(logs(logged, 4))
    assert not any(name in text_of(plan) for name in people)
    assert (
        run(plan, request="Ed Moss says that card C-9001 is finished, close it out.")[0]
        == "success"
    )


@pytest.mark.parametrize(("length", "hours"), [("90 minutes", 1.5), ("3h", 3)])
def test_a_duration_is_no_bare_number(length, hours):
    def logged(n, _):
        calls = [call("get_row", {"hours": 7 * n}), call("set_row", hours=8 * n + 2)]
        return {"request": f"Log {n + 2} hours.", "calls": calls}

    outcome = run(learn(logs(logged)), {"get_row": {"hours": 10}}, request=f"Log {length}.")
    assert outcome == ("success", [("set_row", 10 + hours)])


def test_a_text_may_greet_by_the_first_name():
    people = ["Anna Reed", "Boris Kim", "Cyril Novak", "Dilan Farouk", "Ken Sato"]

    def logged(n, _):
        text = f"Hello {people[n % 5].split()[0]}, your order has left."
        return [call("get_customer", {"name": people[n % 5]}), call("send", text=text)]

    outcome = run(learn(logs(logged)), {"get_customer": {"name": "Eve Moss"}})
    assert outcome == ("success", [("send", "Hello Eve, your order has left.")])


@pytest.mark.parametrize(("clause", "notify"), [("", True), (" Don't tell the customer.", False)])
def test_a_clause_that_other_requests_do_without_is_an_option(clause, notify):
    def logged(n, _):
        request = f"Ship order A-{n}001." + " Don't tell the customer." * (n % 3 == 0)
        return {"request": request, "calls": [call("ship", id=f"A-{n}001", notify=n % 3 > 0)]}

    outcome = run(learn(logs(logged, 21)), request=f"Ship order A-9001.{clause}")
    assert outcome == ("success", [("ship", "A-9001", notify)])


def test_an_option_is_not_switched_on_by_a_value_that_says_no():
    def logged(n, _):
        request = f"Ship order A-{n}001." + " Send it by air." * (n % 3 == 0)
        return {"request": request, "calls": [call("ship", id=f"A-{n}001", air=n % 3 == 0)]}

    plan, given = learn(logs(logged, 21)), {"id": "A-9001", "send_it_by_air": "no"}
    assert run(plan, slots=given) == ("handed_back", [])


def test_two_values_of_one_kind_are_told_apart_by_where_their_ids_go():
    def logged(n, draw):
        one, other = f"ENG-{n}01", f"ENG-{n}02"
        reads = [call("get_issue", {"id": f"id-{key[:3:-1]}77"}, key=key) for key in (one, other)]
        link = call("link", duplicate=reads[0]["result"]["id"], original=reads[1]["result"]["id"])
        wordings = f"Mark {one} as a duplicate of {other}.", f"Keep {other} and close {one}."
        return {"request": wordings[n % 2], "calls": [*reads, link]}

    results = {"get_issue": lambda key: {"id": f"id-{key}"}}
    outcome = run(learn(logs(logged)), results, request="Keep ENG-9001 and close ENG-9002.")
    assert outcome == ("success", [("link", "id-ENG-9002", "id-ENG-9001")])


def test_ah_is_not_an_hour():
    assert (KINDS["duration"]("4h"), KINDS["duration"]("Ah")) == (True, False)
