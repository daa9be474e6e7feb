"""Rules that need several fields, or a part of a list, each tried on a case unlike any logged."""

import random
from datetime import date, timedelta

import pytest

import bpop
from bpop.explanation.text import text_of
from tests.bpop.learning.helpers import call, learn, logs, run

NOW = "2025-06-02T09:00:00"


def ago(days):
    return str(date(2025, 6, 2) - timedelta(days))


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        (lambda a, b, c: min(a - b, c), 500),
        (lambda a, b, c: a + b - c, 3_620),
        (lambda a, b, c: -((b - a) // c), 8),
        (lambda a, b, c: round(a * b / 100, 2), 4_800),
        (lambda a, b, c: round((a + b) * 0.075, 2), 309),
    ],
)
def test_a_number_from_three_operands(formula, wanted):
    def logged(_, draw):
        a, b, c = draw.randint(900, 1500), draw.randint(10, 400), draw.randint(300, 1400)
        return [call("get_claim", {"a": a, "b": b, "c": c}), call("pay", amount=formula(a, b, c))]

    claim = {"a": 4_000, "b": 120, "c": 500}
    assert run(learn(logs(logged, 40)), {"get_claim": claim}) == ("success", [("pay", wanted)])


def test_a_sum_that_one_guard_needs_serves_the_other_too():
    def logged(n, draw):
        point = draw.randint(30, 140)
        have = point + draw.randint(1, 50) * (1 if n % 3 == 0 else -1) // 2
        ordered = draw.randint(0, have)
        stock = {"held": have - ordered, "ordered": ordered, "point": point, "open": n % 3 == 1}
        due = have <= point
        return [call("get_stock", stock), *["create"] * (due and n % 3 != 1), *["reorder"] * due]

    plan = learn(logs(logged, 40))
    for held, writes in ((60, []), (5, [("create",), ("reorder",)])):
        stock = {"held": held, "ordered": 60, "point": 100, "open": False}
        assert run(plan, {"get_stock": stock}) == ("success", writes)


def bill(days, amount, status="open", disputed=False):
    return {"due": ago(days), "amount": amount, "status": status, "disputed": disputed}


def test_a_total_and_an_age_over_the_elements_that_pass_several_tests(tmp_path):
    def logged(n, draw):
        def amount():
            return draw.randint(500, 90_000) / 100

        late = [bill(draw.randint(1, 25 + 60 * (n % 2)), amount()) for _ in range(1 + n % 3)]
        others = [(draw.randint(5, 140), "paid"), (-draw.randint(1, 20), "open")]
        bills = [*late, *(bill(days, amount(), status) for days, status in others)]
        bills += [bill(draw.randint(5, 140), amount(), disputed=True)] * draw.randint(0, 1)
        owed = round(sum(own["amount"] for own in late), 2)
        held = min(own["due"] for own in late) < ago(30)
        calls = [call("list_bills", draw.sample(bills, len(bills))), call("remind", owed=owed)]
        return {"now": NOW, "calls": calls + ["hold"] * held}

    plan = learn(logs(logged, 60))
    rest = [bill(300, 1, "paid"), bill(200, 2, disputed=True), bill(-9, 4), bill(3, 10)]
    for days, writes in ((100, [("hold",)]), (2, [])):
        bills = [*rest, bill(days, 20)]
        assert run(plan, {"list_bills": bills}, now=NOW) == ("success", [("remind", 30), *writes])
    (path := tmp_path / "bills.plan").write_text(text_of(plan))
    assert text_of(bpop.Plan.load(path)) == text_of(plan)


def test_each_refusal_has_its_own_rule_and_the_write_is_what_is_left():
    def world(n, draw):
        perils = draw.sample(["fire", "water", "theft", "wind"], 4)
        covers = [{"peril": own, "excess": draw.randint(200, 800)} for own in perils[:3]]
        cover = draw.choice(covers)
        loss = draw.randint(10, 199) if n % 5 == 1 else draw.randint(801, 9_000)
        claim = {"peril": perils[3] if n % 5 == 2 else cover["peril"], "loss": loss}
        policy = {"covers": covers, "lapsed": n % 5 == 3}
        return {"get_claim": claim, "get_policy": policy}, loss - cover["excess"]

    def writes(n, owed):
        reason = {1: "small", 2: "uncovered", 3: "lapsed"}.get(n % 5)
        return [call("refuse", reason=reason) if reason else call("pay", amount=owed)]

    def logged(n, draw):
        results, owed = world(n, draw)
        return [*(call(*read) for read in results.items()), *writes(n, owed)]

    plan = learn(logs(logged, 40))
    for n in range(100, 110):
        results, owed = world(n, random.Random(n))
        wanted = [(own["action"], *own["params"].values()) for own in writes(n, owed)]
        assert run(plan, results) == ("success", wanted)


