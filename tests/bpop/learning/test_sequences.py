"""Loops with a body, pages, find or create, and looking before the first write."""

import random

import pytest

import bpop
from tests.bpop.learning.helpers import CASES, call, learn, run


def ids(kind, n, count):
    return [f"{kind}-{n}{k}beef" for k in range(count)]


def rolling(n, *, wait=lambda node: ()):
    calls = [call("list_nodes", nodes := ids("node", n, 2 + n % 3))]
    for node in nodes:
        calls += [call("drain", {"drained": True}, id=node), call("patch", id=node), *wait(node)]
    return calls


NODES = {"list_nodes": ["a", "b", "c"]}


def test_a_body_is_made_element_by_element_and_stops_at_the_first_that_goes_wrong():
    plan, made = learn([rolling(n) for n in range(8)]), []

    def drain(id):
        made.append(("drain", id))
        return {"drained": id != "b"}

    reads = NODES | {"drain": drain, "patch": lambda id: made.append(("patch", id))}
    assert run(plan, reads)[0] == "handed_back"
    assert made == [("drain", "a"), ("patch", "a"), ("drain", "b")]


def test_loops_that_the_logs_made_in_phases_stay_in_phases():
    def logged(n):
        nodes = ids("node", n, 2 + n % 3)
        return [
            call("list_nodes", nodes),
            *(call(w, id=x) for w in ("stop", "start") for x in nodes),
        ]

    _, made = run(learn([logged(n) for n in range(8)]), NODES)
    assert made == [(write, node) for write in ("stop", "start") for node in "abc"]


@pytest.mark.parametrize("together", [False, True])
def test_a_loops_writes_are_made_at_once_only_if_the_logs_show_it(together):
    def logged(n):
        nodes = ids("node", n, 2 + n % 3)
        writes = (
            call("patch", id=x) | {"start": 1 if together else at, "end": at + 1}
            for at, x in enumerate(nodes, 1)
        )
        return [call("list_nodes", nodes) | {"start": 0, "end": 1}, *writes]

    assert learn([logged(n) for n in range(8)]).bodies == ([] if together else [["patch"]])


@pytest.mark.parametrize("about_the_node", [False, True])
def test_a_wait_that_follows_each_write_is_part_of_the_body(about_the_node):
    draw = random.Random(0)

    def wait(node):
        states = [*["starting"] * draw.randrange(3), "healthy"]
        return [
            call("get_health", {"state": s}, **{"id": node} if about_the_node else {})
            for s in states
        ]

    def logged(n):
        first, *rest = rolling(n, wait=wait)
        before = [wait(node)[-1] for node in first["result"][: None if about_the_node else 1]]
        return [first, *before, *rest]

    made, left = [], [0]

    def patch(id):
        made.append((id, left[0]))
        left[0] = 5

    def health(**_):
        left[0] = max(left[0] - 1, 0)
        return {"state": "starting" if left[0] else "healthy"}

    reads = NODES | {"drain": {"drained": True}, "patch": patch, "get_health": health}
    assert run(learn([logged(n) for n in range(10)]), reads)[0] == "success"
    assert (made, left) == ([("a", 0), ("b", 0), ("c", 0)], [0])


def test_a_write_that_names_no_element_is_still_made_for_each():
    plan = learn([rolling(n, wait=lambda _: [call("flush")]) for n in range(8)])
    _, made = run(plan, NODES | {"drain": {"drained": True}})
    assert made == [own for node in "abc" for own in (("patch", node), ("flush",))]


def test_a_read_that_was_made_before_a_write_is_polled_after_it():
    def logged(n):
        states = [*["rebooting"] * (n % 3), "up"]
        looks = [call("get_host", {"state": state}, id=f"h-{n}00") for state in ["up", *states]]
        return [looks[0], call("reboot", id=f"h-{n}00"), *looks[1:], call("announce")]

    states = iter(["up", *["rebooting"] * 6, "up"])
    ended = run(
        learn([logged(n) for n in range(12)]),
        {"get_host": lambda id: {"state": next(states)}},
        slots={"id": "h"},
    )
    assert (ended, next(states, None)) == (("success", [("reboot", "h"), ("announce",)]), None)


