"""Arguments and guards that must be worked out, each tried on a case unlike any logged."""

from datetime import date, timedelta

import pytest

from tests.bpop.learning.helpers import call, learn, logs, run

START = date(2025, 3, 3)  # a Monday


def day(offset):
    return str(START + timedelta(offset))


def test_a_sum_over_a_list():
    def logged(n, draw):
        lines = [{"price": draw.randint(100, 9999) / 100} for _ in range(2 + n % 3)]
        total = round(sum(line["price"] for line in lines), 2)
        return [call("get_cart", {"lines": lines}), call("charge", amount=total)]

    cart = {"lines": [{"price": 0.1}, {"price": 0.2}, *[{"price": 5}] * 5]}
    assert run(learn(logs(logged)), {"get_cart": cart}) == ("success", [("charge", 25.3)])


def test_a_sum_over_the_elements_that_pass_a_test_and_a_guard_on_a_total():
    def logged(n, draw):
        lines = [
            {"price": draw.randint(5, 99), "damaged": k % 2 == n % 2} for k in range(3 + n % 3)
        ]
        owed = sum(line["price"] for line in lines if line["damaged"])
        large = sum(line["price"] for line in lines) > 200
        return [
            call("get_order", {"lines": lines}),
            call("refund", amount=owed),
            *["audit"] * large,
        ]

    lines = [{"price": 40, "damaged": k < 2} for k in range(9)]
    ended = run(learn(logs(logged, 60)), {"get_order": {"lines": lines}})
    assert ended == ("success", [("refund", 80), ("audit",)])


def test_a_difference_and_a_share():
    def logged(_, draw):
        stock = {"target": draw.randint(200, 900), "held": draw.randint(1, 190)}
        stock["price"] = draw.randint(2, 90) * 20
        wanted = {"count": stock["target"] - stock["held"], "deposit": stock["price"] * 0.15}
        return [call("get_stock", stock), call("order", **wanted)]

    stock = {"target": 5_000, "held": 1, "price": 10_000}
    assert run(learn(logs(logged)), {"get_stock": stock}) == ("success", [("order", 4_999, 1_500)])


def test_a_date_counts_from_the_day_of_the_run():
    def logged(n, _):
        calls = [call("lend", book=f"BK-{n}01", due=day(3 * n + 14))]
        return {"request": f"Lend BK-{n}01", "now": f"{day(3 * n)}T10:00:00", "calls": calls}

    plan = learn(logs(logged))
    ended = run(plan, request="Lend BK-9", now="2028-02-20")
    assert ended == ("success", [("lend", "BK-9", "2028-03-05")])
    assert "2025" not in plan.to_json()


def test_a_guard_compares_with_today_and_not_with_a_logged_date():
    def logged(n, draw):
        ends = 5 * n + draw.choice([-40, -9, -1, 2, 11, 60])
        calls = [call("get_contract", {"ends": day(ends)}, id=f"C-{n}77")]
        calls += [call("renew", id=f"C-{n}77")] * (ends < 5 * n)
        return {"request": f"Review C-{n}77", "now": f"{day(5 * n)}T09:00:00", "calls": calls}

    plan = learn(logs(logged, 30))
    for ends, made in (("2029-12-01", [("renew", "C-1")]), ("2030-02-01", [])):
        reads = {"get_contract": {"ends": ends}}
        assert run(plan, reads, request="Review C-1", now="2030-01-01") == ("success", made)


def test_a_limit_that_a_result_states_is_not_frozen():
    def logged(_, draw):
        used = round(draw.uniform(5, 25), 1)
        reads = [call("get_plan", {"data_limit": 15}), call("get_usage", {"data_used": used})]
        return [*reads, *["refuel"] * (used > 15), "log"]

    reads = {"get_plan": {"data_limit": 50}, "get_usage": {"data_used": 30.0}}
    assert run(learn(logs(logged, 30)), reads) == ("success", [("log",)])


@pytest.fixture(scope="module")
def meeting_plan():
    weekdays = ["Tuesday", "Wednesday", "Thursday", "Friday"]
    times = {"9:30": "09:30", "3:30": "15:30", "11": "11:00", "2": "14:00", "4:30": "16:30"}
    lengths = {"half an hour": 30, "2 hours": 120, "45 minutes": 45}

    def logged(n, draw):
        time, length = list(times)[n % 5], list(lengths)[n % 3]
        start = f"{day(7 * n + 1 + n % 4)} {times[time]}:00"
        return {
            "request": f"Book R-{n}1 on {weekdays[n % 4]} at {time} for {length}",
            "now": f"{day(7 * n)}T08:00:00",
            "calls": [call("book", room=f"R-{n}1", start=start, minutes=lengths[length])],
        }

    return learn(logs(logged))


