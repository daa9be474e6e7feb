import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from executors.serving import reply
from executors.serving.reply import MAX_CHARACTERS, MAX_MEDIA, bounded, plan_reply
from executors.serving.schema import with_items


def size(value):
    return len(json.dumps(value, ensure_ascii=False))


def outcome_of(*results, **more):
    calls = [{"action": "get", "params": {}, "ok": True, "result": result} for result in results]
    return {"status": "success", "id": "r-1", **more, "calls": calls}


def test_a_short_reply_is_whole():
    outcome = outcome_of({"rows": ["x" * 300] * 30})
    assert bounded(outcome) == outcome


@pytest.mark.parametrize(
    "results",
    [
        ["x" * 10**6],
        ['\x00"' * 10**5],
        [list(range(10**4))],
        [{str(n): {"a": ["y" * 90] * 9} for n in range(500)}],
        [{"k" * 10**5: 1}],
        [{"id": n, "text": "z" * 900} for n in range(700)],
    ],
    ids=["text", "escapes", "numbers", "wide", "key", "calls"],
)
def test_a_reply_is_bounded_and_still_says_how_to_go_on(results):
    needs = {"room": {"enum": [f"room {n}" for n in range(3000)]}}
    shown = bounded(outcome_of(*results, next="Call again.", needs=needs, in_doubt=["pay"]))
    assert size(shown) <= MAX_CHARACTERS
    assert (shown["status"], shown["next"], shown["in_doubt"]) == (
        "success",
        "Call again.",
        ["pay"],
    )
    assert all((call["action"], call["ok"]) == ("get", True) for call in shown["calls"])
    assert len(shown["calls"]) + shown.get("calls_left_out", {}).get("get, ok", 0) == len(results)
    assert "shortened" in shown


def test_an_id_beside_a_long_text_is_kept():
    shown = bounded(outcome_of({"body": "x" * 10**5, "id": "doc-7"}, "ok"))
    assert (shown["calls"][0]["result"]["id"], shown["calls"][1]["result"]) == ("doc-7", "ok")


VALUES = st.recursive(
    st.integers() | st.text('a"é', max_size=9).map(lambda text: text * 40),
    lambda inner: st.lists(inner) | st.dictionaries(st.text("ab", max_size=30), inner),
    max_leaves=12,
)


@given(VALUES, st.integers(60, 900))
def test_any_value_is_cut_to_its_room(value, room):
    assert size(reply._cut(value, room)) <= room


def test_only_the_latest_pictures_are_attached():
    pictures = [{"type": "image", "data": f"QUJ{n}", "mimeType": "image/png"} for n in range(8)]
    broken = pictures[0] | {"data": "QU[secret]JD"}
    words, *attached = plan_reply(outcome_of(*pictures, broken))["result"]["content"]
    assert attached == pictures[-MAX_MEDIA:]
    assert (words["text"].count("[attached]"), words["text"].count("[left out]")) == (5, 4)


def test_every_array_in_a_schema_has_items():
    pair = {"type": "array", "prefixItems": [{"type": "integer"}] * 2, "maxItems": 2}
    schema = with_items({"properties": {"at": pair, "default": {"anyOf": [{"type": "array"}]}}})
    assert schema["properties"]["at"]["items"] == {"anyOf": [{"type": "integer"}] * 2}
    assert schema["properties"]["default"]["anyOf"][0]["items"] == {}
