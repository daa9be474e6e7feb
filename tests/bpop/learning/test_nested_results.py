"""Results as services shape them: members under their ids, and lists within lists."""

from pathlib import Path

import pytest

from bpop import Plan
from bpop.explanation.text import text_of
from tests.bpop.learning.helpers import call, learn, logs, run


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outcome(logged, results, runs=30, **options):
    """Of the plan, once it has been through its text."""
    Path("learned.plan").write_text(text_of(learn(logs(logged, runs))))
    return run(Plan.load("learned.plan"), results, **options)


@pytest.mark.parametrize(
    "name", [lambda n, at: f"dev-{n}0{at}7", lambda n, at: chr(97 + at) * (n + 2)]
)
def test_members_that_do_not_state_their_keys(name):
    def logged(n, draw):
        devices = {name(n, at): {"ours": draw.random() < 0.6} for at in range(3)}
        locks = [call("lock", id=key) for key, own in devices.items() if own["ours"]]
        return [call("list_devices", {"devices": devices}), *locks]

    devices = {"phone": {"ours": False}, "laptop": {"ours": True}}
    results = {"list_devices": {"devices": devices}}
    assert outcome(logged, results) == ("success", [("lock", "laptop")])


def test_an_address_is_never_the_name_of_a_field():
    def logged(n, _):
        shares = {"owner": "team", "ann@example.com": {"active": n % 2 == 0}}
        return [call("get_shares", shares), *["revoke"] * (n % 2 == 0)]

    assert "ann@" not in text_of(learn(logs(logged, 30)))


def test_an_element_is_filtered_by_one_of_its_own_list():
    def machine(name, stage):
        tags = [{"Key": "Team", "Value": "prod"}, {"Key": "Stage", "Value": stage}]
        return {"id": name, "Tags": tags[:: -1 if len(stage) % 2 else 1]}

    def logged(n, draw):
        stages = {f"i-{n}0{at}7": draw.choice(["prod", "dev"]) for at in range(3)}
        stops = [call("stop", id=name) for name in stages if stages[name] == "dev"]
        return [call("list_machines", [machine(*own) for own in stages.items()]), *stops]

    machines = [machine("i-9001", "prod"), machine("i-9002", "dev")]
    assert outcome(logged, {"list_machines": machines}) == ("success", [("stop", "i-9002")])


def test_inner_elements_with_their_outer_one_and_a_percentage_of_money_that_is_text():
    def logged(n, draw):
        off, calls, products = draw.choice([10, 15, 20, 40]), [], []
        for at in range(3):
            sizes = [
                {"id": f"V-{n}0{at}{k}", "price": f"{draw.randint(9, 99)}.00"} for k in range(2)
            ]
            products.append({"live": draw.random() < 0.7, "sizes": sizes})
            for size in sizes * products[-1]["live"]:
                price = f"{float(size['price']) * (100 - off) / 100:.2f}"
                calls.append(call("set_price", id=size["id"], price=price))
        return {"request": f"Take {off}% off.", "calls": [call("list_products", products), *calls]}

    products = [
        {"live": live, "sizes": [{"id": f"V-900{live:d}", "price": "50.00"}]}
        for live in (True, False)
    ]
    done = outcome(logged, {"list_products": products}, request="Take 25% off.")
    assert done == ("success", [("set_price", "V-9001", "37.50")])


def test_a_pick_by_the_size_of_another_list_and_by_a_value_in_its_own():
    def logged(n, draw):
        party = {"guests": ["x"] * draw.randint(1, 6), "needs": draw.choice(["tv", "desk", "bath"])}
        rooms = [
            {"id": f"R-{n}0{at}7", "beds": draw.randint(1, 6), "price": price}
            | {"has": draw.sample(["tv", "desk", "bath"], 2)}
            for at, price in enumerate(draw.sample(range(50, 300), 8))
        ]
        fit = [r for r in rooms if r["beds"] >= len(party["guests"]) and party["needs"] in r["has"]]
        best = sorted(fit, key=lambda room: room["price"])[:1]
        reads = [call("get_party", party), call("list_rooms", rooms)]
        return [*reads, *(call("book", id=room["id"]) for room in best)]

    offers = [(2, "tv", 60), (9, "desk", 70), (9, "tv", 90), (8, "tv", 80)]
    rooms = [{"id": f"R-90{p}", "beds": b, "price": p, "has": [h]} for b, h, p in offers]
    results = {"get_party": {"guests": ["x"] * 7, "needs": "tv"}, "list_rooms": rooms}
    assert outcome(logged, results, 50) == ("success", [("book", "R-9080")])