@pytest.mark.parametrize(
    ("when", "made"),
    [
        ("on Saturday at 1:15 for 1.5 hours", ("2027-01-02 13:15:00", 90)),
        ("on 4 January at 9 pm for an hour", ("2027-01-04 21:00:00", 60)),
        ("ON TOMORROW AT NOON FOR 20 MINS", ("2026-12-31 12:00:00", 20)),
        ("on 03/04/2027 at 10 for an hour", None),
        ("on Wednesday at 10 for an hour", None),
        ("on Friday at 7 for an hour", None),
    ],
)
def test_dates_times_and_durations_are_read_or_handed_back(meeting_plan, when, made):
    ended = run(meeting_plan, request=f"Book R-5 {when}", now="2026-12-30T08:00")
    assert ended == (("success", [("book", "R-5", *made)]) if made else ("handed_back", []))


def test_a_phrase_stands_for_a_constant_by_a_table():
    metrics = {"engaged users": "user_engaged", "total visits": "visits", "time on site": "dwell"}

    def logged(n, _):
        phrase = list(metrics)[n % 3]
        calls = [call("plot", site=f"S-{n}5", metric=metrics[phrase])]
        return {"request": f"Draw a chart of {phrase} for the site S-{n}5", "calls": calls}

    plan, asked = learn(logs(logged)), "Draw a chart of {} for the site S-1"
    assert run(plan, request=asked.format("Time on site"))[1] == [("plot", "S-1", "dwell")]
    assert run(plan, request=asked.format("bounce rate")) == ("handed_back", [])


def test_an_argument_takes_one_of_several_values_by_rule():
    def logged(_, draw):
        parcel = {"weight": draw.randint(1, 60), "fragile": draw.random() < 0.3}
        carrier = "courier" if parcel["fragile"] else "freight" if parcel["weight"] > 30 else "post"
        return [call("get_parcel", parcel), call("ship", carrier=carrier)]

    plan = learn(logs(logged, 80))
    cases = {"courier": (500, True), "freight": (500, False), "post": (0, False)}
    for carrier, (weight, fragile) in cases.items():
        ended = run(plan, {"get_parcel": {"weight": weight, "fragile": fragile}})
        assert ended == ("success", [("ship", carrier)])


def test_sources_that_the_logs_cannot_tell_apart_must_agree():
    def logged(n, _):
        order = {"billed": 100 + 7 * n, "paid": 100 + 7 * n}
        return [call("get_order", order), call("refund", amount=100 + 7 * n)]

    plan = learn(logs(logged))
    assert run(plan, {"get_order": {"billed": 9, "paid": 9}}) == ("success", [("refund", 9)])
    assert run(plan, {"get_order": {"billed": 9, "paid": 4}}) == ("handed_back", [])


def test_a_part_of_a_stated_value_and_a_time_in_seconds():
    def logged(n, draw):
        now, address = 1_741_000_000 + 86_400 * n, f"p{n}@firm{n}.example"
        due = now + 86_400 * draw.choice([-30, -3, 4, 50])
        calls = [
            call("get_account", {"due_date": due}, domain=f"firm{n}.example"),
            *["remind"] * (due < now),
        ]
        return {"request": f"Check on {address}", "now": f"{day(n)}T12:00:00Z", "calls": calls}

    plan, asked = learn(logs(logged, 30)), {"request": "Check on a@b.example", "now": "2030-01-01"}
    for due, made in ((1_800_000_000, [("remind",)]), (1_900_000_000, [])):
        reads = {
            "get_account": lambda domain, due=due: (
                {"due_date": due} if domain == "b.example" else None
            )
        }
        assert run(plan, reads, **asked) == ("success", made)


def test_free_text_is_the_commonest_wording_for_its_outcome():
    def logged(n, draw):
        name, paid = f"A-{n}00", n % 3 > 0
        wordings = (
            ["{} is paid.", "{} is paid.", "Got the money for {}."]
            if paid
            else ["{} is overdue.", "{} is overdue.", "Please pay {}."]
        )
        calls = [
            call("get_bill", {"paid": paid}, id=name),
            call("post", text=draw.choice(wordings).format(name)),
        ]
        return {"request": f"Report on {name}", "calls": calls}

    plan = learn(logs(logged, 45))
    for paid, text in ((True, "A-1 is paid."), (False, "A-1 is overdue.")):
        assert run(plan, {"get_bill": {"paid": paid}}, request="Report on A-1")[1] == [
            ("post", text)
        ]


def test_a_field_is_not_subtracted_for_its_name_alone():
    def usage(used, extra=0):
        extras = {f"data_extra_refill_{kind}": extra for kind in ("sent", "owed", "held")}
        return {"data_used": used, "data_limit": 15, **extras}

    def logged(used):
        return [call("get_usage", usage(used)), *[call("buy_extra_refill")] * (used > 15)]

    plan = learn([logged(used) for used in (3.5, 15.5, 8.5, 17.5, 14.5, 19.5) * 3])
    assert run(plan, {"get_usage": usage(16)}) == ("success", [("buy_extra_refill",)])
    assert run(plan, {"get_usage": usage(14, extra=2)})[1] == []
