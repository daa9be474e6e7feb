"""Streaming, results on disk, the limit on runs, and drawing with little address space."""

import json
import pickle
import subprocess
import sys
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop import InputError, read_traces
from bpop.files import text
from bpop.traces.readers import files, intake, store, stream

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=30),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=4)
    ),
    max_leaves=6,
)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(text, "PIECE", 2**14)
    monkeypatch.setattr(stream, "_LARGE", 2**14)
    monkeypatch.setattr(store, "IN_MEMORY", 2**14)


@given(st.lists(VALUES, max_size=4), st.integers(1, 9), st.sampled_from([None, 1]))
def test_values_are_the_same_wherever_the_text_is_cut(values, size, indent):
    whole = "\n".join(json.dumps(value, indent=indent) for value in values)
    pieces = (whole[at : at + size] for at in range(0, len(whole), size))
    assert [value for _, value in stream.values_in(pieces, "log", lambda *_: False)] == values


@pytest.mark.parametrize(
    "layout",
    [
        lambda runs: "\n".join(map(json.dumps, runs)),
        json.dumps,
        lambda runs: json.dumps({"version": 2, "samples": runs, "total": len(runs)}, indent=1),
    ],
    ids=["lines", "list", "object"],
)
def test_large_results_stay_whole_and_out_of_memory(tmp_path, small_pieces, layout):
    runs = [
        {"calls": [{"action": "a", "result": [f"é{run}-{n}" * 9 for n in range(200)]}]}
        for run in range(150)
    ]
    (log := tmp_path / "log").write_text(layout(runs))
    tracemalloc.start()
    traces = read_traces(log)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < log.stat().st_size / 3
    assert [t.calls[0].result for t in traces] == [run["calls"][0]["result"] for run in runs]
    assert pickle.loads(pickle.dumps(traces[-1])) == traces[-1]


def test_a_fault_deep_in_a_large_file_has_its_line(tmp_path, small_pieces):
    (log := tmp_path / "log").write_text('["a"]\n' * 9_000 + '["a" "b"]\n["a"]\n')
    with pytest.raises(InputError, match="line 9001, column 6"):
        read_traces(log)


def test_a_line_torn_within_a_letter(tmp_path):
    (log := tmp_path / "log").write_bytes(b'{"role": "user", "content": "a"}\n{"role": "\xc3')
    assert "1 torn last line" in read_traces(log).notes[-1]


def test_too_many_runs_are_refused(tmp_path, small_pieces, monkeypatch):
    (log := tmp_path / "log").write_text('["a"]\n' * 9_000)
    monkeypatch.setattr(intake, "MAX_RUNS", 5_000)
    with pytest.raises(InputError, match=r"line 5001: over .* runs"):
        read_traces(log)
    monkeypatch.setattr(files, "MAX_RUNS", 5_000)
    with pytest.raises(InputError, match=r"log: over .* runs"):  # before any is parsed
        read_traces(log)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_picture_is_drawn_within_4_gb_of_addresses():
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2);"
        "from bpop import draw; print(draw.to_svg('ab', [draw.Arrow('a', 'b')]))"
    )
    assert subprocess.check_output([sys.executable, "-c", program]).startswith(b"<svg")