def test_check_sees_a_plan_that_would_not_go_element_by_element():
    runs = [rolling(n) for n in range(8)]
    plan = learn(runs)
    loose = plan.changed(lambda n: n.model_copy(update={"body": ""}) if hasattr(n, "body") else n)
    assert (bpop.check(plan, runs).counts["same"], bpop.check(loose, runs).counts["different"]) == (
        8,
        8,
    )


def by_cursor(items, at=None):
    start = int(at.partition("x")[0]) if at else 0
    return {
        "data": items[start : start + 3],
        "next": f"{start + 3}xk9" if items[start + 3 :] else None,
    }


def by_last_id(items, at=None):
    start = [own["id"] for own in items].index(at) + 1 if at else 0
    return {"data": items[start : start + 3], "has_more": bool(items[start + 3 :])}


def by_offset(items, at=0):
    return {"data": items[at : at + 3], "total": len(items)}


def by_number(items, at=1):
    return items[3 * at - 3 : 3 * at]


PAGINGS = {
    "cursor": (by_cursor, lambda seen, reply, _: reply["next"]),
    "starting_after": (by_last_id, lambda seen, reply, _: reply["has_more"] and seen[-1]["id"]),
    "offset": (by_offset, lambda seen, reply, _: len(seen) < reply["total"] and len(seen)),
    "page": (by_number, lambda seen, reply, number: len(reply) == 3 and number + 1),
}


def alerts(n, count):
    return [{"id": name, "low": (n + k) % 3 > 0} for k, name in enumerate(ids("al", n, count))]


def paged_log(parameter, n):
    answer, onward = PAGINGS[parameter]
    items, calls, seen, at = alerts(n, 1 + n % 8), [], [], None
    for number in range(1, 9):
        reply = answer(items, *[at] * bool(at))
        page = reply["data"] if isinstance(reply, dict) else reply
        seen += page
        calls.append(call("list_alerts", reply, **{parameter: at} if at else {}))
        calls += [call("ack", id=own["id"]) for own in page if own["low"]]
        if not (at := onward(seen, reply, number)):
            break
    return calls


@pytest.mark.parametrize("parameter", PAGINGS)
@pytest.mark.parametrize("count", [0, 9, 20])
def test_every_page_is_read(parameter, count):
    runs, items = [paged_log(parameter, n) for n in range(16)], alerts(77, count)
    reads = {"list_alerts": lambda **at: PAGINGS[parameter][0](items, *at.values())}
    assert run(plan := learn(runs), reads) == (
        "success",
        [("ack", a["id"]) for a in items if a["low"]],
    )
    assert bpop.check(plan, runs).counts["same"] == 16


def test_a_list_that_never_ends_hands_back():
    plan = learn([paged_log("cursor", n) for n in range(16)])
    assert run(plan, {"list_alerts": by_cursor(alerts(1, 9))}) == ("handed_back", [])


@pytest.mark.parametrize(
    "sign",
    [
        {"NextToken": "abc"},
        {"has_more": True},
        {"total": 7},
        {"total_pages": 2},
        {"Link": '<b>; rel="next"'},
    ],
)
def test_a_sign_of_a_page_that_the_logs_never_had_hands_back(sign):
    def logged(n):
        items = alerts(n, 1 + n % 3)
        return [call("list_alerts", {"data": items}), *(call("ack", id=own["id"]) for own in items)]

    plan, reply = learn([logged(n) for n in range(6)]), {"data": alerts(9, 2)}
    assert run(plan, {"list_alerts": reply})[0] == "success"
    assert run(plan, {"list_alerts": reply | sign}) == ("handed_back", [])


def test_a_list_as_long_as_its_limit_may_be_cut():
    def logged(n):
        names = ids("al", n, 2 + n % 3)
        return [call("list_alerts", names, limit=7), *(call("ack", id=own) for own in names)]

    plan = learn([logged(n) for n in range(6)])
    ended = [run(plan, {"list_alerts": ids("al", 9, count)})[0] for count in (6, 7)]
    assert ended == ["success", "handed_back"]


def raises(message):
    def lookup(**_):
        raise LookupError(message)

    return lookup