@pytest.mark.parametrize(("passed", "write"), [(["C-901"], "refer"), (["C-902", "C-901"], "enrol")])
def test_whether_one_list_holds_all_of_another(passed, write):
    def logged(n, draw):
        done = [f"C-{n}0{at}" for at in range(draw.randint(2, 5))]
        needs = [*draw.sample(done, draw.randint(1, 2)), *[f"C-{n}99"] * (n % 3 == 0)]
        reads = [call("get_course", {"needs": needs}), call("get_student", {"passed": done})]
        return [*reads, "refer" if n % 3 == 0 else "enrol"]

    results = {"get_course": {"needs": ["C-901", "C-902"]}, "get_student": {"passed": passed}}
    assert outcome(logged, results, 40) == ("success", [(write,)])


def test_several_categories_are_one_test():
    tiers = ["blue", "bronze", "silver", "gold", "ruby", "diamond"]

    def logged(n, _):
        return [call("get_guest", {"tier": tiers[n % 6]}), "extend", *["charge"] * (n % 6 < 3)]

    assert 'among(get_guest.tier, "blue", "bronze", "silver"' in text_of(learn(logs(logged, 24)))


def test_two_calls_in_every_case_are_no_loop():
    def sprints(n, past):
        states = ["closed"] * past + ["active", "future"]
        return [{"id": f"S-{n}0{at}", "state": state} for at, state in enumerate(states)]

    def logged(n, _):
        *_, current, following = found = sprints(n, 1 + n % 3)
        close = call("set_state", id=current["id"], state="closed")
        return [
            call("list_sprints", found),
            close,
            call("set_state", id=following["id"], state="active"),
        ]

    writes = [("set_state", "S-9905", "closed"), ("set_state", "S-9906", "active")]
    assert outcome(logged, {"list_sprints": sprints(99, 5)}) == ("success", writes)
    assert "for item" not in Path("learned.plan").read_text()


def test_the_first_element_that_passes_two_tests():
    def logged(n, draw):
        offers = [
            {"id": f"N-{n}0{at}7", "sms": draw.random() < 0.6, "free": draw.random() < 0.6}
            for at in range(7)
        ]
        fit = [own["id"] for own in offers if own["sms"] and own["free"]]
        return [call("list_numbers", offers), *(call("buy", id=own) for own in fit[:1])]

    flags = [(True, False), (False, True), (True, True), (True, True)]
    offers = [{"id": f"N-900{at}", "sms": a, "free": b} for at, (a, b) in enumerate(flags)]
    assert outcome(logged, {"list_numbers": offers}, 40) == ("success", [("buy", "N-9002")])


def test_a_pick_may_be_tested_by_what_its_own_list_holds():
    def bill(name, due, kinds):
        return {"id": name, "due": due, "lines": [{"kind": kind} for kind in kinds]}

    def logged(n, draw):
        kinds = ["plan"] * draw.randint(1, 3) + ["overage"] * (n % 2)
        bills = [bill(f"B-{n}01", True, kinds), bill(f"B-{n}02", False, ["plan", "overage"])]
        return [
            call("list_bills", draw.sample(bills, 2)),
            call("pay", id=f"B-{n}01"),
            *["warn"] * (n % 2),
        ]

    bills = [bill("B-9001", False, ["overage"]), bill("B-9002", True, ["plan"] * 5)]
    assert outcome(logged, {"list_bills": bills}) == ("success", [("pay", "B-9002")])
