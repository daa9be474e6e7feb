import json
import pickle
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop.plan import terms as t
from bpop.plan.evaluate import Known, holds, value_of
from executors.backends.conversion import from_json, kinds_in, plain, to_json, with_kinds


def nested(leaves):
    return st.recursive(leaves, lambda v: st.lists(v) | st.dictionaries(st.text(), v), max_leaves=8)


JSON = st.none() | st.booleans() | st.integers() | st.floats(-1e9, 1e9) | st.text()
RICH = st.one_of(
    st.binary(),
    st.dates(),
    st.datetimes(),
    st.times(),
    st.timedeltas(timedelta(0), timedelta(days=999)),
    st.uuids(),
    st.decimals(-(10**30), 10**30),
    st.sets(st.dates() | st.integers() | st.tuples(st.text())),
)


@given(nested(JSON))
def test_plain_json_stays_plain(value):
    assert (to_json(value), from_json(value), kinds_in(to_json(value))) == (value, value, [])


@given(nested(JSON | RICH))
def test_a_value_survives_the_journal_and_the_trip_to_an_actor(value):
    carried = to_json(value)
    stored, kinds = json.loads(json.dumps([carried, kinds_in(carried)]))
    assert (stored, kinds_in(plain(carried))) == (carried, [])
    for back in (carried, with_kinds(stored, kinds), pickle.loads(pickle.dumps(carried))):
        assert from_json(back) == value


def test_conditions_and_paths_see_through_it():
    class Point(NamedTuple):
        x: int

    result = {"day": date(2030, 1, 2), "price": Decimal("9.50"), "at": Point(4)}
    known = Known({"a": to_json(result)})

    def part(*path):
        return t.Output(action="a", path=path)

    assert holds(t.Less(left=part("day"), right=t.Constant(value="2030-02-01")), known)
    assert holds(t.Equal(left=part("price"), right=t.Constant(value=9.5)), known)
    parts = (part("price"), part("at", "x"), part("at", 0))
    assert value_of(t.Join(parts=parts), known) == "9.5044"


def test_numpy_values_become_python_values():
    values = [np.arange(2), np.float32("nan"), np.datetime64("2030-01-02T03:04:05", "ns")]
    assert from_json(to_json(values)) == [[0, 1], None, datetime(2030, 1, 2, 3, 4, 5)]


def test_any_other_object_travels_whole_but_not_through_the_journal():
    carried = to_json(handle := object())
    assert (carried, from_json(carried)) == ("<object>", handle)
    with pytest.raises(ValueError, match="does not keep"):
        from_json(with_kinds(plain(carried), kinds_in(carried)))