@pytest.mark.parametrize("nothing", [None, [], {"error": "No customer with email {email}"}])
def test_find_or_create(nothing):
    def logged(n):
        email, own = f"p{n}@example.com", {"id": f"cus-{n}00beef"}
        absent = {"error": nothing["error"].format(email=email)} if nothing else nothing
        found = absent if n % 2 else [own] if nothing == [] else own
        calls = [
            call("find_customer", found, email=email),
            *[call("create", own, email=email)] * (n % 2),
        ]
        return {"request": f"Bill {email}", "calls": [*calls, call("bill", customer=own["id"])]}

    plan, asked = learn([logged(n) for n in range(12)]), {"request": "Bill q@example.com"}
    missing = raises("no customer with email q@example.com") if nothing else lambda **_: nothing
    old = [{"id": "old"}] if nothing == [] else {"id": "old"}
    for find, made in ((missing, "new"), (old, "old")):
        ended = run(plan, {"find_customer": find, "create": {"id": "new"}}, **asked)
        assert ended == ("success", [("bill", made)])
    for error in ("timed out", "no API key for a customer with email"):
        assert run(plan, {"find_customer": raises(error)}, **asked) == ("failed", [])
    assert "example.com" not in plan.to_json()


def test_find_or_create_for_each_element():
    def logged(n):
        calls = [call("list_tags", tags := ids("tag", n, 2 + n % 3))]
        for k, tag in enumerate(tags):
            own, new = {"id": f"lab-{n}{k}f00d"}, (n + k * k) % 3 == 0
            calls.append(call("get_label", {"error": "label not found"} if new else own, name=tag))
            calls += [*[call("create_label", own, name=tag)] * new, call("attach", label=own["id"])]
        return calls

    def get_label(name):
        return {"id": f"old {name}"} if name == "b" else {"error": "Label not found"}

    reads = {
        "list_tags": ["a", "b"],
        "get_label": get_label,
        "create_label": lambda name: {"id": f"new {name}"},
    }
    assert run(learn([logged(n) for n in range(14)]), reads) == (
        "success",
        [("attach", "new a"), ("attach", "old b")],
    )


def refund(n):
    cards = [{"id": name, "default": k == n % 3} for k, name in enumerate(ids("card", n, 3))]
    return [
        call("get_order", {"total": 20 + 7 * n, "cards": cards}),
        call("get_holds", {"holds": [], "frozen": False}),
        call("cancel"),
        call("refund", card=cards[n % 3]["id"], amount=20 + 7 * n),
    ]


CARDS = [{"id": "c1", "default": True}, {"id": "c2", "default": False}]
USUAL = {"get_order": {"total": 50, "cards": CARDS}, "get_holds": {"holds": [], "frozen": False}}


@pytest.mark.parametrize(
    "unusual",
    [
        {"get_order": {"total": 50, "cards": CARDS[1:]}},
        {"get_order": {"total": None, "cards": CARDS}},
        {"get_order": {"total": 5_000_000, "cards": CARDS}},
        {"get_order": {"total": -50, "cards": CARDS}},
        {"get_holds": {"holds": ["legal"], "frozen": False}},
        {"get_holds": {"holds": [], "frozen": True}},
    ],
)
def test_what_would_stop_a_later_write_stops_the_first(unusual):
    plan = learn([refund(n) for n in range(9)])
    assert run(plan, USUAL) == ("success", [("cancel",), ("refund", "c1", 50)])
    assert run(plan, USUAL | unusual) == ("handed_back", [])


def test_a_check_that_only_one_branch_made_is_kept_for_it():
    def logged(n):
        wipe = [call("check_backup", {"fresh": True}), call("wipe")] * (n % 5 == 0)
        return [call("get_disk", {"retired": n % 5 == 0}), *wipe, call("log")]

    reads = {"get_disk": {"retired": True}, "check_backup": {"fresh": False}}
    assert run(learn([logged(n) for n in range(25)]), reads) == ("handed_back", [])


def test_the_hint_of_a_hand_back_works(cli, tmp_path):
    example = CASES.parents[1] / "docs/example/refunds"
    cli(
        "infer",
        example / "logs.jsonl",
        "--ignore",
        "resend_invoice",
        "--out",
        "p",
        "--iterations",
        400,
    )
    asked = ("--backend", f"python:{example / 'tools.py'}", "--request")
    stuck = cli("run", "p", *asked, "Order A-2001 came broken. Refund my card.").out
    hint = stuck.partition("To go on from here: bpop ")[2].split()
    card = stuck.partition('card_id is one of: "')[2].partition('"')[0]
    assert hint[-2:] == ["--set", "card_id=VALUE"]
    assert "not among those on offer" in cli(*hint[:-1], "card_id=stolen").out
    report = cli(*hint[:-1], f"card_id={card}", "--json").json
    assert (report["status"], report["calls"][-1]["params"]["card_id"]) == ("success", card)