def test_two_results_must_name_the_same_owner():
    def logged(n, draw):
        user, other = (f"u-{draw.getrandbits(24)}" for _ in range(2))
        reads = [call("get_user", {"id": user}), call("get_file", {"owner": (user, other)[n % 2]})]
        return reads + ["share"] * (n % 2 == 0)

    plan = learn(logs(logged, 20))
    for owner, writes in (("u-1", [("share",)]), ("u-2", [])):
        assert run(plan, {"get_user": {"id": "u-1"}, "get_file": {"owner": owner}})[1] == writes


def test_a_limit_from_a_table_and_a_balance_from_a_list_by_its_label():
    def logged(_, draw):
        limits = {f"k{name}": {"most": draw.randint(50, 900)} for name in "abcd"}
        kind, cost = draw.choice(list(limits)), draw.randint(1, 900)
        pots = [{"pot": pot, "left": draw.randint(1, 999)} for pot in ("travel", "gear", "food")]
        reads = [call("get_limits", limits), call("get_bill", {"kind": kind, "cost": cost})]
        reads.append(call("list_pots", draw.sample(pots, 3)))
        fits = cost <= limits[kind]["most"]
        return reads + [call("approve", left=pots[0]["left"] - cost)] * fits

    plan = learn(logs(logged, 40))
    results = {"get_limits": {"kx": {"most": 5_000}, "ka": {"most": 1}}}
    results["list_pots"] = [{"pot": "food", "left": 7}, {"pot": "travel", "left": 4_000}]
    ends = [
        run(plan, results | {"get_bill": {"kind": k, "cost": 3_500}}) for k in ("kx", "ka", "k")
    ]
    assert ends == [("success", [("approve", 500)]), ("success", []), ("handed_back", [])]


def test_a_stated_date_picks_its_element_and_no_near_one():
    def logged(n, draw):
        born = ago(draw.randint(9_000, 20_000))
        people = [{"id": f"p-{n}00", "born": born}, {"id": f"p-{n}01", "born": ago(n + 900)}]
        calls = [call("list_people", draw.sample(people, 2)), call("book", who=f"p-{n}00")]
        return {"request": f"Book the patient born {born}", "now": NOW, "calls": calls}

    plan, request = learn(logs(logged, 14)), "Book the patient born 1980-01-02"
    people = [{"id": "p-1", "born": "1950-05-05"}, {"id": "p-2", "born": "1980-01-02"}]
    assert run(plan, {"list_people": people}, request=request)[1] == [("book", "p-2")]
    assert run(plan, {"list_people": people[:1]}, request=request) == ("handed_back", [])


def test_an_address_is_tested_by_its_whole_domain():
    def logged(n, draw):
        home = f"firm{n}.example"
        hosts = [home, home, f"other{n}.example", *draw.sample([home, "mail.example"], 1)]
        shares = [{"id": f"s-{n}0{k}", "to": f"a{k}@{own}"} for k, own in enumerate(hosts)]
        outside = [call("unshare", id=s["id"]) for s in shares if not s["to"].endswith(home)]
        return [call("get_about", {"domain": home}), call("list_shares", shares), *outside]

    shares = [{"id": "s-1", "to": "a@acme.example"}, {"id": "s-2", "to": "b@not-acme.example"}]
    results = {"get_about": {"domain": "acme.example"}, "list_shares": shares}
    assert run(learn(logs(logged, 14)), results) == ("success", [("unshare", "s-2")])


def test_many_zero_scores_are_counted():
    def logged(n, draw):
        scores = [draw.randint(1, 5) for _ in range(4)]
        for at in draw.sample(range(4), n % 3):
            scores[at] = 0
        result = {f"{name}_score": own for name, own in zip("abcd", scores, strict=True)}
        return [call("get_scores", result), *["escalate"] * (n % 3 == 2)]

    scores = {"a_score": 9, "b_score": 0, "c_score": 9, "d_score": 0}
    assert run(learn(logs(logged, 40)), {"get_scores": scores}) == ("success", [("escalate",)])


