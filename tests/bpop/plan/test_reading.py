"""A request is read whole, or nothing is done for it."""

from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop import Plan
from bpop.plan import dates
from bpop.plan.reading import NotUnderstood, check_reading, read_alone
from bpop.plan.terms import Choice, Hole, Slot, Wording


def plan_for(text, /, **holes):
    slots = {
        name: Slot(name=name, type="json", ask=Choice(text=own.kind != "number", many=own.many))
        for name, own in holes.items()
    }
    wordings = (Wording(text=text, holes=holes),)
    return Plan(actions=("act",), inputs={"act": slots}, wordings=wordings)


PLANS = {
    "delete": plan_for("Delete my last email from {name}", name=Hole(kind="words", case="lower")),
    "void": plan_for("Void {ids}", ids=Hole(kind="code", many=True, shapes=("INV-*",))),
    "pay": plan_for("Pay {who} {amount}.", who=Hole(kind="email"), amount=Hole(kind="number")),
    "note": plan_for("Reply with '{text}'", text=Hole(kind="quote")),
}


@pytest.mark.parametrize(
    ("request_", "reading"),
    [
        ("Hi! Could you delete my last email from nadia? Thanks.", ("delete", {"name": "nadia"})),
        ("DELETE MY LAST EMAIL FROM NADIA", ("delete", {"name": "nadia"})),
        ("Delete my last email from Ana de la Cruz", ("delete", {"name": "Ana de la Cruz"})),
        ('Delete my last email from "ops and sales"', ("delete", {"name": "ops and sales"})),
        ("void INV-1, INV-2 and INV-3", ("void", {"ids": ["INV-1", "INV-2", "INV-3"]})),
        ("Pay a@b.example $1,250.50", ("pay", {"who": "a@b.example", "amount": 1250.5})),
        ("Reply with “No, and don't ask.”", ("note", {"text": "No, and don't ask."})),
    ],
)
def test_case_punctuation_and_courtesies_do_not_count(request_, reading):
    assert read_alone(PLANS, request_) == reading


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ("Forward my last email from nadia", "Forward"),
        ("Do not delete my last email from nadia", "Do not"),
        ("Delete my last email from nadia and tell Bob", "and tell Bob"),
        ("Delete my last email from nadia and sam", "and sam"),
        ("Delete my last email from yesterday", "yesterday"),
        ("Delete my last email from everyone", "everyone"),
        ("Void INV-1 but not INV-2", "but not INV-2"),
        ("Void ORD-1", "ORD-1"),
        ("Pay a@b.example 5 on Friday", "on Friday"),
        ("Reply with 'yes' and then 'no'", "and then"),
    ],
)
def test_anything_else_is_named(request_, words):
    with pytest.raises(NotUnderstood, match=f"not understood: .*{words}"):
        read_alone(PLANS, request_)


@given(st.sampled_from(["not", "except", "twice", "later", "and", "Bob", "5"]), st.integers(0, 6))
def test_one_more_word_anywhere_stops_a_match(word, at):
    words = ["Delete", "my", "last", "email", "from", "nadia"]
    with pytest.raises(NotUnderstood):
        read_alone(PLANS, " ".join([*words[:at], word, *words[at:]]))


@given(st.text(max_size=60))
def test_any_text_is_read_or_refused(text):
    try:
        assert read_alone(PLANS, f"Void INV-1 {text}").plan == "void"
    except NotUnderstood as doubt:
        assert doubt.reason


def test_a_request_that_fits_two_plans_goes_to_neither():
    with pytest.raises(NotUnderstood, match="several plans: one, other"):
        read_alone({"one": PLANS["void"], "other": PLANS["void"]}, "Void INV-1")


def test_a_huge_request_is_refused_by_its_size():
    with pytest.raises(NotUnderstood, match="the limit is 100,000"):
        read_alone(PLANS, "Void " + "INV-1, " * 150_000)


def test_a_secret_among_the_strange_words_is_not_quoted():
    with pytest.raises(NotUnderstood) as doubt:
        read_alone(PLANS, "Void INV-1 with password=hunter2hunter2")
    assert "hunter2" not in doubt.value.reason


def test_a_caller_who_gives_all_the_slots_has_read_the_request():
    plans, request = {"pay": PLANS["pay"]}, "Settle up with Ann"
    assert read_alone(plans, request, ["who", "amount"]) == ("pay", {})
    with pytest.raises(NotUnderstood) as doubt:
        read_alone(plans, request, ["who"])
    assert doubt.value.needs == ["who", "amount"]


@pytest.mark.parametrize(
    ("slots", "message"),
    [
        ({"ids": ["INV-1", "INV-9"]}, "not in the request"),
        ({"ids": "INV-1"}, "unlike any logged"),
        ({"ids": ["INV-1"]}, "would not use 'inv-2'"),
        ({}, "does not state ids"),
    ],
)
def test_a_models_reading_is_checked(slots, message):
    with pytest.raises(NotUnderstood, match=message):
        check_reading("void", PLANS["void"], "Get rid of INV-1 and INV-2", slots)


@pytest.mark.parametrize(
    "phrase", ["2024-03-05", "March 5, 2024", "5th of Mar 2024", "Tuesday, March 5", "in 4 days"]
)
def test_spellings_of_one_day(phrase):
    assert {*dates.days_meant(phrase, date(2024, 3, 1)).values()} == {(date(2024, 3, 5),) * 2}


@pytest.mark.parametrize("phrase", ["05/03/2024", "Tuesday", "next Sunday", "March 5"])
def test_an_ambiguous_day_has_no_reading_until_the_logs_settle_the_convention(phrase):
    readings = dates.days_meant(phrase, date(2024, 3, 1))
    with pytest.raises(ValueError, match="ambiguous"):
        dates.agreed(readings, [way for ways in dates.DATE_CONVENTIONS for way in ways])
    assert dates.agreed(readings, ["future", "coming", "dmy"])[0] < date(2024, 3, 6)


@given(st.dates(date(1990, 1, 1), date(2090, 1, 1)), st.integers(1, 6))
def test_a_weekday_lies_within_a_week_either_way(today, ahead):
    day = today + timedelta(ahead)
    readings = dates.days_meant(f"{day:%A}", today)
    assert (readings["future"][0], readings["past"][0]) == (day, day - timedelta(7))