def test_a_later_step_of_a_body_keeps_to_the_elements_that_the_first_took():
    def logged(n):
        nodes = [{"id": own, "old": (n + k) % 3 > 0} for k, own in enumerate(ids("node", n, 4))]
        writes = (
            call(w, {"id": x["id"]}, id=x["id"])
            for x in nodes
            if x["old"]
            for w in ("drain", "patch")
        )
        return [call("list_nodes", nodes), *writes]

    reads = {
        "list_nodes": [{"id": "a", "old": False}, {"id": "b", "old": True}],
        "drain": lambda id: {"id": id},
    }
    assert run(learn([logged(n) for n in range(9)]), reads) == ("success", [("patch", "b")])


@pytest.mark.parametrize("looped", [False, True])
def test_a_reason_to_stop_before_looking_guards_the_write(looped):
    def logged(n):
        zones = ids("zone", n, 3)
        calls = [call("get_forecast", {"rain": n % 3 == 0}), call("list_zones", zones)]
        for k, zone in enumerate(zones if n % 3 and looped else zones[: n % 3 > 0]):
            dry, named = (n // 3 + k) % 2 == 0, {"id": zone} if looped else {}
            calls += [call("get_soil", {"dry": dry}, **named), *[call("water", **named)] * dry]
        return calls

    plan, reads = (
        learn([logged(n) for n in range(30)]),
        {"list_zones": ["a"], "get_soil": {"dry": True}},
    )
    ended = [run(plan, reads | {"get_forecast": {"rain": rain}}) for rain in (True, False)]
    assert [(status, len(made)) for status, made in ended] == [("success", 0), ("success", 1)]


def test_a_check_after_which_the_agent_went_no_further_stops_the_body():
    def logged(n):
        calls = [call("list_nodes", nodes := ids("node", n, 3))]
        for k, node in enumerate(nodes):
            well = not (n % 10 == 0 and k == 2)
            calls += [call("patch", id=node), call("get_health", {"well": well}, id=node)]
            calls += [call("enable", id=node)] * well
        return calls

    reads = NODES | {"get_health": lambda id: {"well": id != "a"}}
    assert run(learn([logged(n) for n in range(20)]), reads) == ("handed_back", [("patch", "a")])


def test_a_write_that_comes_before_each_element_stays_before_it():
    def logged(n):
        nodes = ids("node", n, 2 + n % 3)
        return [
            call("list_nodes", nodes),
            *(c for x in nodes for c in (call("snapshot"), call("patch", id=x))),
        ]

    _, made = run(learn([logged(n) for n in range(8)]), NODES)
    assert made == [own for node in "abc" for own in (("snapshot",), ("patch", node))]


def test_a_read_that_always_followed_the_last_elements_write_is_not_made_ahead():
    def logged(n):
        orders = [{"sku": own, "count": 1 + (n + k) % 4} for k, own in enumerate(ids("sku", n, 3))]
        calls = [call("list_orders", orders)]
        for k, order in enumerate(orders):
            held, sku = 20 + n * n + 7 * k, {"sku": order["sku"]}
            calls += [
                call("get_stock", {"held": held}, **sku),
                call("set_stock", held=held - order["count"], **sku),
            ]
        return calls

    stock = {"held": 50}
    reads = {
        "list_orders": [{"sku": "a", "count": 2}, {"sku": "a", "count": 3}],
        "get_stock": lambda sku: dict(stock),
        "set_stock": lambda held, sku: stock.update(held=held),
    }
    assert (run(learn([logged(n) for n in range(10)]), reads)[0], stock) == (
        "success",
        {"held": 45},
    )


@pytest.mark.parametrize(
    ("usual", "failed"),
    [
        ({"statusCode": 201}, {"statusCode": 409}),
        ({"rc": 0}, {"rc": 1}),
        ("Exit code: 0", "Exit code: 1"),
    ],
)
def test_a_code_unlike_the_logged_ones_stops_the_later_writes(usual, failed):
    plan = learn([[call("upload", usual), call("announce")]] * 4)
    assert run(plan, {"upload": usual}) == ("success", [("announce",)])
    assert run(plan, {"upload": failed})[1] == []