@pytest.mark.parametrize("seed", range(12))
def test_no_rule_is_found_for_a_write_that_follows_from_nothing(seed):
    """However many numbers could be worked out from these."""
    draw = random.Random(seed)

    def logged():
        bills = [
            bill(draw.randint(-30, 90), draw.randint(1, 999), draw.choice(["open", "paid"]), k == 1)
            for k in range(draw.randint(2, 6))
        ]
        account = {name: draw.randint(1, 500) for name in ("seats", "used", "credit", "fee")}
        reads = [call("get_account", account), call("list_bills", bills)]
        return {"now": NOW, "calls": reads + ["suspend"] * draw.randint(0, 1)}

    assert "run_suspend" in learn([logged() for _ in range(15 + 2 * seed)]).slots


def test_a_rate_that_rounding_hides_is_not_made_up():
    def logged(_, draw):
        total = draw.randint(20, 300)
        return [call("get_order", {"total": total}), call("pay", amount=round(total * 0.0725))]

    plan = learn(logs(logged, 20))
    assert run(plan, {"get_order": {"total": 110}}) == ("success", [("pay", 8)])
    assert run(plan, {"get_order": {"total": 9_000}}) == ("handed_back", [])


def test_a_cap_that_seldom_applies_is_found():
    def logged(n, draw):
        loss, excess = draw.randint(900, 1500), draw.randint(10, 400)
        claim = {"loss": loss, "excess": excess, "limit": 400 + n if n in (13, 27) else 2_000 + n}
        return [call("get_claim", claim), call("pay", amount=min(loss - excess, claim["limit"]))]

    claim = {"loss": 2_050, "excess": 300, "limit": 2_000}
    assert run(learn(logs(logged, 40)), {"get_claim": claim}) == ("success", [("pay", 1_750)])


@pytest.mark.parametrize(
    "bills",
    [
        [bill(2, 5), bill(200, 9)],  # the logs do not say whether the oldest or the newest counts
        [{"amount": 5, "status": "open", "disputed": False}, bill(200, 9)],
    ],
)
def test_an_age_that_is_in_doubt_hands_back(bills):
    def logged(n, draw):
        days = (1, 29) if n % 2 else (31, 90)
        late = [bill(draw.randint(*days), draw.randint(5, 900)) for _ in range(n % 3)]
        paid = [bill(draw.randint(5, 140), 7, "paid") for _ in range(draw.randint(1, 3))]
        held = ["hold"] * bool(late and n % 2 == 0)
        return {"now": NOW, "calls": [call("list_bills", late + paid), *held]}

    assert run(learn(logs(logged, 60)), {"list_bills": bills}, now=NOW) == ("handed_back", [])


def test_a_list_that_may_be_cut_does_not_show_that_an_element_is_missing():
    def logged(n, draw):
        members = [{"id": f"u-{n}0{k}", "role": "guest"} for k in range(draw.randint(3, 15))]
        user = members[0]["id"] if n % 4 else f"u-{n}777"
        reads = [call("get_user", {"id": user}), call("list_members", members, limit=20)]
        return reads + [call("add_member", id=user)] * (n % 4 == 0)

    page = [{"id": f"u-9{k}", "role": "guest"} for k in range(20)]
    results = {"get_user": {"id": "u-1"}, "list_members": page}
    assert run(learn(logs(logged, 40)), results) == ("handed_back", [])


def test_a_blank_among_numbers_is_no_crash():
    def logged(n, draw):
        order = {"total": str(draw.randint(100, 900)), "quoted": str(n + 1) if n % 3 else ""}
        return [
            call("get_order", order),
            call("pay", amount=int(order["quoted"] or order["total"])),
        ]

    assert "pay" in learn(logs(logged, 20)).actions


def test_half_a_cent_is_rounded_as_the_agent_did():
    def logged(_, draw):
        total = draw.randint(100, 900)
        return [call("get_order", {"total": total}), call("pay", tax=(total * 75 + 5) // 10 / 100)]

    assert run(learn(logs(logged, 40)), {"get_order": {"total": 15}})[1] == [("pay", 1.13)]
